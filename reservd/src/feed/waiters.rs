//! The threads that wait for the feeder's reads. There is always one for each, since any read may wait for long.
//!
//! They are kept for the next read. A new thread needs memory, and when that is short it waits behind the writes to swap.

use crate::host::lock;
use std::io;
use std::sync::{Arc, Mutex, mpsc};

/// More than a drive holds requests.
const MOST_IDLE: usize = 32;

pub(super) type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub(super) struct Waiters {
    idle: Arc<Mutex<Vec<mpsc::SyncSender<Job>>>>,
}

impl Waiters {
    pub fn run(&self, job: Job) -> io::Result<()> {
        let idle = lock(&self.idle).pop();
        idle.map_or_else(|| self.start(), Ok)?.send(job).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn start(&self) -> io::Result<mpsc::SyncSender<Job>> {
        let (sender, jobs) = mpsc::sync_channel::<Job>(1);
        let (own, idle) = (sender.clone(), self.idle.clone());
        std::thread::Builder::new().stack_size(128 << 10).spawn(move || {
            for job in jobs {
                job();
                let mut idle = lock(&idle);
                if idle.len() == MOST_IDLE {
                    return;
                }
                idle.push(own.clone());
            }
        })?;
        Ok(sender)
    }
}

#[test]
fn no_job_waits_for_another_and_an_idle_thread_is_used_again() {
    let waiters = Waiters::default();
    let (report, reports) = mpsc::channel();
    let run_together = |count| {
        let all = Arc::new(std::sync::Barrier::new(count));
        for _ in 0..count {
            let (all, report) = (all.clone(), report.clone());
            let job = move || {
                all.wait();
                report.send(std::thread::current().id()).unwrap();
            };
            waiters.run(Box::new(job)).unwrap();
        }
        reports.iter().take(count).collect::<Vec<_>>()
    };
    let first = run_together(2 * MOST_IDLE);
    while lock(&waiters.idle).len() < MOST_IDLE {
        std::thread::yield_now();
    }
    assert!(run_together(MOST_IDLE).iter().all(|thread| first.contains(thread)));
}
