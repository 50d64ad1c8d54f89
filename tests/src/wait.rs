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
    for attempts_left in (0..3).rev() {
        let watchdog = Watchdog::start();
        let result = experiment();
        let stall = crate::vm::on_host(|| watchdog.finding());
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
