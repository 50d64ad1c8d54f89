//! The headline case: `reserv protect` on a spinning disk, for a whole evening.

use reserv_tests::evening::{Evening, cases, sleepy};
use reserv_tests::library::{Filesystem, Storage};
use reserv_tests::needs_reserv;
use reserv_tests::vm::Profile;

#[test]
fn for_ten_minutes_of_seeks_and_pauses_with_no_tag_no_viewer_is_frozen_and_the_other_work_keeps_its_speed() {
    let storage = Storage { filesystem: Filesystem::Xfs, ..Storage::on(Profile::Classic) };
    Evening { is_tagged: false, ..cases::ten_minutes(storage) }.has_no_stall();
}

#[test]
fn a_viewer_resumes_from_memory_and_finds_the_next_episodes_disk_awake_and_nothing_else_wakes_a_disk() {
    needs_reserv(
        |control| sleepy::night(control, 120),
        |got| got.frozen == 0.0 && got.wait_for_next < 0.02 && got.spin_ups[0] == [0, 0],
    );
}
