//! Finds out whether a disk delivers less than its model says, or more than a model that was only guessed.
//!
//! The verdict gives the disk the benefit of every doubt: each request is taken to seek, in the slowest zone. A disk
//! that stands still, as one does while it spins up, is not judged at all. Nor is one that has just had time to spare.

use crate::{DiskModel, Meter, Seconds, Tuning};

/// The time over which a disk is judged.
const WINDOW: Seconds = 1.5;
/// No request has ended for this long on a disk that stands still.
const STALL: Seconds = 0.7;

/// The part of a rate that has been seen somewhere on a disk that is counted on everywhere.
const INNER_ZONE: f64 = 0.6;

/// What a disk has done for everyone, in all.
#[derive(Clone, Copy, Debug, Default)]
pub struct DeviceCounters {
    pub bytes: f64,
    pub operations: f64,
    /// The time that finished requests spent at the device, added up.
    pub waited: Seconds,
    /// The requests that are there now.
    pub in_flight: u64,
}

#[derive(Debug)]
pub(crate) struct Speed {
    factor: f64,
    bytes: Meter,
    operations: Meter,
    waited: Meter,
    /// When the disk last stood still, when it last had time to spare, and when the factor last changed.
    stalled: Seconds,
    rested: Seconds,
    changed: Seconds,
    in_flight: u64,
}

impl Speed {
    pub fn new(now: Seconds) -> Self {
        Self {
            factor: 1.0,
            bytes: Meter::default(),
            operations: Meter::default(),
            waited: Meter::default(),
            stalled: now,
            rested: now,
            changed: now,
            in_flight: 0,
        }
    }

    /// What the disk delivers, over what its model says.
    pub fn factor(&self) -> f64 {
        self.factor
    }

    /// Whether it had time to spare between the last two steps.
    pub fn was_idle(&self) -> bool {
        self.in_flight == 0 && self.waited.latest() < 0.8
    }

    /// Whether it has work, and has ended none for a while.
    pub fn stands_still(&self) -> bool {
        self.in_flight > 0 && self.operations.over(STALL) == 0.0
    }

    /// Bytes a second for everyone, over at least the last `window`.
    pub fn delivered(&self, window: Seconds) -> f64 {
        self.bytes.over(window)
    }

    /// The disk's queue has been shut, so what it has just delivered says nothing of its speed.
    pub fn note_shut_queue(&mut self, now: Seconds) {
        self.stalled = now;
    }

    /// `is_behind` says whether some stream is being kept from its rate.
    pub fn step(
        &mut self,
        now: Seconds,
        counters: DeviceCounters,
        is_behind: bool,
        disk: &DiskModel,
        tuning: &Tuning,
    ) {
        self.in_flight = counters.in_flight;
        self.bytes.record(now, counters.bytes);
        self.operations.record(now, counters.operations);
        self.waited.record(now, counters.waited);
        if self.operations.over(STALL) == 0.0 {
            self.stalled = now;
        }
        if self.waited.over(0.4) < 1.0 {
            self.rested = now;
        }
        let operations = self.operations.over(WINDOW);
        let transfers = self.bytes.over(WINDOW) / disk.slowest().min(disk.write_rate);
        let seeks = operations * disk.access(1.0, tuning);
        let explained = (transfers + seeks).max(operations / disk.random_iops);
        let depth = self.waited.over(WINDOW).min(self.waited.over(0.4));
        let is_saturated = depth > 2.0 && depth > tuning.queueing_latency * operations;
        let is_settled = now - self.stalled.max(self.rested).max(self.changed) > WINDOW + 0.4;
        if is_behind && is_saturated && is_settled && explained < tuning.slow_below * self.factor {
            // That figure errs on the high side, and with a few percent too many a queue builds up again.
            self.factor = (explained / tuning.retry_step).max(tuning.lowest_speed);
            self.changed = now;
        } else if self.factor < 1.0 && !is_behind && now - self.changed > tuning.retry_after {
            let proven = self.bytes.over(WINDOW) / disk.fastest();
            self.factor = (self.factor * tuning.retry_step).max(proven).min(1.0);
            self.changed = now;
        } else if disk.is_guess && self.factor >= 1.0 && self.bytes.span() > 2.0 * WINDOW - 0.5 {
            let proven = INNER_ZONE * self.bytes.over(2.0 * WINDOW) / disk.read_rate;
            self.factor = if proven > self.factor * tuning.retry_step { proven } else { self.factor };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After a disk stated as 16 MB/s has delivered `rate(time)` to a deep queue for `seconds`.
    fn stepped(seconds: u32, rate: impl Fn(Seconds) -> f64, is_behind: impl Fn(Seconds) -> bool) -> Speed {
        with_shut_queue(seconds, rate, is_behind, 0.0..0.0)
    }

    fn with_shut_queue(
        seconds: u32,
        rate: impl Fn(Seconds) -> f64,
        is_behind: impl Fn(Seconds) -> bool,
        shut: std::ops::Range<Seconds>,
    ) -> Speed {
        let disk = DiskModel::uniform(16e6, 200.0, 200.0);
        let mut speed = Speed::new(0.0);
        let mut counters = DeviceCounters::default();
        for tick in 1..=5 * seconds {
            let now = f64::from(tick) / 5.0;
            counters.bytes += rate(now) / 5.0;
            counters.operations += rate(now) / 5e6;
            counters.waited += 8.0 / 5.0;
            if shut.contains(&now) {
                speed.note_shut_queue(now);
            }
            speed.step(now, counters, is_behind(now), &disk, &Tuning::default());
        }
        speed
    }

    #[test]
    fn a_slow_disk_is_cut_to_just_under_what_it_delivers_and_tried_again_later() {
        assert!((stepped(4, |_| 8e6, |_| true).factor() - 0.48).abs() < 0.01);
        assert_eq!(stepped(600, |_| 8e6, |now| now < 4.0).factor(), 1.0);
    }

    #[test]
    fn a_second_that_is_lost_to_a_change_of_settings_is_not_held_against_the_disk() {
        let rate = |now| if (3.0..4.0).contains(&now) { 0.3e6 } else { 16e6 };
        assert!(stepped(8, rate, |_| true).factor() < 0.8);
        assert_eq!(with_shut_queue(8, rate, |_| true, 3.0..4.0).factor(), 1.0);
    }

    #[test]
    fn a_disk_is_not_slow_for_having_had_little_to_do_before_a_burst() {
        let disk = DiskModel::uniform(16e6, 200.0, 200.0);
        let factor = |rate_in_burst: f64| {
            let mut speed = Speed::new(0.0);
            let mut counters = DeviceCounters::default();
            for tick in 1..=40 {
                let (rate, depth) = if tick > 20 { (rate_in_burst, 30.0) } else { (0.5e6, 0.03) };
                counters.bytes += rate / 5.0;
                counters.operations += rate / 5e6;
                counters.waited += depth / 5.0;
                speed.step(f64::from(tick) / 5.0, counters, tick > 20, &disk, &Tuning::default());
            }
            speed.factor()
        };
        assert_eq!(factor(16e6), 1.0);
        assert!((factor(8e6) - 0.48).abs() < 0.01, "{}", factor(8e6));
    }

    #[test]
    fn a_disk_that_sleeps_for_half_a_minute_loses_no_capacity() {
        assert_eq!(
            stepped(45, |now| if (5.0..35.0).contains(&now) { 0.0 } else { 16e6 }, |now| now > 6.0).factor(),
            1.0
        );
    }
}
