//! One stream: where its reader is, how fast it really goes, and how much of the file lies ready beyond it.

use crate::{BytesPerSecond, Layout, Meter, Seconds, TimeShare, Tuning};
use reserv_model::Id;
use std::ops::Range;
use std::sync::Arc;

/// A lower one is older.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId(pub u64);

/// What a stream was admitted with.
#[derive(Clone, Debug)]
pub struct Terms {
    pub queue: Id,
    /// The file's device and inode.
    pub file: (u64, u64),
    pub size: u64,
    pub layout: Arc<Layout>,
    /// The rate that is reserved, and the disk time that this takes.
    pub rate: BytesPerSecond,
    pub price: TimeShare,
    /// False for one that is only watched: a writer, a direct reader, or one that there is no memory for.
    pub may_be_fed: bool,
    /// The stream ahead of it in the same file, if it was admitted to live on that one's reads.
    pub follows: Option<StreamId>,
    /// Whether it may yet turn out to be a copy. Then it is read for last, and others are held back only for its start.
    pub is_on_trial: bool,
}

/// What was seen of a reader.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    /// The byte that it reads next.
    pub position: u64,
    /// The bytes that it has read since it was last seen, if they are counted.
    pub consumed: Option<u64>,
    /// The bytes beyond `position` that it has asked for at once, and may be waiting for.
    pub pending: u64,
}

/// A reader's way from its start, or from a jump, to its next jump.
#[derive(Clone, Debug, Default)]
struct Run {
    began: Seconds,
    bytes: u64,
    /// The seconds for which it has played, and the lead that it has earned by that.
    played: Seconds,
    earned: Seconds,
    /// Whether it is more than a glance.
    is_real: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Stream {
    pub terms: Terms,
    pub position: u64,
    /// From `position`, the file is in memory up to `ready`, and has been asked for up to `asked`.
    pub ready: u64,
    pub asked: u64,
    /// What it has played from here on may still be in memory.
    pub kept_from: u64,
    /// Where the file cannot be read. Nothing is read beyond that until the reader has passed it.
    barrier: Option<u64>,
    /// The most that its reader has asked for at once beyond its position.
    stride: u64,
    /// `None` until its reader has been seen to read.
    run: Option<Run>,
    /// The lead that it had earned in the file before this one.
    inherited: Seconds,
    /// Whether it is taken for a viewer before it has read anything, and until when its film's start is read for it.
    is_trusted: bool,
    expected_until: Seconds,
    opened: Seconds,
    seen: Seconds,
    moved: Seconds,
    dry_since: Option<Seconds>,
    /// The bytes that it has lately read, and the time that it played them for.
    recent: (f64, Seconds),
    /// What it has read and cannot have played yet.
    buffered: Seconds,
    consumed: f64,
    meter: Meter,
    /// How far the reader has run ahead of its reserved rate.
    excess: Seconds,
    is_greedy: bool,
    /// The first leads that it may still be given ahead of others. Each jump takes one.
    starts: f64,
    /// Whether it is one of the newest, for which a disk that is slower than stated has no time.
    pub is_surplus: bool,
    /// When its lead is next compared with the page cache, and when it may be read for again.
    pub next_check: Seconds,
    pub rests_until: Seconds,
}

impl Stream {
    pub fn new(now: Seconds, terms: Terms, is_trusted: bool, tuning: &Tuning) -> Self {
        Self {
            position: 0,
            ready: 0,
            asked: 0,
            kept_from: 0,
            barrier: None,
            stride: 0,
            run: None,
            inherited: 0.0,
            is_trusted,
            expected_until: now,
            opened: now,
            seen: now,
            moved: now,
            dry_since: None,
            recent: (terms.rate * tuning.pause, tuning.pause),
            buffered: 0.0,
            consumed: 0.0,
            meter: Meter::default(),
            excess: 0.0,
            is_greedy: false,
            starts: tuning.first_lead,
            is_surplus: false,
            next_check: now,
            rests_until: now,
            terms,
        }
    }

