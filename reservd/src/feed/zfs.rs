//! Reading ahead on ZFS, which has a cache of its own, the ARC, and does not show what is in it.
//!
//! A read that misses the ARC is charged to its thread, and that is how a lead is checked. Where `primarycache` keeps
//! a file's data out of the ARC, the lead is put in the page cache, which ZFS then reads from. It is never in both.

use crate::host::sys::{self, Mapped};
use procfs::FromRead;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};

/// ZFS asks the disks for all the records of one call at once.
const PIECE: u64 = 4 << 20;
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
    let record = file.metadata().map_or(PIECE, |about| about.blksize());
    let mut buffer = vec![0; PIECE.min(bytes.end - bytes.start).max(record) as usize];
    for start in bytes.clone().step_by(PIECE as usize) {
        if file.read_at(&mut buffer[..PIECE.min(bytes.end - start) as usize], start).is_err() {
            let is_bad = |&offset: &u64| file.read_at(&mut [0], offset).is_err();
            return (start..bytes.end).step_by(record as usize).find(is_bad).or(Some(start));
        }
        // A record that was read in part is kept for a moment in any case.
        let whole = start.next_multiple_of(record);
        if whole + record <= bytes.end && misses(|| drop(file.read_at(&mut buffer[..record as usize], whole))) {
            return fetch_pages(file, bytes);
        }
    }
    None
}

fn fetch_pages(file: &File, bytes: Range<u64>) -> Option<u64> {
    sys::read_ahead(file, bytes.clone(), PIECE);
    Mapped::new(file, bytes.clone()).and_then(|mapped| mapped.populate()).err().map(|_| bytes.start)
}

/// Where the bytes were first found not to be in memory any more.
pub(super) fn first_lost(file: &File, bytes: Range<u64>) -> Option<u64> {
    let step = (bytes.end - bytes.start).div_ceil(SAMPLES).max(1);
    let lost = bytes.clone().step_by(step as usize).find(|&offset| misses(|| drop(file.read_at(&mut [0], offset))));
    lost.map(|offset| offset.saturating_sub(step).max(bytes.start))
}
