//! Times direct I/O in one pattern.

use crate::Device;
use anyhow::{Context, Result, ensure};
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub const PAGE: u64 = 4096;

#[derive(Clone, Debug)]
pub struct Pattern {
    /// Bytes in a request: a multiple of [`PAGE`].
    pub size: u64,
    pub random: bool,
    pub write: bool,
    /// Requests in flight.
    pub depth: usize,
    /// The part of the file to use.
    pub span: Range<u64>,
    /// The first quarter does not count: throttled disks allow a burst, and caches take one.
    pub duration: Duration,
    /// A fast device is done after this many requests.
    pub enough: u64,
}

impl Device {
    /// Opens the disk itself for direct reads, and nothing else.
    pub fn open_for_reading(&self) -> Result<File> {
        let file = File::options().read(true).custom_flags(libc::O_DIRECT).open(self.node());
        file.with_context(|| format!("cannot open {} to measure it", self.node().display()))
    }
}

impl Pattern {
    /// Requests a second. `file` must be open for direct I/O.
    pub fn run(&self, file: &File) -> Result<f64> {
        let slots = (self.span.end - self.span.start) / self.size;
        ensure!(slots > 0, "the disk is too small to measure");
        let scatter = RandomState::new();
        // So that no layer can compress the writes away.
        let page: Vec<u8> = (0..PAGE / 8).flat_map(|word| scatter.hash_one(word).to_ne_bytes()).collect();
        let noise = page.repeat((self.size / PAGE + 1) as usize);
        let issued = AtomicU64::new(0);
        let start = Instant::now();
        let work = || -> std::io::Result<Vec<Duration>> {
            let mut memory = noise.clone();
            let aligned = memory.as_ptr().align_offset(PAGE as usize);
            let buffer = &mut memory[aligned..][..self.size as usize];
            let mut ends = Vec::new();
            while let number = issued.fetch_add(1, Relaxed)
                && number < self.enough
                && start.elapsed() < self.duration
            {
                let slot = if self.random { scatter.hash_one(number) } else { number } % slots;
                let offset = self.span.start / PAGE * PAGE + slot * self.size;
                if self.write {
                    file.write_all_at(buffer, offset)
                } else {
                    file.read_exact_at(buffer, offset)
                }?;
                ends.push(start.elapsed());
            }
            Ok(ends)
        };
        let ends = std::thread::scope(|scope| {
            let workers: Vec<_> = (0..self.depth).map(|_| scope.spawn(work)).collect();
            workers
                .into_iter()
                .map(|worker| worker.join().expect("timing cannot panic"))
                .collect::<Result<Vec<_>, _>>()
        });
        let mut ends = ends.context("the disk failed a request")?.concat();
        ends.sort_unstable();
        let last = *ends.last().context("the disk finished no request in time")?;
        Ok(match &ends[ends.partition_point(|&end| end < last / 4)..] {
            [first, rest @ ..] if rest.len() > 1 && last > *first => {
                rest.len() as f64 / (last - *first).as_secs_f64()
            }
            _ => ends.len() as f64 / last.as_secs_f64(),
        })
    }
}
