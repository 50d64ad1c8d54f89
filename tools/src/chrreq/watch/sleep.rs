//! Tells when a folder can be read without waking a disk.
//!
//! Asking a disk for its power state wakes many USB ones. So a disk that can sleep counts as awake only when its
//! counters show that something else has just used it.

use nix::sys::statfs::{BTRFS_SUPER_MAGIC, FUSE_SUPER_MAGIC, FsType, statfs};
use reserv_disk::Device;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

const ZFS_SUPER_MAGIC: FsType = FsType(0x2fc1_2fc1);

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
pub enum SleepingDisks {
    /// Hard disks on SATA, SAS or USB
    #[default]
    Spinning,
    /// Every disk
    All,
    /// Scan at once
    None,
}

/// The disks that a folder may be on and that may be asleep, each with the requests that it had served.
pub struct Sleepers(Vec<(Device, Option<u64>)>);

fn requests(disk: &Device) -> Option<u64> {
    disk.counters().ok().map(|counters| counters.operations)
}

/// An array or a pool does not say which disks a folder is on, so it may be any.
fn possible_disks(folder: &Path) -> Vec<Device> {
    if let Ok(disk) = Device::of_path(folder) {
        return vec![disk];
    }
    let pools = [BTRFS_SUPER_MAGIC, FUSE_SUPER_MAGIC, ZFS_SUPER_MAGIC];
    let is_array = folder.metadata().is_ok_and(|about| libc::major(about.dev()) != 0);
    if !is_array && !statfs(folder).is_ok_and(|about| pools.contains(&about.filesystem_type())) {
        return Vec::new();
    }
    let disks = procfs::diskstats().unwrap_or_default().into_iter();
    disks.map(|disk| Device { name: disk.name, number: format!("{}:{}", disk.major, disk.minor) }).collect()
}

impl Sleepers {
    pub fn under(folder: &Path, which: SleepingDisks) -> Self {
        let may_sleep = |disk: &Device| match which {
            SleepingDisks::Spinning => disk.may_sleep(),
            SleepingDisks::All => true,
            SleepingDisks::None => false,
        };
        let disks = possible_disks(folder).into_iter().filter(may_sleep);
        Self(disks.map(|disk| (disk.clone(), requests(&disk))).collect())
    }

    /// Whether there are none, or one has been used since they were listed.
    pub fn are_awake(&self) -> bool {
        self.0.is_empty() || self.0.iter().any(|(disk, before)| requests(disk) != *before)
    }
}
