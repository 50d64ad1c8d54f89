//! Room in the I/O scheduler's queue. A read can only be put first once it has a place there.

use super::Disk;
use crate::cgroup::file;
use crate::cgroup::undo::Undo;
use anyhow::Result;
use reserv_disk::Device;
use std::path::PathBuf;

/// The usual 64 are all taken by a few copies, or by one writer.
const REQUESTS: u64 = 512;

/// The `nr_requests` files of a disk, or of an array's disks, where mq-deadline orders the queue.
pub(super) struct Queues {
    controls: Vec<PathBuf>,
    undo: Undo,
}

fn controls(device: &Device) -> Vec<PathBuf> {
    let is_ordered = device.attribute("queue/scheduler").is_ok_and(|names| names.contains("[mq-deadline]"));
    let own = is_ordered.then(|| format!("/sys/dev/block/{}/queue/nr_requests", device.number).into());
    device.members().iter().flat_map(controls).chain(own).collect()
}

impl Queues {
    pub fn new(disk: &Disk, undo: Undo) -> Self {
        let ways = disk.ways.iter().filter(|_| disk.device.zfs_pool().is_none());
        Self { controls: ways.flat_map(controls).collect(), undo }
    }

    pub fn make_room(&self) -> Result<()> {
        for control in &self.controls {
            let present = file::read(control)?;
            if present.parse::<u64>()? < REQUESTS {
                self.undo.replace(control, present)?;
                file::write(control, &REQUESTS.to_string())?;
            }
        }
        Ok(())
    }

    /// Lengthens again those that the warden has put back. Any other length is the administrator's choice.
    pub fn verify(&self) {
        for control in &self.controls {
            if self
                .undo
                .original(control, "")
                .is_some_and(|old| file::read(control).is_ok_and(|now| now == old))
            {
                let _ = file::write(control, &REQUESTS.to_string());
            }
        }
    }
}
