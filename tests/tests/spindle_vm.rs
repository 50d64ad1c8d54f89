//! The main job: one server for all viewers, on a spinning disk. `make bench` runs every variant.

use reserv_tests::contention::Control;
use reserv_tests::media_server::{Experiment, Outcome, Rivals, Volume};
use reserv_tests::promised;
use reserv_tests::spindle::Profile;
use reserv_tests::vm::Linux;

fn classic() -> Experiment {
    Experiment { seconds: 5, ..Experiment::on(Linux::Stock, Profile::Classic) }
}

#[test]
fn every_viewer_that_is_admitted_plays_on_time_against_copies_and_a_database_is_not_starved() {
    let uncontrolled = Experiment { control: Control::None, viewers: 12, seconds: 3, ..classic() }.run();
    assert!(!uncontrolled.is_on_time(), "{uncontrolled:?}");
    promised(
        || Experiment { database: 4, seeks: 1, ..classic() }.run(),
        |got| {
            got.is_on_time()
                && (15..24).contains(&got.viewers)
                && got.slowest_sync < 2.0
                && got.lead.is_some()
        },
    );
}

#[test]
fn with_nothing_reserved_a_copy_keeps_its_speed() {
    let copy = |control| {
        Experiment { control, viewers: 0, rivals: Rivals::Copies(1), seconds: 3, ..classic() }.run().rivals
    };
    promised(|| [Control::None, Control::Reserv].map(copy), |[free, managed]| *managed > 0.85 * free);
}

#[test]
fn viewers_hold_against_a_buffered_writer_on_a_disk_that_was_never_calibrated() {
    let usual = Experiment::on(Linux::V6_12, Profile::Modern);
    let experiment = Experiment {
        stated: Some("50MB/s"),
        viewers: 5,
        // The first may wait a second behind the writer's requests, and nobody is admitted while one is dry.
        patience: 10,
        rivals: Rivals::BufferedWriter,
        seconds: 8,
        ..usual
    };
    promised(|| experiment.run(), |got: &Outcome| got.is_on_time() && got.viewers == 5 && got.rivals > 1e6);
}

#[test]
fn a_mirror_holds_more_viewers_than_one_of_its_disks_could() {
    // A mirror of classic disks leaves the emulated core no time to spare for an unoptimised daemon.
    let experiment = Experiment {
        volume: Volume::Mirror,
        stated: Some("80MB/s"),
        viewers: 14,
        patience: 25,
        seconds: 6,
        ..Experiment::on(Linux::Stock, Profile::Halved)
    };
    promised(|| experiment.run(), |got| got.is_on_time() && got.together > got.sequential / 2.0);
}
