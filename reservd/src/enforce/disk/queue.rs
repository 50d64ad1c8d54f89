//! Room in the I/O scheduler's queue. A read can only be put first once it has a place there.

use super::Disk;
use crate::cgroup::file;
use crate::cgroup::undo::Undo;
use anyhow::Result;
use reserv_control::Seconds;
use reserv_disk::Device;
use std::path::{Path, PathBuf};

/// The usual 64 are all taken by a few copies, or by one writer.
const REQUESTS: u64 = 512;
/// A drive that takes one command at a time, as many behind USB do, has this many. Programs then take turns request by
/// request. In a longer queue a small read waits behind all of a copy's read-ahead, for as much as a second.
const TAKING_TURNS: u64 = 2;
/// That goes for a viewer's own first read too, so such a queue stays short for this long after a start or a seek.
const FIRST_READ: Seconds = 0.7;

struct Queue {
    /// Its `nr_requests`, and the length that it had.
    control: PathBuf,
    original: u64,
}

/// The short queues of a disk, or of an array's disks, where mq-deadline orders them.
pub(super) struct Queues {
    queues: Vec<Queue>,
    undo: Undo,
    /// Since when a lead has been low, and whether all are long for that.
    low_since: Option<Seconds>,
    are_all_long: bool,
}

fn length(control: &Path) -> Option<u64> {
    file::read(control).ok()?.parse().ok()
}

fn queues(device: &Device) -> Vec<Queue> {
    let is_ordered = device.attribute("queue/scheduler").is_ok_and(|names| names.contains("[mq-deadline]"));
    let control = PathBuf::from(format!("/sys/dev/block/{}/queue/nr_requests", device.number));
    let own = length(&control).filter(|&length| is_ordered && length < REQUESTS);
    device.members().iter().flat_map(queues).chain(own.map(|original| Queue { control, original })).collect()
}

impl Queues {
    pub fn new(disk: &Disk, undo: Undo) -> Self {
        let ways = disk.ways.iter().filter(|_| disk.device.zfs_pool().is_none());
        Self { queues: ways.flat_map(queues).collect(), undo, low_since: None, are_all_long: false }
    }

    /// A change waits until the queue is empty, which a viewer who is starting cannot afford. So a queue is lengthened
    /// in advance, unless programs take turns in it. That one empties at once, and is long only while a lead is low.
    ///
    /// With `verify` it also mends what the end of a lease has put back. Any other length is the administrator's choice.
    pub fn follow(&mut self, now: Seconds, has_low_lead: bool, verify: bool) -> Result<()> {
        self.low_since = has_low_lead.then(|| self.low_since.unwrap_or(now));
        let is_needed = self.low_since.is_some_and(|since| now - since >= FIRST_READ);
        if !verify && (self.are_all_long || !is_needed) {
            return Ok(());
        }
        self.are_all_long = is_needed;
        for &Queue { ref control, original } in &self.queues {
            let is_long = is_needed || original > TAKING_TURNS;
            let (from, to) = if is_long { (original, REQUESTS) } else { (REQUESTS, original) };
            if length(control) == Some(from) {
                self.undo.replace(control, original.to_string())?;
                file::write(control, &to.to_string())?;
            }
        }
        Ok(())
    }
}
