//! How one leaf fares on one resource: what it gets, whether it wants more, and whether it is falling short.

use super::meter::Meter;
use reserv_model::Id;
use std::time::Instant;

/// One mebibyte in kbit. Disk counters move in steps of about this size, whatever the rate.
const LUMP: f64 = 8389.0;

/// A leaf's counters. Amounts are base units times seconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reading {
    pub used: f64,
    pub operations: f64,
    /// For memory, which is held and not used up: base units now.
    pub level: f64,
    /// The seconds that the kernel charged for `used`, seeks included, and what a second is worth now.
    pub charged: Option<(f64, f64)>,
    pub waiting: Waiting,
}

#[derive(Clone, Copy, Debug, Default)]
pub enum Waiting {
    #[default]
    Unknown,
    /// Seconds in all, from pressure stall information.
    Total(f64),
    /// Whether it is waiting at this moment.
    Now(bool),
}

/// What a leaf has used and been charged lately, with older amounts fading.
///
/// iocost brings its charges up to date only once a period, so the two are compared only then, and over several.
#[derive(Debug, Default)]
struct Cost {
    used: f64,
    charged: f64,
    seconds: f64,
    /// The last update: when, the amount used, and the seconds charged.
    mark: Option<(Instant, f64, f64)>,
}

impl Cost {
    fn record(&mut self, now: Instant, used: f64, (seconds, worth): (f64, f64)) {
        if seconds > self.mark.map_or(0.0, |mark| mark.2)
            && let Some((then, used_before, seconds_before)) = self.mark.replace((now, used, seconds))
        {
            let elapsed = (now - then).as_secs_f64().min(1.5);
            let kept = (-elapsed / 8.0).exp();
            self.used = self.used * kept + used - used_before;
            self.charged = self.charged * kept + (seconds - seconds_before) * worth;
            self.seconds += elapsed;
        }
    }
}

#[derive(Debug, Default)]
pub struct Watch {
    pub used: Meter,
    pub level: f64,
    operations: Meter,
    cost: Cost,
    waited: Meter,
    waited_total: f64,
    last: Option<Instant>,
    /// Seconds for which it has been watched since its guarantee last grew.
    settled: f64,
    /// How far it has fallen behind its guarantee. Negative when it is ahead.
    credit: f64,
    /// The same, counting only the time in which it was kept waiting.
    arrears: f64,
    pub guaranteed: f64,
    /// Its queues, and the part of its work that each stands for.
    pub parts: Vec<(Id, f64)>,
}

impl Watch {
    pub fn record(&mut self, now: Instant, reading: Reading) {
        let elapsed = self.last.replace(now).map_or(0.0, |last| (now - last).as_secs_f64());
        self.waited_total = match reading.waiting {
            Waiting::Total(seconds) => seconds,
            Waiting::Now(true) => self.waited_total + elapsed,
            _ => self.waited_total,
        };
        (self.level, self.settled) = (reading.level, self.settled + elapsed);
        self.used.record(now, reading.used);
        self.operations.record(now, reading.operations);
        reading.charged.into_iter().for_each(|charged| self.cost.record(now, reading.used, charged));
        self.waited.record(now, self.waited_total);

        let (wanted, got) = (self.guaranteed, self.used.latest());
        // A pause earns only a little: it is being kept waiting that has to be made good.
        let most = if self.waited.latest() > 0.5 { wanted } else { self.credit.max(0.1 * wanted) };
        let least = -(2.0 * wanted).max(4.0 * LUMP);
        self.credit = (self.credit + (1.01 * wanted - got) * elapsed).clamp(least, most);
        let owed = if self.waited.latest() > 0.5 { 0.95 * wanted - got } else { -2.0 * self.tolerance() };
        self.arrears = (self.arrears + owed * elapsed).clamp(0.0, 1.2 * self.tolerance());
    }

    /// Sets what it is owed. A leaf that has just been promised more is taken to be about to use it.
    pub fn promise(&mut self, guaranteed: f64, parts: Vec<(Id, f64)>) {
        if guaranteed > 1.05 * self.guaranteed {
            (self.settled, self.credit) = (0.0, self.credit.max(0.0));
        }
        (self.guaranteed, self.parts) = (guaranteed, parts);
    }

    fn tolerance(&self) -> f64 {
        (0.5 * self.guaranteed).max(1.2 * LUMP)
    }

    pub fn rate(&self) -> f64 {
        self.level + self.used.over(2.0)
    }

    /// The part of the last second in which it had work waiting.
    pub fn pressure(&self) -> f64 {
        self.waited.over(1.0).min(1.0)
    }

    /// The most it would use: infinite if it seems to want all of `entitled`, or is too new to tell.
    pub fn demand(&self, entitled: f64) -> f64 {
        let rate = self.used.over(0.7);
        let busy = self.settled < 0.5 || rate >= entitled / 2.0 || self.waited.over(0.4) > 0.5;
        if busy { f64::INFINITY } else { 2.0 * rate }
    }

    /// How much more of the resource's time it takes than its rate alone would.
    pub fn cost_ratio(&self) -> f64 {
        let ratio = self.cost.charged / self.cost.used;
        if self.cost.seconds > 3.0 && ratio > 1.2 && ratio.is_finite() { ratio.min(2.0) } else { 1.0 }
    }

    /// kbit in its average request, or a typical player's until it has made some.
    pub fn request_size(&self) -> f64 {
        let operations = self.operations.over(3.0);
        if operations > 0.0 { self.used.over(3.0) / operations } else { LUMP / 16.0 }
    }

    /// Whether it reads in pieces so small that the disk's latency, not its rivals, may be what holds it back.
    pub fn nibbles(&self) -> bool {
        self.request_size() < LUMP / 64.0
    }

    /// Whether it has had less than its guarantee, and so gets room to catch up. Room that goes unused does harm:
    /// iocost hands it out again later, on top of what the disk can do.
    pub fn is_behind(&self) -> bool {
        self.credit > 0.05 * self.guaranteed
    }

    /// At the first sign of [`Watch::is_starved`], the rate that it lacks and a little more to catch up.
    pub fn slip(&self) -> f64 {
        let slips = self.arrears > 0.1 * self.guaranteed && self.used.over(3.0) > 0.0;
        if slips { (1.15 * self.guaranteed - self.used.over(0.3)).max(0.0) } else { 0.0 }
    }

    /// Whether a disk has kept it waiting and below its guarantee for longer than a hiccup.
    pub fn is_starved(&self) -> bool {
        self.arrears > self.tolerance() && self.used.over(3.0) > 0.0
    }
}
