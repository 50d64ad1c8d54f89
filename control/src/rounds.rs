//! What the feeder reads next: one large block for each stream that is due, in the order of the disk.

use crate::turns::Turns;
use crate::{BytesPerSecond, DiskModel, Feeding, Progress, Schedule, Seconds, Stream, TimeShare, Tuning};
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

const PAGE: u64 = 4096;

/// A lower one is older.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId(pub u64);

/// A piece of a block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Read {
    pub stream: StreamId,
    pub bytes: Range<u64>,
    /// The reads of one lane end in the order in which they began.
    pub lane: usize,
}

/// How a [`Read`] ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Arrived,
    Failed,
    /// Someone else had begun to read it, and may be held back. The lane does not wait for that.
    LeftToOthers,
}

/// The block that is being read.
struct Visit {
    stream: StreamId,
    /// How much it has brought so far, and in how many reads.
    brought: Seconds,
    reads: usize,
    /// When the drive will have set out for the first of them, once that is next in line.
    sets_out: Option<Seconds>,
}

/// The reading for one of a mirror's disks, or for the only one.
#[derive(Default)]
struct Lane {
    visit: Option<Visit>,
    /// Where on the disk the last read went.
    head: u64,
    /// The stream of each read that is under way, oldest first.
    in_flight: VecDeque<StreamId>,
    bytes_in_flight: u64,
    /// When the disk should be through them, if it does nothing else.
    expected: Seconds,
    /// When the next read may start, if it waits for nothing but that time.
    next_due: Option<Seconds>,
    /// Whether it had no room when it was last asked for a read.
    is_full: bool,
}

impl Lane {
    fn serves(&self, id: StreamId) -> bool {
        self.in_flight.contains(&id) || self.visit.as_ref().is_some_and(|visit| visit.stream == id)
    }
}

pub struct Rounds {
    schedule: Schedule,
    fastest: BytesPerSecond,
    access: Seconds,
    switch: Seconds,
    read_size: u64,
    largest_request: u64,
    /// The disk time that goes to work which cannot be held back any further, beyond its floor.
    pub interference: TimeShare,
    streams: BTreeMap<StreamId, Stream>,
    lanes: Vec<Lane>,
    /// How many of them have a disk.
    pub open_lanes: usize,
}

impl Rounds {
    /// `largest_request` is the most that the device takes in one.
    pub fn new(disk: &DiskModel, schedule: Schedule, largest_request: u64, tuning: &Tuning) -> Self {
        let read_size = ((disk.slowest() / disk.lanes as f64 * tuning.read_time) as u64)
            .clamp(tuning.smallest_read, tuning.largest_read)
            / PAGE
            * PAGE;
        Self {
            schedule,
            fastest: disk.fastest(),
            access: disk.access(disk.slowest() / tuning.typical_rate, tuning),
            switch: disk.switch(tuning),
            read_size,
            largest_request,
            interference: 0.0,
            streams: BTreeMap::new(),
            lanes: (0..disk.lanes).map(|_| Lane::default()).collect(),
            open_lanes: disk.lanes,
        }
    }

    pub fn insert(&mut self, id: StreamId, stream: Stream) {
        self.streams.insert(id, stream);
    }

    pub fn remove(&mut self, id: StreamId) -> Option<Stream> {
        self.streams.remove(&id)
    }

    pub fn get(&self, id: StreamId) -> Option<&Stream> {
        self.streams.get(&id)
    }

    pub fn get_mut(&mut self, id: StreamId) -> Option<&mut Stream> {
        self.streams.get_mut(&id)
    }

    /// Follows a reader; `None` says that it has not moved. Returns whether it has started or left its lead.
    pub fn observe(
        &mut self,
        now: Seconds,
        id: StreamId,
        progress: Option<Progress>,
        tuning: &Tuning,
    ) -> bool {
        let stream = self.streams.get_mut(&id);
        stream.is_some_and(|stream| stream.observe(now, progress, self.fastest, &self.schedule, tuning))
    }

