//! The disks that a ZFS pool, or btrfs on several devices, is spread over.

use crate::{Device, btrfs, zfs};

#[derive(Clone, Debug, PartialEq)]
pub struct Span {
    pub disks: Vec<Device>,
    /// How many times one disk's rate it reads large files at.
    pub width: f64,
    /// How many reads at different places it can serve at once.
    pub groups: usize,
}

impl Device {
    /// `None` unless it stands in for such a filesystem, and its disks can be found. It may wait for `zpool`.
    pub fn span(&self) -> Option<Span> {
        if let Some(pool) = self.zfs_pool() {
            return zfs::span(pool);
        }
        // btrfs has one thread read from one copy, and a film need not be striped.
        Some(Span { disks: btrfs::disks(self.stands_in_for()?)?, width: 1.0, groups: 1 })
    }
}
