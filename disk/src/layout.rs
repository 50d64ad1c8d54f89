//! Where a file lies on its disk.

use crate::Device;
use fiemap::{Fiemap, FiemapExtentFlags};
use reserv_control::{Extent, Layout};
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

/// Of a file in more pieces than this, the first ones stand for all.
const MAX_EXTENTS: usize = 4096;

/// A filesystem that cannot say gives an empty layout.
pub fn of(file: &File, disk: &Device) -> Layout {
    let placed = Fiemap::new(file).map_while(Result::ok).take(MAX_EXTENTS);
    let placed = placed.filter(|extent| !extent.fe_flags.contains(FiemapExtentFlags::UNKNOWN));
    let start = start_on_disk(file, disk);
    let extent = |found: fiemap::FiemapExtent| Extent {
        logical: found.fe_logical,
        physical: start.unwrap_or(0) + found.fe_physical,
        bytes: found.fe_length,
    };
    Layout { extents: placed.map(extent).collect(), is_located: start.is_some() }
}

/// The byte of the disk at which the file's filesystem begins. Volumes and btrfs have addresses of their own.
fn start_on_disk(file: &File, disk: &Device) -> Option<u64> {
    let device = file.metadata().ok()?.dev();
    let number = format!("{}:{}", libc::major(device), libc::minor(device));
    if number == disk.number {
        return Some(0);
    }
    let read = |name: &str| fs::read_to_string(format!("/sys/dev/block/{number}/{name}")).ok();
    let sector = read("start").filter(|_| read("../dev").is_some_and(|whole| whole.trim() == disk.number))?;
    Some(sector.trim().parse::<u64>().ok()? * 512)
}
