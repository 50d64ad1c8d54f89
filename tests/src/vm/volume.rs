//! The arrangements of spinning disks that a VM can have. `library` builds them.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Volume {
    Disk,
    /// RAID1 of two disks: md's, or the filesystem's own if it has one.
    Mirror,
    /// RAID5 of three: md's, or RAIDZ1.
    Raid5,
    /// mergerfs over two, with this value of `threads`. Its default is 0, for one on each core.
    Pool(u8),
}

impl Volume {
    /// The kernel's names of its disks.
    pub fn disks(self) -> &'static [&'static str] {
        match self {
            Self::Disk => &["sda"],
            Self::Mirror | Self::Pool(_) => &["sda", "sdb"],
            Self::Raid5 => &["sda", "sdb", "sdc"],
        }
    }
}