    /// Says what the streams need of the disk. On one that runs at `speed` and cannot serve all, the newest go short.
    pub fn feeding(&mut self, now: Seconds, speed: f64, tuning: &Tuning) -> Feeding {
        let mut load = 0.0;
        for stream in self.streams.values_mut().filter(|stream| stream.is_playing(now, tuning)) {
            stream.is_surplus = load > 0.0 && load + stream.price / speed > 1.0;
            load += stream.price / speed;
        }
        let playing =
            self.streams.values().filter(|stream| stream.is_playing(now, tuning) && stream.allowance > 0.0);
        Feeding { load, margin: self.margin(playing, Stream::lead, tuning) }
    }

    /// The least lead that a stream will have left when its turn comes, over the lead at which it should be read for.
    /// That is if the emptiest are served first, and the disk does nothing else.
    fn margin<'a>(
        &self,
        streams: impl Iterator<Item = &'a Stream>,
        lead: fn(&Stream) -> Seconds,
        tuning: &Tuning,
    ) -> Option<f64> {
        let mut streams: Vec<(Seconds, &Stream)> = streams.map(|stream| (lead(stream), stream)).collect();
        streams.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut wait = 0.0;
        let margin = |(lead, stream): (Seconds, &Stream)| {
            let (refill, top) = stream.levels(&self.schedule, tuning);
            let margin = (lead - wait) / refill;
            wait += stream.price * (top - refill);
            margin
        };
        streams.into_iter().map(margin).reduce(f64::min)
    }

    /// The next read to start, if one is due and there is room for it. Report its end with [`Rounds::finish`].
    pub fn next(&mut self, now: Seconds, tuning: &Tuning) -> Option<Read> {
        let open = self.open_lanes.clamp(1, self.lanes.len());
        for closed in &mut self.lanes[open..] {
            closed.visit = None;
            closed.next_due = None;
        }
        (0..open).find_map(|lane| self.next_in(lane, now, tuning))
    }

    /// When to ask for the next read again, even if none has ended.
    pub fn next_due(&self) -> Option<Seconds> {
        self.lanes.iter().filter_map(|lane| lane.next_due).reduce(f64::min)
    }

    /// Whether the end of a read may let another start.
    pub fn awaits_answer(&self) -> bool {
        self.lanes.len() > 1 || self.lanes.iter().any(|lane| lane.is_full)
    }

    /// When a lane may start a read. `None` if one has to end first.
    fn room_at(&mut self, lane: usize, now: Seconds, tuning: &Tuning) -> Option<Seconds> {
        let is_overloaded = self.is_overloaded(tuning);
        let Lane { in_flight, bytes_in_flight, visit, expected, .. } = &mut self.lanes[lane];
        if is_overloaded {
            return (in_flight.len() < tuning.overload_reads).then_some(now);
        }
        // What the feeder has not asked for, a reader's next request reads itself, at the pace of its own cgroup.
        let served = visit.as_ref().and_then(|visit| self.streams.get(&visit.stream));
        if in_flight.is_empty() || served.is_some_and(|stream| stream.asked_lead() < stream.strides()) {
            return Some(now);
        }
        // Without seeks only the bytes count, and the small reads of slow streams go together.
        if self.access == 0.0 {
            let has_room = *bytes_in_flight <= (tuning.reads_in_flight as u64 - 1) * self.read_size;
            return has_room.then_some(now);
        }
        // A drive takes the nearest request first. Given several pieces of a block before it has set out for the
        // first, it might take them backwards, with a seek for each.
        if let Some(visit) = visit.as_mut().filter(|visit| visit.reads == 1) {
            return (in_flight.len() == 1).then(|| *visit.sets_out.get_or_insert(now + self.access / 2.0));
        }
        if in_flight.len() < tuning.reads_in_flight {
            return Some(now);
        }
        // Answers may come late and all at once, and a drive whose queue runs empty meanwhile loses a rotation.
        let has_spare = in_flight.len() == tuning.reads_in_flight;
        has_spare.then_some(*expected - tuning.spare_read_ahead * tuning.read_time)
    }

    fn next_in(&mut self, lane: usize, now: Seconds, tuning: &Tuning) -> Option<Read> {
        let room_at = self.room_at(lane, now, tuning);
        self.lanes[lane].next_due = room_at.filter(|&then| then > now);
        self.lanes[lane].is_full = room_at.is_none_or(|then| then > now);
        if self.lanes[lane].is_full {
            return None;
        }
        // md keeps consecutive reads on one disk, and gives any other to a disk that is idle.
        let may_change_streams = self.open_lanes == 1 || self.lanes[lane].in_flight.is_empty();
        let present = self.lanes[lane].visit.take().filter(|visit| self.goes_on(visit, lane, tuning));
        let mut visit = present.or_else(|| may_change_streams.then(|| self.choose(lane, tuning))?)?;
        let until = self.wanted_lead(self.streams.get(&visit.stream)?, tuning);
        let stream = self.streams.get_mut(&visit.stream)?;
        let start = stream.asked / PAGE * PAGE;
        let wanted = ((stream.rate * (until - stream.asked_lead())) as u64)
            .next_multiple_of(PAGE)
            .max(tuning.smallest_read);
        // The first piece of a block is a single request, which the drive cannot take backwards. But it has to last
        // until the next arrives.
        let is_seeking = self.access > 0.0 && visit.reads == 0;
        let lasting = (stream.rate * (tuning.start_time - stream.asked_lead())) as u64 / PAGE * PAGE;
        let first = self.largest_request.max(lasting);
        let most = if is_seeking { self.read_size.min(first) } else { self.read_size };
        let end = (start + most.min(wanted)).min(stream.size);
        let seconds = (end - start) as f64 / stream.rate;
        stream.asked = end;
        stream.allowance = (stream.allowance - seconds).max(-self.schedule.round);
        visit.brought += seconds;
        visit.reads += 1;
        let read = Read { stream: visit.stream, bytes: start..end, lane };
        let time = seconds * stream.price + if is_seeking { self.access } else { 0.0 };
        let time = time * self.lanes.len() as f64;
        let lane = &mut self.lanes[lane];
        lane.expected = time + if lane.in_flight.is_empty() { now } else { lane.expected.max(now) };
        lane.head = stream.layout.physical(start);
        lane.in_flight.push_back(visit.stream);
        lane.bytes_in_flight += end - start;
        lane.visit = Some(visit);
        Some(read)
    }

    pub fn finish(&mut self, read: &Read, ending: Ending) {
        let Lane { in_flight, bytes_in_flight, .. } = &mut self.lanes[read.lane];
        if let Some(index) = in_flight.iter().position(|&stream| stream == read.stream) {
            in_flight.remove(index);
            *bytes_in_flight -= read.bytes.end - read.bytes.start;
        }
        let Some(stream) = self.streams.get_mut(&read.stream) else { return };
        if read.bytes.start > stream.ready || read.bytes.end <= stream.ready {
            return;
        }
        match ending {
            Ending::Arrived => stream.extend_resident(read.bytes.end),
            Ending::Failed => stream.asked = stream.ready,
            Ending::LeftToOthers => {}
        }
    }

    fn wanting(&self) -> impl Iterator<Item = (StreamId, &Stream)> {
        let streams = self.streams.iter().map(|(&id, stream)| (id, stream));
        streams
            .filter(|(_, stream)| stream.is_fed() && stream.follows.is_none() && stream.asked < stream.size)
    }

    /// Those that want more, and that no other lane is reading for.
    fn waiting_for(&self, lane: usize) -> impl Iterator<Item = (StreamId, &Stream)> {
        let is_taken =
            move |id| self.lanes.iter().enumerate().any(|(index, other)| index != lane && other.serves(id));
        self.wanting().filter(move |&(id, _)| !is_taken(id))
    }

    fn is_overloaded(&self, tuning: &Tuning) -> bool {
        let short = self.streams.values().filter(|stream| stream.is_short(tuning) && stream.is_entitled());
        self.access > 0.0 && short.count() >= tuning.overload_streams
    }

    /// So many times the shortest round that the disk can keep up. With less, seeks take more time than the streams leave.
    fn shortest_round(&self, reserve: f64, tuning: &Tuning) -> Seconds {
        if self.is_overloaded(tuning) {
            return self.schedule.round;
        }
        let least = tuning.lead_floor.min(self.schedule.round);
        if self.access == 0.0 {
            return least;
        }
        let seeks = self.wanting().count() as f64 * self.access;
        let load: f64 = self.wanting().map(|(_, stream)| stream.price).sum();
        let left =
            tuning.fill - tuning.unreserved_floor - self.interference - load + seeks / self.schedule.round;
        (reserve * seeks / left.max(1e-3)).clamp(least, self.schedule.round)
    }

    /// The lead at which a stream's block ends.
    fn wanted_lead(&self, stream: &Stream, tuning: &Tuning) -> Seconds {
        let (_, top) = stream.levels(&self.schedule, tuning);
        top.max(self.shortest_round(tuning.round_reserve, tuning))
    }

    /// A block is cut short when others could not wait for its end.
    fn goes_on(&self, visit: &Visit, lane: usize, tuning: &Tuning) -> bool {
        let Some(current) = self.streams.get(&visit.stream) else { return false };
        if !current.is_fed()
            || current.follows.is_some()
            || current.asked >= current.size
            || current.asked_lead() >= self.wanted_lead(current, tuning)
        {
            return false;
        }
        let others = self.waiting_for(lane).filter(|(id, other)| *id != visit.stream && other.is_entitled());
        let others: Vec<&Stream> = others.map(|(_, other)| other).collect();
        let dry = others.iter().filter(|other| other.asked_lead() < tuning.dry_lead).count();
        let others = Turns::new(others.into_iter().map(Stream::turn), self.switch);
        let usual = self.shortest_round(tuning.round_reserve, tuning);
        if others.longest_block(|lead| lead - tuning.lead_floor) >= usual.max(visit.brought) {
            return true;
        }
        let disk_time = visit.brought * current.price;
        // One or two that are about to run dry are served at once. For more, short blocks would only make it worse.
        let is_rescue = (1..=2).contains(&dry)
            && !self.is_overloaded(tuning)
            && current.turn().lead > tuning.lead_floor
            && disk_time >= self.switch;
        let least = self.shortest_round(tuning.least_round_reserve, tuning);
        let block = others.longest_block(|lead| lead - tuning.dry_lead).clamp(least, usual);
        // A reader that takes the block as it comes is filling its buffers, and would be the emptiest again at once.
        let is_filling = current.turn().lead < tuning.filling_lead && disk_time < tuning.start_time;
        current.is_entitled() && (is_filling || !is_rescue && visit.brought < block + current.strides())
    }

    fn choose(&self, lane: usize, tuning: &Tuning) -> Option<Visit> {
        let entitled = self.wanting().map(|(_, stream)| stream).filter(|stream| stream.is_entitled());
        let is_tight = self
            .margin(entitled, Stream::asked_lead, tuning)
            .is_some_and(|margin| margin < tuning.safe_margin);
        // When many will fall due together, the first are served early.
        let is_due = |stream: &Stream| {
            let (refill, top) = stream.levels(&self.schedule, tuning);
            stream.asked_lead() < if is_tight { (refill + top) / 2.0 } else { refill }
        };
        let rank = |stream: &Stream| {
            let along_the_sweep = stream.layout.physical(stream.asked).wrapping_sub(self.lanes[lane].head);
            let milliseconds = (stream.asked_lead() * 1e3) as u64;
            (!stream.is_entitled(), if is_tight { milliseconds } else { along_the_sweep })
        };
        let (id, _) = self
            .waiting_for(lane)
            .filter(|(_, stream)| is_due(stream))
            .min_by_key(|(_, stream)| rank(stream))?;
        Some(Visit { stream: id, brought: 0.0, reads: 0, sets_out: None })
    }
}
