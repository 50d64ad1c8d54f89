//! TCP Reno with endless data, a 64 KB window and the 500 ms timer of its day.

use super::{Echo, Segment, Sender};
use crate::{Random, Time, sim::scenario::Class};
use std::collections::BTreeSet;

const TICK: Time = Time::from_millis(500);
const WINDOW_BYTES: u32 = 65_536;

pub struct Reno {
    size: u32,
    /// Windows are in segments.
    window: f64,
    threshold: f64,
    most: f64,
    unacknowledged: u32,
    next: u32,
    duplicates: u32,
    /// A mark on a packet sent before this has been answered already.
    halved: Time,
    /// The smoothed round trip and its deviation, in seconds.
    round_trip: Option<(f64, f64)>,
    backoff: u32,
    progress: Time,
    /// How long until the first packet.
    stagger: Option<Time>,
    /// What the receiver holds beyond a hole.
    early: BTreeSet<u32>,
}

impl Reno {
    pub fn new(class: &Class, mut random: Random) -> Reno {
        let most = f64::from((WINDOW_BYTES / class.size).max(1));
        Reno {
            size: class.size,
            window: 1.0,
            threshold: most,
            most,
            unacknowledged: 0,
            next: 0,
            duplicates: 0,
            halved: Time::ZERO,
            round_trip: None,
            backoff: 0,
            progress: Time::ZERO,
            stagger: Some(Time::from_secs(TICK.secs() * random.unit())),
            early: BTreeSet::new(),
        }
    }

    fn fill_window(&mut self, out: &mut Vec<Segment>) {
        while f64::from(self.next - self.unacknowledged + 1) <= self.window.min(self.most) {
            out.push(Segment::plain(self.size, self.next));
            self.next += 1;
        }
    }

    fn halve(&mut self, now: Time) {
        self.threshold = (self.window.min(self.most) / 2.0).max(2.0);
        self.halved = now;
    }

    fn timeout(&self) -> Time {
        let estimate = self.round_trip.map_or(0.0, |(mean, deviation)| mean + 4.0 * deviation);
        Time::from_secs(estimate.max(TICK.secs()) * f64::from(1 << self.backoff))
    }

    fn advance(&mut self, now: Time, sample: f64) {
        self.unacknowledged += 1;
        while self.early.remove(&self.unacknowledged) {
            self.unacknowledged += 1;
        }
        self.next = self.next.max(self.unacknowledged);
        self.window = match self.window {
            _ if self.duplicates >= 3 => self.threshold,
            window if window < self.threshold => window + 1.0,
            window => window + window.recip(),
        };
        self.duplicates = 0;
        self.backoff = 0;
        self.progress = now;
        self.round_trip = Some(self.round_trip.map_or((sample, sample / 2.0), |(mean, deviation)| {
            (mean + (sample - mean) / 8.0, deviation + ((sample - mean).abs() - deviation) / 4.0)
        }));
    }
}

impl Sender for Reno {
    fn wake(&mut self, now: Time, out: &mut Vec<Segment>) -> Time {
        if let Some(stagger) = self.stagger.take() {
            self.progress = now + stagger;
            return self.progress;
        }
        if now - self.progress >= self.timeout() {
            self.halve(now);
            self.window = 1.0;
            self.next = self.unacknowledged;
            self.duplicates = 0;
            self.backoff = (self.backoff + 1).min(6);
            self.progress = now;
        }
        self.fill_window(out);
        now + TICK
    }

    fn echo(&mut self, echo: Echo, now: Time, out: &mut Vec<Segment>) {
        if echo.number == self.unacknowledged {
            self.advance(now, (now - echo.sent).secs());
        } else {
            if echo.number > self.unacknowledged {
                self.early.insert(echo.number);
            }
            self.duplicates += 1;
            if self.duplicates == 3 {
                self.halve(now);
                self.window = self.threshold + 3.0;
                out.push(Segment::plain(self.size, self.unacknowledged));
            } else if self.duplicates > 3 {
                self.window += 1.0;
            }
        }
        if echo.marked && echo.sent > self.halved {
            self.halve(now);
            self.window = self.threshold;
        }
        self.fill_window(out);
    }
}
