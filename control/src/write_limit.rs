//! Turns the wanted limit on writes, which changes at every step, into one that changes seldom.

use crate::{Seconds, TimeShare, Tuning};

#[derive(Debug, Default)]
pub(crate) struct WriteLimit {
    in_force: Option<TimeShare>,
    changed: Seconds,
    /// The lowest limit that has been wanted since the one in force was last about right, and when that was.
    lowest_wanted: Option<TimeShare>,
    was_right: Seconds,
    is_for_unfed: bool,
}

impl WriteLimit {
    /// A limit below what the reserved writers are `owed` rises at once. One that is wanted `for_unfed` streams
    /// outlasts their pauses, and any other ends with its reason.
    pub fn step(
        &mut self,
        now: Seconds,
        wanted: Option<TimeShare>,
        owed: TimeShare,
        for_unfed: bool,
        tuning: &Tuning,
    ) -> Option<TimeShare> {
        let level = |limit: Option<TimeShare>| limit.unwrap_or(f64::INFINITY);
        self.is_for_unfed = for_unfed || self.is_for_unfed && self.in_force.is_some();
        let is_over = wanted.is_none() && self.in_force.is_some() && !self.is_for_unfed;
        if is_over || tuning.write_limit_step.sqrt() * level(self.in_force) < owed.min(level(wanted)) {
            self.in_force = wanted;
            self.changed = now;
        } else if level(wanted) > tuning.write_limit_step * level(self.in_force) {
            self.lowest_wanted = wanted.into_iter().chain(self.lowest_wanted).reduce(f64::min);
            if now - self.was_right < tuning.recovery {
                return self.in_force;
            }
            self.in_force = self.lowest_wanted;
            self.changed = now;
        } else if tuning.write_limit_step.sqrt() * level(wanted) < level(self.in_force) {
            // A new stream's first read goes first, and what it needs is known only after that.
            if now - self.was_right < tuning.start_time || now - self.changed < tuning.write_limit_fall {
                return self.in_force;
            }
            self.in_force = wanted;
            self.changed = now;
        }
        self.lowest_wanted = None;
        self.was_right = now;
        self.in_force
    }
}

#[test]
fn a_limit_starts_and_falls_soon_rises_after_a_while_and_ends_when_it_is_not_wanted() {
    let mut limit = WriteLimit::default();
    let mut seen = Vec::new();
    for tick in 0..160 {
        let jitter = 0.01 * f64::from(tick % 2);
        let wanted = [Some(0.6 + jitter), Some(0.2 + jitter), Some(0.5 + jitter), None][tick as usize / 40];
        seen.push(limit.step(f64::from(tick) / 5.0, wanted, 0.0, true, &Tuning::default()));
    }
    assert_eq!(
        [4, 42, 100, 119, 159].map(|tick| seen[tick].map(|limit| (limit * 10.0).round() / 10.0)),
        [Some(0.6), Some(0.2), Some(0.2), Some(0.5), None]
    );
    seen.dedup();
    assert_eq!(seen.len(), 5, "{seen:?}");
}

#[test]
fn a_recorder_that_starts_under_a_low_limit_does_not_wait_for_it_to_rise() {
    let tuning = Tuning::default();
    let mut limit = WriteLimit::default();
    assert_eq!(limit.step(10.0, Some(0.2), 0.0, true, &tuning), Some(0.2));
    assert_eq!(limit.step(10.2, Some(0.7), 0.1, true, &tuning), Some(0.2));
    assert_eq!(limit.step(10.4, Some(0.7), 0.5, true, &tuning), Some(0.7));
}