    /// Takes up new terms. In a new file it starts afresh, but with the lead that it had earned.
    pub fn revise(&mut self, now: Seconds, terms: &Terms, tuning: &Tuning) {
        if terms.file != self.terms.file {
            let inherited = self.run.as_ref().map_or(self.inherited, |run| run.earned);
            *self = Self { inherited, ..Self::new(now, terms.clone(), true, tuning) };
        } else if terms.rate > self.terms.rate {
            self.excess = self.excess.min(self.excess * self.terms.rate / terms.rate);
            self.is_greedy = false;
        }
        // A recording has grown since it was opened.
        self.terms = Terms { size: self.terms.size.max(terms.size), ..terms.clone() };
    }

    /// Follows the reader. Returns whether it has started, or has left its lead.
    pub fn advance(
        &mut self,
        now: Seconds,
        progress: Progress,
        fastest: BytesPerSecond,
        tuning: &Tuning,
    ) -> bool {
        let Progress { position, consumed, pending } = progress;
        self.stride = self.stride.max(pending);
        let step = position.saturating_sub(self.position);
        let is_plausible = step as f64 <= 2.0 * fastest * (now - self.seen).max(tuning.read_time);
        let consumed = consumed.unwrap_or(if is_plausible { step } else { 0 });
        // Threads and demuxers read a little out of order.
        let disorder = (self.terms.rate * tuning.dry_lead) as u64 + 2 * self.stride;
        let has_jumped = self.run.is_none()
            || position > self.asked.max(self.position + consumed + disorder)
            || position + disorder < self.position;
        let was_expected = self.run.is_none() && position <= self.asked;
        self.position = position;
        self.moved = now;
        if has_jumped {
            self.begin_run(tuning);
        }
        if has_jumped && !was_expected {
            self.set_resident(position);
        }
        self.extend_resident(position);
        self.barrier.take_if(|barrier| position > *barrier + disorder);

        self.consumed += consumed as f64;
        self.recent.0 += consumed as f64;
        self.buffered = (self.buffered + consumed as f64 / self.demand()).min(tuning.longest_lead);
        self.excess += consumed as f64 / self.terms.rate;
        let glance = tuning.glance.min((self.terms.rate * tuning.dry_lead) as u64);
        let run = self.run.get_or_insert_default();
        run.bytes += consumed;
        // A large request is as good as read.
        run.is_real |= run.bytes + pending >= glance;
        has_jumped
    }

    /// One who has been playing is taken to go on playing, and to fill its buffer again.
    fn begin_run(&mut self, tuning: &Tuning) {
        let is_real = self
            .run
            .as_ref()
            .map_or(self.is_trusted, |run| run.bytes >= tuning.glance && run.played >= tuning.dry_lead);
        let earned = std::mem::take(&mut self.inherited);
        self.run = Some(Run { began: self.moved, is_real, earned, ..Run::default() });
        self.starts = (self.starts - 1.0).max(-1.0);
        self.excess = self.excess.min(0.0);
        self.buffered = 0.0;
        self.barrier = None;
        self.dry_since = None;
        self.kept_from = self.position;
    }

    /// Lets time pass. Each second that it plays earns it `growth` seconds of lead.
    pub fn age(&mut self, now: Seconds, growth: f64, tuning: &Tuning) {
        let elapsed = now - std::mem::replace(&mut self.seen, now);
        // It has been looked at now, so if it were under way that would be known.
        self.expected_until = self.opened + if self.is_trusted { tuning.pause } else { 0.0 };
        let is_dry = self.is_fed(now) && self.wants_more() && self.lead() < tuning.dry_lead;
        if self.is_moving(now, tuning)
            && let Some(run) = &mut self.run
        {
            run.played += elapsed;
            run.earned += growth * elapsed;
            // One that is kept waiting would take more than it does.
            if !is_dry {
                let kept = (-elapsed / tuning.demand_memory).exp();
                self.recent = (kept * self.recent.0, kept * self.recent.1 + elapsed);
            }
        }
        self.buffered = (self.buffered - elapsed).max(0.0);
        self.starts = (self.starts + elapsed / tuning.pause).min(tuning.first_lead);
        self.meter.record(now, self.consumed);

        let most = tuning.head_start + self.strides();
        self.excess =
            (self.excess - tuning.overrun * elapsed).clamp(-tuning.longest_lead / 2.0, most + tuning.pause);
        self.is_greedy |= is_dry && self.excess > most;
        if self.is_greedy && self.meter.over(2.0 * tuning.pause) <= tuning.overrun * self.terms.rate {
            self.is_greedy = false;
            self.excess = most - tuning.pause;
        }
        let is_short = is_dry && !self.is_greedy && !self.terms.is_on_trial;
        self.dry_since = is_short.then(|| self.dry_since.unwrap_or(now));
    }

