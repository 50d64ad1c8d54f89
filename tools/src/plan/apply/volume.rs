//! The ext4 filesystem that holds the titles, and where its blocks lie on the disk.

use super::ext4::{self, Extent};
use anyhow::{Context, Result, ensure};
use nix::sys::stat::{major, minor};
use nix::sys::statfs::{EXT4_SUPER_MAGIC, fstatfs, statfs};
use nix::unistd::{SysconfVar, syncfs, sysconf};
use reserv_planner::{Disk, human_bytes};
use std::collections::HashMap;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// With less free space than this there is nowhere to move blocks through.
const LEAST_AVAILABLE: u64 = 4 << 20;

pub struct Volume {
    /// The profile, resized to the device.
    pub disk: Disk,
    /// A folder on the filesystem.
    pub folder: PathBuf,
    pub block: u64,
    /// The kernel exchanges blocks a page at a time, so ranges are multiples of this.
    pub unit: u64,
    handle: File,
    /// Where each zone ends, counted from the start of the filesystem. The last never does.
    ends: Vec<u64>,
}

impl Volume {
    /// Checks that `files` are distinct regular files on one ext4 filesystem that is not full.
    pub fn holding(files: &[PathBuf], profile: &Disk) -> Result<Self> {
        let device = files[0].metadata()?.dev();
        let mut seen = HashMap::new();
        for file in files {
            let name = file.display();
            let first = files[0].display();
            let about = file.metadata().with_context(|| name.to_string())?;
            ensure!(about.is_file(), "{name} is not a regular file");
            let is_ext4 = statfs(file)?.filesystem_type() == EXT4_SUPER_MAGIC;
            ensure!(is_ext4, "{name} is not on ext4, the only filesystem whose blocks reserv can place");
            ensure!(
                about.dev() == device,
                "{name} and {first} are on different filesystems: apply each apart"
            );
            if let Some(twin) = seen.insert(about.ino(), file) {
                anyhow::bail!("{name} and {} are the same file: name it once", twin.display());
            }
        }

        let handle = File::open(&files[0]).with_context(|| files[0].display().to_string())?;
        let block = fstatfs(&handle)?.block_size() as u64;
        let page = sysconf(SysconfVar::PAGE_SIZE)?.context("the page size is unknown")? as u64;
        let (start, bytes) = position(device, profile.bytes())?;
        let mut disk = profile.resized(bytes);
        if bytes.abs_diff(profile.bytes()) > bytes / 100 {
            let note = profile.note.as_ref().map(|note| format!("{note}; ")).unwrap_or_default();
            disk.note = Some(format!("{note}scaled from {} to the device", human_bytes(profile.bytes())));
        }
        let mut end = 0;
        let inner_edges = disk.zones()[..disk.zones().len() - 1].iter().map(|zone| {
            end += zone.bytes;
            end.saturating_sub(start) / block * block
        });
        let ends = inner_edges.chain([u64::MAX]).collect();
        let folder = files[0].canonicalize()?.parent().unwrap_or(Path::new("/")).to_owned();
        let volume = Self { disk, folder, block, unit: block.max(page), handle, ends };

        let available = volume.available()?;
        ensure!(
            available >= LEAST_AVAILABLE,
            "the disk is full: {} has {} free, and moving blocks needs {}",
            volume.folder.display(),
            human_bytes(available),
            human_bytes(LEAST_AVAILABLE),
        );
        Ok(volume)
    }

    pub fn zones(&self) -> usize {
        self.ends.len()
    }

    /// The bytes that an ordinary user could still write.
    pub fn available(&self) -> Result<u64> {
        Ok(fstatfs(&self.handle)?.blocks_available() * self.block)
    }

    pub fn free_by_zone(&self) -> Result<Vec<u64>> {
        // Blocks that were freed lately are listed only once the journal has committed.
        syncfs(&self.handle).context("cannot flush the filesystem")?;
        let mut free = vec![0; self.zones()];
        for range in ext4::free_space(&self.handle).context("cannot map the free space (GETFSMAP)")? {
            self.split(range).for_each(|(zone, part)| free[zone] += part.end - part.start);
        }
        Ok(free)
    }

    /// The parts of `range` of a file that lie in each zone, in file order. Holes are in none.
    pub fn locate(&self, file: &File, range: Range<u64>) -> Result<Vec<(usize, Range<u64>)>> {
        let mut parts: Vec<(usize, Range<u64>)> = Vec::new();
        for extent in ext4::extents(file, range).context("cannot map its blocks (FIEMAP)")? {
            let Extent { logical, physical, bytes, movable } = extent;
            ensure!(movable, "it is not stored in plain extents (ext2, ext3, inline or encrypted data)");
            for (zone, part) in self.split(physical..physical + bytes) {
                let part = part.start - physical + logical..part.end - physical + logical;
                match parts.last_mut() {
                    Some((same, before)) if *same == zone && before.end == part.start => {
                        before.end = part.end
                    }
                    _ => parts.push((zone, part)),
                }
            }
        }
        Ok(parts)
    }

    fn split(&self, mut physical: Range<u64>) -> impl Iterator<Item = (usize, Range<u64>)> {
        std::iter::from_fn(move || {
            let zone = self.ends.partition_point(|&end| end <= physical.start);
            let part = physical.start..physical.end.min(*self.ends.get(zone)?);
            physical.start = part.end;
            (!part.is_empty()).then_some((zone, part))
        })
    }
}

/// Where the filesystem starts on what the profile describes, and that device's size. A partition lies
/// on its disk, unless the profile has the partition's own size and so was measured on it.
fn position(device: u64, profile_bytes: u64) -> Result<(u64, u64)> {
    let folder = PathBuf::from(format!("/sys/dev/block/{}:{}", major(device), minor(device)));
    let read = |name: &str| -> Result<u64> {
        let path = folder.join(name);
        let text = fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
        Ok(text.trim().parse::<u64>()? * 512)
    };
    let own = read("size")?;
    if folder.join("partition").exists() && own != profile_bytes {
        return Ok((read("start")?, read("../size")?));
    }
    Ok((0, own))
}
