//! Finds out by feedback how much of its stated rate a disk really delivers.
//!
//! Shares hold only while requests wait in the kernel, where they are ordered. When a reserved stream starves and
//! they are piling up in the device instead, the governor first holds everything back until that pile is gone. If
//! the device was slower than its model, or the pile comes back, it also cuts the model. Later it tries more again.
//! At the first sign of trouble it only eases off by what the stream lacks, since iocost lends out the share of a
//! stream that is stuck in the device, which would keep it stuck.

use std::time::{Duration, Instant};

const LOWEST_SCALE: f64 = 0.2;
/// The part of the model that is let through while the device works off its backlog.
const DRAINING: f64 = 0.25;
/// The seconds in which easing off fades by a factor of e.
const FADING: f64 = 1.0;
const FIRST_WAIT: Duration = Duration::from_secs(30);
const LONGEST_WAIT: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, Default)]
pub struct Evidence {
    /// The part of the disk that streams lack, as they begin to fall behind others' requests at the device.
    pub slip: f64,
    pub starved: bool,
    /// Whether requests have been piling up in the device.
    pub backlog: bool,
    pub in_flight: u64,
    /// The part of the model's time that was used.
    pub load: f64,
}

pub struct Governor {
    /// What the disk delivers, over what was stated.
    pub scale: f64,
    draining_since: Option<Instant>,
    drained: Option<Instant>,
    /// The part of the model that is held back for streams that slip.
    eased: f64,
    updated: Instant,
    /// When the scale last changed, and whether that was a raise.
    changed: (Instant, bool),
    wait: Duration,
}

impl Governor {
    pub fn new(now: Instant) -> Self {
        Self {
            scale: 1.0,
            draining_since: None,
            drained: None,
            eased: 0.0,
            updated: now,
            changed: (now, false),
            wait: FIRST_WAIT,
        }
    }

    /// What to multiply the model by now.
    pub fn factor(&self) -> f64 {
        self.scale
            * if self.draining_since.is_some() { DRAINING } else { 1.0 - (self.eased * 20.0).round() / 20.0 }
    }

    pub fn drain(&mut self, now: Instant) {
        self.draining_since = Some(now);
    }

    pub fn update(&mut self, now: Instant, evidence: Evidence) {
        let seconds_since =
            |then: Option<Instant>| then.map_or(f64::INFINITY, |then| (now - then).as_secs_f64());
        let faded = self.eased * (-seconds_since(Some(self.updated)) / FADING).exp();
        (self.eased, self.updated) = (evidence.slip.min(1.0 - DRAINING).max(faded), now);
        if self.draining_since.is_some() {
            if evidence.in_flight <= 1 || seconds_since(self.draining_since) > 3.0 {
                (self.draining_since, self.drained) = (None, Some(now));
            }
        } else if evidence.starved && evidence.backlog && seconds_since(self.drained) > 2.0 {
            if evidence.load < 0.85 || seconds_since(self.drained) < 15.0 {
                if self.changed.1 {
                    self.wait = (self.wait * 2).min(LONGEST_WAIT);
                }
                self.scale = (self.scale * (0.95 * evidence.load).clamp(0.25, 0.93)).max(LOWEST_SCALE);
                self.changed = (now, false);
            }
            self.drain(now);
        } else if self.scale < 1.0 && !evidence.backlog && now - self.changed.0 > self.wait {
            // A raise that held says the trouble has passed.
            if self.changed.1 {
                self.wait = (self.wait / 2).max(FIRST_WAIT);
            }
            (self.scale, self.changed) = ((self.scale * 1.05).min(1.0), (now, true));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_disk_is_cut_to_what_it_delivers_and_tried_again_later() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut governor = Governor::new(start);
        governor.update(at(1), Evidence { slip: 0.0, starved: true, backlog: true, in_flight: 9, load: 0.5 });
        assert_eq!((governor.scale, governor.factor()), (0.475, 0.475 * DRAINING));
        governor.update(at(2), Evidence::default());
        assert_eq!(governor.factor(), 0.475);
        (1..40).for_each(|minute| governor.update(at(60 * minute), Evidence::default()));
        assert_eq!(governor.scale, 1.0);
    }

    #[test]
    fn a_slip_eases_off_by_what_is_lacking_and_fades() {
        let start = Instant::now();
        let mut governor = Governor::new(start);
        governor.update(start, Evidence { slip: 0.4, ..Evidence::default() });
        assert_eq!((governor.scale, governor.factor()), (1.0, 0.6));
        governor.update(start + Duration::from_secs(3), Evidence::default());
        assert_eq!(governor.factor(), 1.0);
    }

    #[test]
    fn one_hiccup_is_drained_and_costs_no_capacity() {
        let mut governor = Governor::new(Instant::now());
        governor.update(
            Instant::now(),
            Evidence { slip: 0.0, starved: true, backlog: true, in_flight: 9, load: 0.97 },
        );
        assert_eq!((governor.scale, governor.factor()), (1.0, DRAINING));
    }
}
