//! Evidence that the host stalled, which does not depend on what an experiment measured.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

const NAP: Duration = Duration::from_millis(50);
const OVERSLEPT: Duration = Duration::from_millis(100);
/// With less of a core than this to spare over a second, the VM has had to wait for one.
const SPARE_CORES: f64 = 0.03;

pub struct Watchdog {
    stop: mpsc::Sender<()>,
    thread: JoinHandle<Option<String>>,
}

/// The time in which this machine's CPUs have had nothing to do, added up.
pub fn idle_seconds() -> f64 {
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    stat.split_whitespace().skip(4).take(2).map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()
}

impl Watchdog {
    pub fn start() -> Self {
        let (stop, stopped) = mpsc::channel();
        let watch = move || {
            let mut second = (Instant::now(), idle_seconds());
            while !crate::vm::inside() {
                let asleep = Instant::now();
                if stopped.recv_timeout(NAP) != Err(RecvTimeoutError::Timeout) {
                    break;
                }
                if asleep.elapsed() > NAP + OVERSLEPT {
                    return Some(format!("a timer of {NAP:?} took {:?}", asleep.elapsed()));
                }
                if second.0.elapsed() >= Duration::from_secs(1) {
                    if idle_seconds() - second.1 < SPARE_CORES {
                        return Some("the host had no CPU to spare".into());
                    }
                    second = (Instant::now(), idle_seconds());
                }
            }
            None
        };
        Self { stop, thread: std::thread::spawn(watch) }
    }

    /// The first stall since the start, if there was one.
    pub fn finding(self) -> Option<String> {
        drop(self.stop);
        self.thread.join().unwrap()
    }
}

/// The CPU time of a process's threads.
pub fn cpu_seconds(pid: u32) -> f64 {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
    let statistics =
        threads.filter_map(|thread| std::fs::read_to_string(thread.path().join("schedstat")).ok());
    statistics.map(|line| line.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9).sum()
}
