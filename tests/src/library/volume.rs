//! How the library's spinning disks are put together.

use super::{Branch, FOLDER, Filesystem, Storage, zfs};
use crate::vm::{Drive, Profile, Volume};
use crate::{Cgroup, quoted, sh};

impl Volume {
    /// How many disks' worth of data it can read at once.
    pub fn width(self) -> usize {
        self.disks().len().min(2)
    }

    /// Where on a disk a byte of a filesystem is.
    pub(super) fn on_disk(self, offset: u64) -> u64 {
        if self == Self::Raid5 { offset / 2 } else { offset }
    }

    /// The size of each of its filesystems.
    pub(super) fn bytes(self, profile: Profile) -> u64 {
        profile.disk().bytes() * if self == Self::Raid5 { 2 } else { 1 }
    }

    pub(super) fn branches(self, storage: Storage) -> Vec<Branch> {
        let on = |device: &str, folder: &str| Branch {
            kind: storage.filesystem,
            device: device.into(),
            folder: folder.into(),
        };
        match (self, storage.filesystem) {
            (Self::Disk, _) => vec![on(if storage.is_encrypted { "/dev/dm-0" } else { "/dev/sda" }, FOLDER)],
            (Self::Mirror, Filesystem::Zfs) => vec![on("mirror /dev/sda1 /dev/sdb1", FOLDER)],
            (Self::Raid5, Filesystem::Zfs) => vec![on("raidz1 /dev/sda1 /dev/sdb1 /dev/sdc1", FOLDER)],
            (Self::Mirror, Filesystem::Btrfs) => vec![on("-draid1 -mraid1 /dev/sda /dev/sdb", FOLDER)],
            (Self::Mirror | Self::Raid5, _) => vec![on("/dev/md0", FOLDER)],
            (Self::Pool(_), _) => vec![on("/dev/sda", "/srv/one"), on("/dev/sdb", "/srv/two")],
        }
    }

    pub(super) fn unmount(self) {
        sh(format!(
            "umount -q {FOLDER} /srv/one /srv/two 2>/dev/null || ! grep -E ' /srv/(library|one|two) ' /proc/mounts"
        ));
    }

    /// Takes apart what the last scenario made of the disks, and puts them together anew, empty.
    pub(super) fn assemble(self, storage: Storage) -> Vec<Branch> {
        self.unmount();
        sh("[ ! -e /dev/dm-0 ] || dmsetup remove_all; [ ! -e /dev/md0 ] || mdadm -q --stop /dev/md0");
        match storage.filesystem {
            Filesystem::Zfs => [zfs::install, zfs::destroy].iter().for_each(|step| step()),
            Filesystem::Btrfs => drop(sh("modprobe btrfs")),
            _ => {}
        }
        self.disks().iter().for_each(|&name| Drive(name).erase());
        if self.branches(storage)[0].device == "/dev/md0" {
            let level = if self == Self::Mirror { 1 } else { 5 };
            let count = self.disks().len();
            sh(format!(
                "modprobe raid{level}
                 MDADM_NO_UDEV=1 mdadm -q --create /dev/md0 --run --assume-clean -l{level} -n{count} /dev/sd? 2>/dev/null"
            ));
        }
        if storage.is_encrypted {
            assert_eq!(self, Self::Disk, "only a single disk can be encrypted");
            sh("modprobe dm-crypt
                echo 0 $(cat /sys/block/sda/size) crypt cipher_null-ecb - 0 /dev/sda 0 | dmsetup create --noudevsync -u CRYPT-PLAIN-films films");
        }
        self.branches(storage)
    }

    /// Has the whole volume appear at [`FOLDER`]. A pool's process ends with the scenario.
    pub(super) fn join(self, drops_cache: bool) {
        if let Self::Pool(threads) = self {
            let service = Cgroup::root().child("mergerfs.service").dir("io").join("cgroup.procs");
            sh(format!(
                "mkdir -p {FOLDER}; echo $$ >{}
                 mergerfs -o allow_other,cache.files=off,threads={threads},dropcacheonclose={drops_cache} /srv/one:/srv/two {FOLDER}",
                quoted(service)
            ));
        }
    }
}
