//! Short evenings that are drawn from a seed: the machine, its storage, the viewers and the other work.

use super::Cue::{Pause, Seek};
use super::{Evening, Viewer, Work};
use crate::library::{Filesystem, Storage};
use crate::vm::{Linux, Profile};

const SECONDS: u32 = 24;
/// So many seeds in a row have the same machine, so that they share a boot.
const IN_A_BOOT: u64 = 5;

fn one_of<T: Copy>(random: &mut fastrand::Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

pub fn evening(seed: u64) -> Evening {
    let random = &mut fastrand::Rng::with_seed(!(seed / IN_A_BOOT));
    let linux = one_of(random, &[Linux::Stock, Linux::V6_12]);
    let profile = one_of(random, &[Profile::Classic, Profile::Modern, Profile::Usb]);
    let mebibytes = one_of(random, &[1024, 4096]);

    let random = &mut fastrand::Rng::with_seed(seed);
    let storage = Storage {
        filesystem: one_of(random, &Filesystem::NAMED).1,
        has_bfq: random.u8(..6) == 0,
        is_encrypted: random.u8(..10) == 0,
        read_ahead_kb: one_of(random, &[128, 8192]),
        ..Storage::on(profile)
    };
    let megabits: &[f64] =
        if profile == Profile::Modern { &[0.7, 8.0, 20.0, 80.0] } else { &[0.7, 4.0, 8.0, 20.0] };
    let viewer = |random: &mut fastrand::Rng| {
        let plain = Viewer::of(one_of(random, megabits)).from(random.u32(..SECONDS / 4));
        match random.u8(..3) {
            0 => plain.cue(random.u32(4..SECONDS / 2), Seek(0.8 * random.f64())),
            1 => plain.cue(random.u32(4..SECONDS / 2), Pause(4.0)),
            _ => plain,
        }
    };
    let viewers: Vec<Viewer> = (0..random.usize(1..=4)).map(|_| viewer(random)).collect();
    let mut work = vec![
        Work::Copies(random.usize(1..=4)),
        Work::DirectCopies(random.usize(1..=4)),
        Work::RandomReaders(8),
        one_of(random, &[Work::Import, Work::SyncingWriter]),
        Work::Scan,
        Work::Listing,
    ];
    // A listing cannot empty the cache of btrfs, and so would never reach the disk.
    work.retain(|&kind| kind != Work::Listing || storage.filesystem != Filesystem::Btrfs);
    random.shuffle(&mut work);
    work.truncate(random.usize(1..=3));
    let is_tagged = random.u8(..4) > 0;
    Evening { linux, mebibytes, is_tagged, ..Evening::on(storage, SECONDS).viewers(viewers).against(work) }
}

/// One line that tells evenings apart.
pub fn describe(evening: &Evening) -> String {
    let Evening { linux, mebibytes, storage, work, .. } = evening;
    let Storage { profile, filesystem, read_ahead_kb, .. } = storage;
    let scheduler = if storage.has_bfq { "bfq" } else { "mq-deadline" };
    let megabits: Vec<f64> = evening.viewers.iter().map(|viewer| viewer.rate / 125e3).collect();
    let tags = if evening.is_tagged { "" } else { " untagged" };
    let crypt = if storage.is_encrypted { " on dm-crypt" } else { "" };
    format!(
        "{linux:?}, {mebibytes} MiB, {profile:?} {filesystem:?}{crypt}, {scheduler}, {read_ahead_kb} KiB, {megabits:?}{tags}, {work:?}"
    )
}
