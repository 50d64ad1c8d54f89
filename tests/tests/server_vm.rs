//! One brokered server for all viewers, on a spinning disk. `make bench` runs every variant.

use reserv_tests::library::Volume;
use reserv_tests::media_server::{Experiment, Outcome, Rivals};
use reserv_tests::vm::{Linux, Profile};
use reserv_tests::{Control, both_arms, needs_reserv};

fn classic() -> Experiment {
    Experiment { seconds: 10, ..Experiment::on(Linux::Stock, Profile::Classic) }
}

/// The last to come to a full disk wait up to 0.9 s for their first data, so the benchmark's second is too close for a test.
fn all_play(got: &Outcome) -> bool {
    got.worst_delay < 1.5 && got.slowest >= 0.95
}

/// With no daemon nobody is refused, so only the `fewest` that the daemon has to admit are offered.
fn filling(experiment: Experiment, fewest: usize) -> impl Fn(Control) -> Outcome {
    move |control| match control {
        Control::Reserv => experiment.run(),
        _ => Experiment { control, viewers: fewest, seconds: 2, seeks: 0, ..experiment }.run(),
    }
}

#[test]
fn every_viewer_that_is_admitted_plays_on_time_against_copies_and_a_database_is_not_starved() {
    let [without, with] = both_arms(filling(Experiment { database: 6, seeks: 1, ..classic() }, 15));
    assert!(!all_play(&without) && all_play(&with) && (15..24).contains(&with.viewers));
    // On a disk that is quite full, each of a sync's requests waits for a gap between the feeder's blocks.
    assert!(with.slowest_sync < 6.0);
}

#[test]
fn with_nothing_reserved_a_copy_keeps_its_speed() {
    let copy = Experiment { viewers: 0, rivals: Rivals::Copies(1), seconds: 3, ..classic() };
    let [without, with] = both_arms(|control| Experiment { control, ..copy }.run().rivals);
    assert!(with > 0.97 * without);
}

#[test]
fn viewers_hold_against_a_buffered_writer_on_a_disk_that_was_never_calibrated() {
    let usual = Experiment::on(Linux::V6_12, Profile::Classic);
    let experiment = Experiment {
        stated: Some("50MB/s"),
        viewers: 5,
        rivals: Rivals::BufferedWriter,
        seconds: 8,
        ..usual
    };
    // A first read waits out the writes that are in the drive, which takes over a second with no daemon too.
    let [without, with] = both_arms(|control| Experiment { control, ..experiment }.run());
    assert!(with.viewers == 5 && with.lead > Some(2.0) && with.slowest > 0.95 && with.worst_delay < 2.5);
    assert!(with.rivals > 0.8 * without.rivals);
}

#[test]
fn a_mirror_holds_more_viewers_than_one_of_its_disks_could() {
    needs_reserv(filling(Experiment { volume: Volume::Mirror, ..classic() }, 28), |got| {
        all_play(got) && got.together > got.sequential / 2.0
    });
}
