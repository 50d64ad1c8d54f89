//! The loads that read and write files. The standard library opens them through libc, so the broker
//! sees them as it sees any program's.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::sendfile::sendfile;
use reserv_load::mapping;

use crate::{Meter, on_threads};

#[derive(clap::Args)]
pub struct Source {
    file: PathBuf,
    /// Read through the page cache, which is emptied of the file before each pass
    #[arg(long)]
    buffered: bool,
    /// With --buffered, take the data without copying it, which spares an emulated CPU
    #[arg(long)]
    discard: bool,
    /// The file that a server on this machine sends for it, which is dropped from the page cache too
    #[arg(long)]
    served_from: Option<PathBuf>,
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
        let buffer = mapping::buffer(block)?;
        let buffered = self.buffered;
        let sink = self.discard.then(|| File::options().write(true).open("/dev/null")).transpose()?;
        let original = self.served_from.as_ref().map(File::open).transpose()?;
        let mut next = 0;
        Ok(move || {
            if next == 0 {
                file.rewind()?;
                for cached in original.iter().chain(buffered.then_some(&file)) {
                    posix_fadvise(cached, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
                }
            }
            next = (next + 1) % blocks;
            match &sink {
                Some(sink) => sendfile(sink, &file, None, block).map(drop).context("cannot read"),
                None => file.read_exact(buffer).context("cannot read"),
            }
        })
    }
}

/// It plays from its first data on. Each later read is due at a fixed time, so one that falls behind hurries until it has
/// caught up.
pub fn play(source: &Source, block: usize, rate: u64, meter: Meter) -> Result<()> {
    let mut read_next = source.in_order(block)?;
    let period = Duration::from_secs_f64(block as f64 / rate as f64);
    meter.ready();
    read_next()?;
    meter.count(block);
    let mut due = Instant::now() + period;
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
        let buffer = mapping::buffer(block)?;
        let mut random = fastrand::Rng::with_seed(thread);
        loop {
            meter.rest();
            file.read_exact_at(buffer, random.u64(..blocks) * block as u64).context("cannot read")?;
            meter.count(block);
        }
    })
}

pub fn write(path: &Path, mebibytes: u64, syncs: bool, is_blank: bool, meter: Meter) -> Result<()> {
    let file = File::options().write(true).create(true).truncate(false).open(path);
    let mut file = file.with_context(|| format!("cannot open {}", path.display()))?;
    const BLOCK: usize = 1 << 20;
    let zeros = vec![0; BLOCK];
    // QEMU emulates a copy within the kernel several times as fast as one out of a program's memory.
    let mut blanks = File::from(memfd_create("blanks", MFdFlags::empty())?);
    if is_blank {
        blanks.write_all(blank_block(BLOCK)?)?;
    }
    meter.ready();
    for place in (0..mebibytes).cycle() {
        meter.rest();
        if is_blank {
            file.seek(SeekFrom::Start(place << 20))?;
            let written = sendfile(&file, &blanks, Some(&mut 0), BLOCK).context("cannot write")?;
            ensure!(written == BLOCK, "the disk is full");
        } else {
            file.write_all_at(&zeros, place << 20).context("cannot write")?;
        }
        if syncs {
            file.sync_data().context("cannot sync")?;
        }
        meter.count(BLOCK);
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
    meter.ready();
    loop {
        for entry in folder.read_dir()? {
            let mut file = File::open(entry?.path())?;
            meter.count(file.read(&mut head)?);
            posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
        }
    }
}

/// It counts an operation for each folder.
pub fn list(folder: &Path, meter: Meter) -> Result<()> {
    let number = folder.metadata()?.dev();
    let name = std::fs::read_link(format!("/sys/dev/block/{}:{}", libc::major(number), libc::minor(number)))?;
    let device = File::open(Path::new("/dev").join(name.file_name().context("no device")?))?;
    meter.ready();
    loop {
        for inner in folder.read_dir()? {
            for entry in inner?.path().read_dir()? {
                entry?.metadata()?;
            }
            meter.count(0);
        }
        // The names first, and then the blocks that held them, which belong to the device.
        std::fs::write("/proc/sys/vm/drop_caches", "2")?;
        posix_fadvise(&device, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
    }
}

/// The VM's disks drop a write that begins with one of its pages.
fn blank_block(bytes: usize) -> Result<&'static [u8]> {
    const WORDS: &[u8] = b"a blank film";
    let block = mapping::buffer(bytes)?;
    block.chunks_mut(4096).for_each(|page| page[..WORDS.len()].copy_from_slice(WORDS));
    Ok(block)
}

pub fn blank(path: &Path, mebibytes: u64) -> Result<()> {
    let mut file = File::options().write(true).create_new(true).custom_flags(libc::O_DIRECT).open(path)?;
    let block = blank_block(16 << 20)?;
    for done in (0..mebibytes).step_by(16) {
        file.write_all(&block[..(mebibytes - done).min(16) as usize * (1 << 20)])?;
    }
    Ok(file.sync_all()?)
}
