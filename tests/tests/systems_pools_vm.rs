//! The headline evening on pools of disks, as people mount them. `make test-systems` runs these.

use reserv_tests::evening::{Evening, Viewer, cases};
use reserv_tests::library::{Filesystem, Storage, Volume};
use reserv_tests::vm::Profile;

fn pool(threads: u8) -> Storage {
    Storage { volume: Volume::Pool(threads), filesystem: Filesystem::Xfs, ..Storage::on(Profile::Classic) }
}

#[test]
fn on_mergerfs_that_drops_a_film_from_the_cache_at_each_range_no_viewer_is_frozen() {
    let usual = cases::ten_minutes(Storage { drops_cache: true, ..pool(32) });
    let viewers = usual.viewers.iter().map(|viewer| Viewer { reopens: true, ..viewer.clone() }).collect();
    Evening { viewers, ..usual }.has_no_stall();
}

#[test]
fn on_mergerfs_with_its_default_threads_no_viewer_is_frozen() {
    cases::ten_minutes(pool(0)).has_no_stall();
}

#[test]
fn on_btrfs_over_two_disks_no_viewer_is_frozen() {
    cases::ten_minutes_with_a_stop(Storage {
        volume: Volume::Mirror,
        filesystem: Filesystem::Btrfs,
        ..pool(0)
    })
    .has_no_stall();
}