    /// Says how far the file is really in memory, from the reader's position on.
    pub fn set_resident(&mut self, until: u64) {
        self.ready = until.max(self.position);
        self.asked = self.ready;
    }

    pub fn extend_resident(&mut self, until: u64) {
        self.ready = self.ready.max(until);
        self.asked = self.asked.max(self.ready);
    }

    /// A part of its lead has been evicted. Memory does not hold so long a lead, so it has to earn half of it again.
    pub fn lose_lead_from(&mut self, offset: u64) {
        self.set_resident(offset);
        self.run.iter_mut().for_each(|run| run.earned /= 2.0);
    }

    /// What the feeder has brought into memory, and would leave there for nothing if the reader went away. One that
    /// turns out to be a copy reads on.
    pub fn remains(&self) -> Option<Range<u64>> {
        let end = if self.terms.is_on_trial { self.position } else { self.asked };
        let was_fed = self.terms.may_be_fed && self.run.as_ref().is_some_and(|run| run.is_real);
        Some(self.kept_from..end).filter(|bytes| was_fed && !bytes.is_empty())
    }

    /// Whether it has taken more than a player does to start.
    pub fn has_read_much(&self, tuning: &Tuning) -> bool {
        self.consumed > tuning.first_lead * tuning.typical_rate
    }

    pub fn fail_at(&mut self, offset: u64) {
        self.barrier = Some(self.end().min(offset));
    }

    /// Where reading for it ends.
    pub fn end(&self) -> u64 {
        self.barrier.unwrap_or(self.terms.size)
    }

    /// Whether it has just been opened, and has to make its first reads by itself.
    pub fn is_starting(&self, now: Seconds, tuning: &Tuning) -> bool {
        self.terms.may_be_fed && !self.is_fed(now) && now - self.opened < tuning.pause
    }

    /// Whether its reader has only had a look so far.
    pub fn is_glance(&self, tuning: &Tuning) -> bool {
        self.run.is_some() && self.consumed < tuning.glance as f64
    }

    /// Whether its start, or its last jump, lies far enough back for it to have a lead.
    pub fn is_settled(&self, tuning: &Tuning) -> bool {
        self.run.as_ref().is_some_and(|run| self.seen - run.began > tuning.pause)
    }

    /// Whether the kernel may still be reading ahead for it. That stops once it finds the feeder ahead of it.
    pub fn reads_beside_feeder(&self, tuning: &Tuning) -> bool {
        let is_new = self.run.as_ref().is_some_and(|run| self.seen - run.began < tuning.first_lead);
        is_new && self.is_fed(self.seen) && !self.terms.is_on_trial
    }

    pub fn wants_more(&self) -> bool {
        self.ready < self.end()
    }

    /// The rate at which it has lately played, up to the one that is reserved.
    pub fn demand(&self) -> BytesPerSecond {
        (self.recent.0 / self.recent.1).clamp(1.0, self.terms.rate)
    }

    /// The disk time of that.
    pub fn load(&self) -> TimeShare {
        if self.terms.follows.is_some() { 0.0 } else { self.terms.price * self.demand() / self.terms.rate }
    }

    /// The seconds of its data that are in memory beyond its reader.
    pub fn lead(&self) -> Seconds {
        (self.ready - self.position) as f64 / self.demand()
    }

    /// The same once all that has been asked for is there.
    pub fn asked_lead(&self) -> Seconds {
        (self.asked - self.position) as f64 / self.demand()
    }

    /// The bytes that so many of its seconds take, from its position on.
    pub fn next(&self, seconds: Seconds) -> Range<u64> {
        self.position..(self.position + (seconds * self.demand()) as u64).min(self.end().max(self.position))
    }

