//! OpenZFS in the VM, and a pool for the library.

use std::path::PathBuf;

use super::FOLDER;
use crate::{quoted, sh};

pub const POOL: &str = "tank";

/// Installs what [`crate::vm::Machine::has_zfs`] has had built.
pub(super) fn install() {
    sh(r#"[ ! -e /dev/zfs ] || exit 0
        . /.reserv-vm/settings; cd "$KERNEL/zfs"
        tar -c -C root --exclude share --exclude systemd . | tar -x --keep-directory-symlink -C /
        insmod spl.ko; insmod zfs.ko"#);
}

/// Checksums and compression would only cost the emulator time, and the films are zeros. `layout` is as for `zpool`.
pub(super) fn create(layout: &str) {
    // ZFS would make such partitions by itself, but then waits for udev.
    sh(
        "cd /sys/block; for disk in sd?; do [ -e /dev/${disk}1 ] || addpart /dev/$disk 1 2048 $(($(cat $disk/size) - 20480)); done",
    );
    sh(format!(
        "zpool create -f -m legacy -o ashift=12 -O checksum=off -O compression=off -O atime=off -O xattr=sa {POOL} {layout}"
    ));
}

pub(super) fn destroy() {
    sh(format!("[ ! -e /proc/spl/kstat/zfs/{POOL} ] || zpool destroy -f {POOL}"));
}

/// Nothing of it is in the ARC afterwards.
pub(super) fn mount() {
    sh(format!(
        "zpool export {POOL}; zpool import -d /dev {POOL}; mkdir -p {FOLDER}; mount -t zfs {POOL} {FOLDER}"
    ));
}

/// Films have records of 1 MiB, as is usual for them. A database's are as large as its reads.
pub(super) fn fill(files: &[(PathBuf, u64)]) {
    for (path, bytes) in files {
        let record = if path.to_string_lossy().contains("index") { "16K" } else { "1M" };
        sh(format!(
            "zfs set recordsize={record} {POOL}; dd if=/dev/zero of={} bs=4M iflag=count_bytes count={bytes} status=none",
            quoted(path)
        ));
    }
}
