//! The loads that read and write files. The standard library opens them through libc, so the broker
//! sees them as it sees any program's.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use crate::{Meter, on_threads};

#[derive(clap::Args)]
pub struct Source {
    file: PathBuf,
    /// Read through the page cache, which is emptied of the file before each pass
    #[arg(long)]
    buffered: bool,
}

impl Source {
    /// The open file, and how many whole blocks it has.
    fn open(&self, block: usize) -> Result<(File, u64)> {
        let flags = if self.buffered { 0 } else { libc::O_DIRECT };
        let file = File::options().read(true).custom_flags(flags).open(&self.file);
        let file = file.with_context(|| format!("cannot open {}", self.file.display()))?;
        let blocks = file.metadata()?.len() / block as u64;
        ensure!(blocks > 0, "{} is smaller than one block", self.file.display());
        Ok((file, blocks))
    }

    /// A function that reads the next block, going back to the start after the last.
    fn in_order(&self, block: usize) -> Result<impl FnMut() -> Result<()>> {
        let (mut file, blocks) = self.open(block)?;
        let buffer = aligned(block);
        let buffered = self.buffered;
        let mut next = 0;
        Ok(move || {
            if next == 0 {
                file.rewind()?;
                if buffered {
                    posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
                }
            }
            next = (next + 1) % blocks;
            file.read_exact(buffer).context("cannot read")
        })
    }
}

/// A buffer fit for direct I/O.
fn aligned(size: usize) -> &'static mut [u8] {
    let room = vec![0; size + 4096].leak();
    let start = room.as_ptr().align_offset(4096);
    &mut room[start..start + size]
}

/// Each read is due at a fixed time, so a player that falls behind hurries until it has caught up.
pub fn play(source: &Source, block: usize, rate: u64, meter: Meter) -> Result<()> {
    let mut read_next = source.in_order(block)?;
    let period = Duration::from_secs_f64(block as f64 / rate as f64);
    let mut due = Instant::now();
    meter.ready();
    loop {
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        if meter.rest() {
            due = Instant::now();
        }
        read_next()?;
        meter.delayed(due.elapsed());
        meter.count(block);
        due += period;
    }
}

pub fn read(source: &Source, block: usize, meter: Meter) -> Result<()> {
    let mut read_next = source.in_order(block)?;
    meter.ready();
    loop {
        meter.rest();
        read_next()?;
        meter.count(block);
    }
}

pub fn read_at_random(source: &Source, block: usize, depth: u64, meter: Meter) -> Result<()> {
    let (file, blocks) = source.open(block)?;
    meter.ready();
    on_threads(depth, |thread| {
        let buffer = aligned(block);
        let mut random = fastrand::Rng::with_seed(thread);
        loop {
            meter.rest();
            file.read_exact_at(buffer, random.u64(..blocks) * block as u64).context("cannot read")?;
            meter.count(block);
        }
    })
}

pub fn write(path: &Path, mebibytes: u64, meter: Meter) -> Result<()> {
    let file = File::options().write(true).create(true).truncate(false).open(path);
    let file = file.with_context(|| format!("cannot open {}", path.display()))?;
    let block = vec![0; 1 << 20];
    meter.ready();
    for place in (0..mebibytes).cycle() {
        meter.rest();
        file.write_all_at(&block, place << 20).context("cannot write")?;
        meter.count(block.len());
    }
    Ok(())
}

/// The delay that it counts is that of each `fsync`, or of each append if it never syncs.
pub fn record(
    path: &Path,
    block: usize,
    rate: u64,
    sync_every: Option<Duration>,
    meter: Meter,
) -> Result<()> {
    let file = File::options().append(true).create(true).open(path);
    let mut file = file.with_context(|| format!("cannot open {}", path.display()))?;
    let data = vec![0; block];
    let period = Duration::from_secs_f64(block as f64 / rate as f64);
    let mut due = Instant::now();
    let mut synced = due;
    meter.ready();
    loop {
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        let start = Instant::now();
        file.write_all(&data).context("cannot write")?;
        meter.count(block);
        due += period;
        if sync_every.is_some_and(|interval| due - synced >= interval) {
            file.sync_all().context("cannot sync")?;
            synced = due;
        }
        meter.delayed(start.elapsed());
    }
}

/// Reads the head of every file in a folder from the disk, over and over, as a library scan does.
pub fn scan(folder: &Path, meter: Meter) -> Result<()> {
    let mut head = vec![0; 16 << 10];
    loop {
        for entry in folder.read_dir()? {
            let mut file = File::open(entry?.path())?;
            meter.count(file.read(&mut head)?);
            posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
        }
    }
}