    /// The lead that it has earned. That of a follower is only there to show that what it needs is in memory.
    pub fn earned_lead(&self, reserve: Seconds, tuning: &Tuning) -> Seconds {
        let run = self.run.as_ref().filter(|_| self.terms.follows.is_none());
        let earned = run.map_or(0.0, |run| run.earned + reserve.min(run.played));
        (tuning.first_lead + earned).min(tuning.longest_lead)
    }

    /// The lead at which it never has less than the kernel would have read for it, in windows of `read_ahead` bytes. The
    /// kernel is up to two windows ahead, and three times what has been read while they still double. A lead is read for
    /// when a third of it is gone.
    pub fn kernels_lead(&self, read_ahead: u64) -> Seconds {
        let run = self.run.as_ref().filter(|_| self.terms.follows.is_none());
        run.map_or(0.0, |run| 1.5 * (3 * run.bytes).min(2 * read_ahead) as f64 / self.demand())
    }

    /// The seconds in its reader's present request and the next, if those are large. Any lead has to cover them too.
    pub fn strides(&self) -> Seconds {
        2.0 * self.stride as f64 / self.demand()
    }

    /// Whether the feeder reads for it.
    pub fn is_fed(&self, now: Seconds) -> bool {
        self.terms.may_be_fed
            && !self.is_greedy
            && now >= self.rests_until
            && self.run.as_ref().map_or(now < self.expected_until, |run| run.is_real)
    }

    /// Whether its rate has to be left free for its own reads. That is not so for a glance, which is owed nothing.
    pub fn reads_for_itself(&self, now: Seconds, tuning: &Tuning) -> bool {
        let cannot_be_followed = self.run.is_none() && now > self.expected_until + tuning.start_time;
        !self.terms.is_on_trial && (!self.terms.may_be_fed || self.is_greedy || cannot_be_followed)
    }

    pub fn is_moving(&self, now: Seconds, tuning: &Tuning) -> bool {
        self.buffered > 0.0 || now - self.moved < tuning.pause
    }

    /// Whether the disk has to be read for it.
    pub fn is_playing(&self, now: Seconds, tuning: &Tuning) -> bool {
        self.is_fed(now)
            && self.wants_more()
            && (self.is_moving(now, tuning) || self.lead() < tuning.safe_lead)
    }

    /// Whether others have to make way for it.
    pub fn is_entitled(&self, tuning: &Tuning) -> bool {
        let is_unproven = self.terms.is_on_trial && self.seen - self.opened > tuning.pause;
        self.starts >= 0.0
            && self.excess <= tuning.head_start + self.strides()
            && !self.is_surplus
            && !is_unproven
    }

    /// Whether it has been kept without data for longer than a start takes.
    pub fn is_short(&self, tuning: &Tuning) -> bool {
        self.dry_since.is_some_and(|since| self.seen - since > tuning.pause)
    }

    pub fn report(&self, now: Seconds, tuning: &Tuning) -> Report {
        let rate = self.meter.over(2.0);
        Report {
            queue: self.terms.queue,
            lead: self.is_fed(now).then(|| self.lead()),
            rate: self.run.is_some().then_some(rate),
            shortfall: if self.is_short(tuning) { (self.demand() - rate).max(0.0) } else { 0.0 },
            position: self.run.is_some().then_some(self.position),
            can_be_fed: self.terms.may_be_fed && !self.is_greedy,
            reads_for_itself: self.reads_for_itself(now, tuning),
        }
    }
}

/// How one stream fares.
#[derive(Clone, Copy, Debug)]
pub struct Report {
    pub queue: Id,
    /// While it is fed.
    pub lead: Option<Seconds>,
    /// What its reader takes now, and where it is. Both are `None` until it has been seen to read.
    pub rate: Option<BytesPerSecond>,
    pub position: Option<u64>,
    pub shortfall: BytesPerSecond,
    /// False while it is greedy, or has to read for itself for another reason.
    pub can_be_fed: bool,
    /// Whether its rate has to be left free for its own reads, as also for a reader that cannot be followed.
    pub reads_for_itself: bool,
}
