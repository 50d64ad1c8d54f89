//! One fed stream: where its reader is, and how much of the file lies ready beyond that.

use crate::{BytesPerSecond, Layout, Meter, Schedule, Seconds, StreamId, TimeShare, Tuning, Turn};
use std::sync::Arc;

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

#[derive(Clone, Debug)]
pub struct Stream {
    pub rate: BytesPerSecond,
    pub price: TimeShare,
    pub size: u64,
    /// False for one that is only watched: a writer, a direct reader, or one that there is no memory for.
    pub may_be_fed: bool,
    /// The stream ahead of it in the same file, whose reads it lives on.
    pub follows: Option<StreamId>,
    pub(crate) layout: Arc<Layout>,
    pub(crate) position: u64,
    /// From `position`, the file is in memory up to `ready`, and has been asked for up to `asked`.
    pub(crate) ready: u64,
    pub(crate) asked: u64,
    /// The most that its reader has asked for at once beyond its position. Its lead has to cover that twice.
    pub(crate) stride: u64,
    /// What it had consumed when it started, or last jumped out of its lead. `None` until it has read.
    started: Option<f64>,
    seen: Seconds,
    moved: Seconds,
    dry_since: Option<Seconds>,
    consumed: f64,
    /// What it took the last time that it took anything.
    last_step: Seconds,
    /// The most that it has lately taken at once, as a server does when a socket has room again.
    burst: Seconds,
    meter: Meter,
    /// How far the reader has run ahead of its rate. It starts below zero, so that it may fill its own buffers.
    excess: Option<Seconds>,
    is_greedy: bool,
    /// What may still be read for it ahead of others. Seeks use that up, and so does reading above its rate.
    pub(crate) allowance: Seconds,
    /// Whether it is one of the newest, for which a disk that is slower than stated has no time.
    pub(crate) is_surplus: bool,
}

impl Stream {
    pub fn new(now: Seconds, rate: BytesPerSecond, price: TimeShare, size: u64, layout: Arc<Layout>) -> Self {
        Self {
            rate,
            price,
            size,
            may_be_fed: true,
            follows: None,
            layout,
            position: 0,
            ready: 0,
            asked: 0,
            stride: 0,
            started: None,
            seen: now,
            moved: now,
            dry_since: None,
            consumed: 0.0,
            last_step: 0.0,
            burst: 0.0,
            meter: Meter::default(),
            excess: None,
            is_greedy: false,
            allowance: f64::INFINITY,
            is_surplus: false,
        }
    }

    /// Follows the reader; `None` says that it has not moved. Returns whether it has started or left its lead.
    pub(crate) fn observe(
        &mut self,
        now: Seconds,
        progress: Option<Progress>,
        fastest: BytesPerSecond,
        schedule: &Schedule,
        tuning: &Tuning,
    ) -> bool {
        let elapsed = now - std::mem::replace(&mut self.seen, now);
        self.allowance =
            (self.allowance + tuning.overrun * elapsed).min(2.0 * (schedule.top() + self.strides()));
        let mut consumed = 0;
        let mut has_jumped = false;
        if let Some(Progress { position, consumed: counted, pending }) = progress {
            self.stride = self.stride.max(pending);
            let step = position.saturating_sub(self.position);
            let is_plausible = step as f64 <= 2.0 * fastest * elapsed.max(tuning.read_time);
            consumed = counted.unwrap_or(if is_plausible { step } else { 0 });
            // Threads and demuxers read a little out of order.
            let slack = (self.rate * tuning.lead_floor) as u64 + 2 * self.stride;
            let has_skipped = position > self.asked.max(self.position + consumed + slack);
            has_jumped = self.started.is_none() || has_skipped || position + slack < self.position;
            self.moved = now;
            self.position = position;
            if has_jumped {
                self.started = Some(self.consumed);
                self.dry_since = None;
                self.set_resident(position);
            }
            self.ready = self.ready.max(position);
            self.asked = self.asked.max(position);
        }
        if consumed > 0 {
            self.last_step = consumed as f64 / self.rate;
        }
        let burst = (consumed as f64 / self.rate - elapsed).min(tuning.largest_burst);
        self.burst = burst.max(self.burst * (-elapsed / tuning.burst_memory).exp());
        self.consumed += consumed as f64;
        self.meter.record(now, self.consumed);

        let excess = self.excess.unwrap_or(-schedule.top());
        let gained = consumed as f64 / self.rate - tuning.overrun * elapsed;
        let greedy_excess = tuning.greedy_excess + self.strides();
        let excess = (excess + gained).clamp(-tuning.longest_catch_up, 2.0 * greedy_excess);
        self.excess = Some(excess);
        let is_dry = self.is_fed() && !self.is_complete() && self.lead() < tuning.dry_lead;
        let was_greedy = self.is_greedy;
        self.is_greedy |= is_dry && excess > greedy_excess;
        if was_greedy && self.meter.over(self.longest_gap(tuning)) <= tuning.overrun * self.rate {
            self.is_greedy = false;
            self.excess = Some(0.0);
            self.started = Some(self.consumed);
            has_jumped = true;
        }
        self.dry_since = (is_dry && !self.is_greedy).then(|| self.dry_since.unwrap_or(now));
        has_jumped
    }

