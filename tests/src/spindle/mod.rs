//! A spinning disk for the VM: an NBD server that takes as long over each request as a drive would.

mod drive;
mod nbd;

use reserv_planner::{Disk, SeekPoint, Zone};
use serde::{Deserialize, Serialize};

pub use nbd::Server;

const BYTES: u64 = 64 << 30;

/// The drives that scenarios run on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Profile {
    /// 80 MB/s at the outer edge and 40 at the inner, seeks of 1 to 15 ms, 7200 rpm. An access costs about 0.8 MB.
    Classic,
    /// The same at half its speed in every respect. An emulated CPU can carry two of these, also through FUSE.
    Halved,
    /// The planner's `modern` drive, on which an access costs about 2.6 MB. It runs at a quarter of its speed
    /// in every respect, because an emulated CPU cannot carry 270 MB/s.
    Modern,
}

impl Profile {
    pub const BOTH: [Self; 2] = [Self::Classic, Self::Modern];

    pub fn disk(self) -> Disk {
        match self {
            Self::Classic => classic(),
            Self::Halved => classic().at_speed(0.5),
            Self::Modern => Disk::built_in("modern").unwrap().resized(BYTES).at_speed(0.25),
        }
    }
}

fn classic() -> Disk {
    let zone =
        |index: u64| Zone { bytes: BYTES / 16, bytes_per_second: 80_000_000 - 40_000_000 * index / 15 };
    let point = |step: u32| {
        let root = f64::from(step) / 20.0;
        SeekPoint { distance: root * root, ms: 1.0 + 14.0 * root }
    };
    Disk::new("classic", (0..16).map(zone).collect(), (0..=20).map(point).collect(), 60_000.0 / 7200.0)
        .unwrap()
}
