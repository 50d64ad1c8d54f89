//! Ordinary cases in which a daemon can easily do harm: no viewer is frozen, and the other work keeps its speed.
//! `make bench` plays them for longer and on the modern disk.

use std::fs;

use reserv_tests::contention::{self, Hogs};
use reserv_tests::evening::{Evening, Mishap, Outcome, Viewer, Work, cases};
use reserv_tests::library::{Filesystem, Storage};
use reserv_tests::vm::{self, Guest, Profile};
use reserv_tests::{Cgroup, Control, both_arms, eventually, sh};

const SECONDS: u32 = 20;

fn storage() -> Storage {
    Storage { filesystem: Filesystem::Xfs, read_ahead_kb: 8192, ..Storage::on(Profile::Classic) }
}

/// Returns the daemon's arm.
fn does_no_harm(evening: &Evening) -> Outcome {
    let [without, with] = both_arms(|control| evening.run(control));
    assert!(with.frozen() <= without.frozen(), "a viewer is worse off");
    assert!(with.kept(&without) > 0.85, "the other work keeps {}", with.kept(&without));
    with
}

#[test]
fn a_player_that_has_stopped_at_a_bad_sector_holds_nobody_back_and_keeps_nobody_out() {
    // The first player dies in both arms, and the drive stands still at each try.
    let evening = cases::bad_sector(storage(), 2 * SECONDS);
    let [without, with] = both_arms(|control| evening.run(control));
    assert!(with.viewers[1].frozen == 0.0 && with.kept(&without) > 0.85);
    assert!(with.refusals == 0 && with.leads[1] > 5.0 && with.limited_from(25) == 0.0);
}

#[test]
fn a_viewer_who_seeks_on_exfat_does_not_wait_for_a_listing_that_is_held_back() {
    let evening = Evening { mebibytes: 2048, ..cases::listing_of_exfat(storage(), SECONDS) };
    assert!(does_no_harm(&evening).longest_wait() < 1.0);
}

#[test]
fn viewers_on_dm_crypt_wait_only_for_the_writes_that_had_piled_up_and_the_import_keeps_its_speed() {
    let evening = Evening { mebibytes: 2048, ..cases::import_on_dm_crypt(storage(), 2 * SECONDS) };
    let [without, with] = both_arms(|control| evening.run(control));
    assert!(with.frozen() < 0.4 * without.frozen() && with.kept(&without) > 0.85 && with.refusals == 0);
}

#[test]
fn a_scanner_that_looks_at_a_film_here_and_there_holds_nobody_back() {
    assert_eq!(does_no_harm(&cases::previews(storage(), SECONDS)).limited_from(5), 0.0);
}

#[test]
fn a_listener_costs_an_import_nothing() {
    assert!(does_no_harm(&cases::listener_beside_an_import(storage(), SECONDS)).leads[0] > 10.0);
}

#[test]
fn viewers_leave_a_syncing_writer_its_speed() {
    assert!(does_no_harm(&cases::viewers_beside_a_syncing_writer(storage(), SECONDS)).leads[0] > 5.0);
}

#[test]
fn a_film_that_is_played_far_below_its_tag_costs_only_what_it_takes() {
    assert!(does_no_harm(&cases::overstated_film(storage(), SECONDS)).leads[0] > 10.0);
}

#[test]
fn small_reads_keep_their_turn_beside_copies_on_a_drive_that_takes_one_command_at_a_time() {
    let storage = Storage { profile: Profile::Usb, ..storage() };
    let evening = Evening::on(storage, 40).viewers([Viewer::of(4.0)]).against([Work::Scan, Work::Copies(2)]);
    let [without, with] = both_arms(|control| evening.run(control));
    assert!(with.leads[0] > 10.0 && with.work[0].operations > 0.7 * without.work[0].operations);
}

#[test]
fn a_minute_into_play_no_viewer_notices_a_disk_that_stops_for_half_a_minute() {
    let evening = cases::with_a_mishap(storage(), Mishap::DiskStops);
    let [without, with] = both_arms(|control| evening.run(control));
    assert!(without.frozen() > 20.0 && with.frozen() == 0.0);
}

#[test]
fn limits_end_when_the_daemon_is_stopped_or_killed_and_the_disks_queue_is_put_back() {
    vm::run(|guest| {
        let requests =
            || fs::read_to_string(format!("/sys/block/{}/queue/nr_requests", Guest::DISK)).unwrap();
        guest.scheduler("mq-deadline");
        let before = requests();
        let film = contention::film(guest);
        let mut daemon = contention::daemon_under(guest, Control::Reserv);
        let hogs = Hogs::Readers.start(guest);
        let player = contention::play(&daemon, &film);
        let is_limited = || !Cgroup::root().child("backup").read("io.max").trim().is_empty();
        for (signal, is_held) in [("CONT", true), ("STOP", false), ("CONT", true), ("KILL", false)] {
            sh(format!("kill -{signal} {}", daemon.pid()));
            eventually(&format!("the limit follows SIG{signal}"), || is_limited() == is_held);
        }
        daemon.kill();
        daemon.restart();
        assert_ne!(requests(), before);
        guest.unthrottled(|| drop((hogs, player, daemon)));
        assert_eq!(requests(), before);
    });
}