    /// A reader that takes large steps has long gaps between them, without having paused.
    fn longest_gap(&self, tuning: &Tuning) -> Seconds {
        tuning.pause + self.last_step.min(tuning.pause)
    }

    /// Says how far the file is really in memory, from the reader's position on.
    pub fn set_resident(&mut self, until: u64) {
        self.ready = until.max(self.position);
        self.asked = self.ready;
    }

    /// What has been asked for, and is not known to have arrived.
    pub fn awaited(&self) -> std::ops::Range<u64> {
        self.ready..self.asked
    }

    /// Says that the file is in memory at least so far.
    pub fn extend_resident(&mut self, until: u64) {
        self.ready = self.ready.max(until);
        self.asked = self.asked.max(self.ready);
    }

    /// The part of the file that is taken to be in memory ahead of the reader.
    pub fn ready(&self) -> std::ops::Range<u64> {
        self.position..self.ready
    }

    /// The seconds of its data that are in memory beyond its reader.
    pub fn lead(&self) -> Seconds {
        (self.ready - self.position) as f64 / self.rate
    }

    /// The time until its reader may have to wait: its lead, less what it takes at once. What it has taken into buffers
    /// of its own does not count, because one thread may serve all viewers, and then all wait with it.
    pub fn firm_lead(&self) -> Seconds {
        (self.lead() - self.burst).max(0.0)
    }

    /// The same once all that has been asked for is there.
    pub(crate) fn turn(&self) -> Turn {
        Turn { lead: (self.asked_lead() - self.burst).max(0.0), price: self.price }
    }

    pub(crate) fn asked_lead(&self) -> Seconds {
        (self.asked - self.position) as f64 / self.rate
    }

    /// What its reader takes now.
    pub fn delivered(&self) -> BytesPerSecond {
        self.meter.over(2.0)
    }

    /// Whether the feeder reads for it. A reader that has not been seen to read, or is greedy, is left to itself.
    pub fn is_fed(&self) -> bool {
        self.may_be_fed && self.started.is_some() && !self.is_greedy
    }

    pub fn is_greedy(&self) -> bool {
        self.is_greedy
    }

    /// Whether the rest of the file is in memory.
    pub fn is_complete(&self) -> bool {
        self.ready >= self.size
    }

    /// Whether the disk is being read for it.
    pub fn is_playing(&self, now: Seconds, tuning: &Tuning) -> bool {
        self.is_fed()
            && self.follows.is_none()
            && !self.is_complete()
            && (now - self.moved < self.longest_gap(tuning) + self.strides()
                || self.lead() < tuning.lead_floor)
    }

    /// Whether others have to make way for it.
    pub(crate) fn is_entitled(&self) -> bool {
        self.allowance > 0.0 && !self.is_surplus
    }

    /// Whether its lead is below the floor, as after a start or a jump.
    pub fn is_low(&self, tuning: &Tuning) -> bool {
        self.is_entitled() && self.is_fed() && !self.is_complete() && self.lead() < tuning.lead_floor
    }

    /// Whether its reader is likely to get ahead of the feeder. Large requests are forestalled.
    pub fn may_be_outrun(&self, tuning: &Tuning) -> bool {
        self.is_low(tuning) && self.lead() < tuning.own_read_lead && self.stride == 0
    }

    /// The lead at which it is read for, and the one that it is then given. Both start small.
    pub(crate) fn levels(&self, schedule: &Schedule, tuning: &Tuning) -> (Seconds, Seconds) {
        let played = self.started.map_or(0.0, |before| (self.consumed - before) / self.rate);
        let top = schedule.top().min(tuning.first_lead + tuning.lead_growth * played);
        (schedule.refill.min(0.6 * top) + self.strides(), top + self.strides())
    }

    /// The seconds in its reader's present request and the next, if those are large.
    pub(crate) fn strides(&self) -> Seconds {
        2.0 * self.stride as f64 / self.rate
    }

    /// Whether it has been kept without data for longer than a start takes.
    pub(crate) fn is_short(&self, tuning: &Tuning) -> bool {
        self.dry_since.is_some_and(|since| self.seen - since > tuning.short_after)
    }

    /// How far below its rate it is, if it is short.
    pub fn shortfall(&self, tuning: &Tuning) -> BytesPerSecond {
        if self.is_short(tuning) { (self.rate - self.delivered()).max(0.0) } else { 0.0 }
    }
}
