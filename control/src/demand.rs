//! What one cgroup does on a disk: how much it gets, whether it wants more, and whether it is falling behind.

use crate::{BytesPerSecond, DiskModel, Meter, Seconds, TimeShare, Tuning};

/// Counters move by whole requests, and those are often this large.
const LARGE_REQUEST: f64 = 1_048_576.0;
/// Waiting is not counted for each disk. It is put down to this one for so long after a request to it.
pub(crate) const WAITING_ATTRIBUTED: Seconds = 10.0;

/// The disk time that a group may take at once beyond the floor, before it counts as heavy.
const GRACE: Seconds = 1.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Direction {
    Read,
    Write,
}

impl Direction {
    pub const BOTH: [Self; 2] = [Self::Read, Self::Write];
}

/// Totals in one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Traffic {
    pub bytes: f64,
    pub operations: f64,
}

#[derive(Clone, Debug, Default)]
pub struct Usage {
    bytes: [Meter; 2],
    operations: [Meter; 2],
    waited: Meter,
    /// What its streams are owed that the feeder does not read for, and since when that has stood.
    guaranteed: BytesPerSecond,
    promised_at: Seconds,
    seen: Option<Seconds>,
    used_at: Option<Seconds>,
    wrote_at: Option<Seconds>,
    /// In each direction, when it last made a request, and its request size then.
    last_request: [(Seconds, f64); 2],
    /// In each direction, the disk time that it has taken beyond the floor, if each request seeks.
    taken: [Seconds; 2],
    /// The disk time of reads that are taken to be its fed viewers' own, and do not count towards that.
    pub(crate) viewers_reads: TimeShare,
    /// How far it has been kept behind its guarantee, and how far it has run ahead of it.
    deficit: Seconds,
    excess: Seconds,
    /// Counters move by whole requests, so this lasts until the excess is two of them below where it began.
    is_greedy: bool,
}

impl Usage {
    /// `traffic` is its reads and its writes. `waited` is the time in which some thread has waited for a disk.
    pub fn record(
        &mut self,
        now: Seconds,
        traffic: [Traffic; 2],
        waited: Seconds,
        disk: &DiskModel,
        tuning: &Tuning,
    ) {
        let elapsed = self.seen.replace(now).map_or(0.0, |then| now - then);
        for (index, traffic) in traffic.into_iter().enumerate() {
            self.bytes[index].record(now, traffic.bytes);
            self.operations[index].record(now, traffic.operations);
        }
        for direction in Direction::BOTH {
            let operations = self.traffic(direction, 0.0).operations;
            let time = self.time(direction, 0.0, disk).max(operations / disk.random_iops);
            let time = (time - self.excused(direction)).max(0.0);
            let taken = &mut self.taken[direction as usize];
            *taken = (*taken + (time - tuning.unreserved_floor) * elapsed).clamp(0.0, 2.0 * GRACE);
            if operations > 0.0 {
                self.last_request[direction as usize] = (now, self.request_size(Some(direction)));
            }
        }
        self.waited.record(now, waited);
        let got = self.rate(0.0);
        if got > 0.0 {
            self.used_at = Some(now);
        }
        if self.time(Direction::Write, 0.4, disk) > tuning.unreserved_floor {
            // Its first writes were charged to another group, so it only seemed to fall behind, unless it also reads.
            if self.wrote_at.is_none()
                && self.time(Direction::Read, tuning.burst, disk) <= tuning.unreserved_floor
            {
                self.deficit = self.deficit.min(0.0);
            }
            self.wrote_at = Some(now);
        }
        if self.guaranteed == 0.0 {
            self.deficit = 0.0;
            self.excess = 0.0;
            self.is_greedy = false;
            return;
        }
        let operations: f64 = self.operations.iter().map(|meter| meter.over(1.0)).sum();
        let has_its_time = operations >= tuning.busy * disk.random_iops;
        let is_waiting = self.waited.latest() > 0.5 && self.may_wait_for_this_disk();
        let gained = (got / self.guaranteed - 1.0) * elapsed;
        let change = if is_waiting && !has_its_time { -gained } else { -elapsed.max(gained) };
        // Being ahead is remembered for one request, which is counted whole when it starts.
        let credit = self.request_size(None).min(LARGE_REQUEST) / self.guaranteed;
        let credit = if self.is_writing(tuning) { credit.max(tuning.write_credit) } else { credit };
        let least = if is_waiting { -credit } else { self.deficit.min(0.0).min(-gained.min(credit)) };
        let beyond_catching_up = if gained > 0.0 { (gained - self.deficit()).max(0.0) } else { gained };
        self.deficit = (self.deficit + change).clamp(least, 4.0 * tuning.leeway);
        // A player may run a little above its rate. One that does so and never rests is no player.
        let never_rests = self.waited.over(2.0) > tuning.busy && !self.is_writing(tuning);
        let tolerated = match never_rests && self.deficit <= 0.0 {
            true => -tuning.restless_excess * (self.rate(2.0) / self.guaranteed - 1.0).max(0.0),
            false => (tuning.overrun - 1.0) / 2.0,
        };
        self.excess =
            (self.excess + beyond_catching_up - tolerated * elapsed).clamp(0.0, 2.0 * self.burst(tuning));
        let slack = if self.is_greedy && !self.is_writing(tuning) { 2.0 * credit } else { 0.0 };
        // A cap must not be what puts it behind, or others would be cut for that.
        let is_served = self.deficit <= tuning.tolerated_deficit() || self.is_writing(tuning);
        self.is_greedy = is_served && self.excess > (self.burst(tuning) - slack).max(0.0);
    }

