//! Reading ahead on ZFS, which has a cache of its own, the ARC, and does not show what is in it.
//!
//! A read that misses the ARC is charged to its thread, and that is how a lead is checked. Where `primarycache` keeps
//! a file's data out of the ARC, the lead is put in the page cache, which ZFS then reads from. It is never in both.

use crate::host::lock;
use crate::host::sys::{self, Mapped};
use nix::fcntl::PosixFadviseAdvice::POSIX_FADV_DONTNEED;
use nix::fcntl::posix_fadvise;
use procfs::FromRead;
use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// ZFS asks the disks for all the records of one call at once.
const PIECE: u64 = 4 << 20;
/// What is put in the page cache between two looks at whether that reads from a disk.
const STEP: u64 = 32 << 10;
/// `primarycache` may be changed.
const TRUSTED_FOR: Duration = Duration::from_secs(60);
/// The places at which a lead is checked.
const SAMPLES: u64 = 4;

/// Whether this thread reads from a disk during `work`.
fn misses(work: impl FnOnce()) -> bool {
    let charged = || procfs::process::Io::from_file("/proc/thread-self/io").map_or(0, |io| io.read_bytes);
    let before = charged();
    work();
    charged() > before
}

/// Brings the bytes into memory, and returns the first that cannot be read.
///
/// They are really read. Advice would wait in one queue with the reading ahead of every copy, and has no end to wait for.
pub(super) fn fetch(file: &File, bytes: Range<u64>) -> Option<u64> {
    /// The datasets whose data the ARC does not keep, each with when that was found.
    static UNCACHED: Mutex<BTreeMap<u64, Instant>> = Mutex::new(BTreeMap::new());
    let Ok(about) = file.metadata() else { return Some(bytes.start) };
    let record = about.blksize();
    let whole = bytes.start / record * record..bytes.end.next_multiple_of(record).min(about.len());
    let is_uncached = lock(&UNCACHED).get(&about.dev()).is_some_and(|then| then.elapsed() < TRUSTED_FOR);
    if !is_uncached && !whole.is_empty() {
        let mut buffer = vec![0; PIECE.max(record).min(whole.end - whole.start) as usize];
        for start in whole.clone().step_by(buffer.len()) {
            let length = buffer.len().min((whole.end - start) as usize);
            if file.read_at(&mut buffer[..length], start).is_err() {
                let is_bad = |&offset: &u64| file.read_at(&mut [0], offset).is_err();
                return Some(
                    (start..whole.end)
                        .step_by(record as usize)
                        .find(is_bad)
                        .unwrap_or(start)
                        .max(bytes.start),
                );
            }
        }
        if !misses(|| drop(file.read_at(&mut [0], whole.end - 1))) {
            return None;
        }
        lock(&UNCACHED).insert(about.dev(), Instant::now());
    }
    let records = whole.clone().step_by(record as usize).map(|start| start..(start + record).min(whole.end));
    records
        .into_iter()
        .find(|one| map_record(file, one.clone()).is_err())
        .map(|one| one.start.max(bytes.start))
}

/// ZFS fills the page cache a page at a time. It keeps a record meanwhile only if that is read in order from its first
/// byte, and otherwise reads all of it again for each page. If that happens, the rest is left to the reader.
fn map_record(file: &File, record: Range<u64>) -> std::io::Result<()> {
    if sys::resident_until(file, record.clone())? >= record.end {
        return Ok(());
    }
    let _ = posix_fadvise(file, record.start as _, (record.end - record.start) as _, POSIX_FADV_DONTNEED);
    let mut mapped = Vec::new();
    let mut reads = 0;
    for start in record.clone().step_by(STEP as usize) {
        let step = Mapped::new(file, start..(start + STEP).min(record.end))?;
        let mut outcome = Ok(());
        reads += u32::from(misses(|| outcome = step.populate()));
        outcome?;
        // No other thread can drop what is mapped.
        mapped.push(step);
        if reads > 1 {
            break;
        }
    }
    Ok(())
}

/// Where the bytes were first found not to be in memory any more.
pub(super) fn first_lost(file: &File, bytes: Range<u64>) -> Option<u64> {
    let step = (bytes.end - bytes.start).div_ceil(SAMPLES).max(1);
    let lost =
        bytes.clone().step_by(step as usize).find(|&offset| misses(|| drop(file.read_at(&mut [0], offset))));
    lost.map(|offset| offset.saturating_sub(step).max(bytes.start))
}
