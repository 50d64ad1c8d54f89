//! The headline evening on kernels that are not the usual two. `make test-systems` runs these.

use reserv_tests::both_arms;
use reserv_tests::evening::{Evening, cases};
use reserv_tests::library::{Filesystem, Storage};
use reserv_tests::vm::{Linux, Profile};

fn storage() -> Storage {
    Storage { filesystem: Filesystem::Xfs, ..Storage::on(Profile::Classic) }
}

#[test]
fn on_the_newest_kernel_with_its_own_defaults_no_viewer_is_frozen() {
    let storage = Storage { read_ahead_kb: 0, ..storage() };
    Evening { linux: Linux::Newest, ..cases::ten_minutes_with_a_stop(storage) }.has_no_stall();
}

#[test]
fn with_no_btf_no_iocost_and_no_memory_controller_no_viewer_is_frozen() {
    Evening { linux: Linux::Bare, ..cases::ten_minutes(storage()) }.has_no_stall();
}

#[test]
fn on_the_oldest_kernel_no_viewer_is_frozen() {
    let usual = cases::ten_minutes(storage());
    Evening { linux: Linux::V5_10, seconds: 60, ..usual }
        .viewers(cases::restless([20.0, 8.0, 4.0], 60))
        .has_no_stall();
}

#[test]
fn where_a_volumes_writeback_is_charged_to_the_root_viewers_are_fed_and_an_import_keeps_its_speed() {
    let evening = Evening { linux: Linux::V6_12_74, ..cases::import_on_dm_crypt(storage(), 40) };
    let [without, with] = both_arms(|control| evening.run(control));
    assert!(with.frozen() < without.frozen() && with.kept(&without) > 0.85, "{}", with.kept(&without));
}
