//! Finds the devices under a btrfs file, whose own device number is made up.

use crate::Device;
use crate::folder::entries;
use anyhow::{Context, Result, bail};
use nix::sys::statfs::{BTRFS_SUPER_MAGIC, fstatfs};
use reserv_mounts::{Mount, Mounts};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

const VOLUMES: &str = "/sys/fs/btrfs";

// It fills a `btrfs_ioctl_fs_info_args`, whose second 16 bytes are the volume's UUID.
nix::ioctl_read!(volume_info, 0x94, 31, [u128; 64]);

/// The sysfs entry of the one device under a file that the process `pid` opened.
pub fn member(file: &File, pid: i32) -> Result<PathBuf> {
    let volume = volume_of(file).map_or_else(|| mounted_volume(file, pid), Ok)?;
    match &entries(&volume.join("devices"))[..] {
        [member] => Ok(member.clone()),
        [] => bail!("sysfs lists no device in {}", volume.display()),
        several => bail!("its btrfs volume spans {} devices, and a queue belongs to one", several.len()),
    }
}

/// Asks the filesystem, which answers in any chroot or container, but not about an `O_PATH` descriptor.
fn volume_of(file: &File) -> Option<PathBuf> {
    fstatfs(file).ok().filter(|about| about.filesystem_type() == BTRFS_SUPER_MAGIC)?;
    let mut info = [0; 64];
    // SAFETY: the buffer has the size that the request's number states.
    unsafe { volume_info(file.as_raw_fd(), &raw mut info) }.ok()?;
    let uuid = format!("{:032x}", u128::from_be(info[1]));
    let is_named = |volume: &PathBuf| {
        volume.file_name().is_some_and(|name| name.to_string_lossy().replace('-', "") == uuid)
    };
    entries(Path::new(VOLUMES)).into_iter().find(is_named)
}

/// Asks the process's mount table, which leaves out the mount that a chroot is on.
fn mounted_volume(file: &File, pid: i32) -> Result<PathBuf> {
    let details = fs::read_to_string(format!("/proc/self/fdinfo/{}", file.as_raw_fd()))?;
    let id = details.lines().find_map(|line| line.strip_prefix("mnt_id:")?.trim().parse::<i32>().ok());
    let mounts = Mounts::of(&pid.to_string())?;
    let mount =
        mounts.all().iter().find(|mount| Some(mount.id) == id).context("its mount cannot be found")?;
    volume_at(mount)
}

/// The disks of the btrfs filesystem with this number in the mount table.
pub fn disks(filesystem: &str) -> Option<Vec<Device>> {
    let mounts = Mounts::read().ok()?;
    let volume = volume_at(mounts.all().iter().find(|mount| mount.filesystem == filesystem)?).ok()?;
    let members = entries(&volume.join("devices"));
    let mut disks: Vec<Device> = members.iter().filter_map(|member| Device::beneath(member).ok()).collect();
    disks.sort_by(|a, b| a.name.cmp(&b.name));
    disks.dedup();
    (!disks.is_empty()).then_some(disks)
}

fn volume_at(mount: &Mount) -> Result<PathBuf> {
    if mount.kind != "btrfs" {
        bail!("its filesystem, {}, has no block device", mount.kind);
    }
    let source = fs::canonicalize(&mount.source).context("its device is gone")?;
    let name = source.file_name().unwrap_or_default();
    let volume =
        entries(Path::new(VOLUMES)).into_iter().find(|volume| volume.join("devices").join(name).exists());
    volume.with_context(|| format!("sysfs does not list the btrfs volume on {}", source.display()))
}
