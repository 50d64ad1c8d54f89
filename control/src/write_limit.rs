//! Turns the wanted limit on writes, which changes at every step, into one that changes seldom.

use crate::{Seconds, TimeShare, Tuning};

#[derive(Debug, Default)]
pub(crate) struct WriteLimit {
    in_force: Option<TimeShare>,
    changed: Seconds,
    /// The wanted limit, averaged over about one interval, and when one was last wanted.
    average: TimeShare,
    wanted_at: Seconds,
}

impl WriteLimit {
    pub fn step(&mut self, now: Seconds, wanted: Option<TimeShare>, tuning: &Tuning) -> Option<TimeShare> {
        let since_wanted = now - self.wanted_at;
        let Some(wanted) = wanted else {
            self.in_force.take_if(|_| since_wanted > tuning.write_limit_interval);
            return self.in_force;
        };
        self.wanted_at = now;
        let kept = if self.in_force.is_some() {
            (-2.0 * since_wanted / tuning.write_limit_interval).exp()
        } else {
            0.0
        };
        self.average = kept * self.average + (1.0 - kept) * wanted;
        let is_off = |limit: TimeShare| {
            limit > self.average * tuning.write_limit_step.sqrt()
                || limit * tuning.write_limit_step < self.average
        };
        if self
            .in_force
            .is_none_or(|limit| is_off(limit) && now - self.changed >= tuning.write_limit_interval)
        {
            self.in_force = Some(self.average);
            self.changed = now;
        }
        self.in_force
    }
}

#[test]
fn a_limit_starts_at_once_follows_in_steps_and_ends_when_it_is_not_wanted() {
    let mut limit = WriteLimit::default();
    let mut seen = Vec::new();
    for tick in 0..100 {
        let jitter = 0.01 * f64::from(tick % 2);
        let wanted = [Some(0.6 + jitter), Some(0.2 + jitter), None][tick as usize / 40];
        seen.push(limit.step(f64::from(tick) / 5.0, wanted, &Tuning::default()));
    }
    assert_eq!((seen[0], seen[39], seen[99]), (Some(0.6), Some(0.6), None));
    assert!(seen[79].is_some_and(|limit| (0.19..0.23).contains(&limit)));
    seen.dedup();
    assert!(seen.len() <= 6, "{seen:?}");
}
