//! How the library's spinning disks are put together.

use std::path::{Path, PathBuf};

use super::library::FOLDER;
use crate::{Cgroup, eventually, quoted, sh};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Volume {
    Disk,
    /// md RAID1 of two disks.
    Mirror,
    /// md RAID5 of three.
    Raid5,
    /// mergerfs over two, with this value of `threads`. Its default is 0, for one on each core.
    Pool(u8),
}

/// One ext4 of a volume.
pub(super) struct Filesystem {
    pub device: String,
    pub folder: PathBuf,
}

impl Filesystem {
    pub fn mount(&self) {
        sh(format!("mkdir -p {1}; mount -o noatime,noinit_itable {} {1}", self.device, quoted(&self.folder)));
    }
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

    /// How many disks' worth of data it can read at once.
    pub fn width(self) -> usize {
        self.disks().len().min(2)
    }

    /// Where on a disk a byte of a filesystem is.
    pub(super) fn on_disk(self, offset: u64) -> u64 {
        if self == Self::Raid5 { offset / 2 } else { offset }
    }

    pub(super) fn filesystems(self) -> Vec<Filesystem> {
        let on = |device: &str, folder: &str| Filesystem {
            device: format!("/dev/{device}"),
            folder: folder.into(),
        };
        match self {
            Self::Disk => vec![on("sda", FOLDER)],
            Self::Mirror | Self::Raid5 => vec![on("md0", FOLDER)],
            Self::Pool(_) => vec![on("sda", "/srv/one"), on("sdb", "/srv/two")],
        }
    }

    /// Makes and mounts its filesystems.
    pub(super) fn format(self) {
        sh("modprobe -a virtio_scsi sd_mod");
        for disk in self.disks() {
            eventually("the spinning disk is there", || Path::new("/dev").join(disk).exists());
            std::fs::write(format!("/sys/block/{disk}/device/queue_depth"), "16").unwrap();
        }
        if matches!(self, Self::Mirror | Self::Raid5) {
            let level = if self == Self::Mirror { 1 } else { 5 };
            let count = self.disks().len();
            sh(format!(
                "modprobe raid{level}
                 MDADM_NO_UDEV=1 mdadm -q --create /dev/md0 --run --assume-clean -l{level} -n{count} /dev/sd? 2>/dev/null"
            ));
        }
        for filesystem in self.filesystems() {
            sh(format!("mkfs.ext4 -q -m0 -N 20000 -Elazy_journal_init=1,nodiscard {}", filesystem.device));
            filesystem.mount();
        }
    }

    /// Has the whole volume appear at [`FOLDER`]. A pool's process ends with the scenario.
    pub(super) fn join(self) {
        if let Self::Pool(threads) = self {
            let service = Cgroup::root().child("mergerfs.service").dir("io").join("cgroup.procs");
            sh(format!(
                "umount -l {FOLDER} 2>/dev/null || mkdir -p {FOLDER}; echo $$ >{}
                 mergerfs -o allow_other,cache.files=off,threads={threads} /srv/one:/srv/two {FOLDER}",
                quoted(service)
            ));
        }
    }
}
