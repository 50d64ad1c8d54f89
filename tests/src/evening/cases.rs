//! The evenings that both the tests and the benchmark play, each on the storage that it is given.

use super::{Evening, Mishap, Viewer, Work};
use crate::evening::Cue::{Pause, Seek};
use crate::library::{Filesystem, Storage};

/// Viewers of these rates in Mbit/s, who each seek and pause now and then.
pub fn restless(megabits: [f64; 3], seconds: u32) -> [Viewer; 3] {
    let at = |percent: u32| seconds * percent / 100;
    let pause = Pause(f64::from(at(5)));
    [
        Viewer::of(megabits[0]).cue(at(30), Seek(0.5)).cue(at(55), pause),
        Viewer::of(megabits[1]).from(2).cue(at(20), pause).cue(at(70), Seek(0.3)),
        Viewer { episode: Some(at(40)), ..Viewer::of(megabits[2]).from(4).cue(at(85), pause) },
    ]
}

/// The headline case: ten minutes of three such viewers against copies and random readers, on a classic disk.
pub fn ten_minutes(storage: Storage) -> Evening {
    let work = [Work::DirectCopies(4), Work::RandomReaders(8)];
    Evening::on(storage, 600).viewers(restless([20.0, 8.0, 4.0], 600)).against(work)
}

/// The same where the system's own reading ahead carries those viewers through the work: a disk also stops for 40 s.
pub fn ten_minutes_with_a_stop(storage: Storage) -> Evening {
    ten_minutes(storage).with(280, Mishap::DiskStops(40))
}

/// Three such viewers against copies, random readers, an import and a scan.
pub fn crowded(storage: Storage, seconds: u32) -> Evening {
    let work = [Work::Copies(4), Work::RandomReaders(8), Work::Import, Work::Scan];
    Evening::on(storage, seconds).viewers(restless([80.0, 20.0, 8.0], seconds)).against(work)
}

/// A listing of exFAT holds the lock that every read of a film needs.
pub fn listing_of_exfat(storage: Storage, seconds: u32) -> Evening {
    Evening::on(Storage { filesystem: Filesystem::Exfat, ..storage }, seconds)
        .viewers([Viewer::of(20.0).seeking(4, seconds)])
        .against([Work::Listing])
}

pub fn import_on_dm_crypt(storage: Storage, seconds: u32) -> Evening {
    Evening::on(Storage { is_encrypted: true, ..storage }, seconds)
        .viewers([0, 5].map(|start| Viewer::of(20.0).from(start).cue(seconds / 2, Seek(0.5))))
        .against([Work::Import])
}

/// The first player stops at the error, and keeps its film open. Another starts later.
pub fn bad_sector(storage: Storage, seconds: u32) -> Evening {
    Evening::on(storage, seconds)
        .viewers([Viewer::of(20.0), Viewer::of(20.0).from(seconds / 2)])
        .against([Work::DirectCopies(2)])
        .with(0, Mishap::BadSector(seconds / 3))
}

/// Nobody watches. A program that makes previews reads a little here and there in a film.
pub fn previews(storage: Storage, seconds: u32) -> Evening {
    let scanner = Viewer { tag: 3e6, buffer: 1.0, ..Viewer::of(1.0).seeking(1, seconds) };
    Evening::on(storage, seconds).viewers([scanner]).against([Work::DirectCopies(2)])
}

pub fn listener_beside_an_import(storage: Storage, seconds: u32) -> Evening {
    Evening::on(storage, seconds).viewers([Viewer::of(0.7)]).against([Work::Import])
}

pub fn viewers_beside_a_syncing_writer(storage: Storage, seconds: u32) -> Evening {
    Evening::on(storage, seconds).viewers([(); 3].map(|()| Viewer::of(20.0))).against([Work::SyncingWriter])
}

/// A film that is said to need 7 MB/s is played at 0.2.
pub fn overstated_film(storage: Storage, seconds: u32) -> Evening {
    Evening::on(storage, seconds).viewers([Viewer { tag: 7e6, ..Viewer::of(1.6) }]).against([Work::Import])
}

pub fn viewers_beside_copies(storage: Storage, seconds: u32) -> Evening {
    let viewers = [80.0, 20.0, 8.0].map(Viewer::of);
    Evening::on(storage, seconds).viewers(viewers).against([Work::Copies(4), Work::RandomReaders(8)])
}

/// It happens a minute into play, and the evening goes on for ten seconds after it is over.
pub fn with_a_mishap(storage: Storage, mishap: fn(u32) -> Mishap) -> Evening {
    let viewers = [20.0, 8.0, 8.0].map(Viewer::of);
    Evening::on(storage, 100).viewers(viewers).against([Work::DirectCopies(4)]).with(60, mishap(30))
}

/// So many viewers of 20 Mbit/s, two more each second, against four copies.
pub fn full_house(storage: Storage, viewers: usize, seconds: u32) -> Evening {
    let viewer = Viewer { tag: 2.5e6, is_steady: true, ..Viewer::of(20.0) };
    let evening = Evening::on(storage, seconds).viewers(vec![viewer; viewers]).against([Work::Copies(4)]);
    Evening { mebibytes: 8192, ..evening }
}
