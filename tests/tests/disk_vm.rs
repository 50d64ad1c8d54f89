//! The disk guarantee under iocost. The margins are wide; `make bench` reports the exact figures.

use std::fs;

use reserv_tests::contention::{self, Control, Hogs, PAPER_RATES, PLAYER};
use reserv_tests::load::{self, Load};
use reserv_tests::vm::{self, Guest};
use reserv_tests::{Cgroup, Daemon, Run, Scratch, Undo, eventually, measured, sh, tag};

/// Without reserv the player gets under a fifth of this against the readers.
const ENOUGH: f64 = 0.6 * PLAYER as f64;

#[test]
fn a_player_keeps_its_rate_against_readers_who_keep_the_rest() {
    measured(
        || contention::player_against(Hogs::Readers, Control::Reserv, 6),
        |got| got.player > ENOUGH && got.player + got.hogs > 5e6,
    );
}

#[test]
fn a_player_keeps_its_rate_against_a_random_reader_and_a_buffered_writer() {
    for hogs in [Hogs::Random, Hogs::BufferedWriter] {
        measured(
            || (hogs, contention::player_against(hogs, Control::Reserv, 6)),
            |(_, got)| got.player > ENOUGH && got.hogs > 0.0,
        );
    }
}

#[test]
fn the_hogs_get_a_paused_players_share() {
    measured(|| contention::hogs_after_a_pause(3), |&got| got > 6e6);
}

#[test]
fn greedy_readers_share_the_disk_as_their_files_are_tagged() {
    let part = |rates: &[f64], index: usize| rates[index] / rates.iter().sum::<f64>();
    measured(
        || contention::greedy_readers(384 << 10, 5),
        |got| (0..4).all(|index| (part(got, index) - part(&PAPER_RATES, index)).abs() < 0.08),
    );
}

#[test]
fn a_stream_that_does_not_fit_is_refused_and_the_admitted_play_on() {
    measured(
        || contention::admitted_beside_a_refused_stream(5),
        |got| got.player > ENOUGH && got.hogs < got.player,
    );
}

#[test]
fn an_overstated_disk_is_found_out_and_the_player_recovers() {
    measured(
        || contention::with_an_overstated_rate(10),
        |got| got.reported && got.capacity < 10e6 && got.per_second[6..].iter().sum::<f64>() / 4.0 > ENOUGH,
    );
}

#[test]
fn calibration_finds_the_disks_limits_and_leaves_its_files_alone() {
    let is_near =
        |(bytes, operations): &(f64, f64)| (5e6..10e6).contains(bytes) && (100.0..250.0).contains(operations);
    measured(contention::calibration, |ways| ways.iter().all(is_near));
}

#[test]
fn work_in_the_root_cgroup_is_reported_and_stopping_restores_everything() {
    vm::run(|guest| {
        let (root, film) = (Cgroup::root(), contention::film(guest));
        let mut daemon = contention::daemon(guest);
        let player = contention::play(&daemon, &film);
        eventually("enforcement is full", || daemon.stat(Guest::DISK)["enforcement"] == "full");
        let hog = Load::reader(load::command().in_cgroup(&root), &film);
        let reason = || daemon.stat(Guest::DISK)["reason"].as_str().unwrap_or_default().to_owned();
        eventually("the root cgroup is blamed", || reason().contains("root cgroup"));
        assert_eq!(Cgroup::path_of(hog.pid(), "io"), "/");

        assert!(daemon.terminate().success());
        assert_eq!(Cgroup::path_of(player.pid(), "io"), "/apps");
        assert!(!root.dir("io").join("reserv").exists() && root.read("cgroup.subtree_control").is_empty());
        assert!(
            root.read("io.cost.qos").contains("enable=0 ctrl=auto")
                && root.read("io.cost.model").contains("ctrl=auto")
        );
    });
}

#[test]
fn partitions_volumes_and_btrfs_resolve_to_their_disk_or_are_refused() {
    vm::run(|_| {
        let scratch = Scratch::new();
        let at = |name: &str| scratch.join(name).display().to_string();
        let [plain, volume, btrfs] = ["plain", "volume", "btrfs"].map(at);
        let _undo =
            Undo::new(format!("umount -l {plain} {volume} {btrfs}; dmsetup remove_all; wipefs -qa /dev/vdb"));
        sh(format!(
            "set -e; modprobe -a dm-mod btrfs; mkdir {plain} {volume} {btrfs}
            printf ',32M\\n,32M\\n,200M\\n' | sfdisk -q /dev/vdb
            echo '0 60000 linear /dev/vdb2 0' | dmsetup create --noudevsync films
            mkfs.ext4 -qF /dev/vdb1; mount /dev/vdb1 {plain}
            mkfs.ext4 -qF /dev/dm-0; mount /dev/dm-0 {volume}
            mkfs.btrfs -qfK /dev/vdb3; mount /dev/vdb3 {btrfs}; btrfs -q subvolume create {btrfs}/sub"
        ));
        let daemon = Daemon::options().disk(&btrfs, "100MB/s").start();
        for folder in [&plain, &volume, &format!("{btrfs}/sub")] {
            let film = std::path::Path::new(folder).join("film");
            fs::write(&film, "film").unwrap();
            tag(&film, 1000);
            let mut client = reserv_client::Client::connect_to(&daemon.socket()).unwrap();
            assert!(
                client.queue_create_and_set(fs::File::open(film).unwrap(), false).unwrap().contains("/vdb/q")
            );
        }
        drop(daemon);

        let second = reserv_tests::LoopDisk::new(128);
        sh(format!(
            "umount {}; btrfs -q device add -fK {} {btrfs}",
            second.path().display(),
            second.device().display()
        ));
        let refusal = Daemon::options().disk(&btrfs, "100MB/s").prepare().reservd().fails_with(1);
        assert!(refusal.contains("spans 2 devices"), "{refusal}");
        sh(format!("umount {btrfs}"));
    });
}