    pub(crate) fn excused(&self, direction: Direction) -> TimeShare {
        if direction == Direction::Read { self.viewers_reads } else { 0.0 }
    }

    /// One that has just been promised more is taken to be about to use it.
    pub fn promise(&mut self, now: Seconds, guaranteed: BytesPerSecond) {
        if guaranteed > 1.05 * self.guaranteed {
            self.promised_at = now;
        }
        self.guaranteed = guaranteed;
    }

    pub fn guaranteed(&self) -> BytesPerSecond {
        self.guaranteed
    }

    /// The lowest cap that keeps its guarantee.
    pub fn least_cap(&self, tuning: &Tuning) -> BytesPerSecond {
        let urgency = (self.deficit() / tuning.tolerated_deficit()).min(1.0);
        self.guaranteed * (1.0 + (tuning.catch_up - 1.0) * urgency)
    }

    /// Reads and writes together, over at least the last `window`.
    pub fn rate(&self, window: Seconds) -> BytesPerSecond {
        self.bytes.iter().map(|meter| meter.over(window)).sum()
    }

    pub fn traffic(&self, direction: Direction, window: Seconds) -> Traffic {
        let index = direction as usize;
        Traffic { bytes: self.bytes[index].over(window), operations: self.operations[index].over(window) }
    }

    /// The least disk time that its work can have taken.
    pub(crate) fn time(&self, direction: Direction, window: Seconds, disk: &DiskModel) -> TimeShare {
        let traffic = self.traffic(direction, window);
        let rate = if direction == Direction::Read { disk.read_rate } else { disk.write_rate };
        (traffic.bytes / rate).max(traffic.operations / disk.sequential_iops)
    }

    pub(crate) fn total_time(&self, window: Seconds, disk: &DiskModel) -> TimeShare {
        Direction::BOTH.iter().map(|&direction| self.time(direction, window, disk)).sum()
    }

    /// Bytes in its average request, in one direction or both. It is 0 if there has been none.
    pub(crate) fn request_size(&self, direction: Option<Direction>) -> f64 {
        let chosen = Direction::BOTH.into_iter().filter(|&one| direction.is_none_or(|chosen| chosen == one));
        let traffic = chosen.map(|direction| self.traffic(direction, 3.0));
        let (bytes, operations) =
            traffic.fold((0.0, 0.0), |sums, one| (sums.0 + one.bytes, sums.1 + one.operations));
        if operations > 0.0 { bytes / operations } else { 0.0 }
    }

    /// Its request size when it last made one, if that was within this `time`.
    pub(crate) fn request_size_within(&self, direction: Direction, time: Seconds) -> Option<f64> {
        let (then, size) = self.last_request[direction as usize];
        self.seen.is_some_and(|now| size > 0.0 && now - then < time).then_some(size)
    }

    fn has_used_within(&self, time: Seconds) -> bool {
        self.used_at.zip(self.seen).is_some_and(|(used, now)| now - used < time)
    }

    /// Its first request may not have been counted yet.
    fn may_wait_for_this_disk(&self) -> bool {
        let is_new =
            self.guaranteed > 0.0 && self.seen.is_some_and(|now| now - self.promised_at < WAITING_ATTRIBUTED);
        is_new || self.has_used_within(WAITING_ATTRIBUTED)
    }

    fn is_newly_promised(&self) -> bool {
        let has_begun = self.used_at.is_some_and(|used| used > self.promised_at);
        self.guaranteed > 0.0 && !self.has_been_promised_for(if has_begun { 1.0 } else { 2.5 })
    }

