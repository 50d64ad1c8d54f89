//! From a file, partition or volume to the one device that all its requests pass.

use crate::folder::entries;
use anyhow::{Context, Result};
use procfs::{Current, Uptime};
use std::fs::{self, File};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// Disks spin up with the machine.
const AFTER_BOOT: Duration = Duration::from_secs(120);
const STAND_IN: &str = "filesystem-";

/// A whole disk, an array, or a volume that spans disks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device {
    /// The kernel's name: `vda`, `loop3`.
    pub name: String,
    /// `MAJOR:MINOR`, as cgroup files spell it.
    pub number: String,
}

impl Device {
    /// The disk that `path` is, or is stored on.
    pub fn of_path(path: &Path) -> Result<Self> {
        let file = File::options().read(true).custom_flags(libc::O_PATH).open(path);
        let file = file.with_context(|| format!("cannot open {}", path.display()))?;
        let found = Self::of_file(&file, std::process::id() as i32);
        found.with_context(|| format!("{} is on no disk that can be managed", path.display()))
    }

    /// The same for a file that the process `pid` opened, perhaps in a mount namespace of its own.
    pub fn of_file(file: &File, pid: i32) -> Result<Self> {
        let metadata = file.metadata()?;
        let number = if metadata.file_type().is_block_device() { metadata.rdev() } else { metadata.dev() };
        match (libc::major(number), libc::minor(number)) {
            (0, _) => Self::beneath(&crate::btrfs::member(file, pid)?),
            (major, minor) => Self::beneath(Path::new(&format!("/sys/dev/block/{major}:{minor}"))),
        }
    }

    pub(crate) fn beneath(entry: &Path) -> Result<Self> {
        let entry = entry.canonicalize().with_context(|| format!("cannot find {}", entry.display()))?;
        if entry.join("partition").exists() {
            return Self::beneath(&entry.join(".."));
        }
        let name = entry.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let mut disks: Vec<Self> = Vec::new();
        for part in entries(&entry.join("slaves")) {
            let disk = Self::beneath(&part)?;
            if !disks.contains(&disk) {
                disks.push(disk);
            }
        }
        match &disks[..] {
            // An array is the same device however many of its disks are left.
            [disk] if !entry.join("md").exists() => Ok(disk.clone()),
            _ => Ok(Self { name, number: fs::read_to_string(entry.join("dev"))?.trim().into() }),
        }
    }

    /// A substitute device for the filesystem or pool with this number. It has no entry in sysfs, and no counters.
    pub(crate) fn stand_in(name: String, filesystem: &str) -> Self {
        Self { name, number: format!("{STAND_IN}{filesystem}") }
    }

    /// For a substitute device, the number of its filesystem or pool.
    pub fn stands_in_for(&self) -> Option<&str> {
        self.number.strip_prefix(STAND_IN)
    }

    /// The disks of an array or a volume.
    pub fn members(&self) -> Vec<Self> {
        let parts = entries(Path::new(&format!("/sys/dev/block/{}/slaves", self.number)));
        let mut members: Vec<Self> = parts.iter().filter_map(|part| Self::beneath(part).ok()).collect();
        members.sort_by(|a, b| a.name.cmp(&b.name));
        members.dedup();
        members
    }

    /// One of its files in sysfs, such as `queue/rotational`.
    pub fn attribute(&self, name: &str) -> Result<String> {
        let path = format!("/sys/dev/block/{}/{name}", self.number);
        Ok(fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?.trim().into())
    }

    pub fn bytes(&self) -> Result<u64> {
        Ok(self.attribute("size")?.parse::<u64>()? * 512)
    }

    /// The most data that can be on its way to the disk, where the kernel can no longer let other requests pass.
    pub fn queue_bytes(&self) -> u64 {
        let number = |name| self.attribute(name).ok()?.parse::<u64>().ok();
        let depth = ["device/queue_depth", "mq/0/nr_tags"].into_iter().filter_map(number).min();
        depth.unwrap_or(0) * number("queue/max_sectors_kb").unwrap_or(0) * 1024
    }

    /// Whether it is a hard disk on SATA, SAS or USB, and the machine has been up long enough for it to spin down.
    pub fn may_sleep(&self) -> bool {
        // QEMU's and other emulated SCSI disks say that they rotate.
        let is_emulated =
            |vendor: String| ["QEMU", "VMware", "Msft", "VBOX", "Google"].contains(&vendor.as_str());
        let has_just_booted = Uptime::current().is_ok_and(|uptime| uptime.uptime_duration() < AFTER_BOOT);
        let is_hard_disk = self.name.starts_with("sd")
            && self.attribute("queue/rotational").is_ok_and(|flag| flag == "1")
            && !self.attribute("device/vendor").is_ok_and(is_emulated);
        is_hard_disk && !has_just_booted || self.members().iter().any(Self::may_sleep)
    }

    /// What tells this disk from any that has its name or number later. `None` once it has gone.
    pub fn incarnation(&self) -> Option<String> {
        if self.stands_in_for().is_some() {
            return Some(self.number.clone());
        }
        self.bytes().ok().filter(|&bytes| bytes > 0)?;
        // Linux counts the disks that it has seen since 5.15.
        Some(self.attribute("diskseq").unwrap_or_else(|_| self.identity()))
    }

    /// Its serial number or the like, if it has one.
    pub fn serial(&self) -> Option<String> {
        let known = ["wwid", "device/wwid", "serial", "device/serial", "md/uuid", "dm/uuid"].into_iter();
        known.filter_map(|name| self.attribute(name).ok()).find(|serial| !serial.is_empty())
    }

    pub fn node(&self) -> PathBuf {
        Path::new("/dev").join(self.name.replace('!', "/"))
    }

    /// A name that outlasts a reboot where the disk has one, fit for a file name.
    pub fn identity(&self) -> String {
        let identity =
            self.serial().unwrap_or_else(|| format!("{}-{}", self.name, self.bytes().unwrap_or(0)));
        identity
            .chars()
            .take(200)
            .map(|c| if c.is_ascii_alphanumeric() || c == '-' { c } else { '_' })
            .collect()
    }
}
