//! Filesystems whose own process reads the disk, outside every reservation.

use reserv_tests::vm::Guest;
use reserv_tests::{Daemon, Load, Undo, binary, sh, tag};

use crate::Scene;

const RATE: u64 = 250_000;

/// Its files carry the number of the disk, as those of a filesystem in the kernel do.
pub fn ntfs(_: &Guest) -> Scene {
    let device = Guest::SPARE_DEVICE;
    let unmount = Undo::new(format!("umount /mnt; wipefs -a {device}"));
    sh(format!("mkntfs -qQF {device} 16384; ntfs-3g {device} /mnt; head -c 1M /dev/zero > /mnt/film"));
    let film = "/mnt/film".as_ref();
    tag(film, RATE / 125);
    let daemon = Daemon::options().disk(device, "8MB/s").start();
    let player = Load::player(&mut daemon.brokered(binary("reserv-load")), film, RATE);
    let reservation = daemon.children("vdb").pop().map(|queue| format!("vdb/{queue}"));
    let progress = Box::new(move || player.progress().bytes as f64 / RATE as f64);
    Scene { progress, reservation, daemon, _kept: Box::new(unmount) }
}
