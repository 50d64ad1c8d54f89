//! Waits for a condition rather than for a fixed time.

use std::fmt::Debug;
use std::time::{Duration, Instant};

use crate::watchdog::Watchdog;

/// Whether `condition` came true before `limit` had passed.
pub fn within(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !condition() {
        if start.elapsed() > limit {
            return false;
        }
        std::thread::sleep((start.elapsed() / 10).clamp(Duration::from_millis(2), Duration::from_millis(50)));
    }
    true
}

/// Waits for `condition`, and fails with `what` if it takes longer than even a loaded machine needs.
#[track_caller]
pub fn eventually(what: &str, condition: impl FnMut() -> bool) {
    let limit = patience();
    assert!(within(limit, condition), "still not so after {limit:?}: {what}");
}

/// Runs an experiment whose result must hold. It is run again, twice at most, only if the host stalled meanwhile: a
/// timer overslept, or the host had no CPU time to spare.
#[track_caller]
pub fn promised<T: Debug>(mut experiment: impl FnMut() -> T, holds: impl Fn(&T) -> bool) {
    let watched = || {
        let watchdog = Watchdog::start();
        let result = experiment();
        (result, crate::vm::on_host(|| watchdog.finding()))
    };
    promised_unless_disturbed(watched, holds);
}

/// The same, for an experiment that gives its own evidence against the host beside its result.
#[track_caller]
pub fn promised_unless_disturbed<T: Debug>(
    mut experiment: impl FnMut() -> (T, Option<String>),
    holds: impl Fn(&T) -> bool,
) {
    for attempts_left in (0..3).rev() {
        let (result, stall) = experiment();
        if holds(&result) {
            return println!("{} measured {result:?}", std::panic::Location::caller());
        }
        let Some(stall) = stall.filter(|_| attempts_left > 0) else { panic!("{result:?}") };
        println!("{stall}, and the attempt gave {result:?}");
    }
}

pub(crate) fn patience() -> Duration {
    Duration::from_secs(if crate::vm::inside() { 90 } else { 30 })
}
