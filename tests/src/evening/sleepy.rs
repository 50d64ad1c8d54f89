//! A night on a pool of two disks that spin down. An episode lies on each, and the viewer pauses in the first.

use std::thread::sleep;
use std::time::Duration;

use reserv_load::{Cue, Script};
use serde::{Deserialize, Serialize};

use super::cast;
use crate::library::{FOLDER, Filesystem, Library, Storage, Volume};
use crate::load::Load;
use crate::vm::{Drive, Linux, Machine, Profile};
use crate::{Control, Daemon, tag};

const RATE: u64 = 250_000;
const EPISODE: u64 = 200;
const PAUSES_AT: u64 = 40;
/// A disk sleeps after so many idle seconds, and takes so many to spin up.
const SLEEP: [u64; 2] = [60, 12];

#[derive(Debug, Serialize, Deserialize)]
pub struct Night {
    pub frozen: f64,
    /// The seconds until the second episode's first data.
    pub wait_for_next: f64,
    /// Of each disk: until the pause is over, and in all.
    pub spin_ups: [[u64; 2]; 2],
}

/// The pause lasts for so many seconds.
pub fn night(control: Control, pause: u64) -> Night {
    let storage =
        Storage { volume: Volume::Pool(8), filesystem: Filesystem::Xfs, ..Storage::on(Profile::Classic) };
    Machine { mebibytes: 1024, ..storage.machine(Linux::V6_12) }.run(|guest| {
        let episodes = ["Show S01E01.mkv", "Show S01E02.mkv"]
            .map(|name| (name.to_owned(), (EPISODE * RATE).next_multiple_of(1 << 20)));
        let library = Library::make(guest, storage, &episodes);
        let files: Vec<_> = episodes.iter().map(|(name, _)| library.path(name)).collect();
        files.iter().for_each(|file| tag(&library.on_branch(file), RATE / 125));
        guest.unthrottled(|| library.uncache());
        let config = format!("[[protect]]\npath = '{FOLDER}'\nrate = '40MB/s'\ntag = false");
        let _daemon = Daemon::options().config(config).under(control).start().watching();
        // As a server does, when it lists a season.
        files.iter().for_each(|file| assert!(file.exists()));
        let drives = [Drive("sda"), Drive("sdb")];
        let [idle, spin_up] = SLEEP.map(Duration::from_secs);
        drives.iter().for_each(|drive| drive.sleep_after(idle, spin_up));
        let cues = vec![(PAUSES_AT as f64, Cue::Pause(pause as f64))];
        let script =
            Script { reopens: false, files, rate: RATE as f64, profile: vec![1.0], buffer: 2.0, cues };
        let viewer = Load::viewer(&mut cast::command(&cast::service("player")), &script);
        sleep(Duration::from_secs(PAUSES_AT + pause - 1));
        let while_paused = drives.map(Drive::spin_ups);
        sleep(Duration::from_secs(EPISODE - PAUSES_AT + 3 * SLEEP[1]));
        let watched = viewer.watched();
        Night {
            frozen: watched.frozen,
            wait_for_next: watched.waits[1],
            spin_ups: [while_paused, drives.map(Drive::spin_ups)],
        }
    })
}
