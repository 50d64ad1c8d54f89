//! Notices a mergerfs whose threads all wait for disks. A viewer's read then waits too, although it is in memory.

use crate::host::process::{self, Process};
use reserv_control::Seconds;
use std::collections::HashSet;

const LOOK: Seconds = 0.25;
/// It is reported after so many looks in a row, and for this long afterwards.
const CROWDED_LOOKS: u32 = 3;
const REPORTED_FOR: Seconds = 5.0;
/// The threads of mergerfs that serve no requests.
const OTHER_THREADS: usize = 2;

#[derive(Default)]
pub struct PoolWatch {
    next_look: Seconds,
    crowded_looks: u32,
    reported_until: Seconds,
}

fn is_crowded(pool: &Process) -> bool {
    let threads = process::numbered(&format!("/proc/{}/task", pool.pid));
    let waiting = threads.iter().filter(|&&thread| process::state(thread) == Some('D')).count();
    waiting > 0 && waiting + OTHER_THREADS >= threads.len()
}

impl PoolWatch {
    /// Says what is wrong with any of the `pools` that serve a viewer.
    pub fn trouble(&mut self, now: Seconds, pools: impl Iterator<Item = Process>) -> Option<&'static str> {
        if now >= self.next_look {
            self.next_look = now + LOOK;
            let is_crowded = pools.collect::<HashSet<_>>().iter().any(is_crowded);
            self.crowded_looks = if is_crowded { self.crowded_looks + 1 } else { 0 };
            if self.crowded_looks >= CROWDED_LOOKS {
                self.reported_until = now + REPORTED_FOR;
            }
        }
        let reason = "all the threads of a mergerfs pool wait for disks, and its viewers wait behind them; \
                      mount it with threads=32";
        (now < self.reported_until).then_some(reason)
    }
}