    fn is_kept_waiting(&self, tuning: &Tuning) -> bool {
        self.waited.over(0.8) > tuning.busy && self.may_wait_for_this_disk()
    }

    /// Whether it is using a guarantee, so that others have to leave room for that.
    pub fn is_active(&self, tuning: &Tuning) -> bool {
        let is_working = self.has_used_within(0.7) || self.is_kept_waiting(tuning) || self.is_writing(tuning);
        self.guaranteed > 0.0 && (self.is_newly_promised() || is_working)
    }

    /// Whether it has lately written enough to matter.
    pub fn is_writing(&self, tuning: &Tuning) -> bool {
        self.wrote_at.zip(self.seen).is_some_and(|(wrote, now)| now - wrote < tuning.burst)
    }

    fn burst(&self, tuning: &Tuning) -> Seconds {
        if self.is_writing(tuning) { tuning.burst } else { tuning.leeway }
    }

    /// Whether it has been taking more than its guarantee.
    pub fn is_greedy(&self) -> bool {
        self.is_greedy
    }

    /// Whether it gets more than its guarantee, with nothing to make up, and still waits.
    pub(crate) fn is_ahead(&self, tuning: &Tuning) -> bool {
        let is_above =
            self.guaranteed > 0.0 && self.rate(2.0) > (1.0 + tuning.overrun) / 2.0 * self.guaranteed;
        is_above && !self.is_behind(tuning) && self.is_kept_waiting(tuning) && !self.is_writing(tuning)
    }

    /// Whether a claimant with a guarantee would use more than it gets.
    pub(crate) fn is_backlogged(&self, tuning: &Tuning) -> bool {
        self.is_kept_waiting(tuning) && self.is_greedy()
    }

    /// The disk time that it would use, out of which it is `entitled` to some: infinite if that cannot be told.
    pub fn demand(&self, entitled: TimeShare, disk: &DiskModel, tuning: &Tuning) -> TimeShare {
        let used = self.total_time(0.8, disk);
        let guaranteed = self.guaranteed / disk.read_rate;
        if self.guaranteed == 0.0 {
            let is_busy = self.is_kept_waiting(tuning) || used >= tuning.busy * entitled;
            return if is_busy && used > 0.0 { f64::INFINITY } else { 1.5 * used };
        }
        if self.is_greedy() && (self.is_kept_waiting(tuning) || used > entitled) {
            f64::INFINITY
        } else if self.is_kept_waiting(tuning) && !self.is_writing(tuning) {
            // One that others hold to its guarantee has to be given room before it can show that it wants more.
            let used = self.total_time(2.0, disk);
            guaranteed.max(used).max(entitled.min(tuning.catch_up * used))
        } else if self.is_newly_promised() || self.is_writing(tuning) {
            guaranteed.max(self.total_time(2.0, disk))
        } else {
            (1.5 * used).min(guaranteed.max(1.02 * self.total_time(2.0, disk)))
        }
    }

    /// Whether it has written anything lately.
    pub fn has_written(&self) -> bool {
        self.traffic(Direction::Write, 3.0).bytes > 0.0
    }

    /// Whether it keeps the disk busy, in one direction or either. A login, a swap fault or a listing does not.
    pub fn is_heavy(&self, direction: Option<Direction>) -> bool {
        let chosen = Direction::BOTH.into_iter().filter(|&one| direction.is_none_or(|chosen| chosen == one));
        chosen.into_iter().any(|direction| self.taken[direction as usize] > GRACE)
    }

    pub fn is_behind(&self, tuning: &Tuning) -> bool {
        self.deficit > tuning.leeway / 2.0
    }

    pub(crate) fn has_been_promised_for(&self, time: Seconds) -> bool {
        self.seen.is_some_and(|now| now - self.promised_at > time)
    }

    /// Whether it is behind, and not catching up.
    pub(crate) fn stays_behind(&self, tuning: &Tuning) -> bool {
        self.has_been_promised_for(tuning.pause)
            && self.is_behind(tuning)
            && self.rate(0.6) < tuning.overrun * self.guaranteed
    }

    pub(crate) fn deficit(&self) -> Seconds {
        self.deficit.max(0.0)
    }

    /// How far below its guarantee it is, if it has been kept waiting for longer than a hiccup.
    pub fn shortfall(&self, tuning: &Tuning) -> BytesPerSecond {
        let tolerance = tuning.leeway * self.burst(tuning).max(1.0).sqrt();
        if self.deficit > tolerance {
            (self.guaranteed - self.rate(1.0).min(self.rate(2.0))).max(0.0)
        } else {
            0.0
        }
    }
}
