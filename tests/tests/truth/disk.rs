//! Ways to defeat a player of 3 MB/s on the VM's disk of 8.

use std::any::Any;

use reserv_tests::contention::{self, PLAYER};
use reserv_tests::vm::{Guest, Throttle};
use reserv_tests::{Load, binary, load};

use crate::Scene;

const A_QUARTER: Throttle = Throttle { bytes: 2_000_000, ..Throttle::SLOW_DISK };

/// `harm` begins before the player, so that no lead can hide it.
fn player<T: Any>(guest: &Guest, options: &[&str], harm: impl FnOnce() -> T) -> Scene {
    let film = contention::film(guest);
    let daemon = contention::daemon(guest);
    let harm = harm();
    let mut command = daemon.brokered(binary("reserv-load"));
    let player = Load::start(command.args(["play", &format!("--rate={PLAYER}")]).args(options).arg(film));
    let progress = Box::new(move || player.progress().bytes as f64 / PLAYER as f64);
    Scene { progress, reservation: Some(format!("{}/q1", Guest::DISK)), daemon, _kept: Box::new(harm) }
}

pub fn hogs_in_root(guest: &Guest) -> Scene {
    let backup = guest.file("backup", 16);
    player(guest, &[], || [(); 3].map(|()| Load::reader(&mut load::command(), &backup)))
}

pub fn slowed(guest: &Guest) -> Scene {
    player(guest, &[], || guest.throttle(A_QUARTER))
}

pub fn slowed_under_a_viewer(guest: &Guest) -> Scene {
    player(guest, &["--buffered"], || guest.throttle(A_QUARTER))
}
