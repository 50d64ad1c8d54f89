//! An hour of viewers who seek, pause and go on to the next episode, beside a backup under a ceiling.

use std::fs;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use reserv_load::{Cue, Script};
use reserv_tests::contention::ordinary_group;
use reserv_tests::evening::profile;
use reserv_tests::history::{alerts_in, alerts_to, report};
use reserv_tests::library::{DISK, FOLDER, Filesystem, Library, Storage};
use reserv_tests::vm::{Drive, Guest, Linux, Profile};
use reserv_tests::{Daemon, Load, Report, Run, Scratch, Target, binary, load, tag};

use crate::picture;

const MINUTES: u64 = 60;
/// The player's service, its first minute, its Mbit/s, and its files with their minutes.
type Viewer = (&'static str, u64, f64, &'static [(&'static str, u64)]);
const VIEWERS: [Viewer; 3] = [
    ("living-room", 0, 8.0, &[("Nosferatu (1922).mkv", 94)]),
    ("bedroom", 10, 4.0, &[("Les Vampires, part 1.mkv", 24), ("Les Vampires, part 2.mkv", 50)]),
    ("kitchen", 25, 2.0, &[("The General (1926).mkv", 78)]),
];
/// Of the backup's ceiling, in bytes a second.
const CEILING: f64 = 6e6;

#[derive(serde::Serialize, serde::Deserialize)]
struct Outcome {
    history: reserv_history::Report,
    alerts: usize,
    frozen: f64,
    backup: f64,
    /// The page's two kinds of data, after a disk has then stopped.
    page: Option<[String; 2]>,
}

fn watch(library: &Library, seed: usize) -> Load {
    let (service, _, megabits, files) = VIEWERS[seed];
    let script = Script {
        reopens: false,
        files: files.iter().map(|(name, _)| library.path(name)).collect(),
        rate: megabits * 125e3,
        profile: profile(seed as u64),
        buffer: 2.0,
        cues: vec![(300.0, Cue::Pause(90.0)), (600.0, Cue::Seek(0.3)), (1500.0, Cue::Pause(20.0))],
    };
    Load::viewer(load::command().in_cgroup(&ordinary_group(&format!("{service}.service"))), &script)
}

fn play(guest: &Guest, storage: Storage, wants_page: bool) -> Outcome {
    let films = || {
        VIEWERS.iter().flat_map(|&(_, _, megabits, files)| files.iter().map(move |&file| (file, megabits)))
    };
    let sizes = films().map(|((name, minutes), megabits)| {
        (name.into(), (60 * minutes * (megabits * 125e3) as u64).next_multiple_of(1 << 20))
    });
    let library = Library::make(guest, storage, &sizes.collect::<Vec<_>>());
    films().for_each(|((name, _), megabits)| tag(&library.path(name), (1200.0 * megabits) as u64));
    let scratch = Scratch::new();
    let alerts = scratch.join("alerts");
    let config = format!(
        "metrics = 9610\n[[protect]]\npath = '{FOLDER}'\ntag = false\n\
         [[reservation]]\ndisk = '{FOLDER}'\npath = 'backup'\nceiling = '{}k'{}",
        CEILING / 125.0,
        alerts_to(&alerts)
    );
    let daemon = library.calibrated(Daemon::options().config(config)).watching();
    // It reads the tagged films, under the broker, as the manual's recipe has it.
    let mut backup = daemon.tool("reserv");
    backup.args(["run", "--in", &format!("{DISK}/backup"), "--"]).arg(binary("reserv-load"));
    let backup = Load::start(backup.args(["read", "--block=2097152"]).arg(library.path(VIEWERS[0].3[0].0)));
    let mut players = Vec::new();
    for minute in 0..MINUTES {
        players.extend(
            (0..VIEWERS.len())
                .filter(|&index| VIEWERS[index].1 == minute)
                .map(|index| watch(&library, index)),
        );
        sleep(Duration::from_secs(60));
    }
    let mut outcome = Outcome {
        history: report(&daemon, &[]),
        alerts: alerts_in(&alerts).len(),
        frozen: players.iter().map(|player| player.watched().frozen).sum(),
        backup: backup.progress().bytes as f64 / (60 * MINUTES) as f64,
        page: None,
    };
    if wants_page {
        Drive(DISK).stop_for(Duration::from_secs(110));
        sleep(Duration::from_secs(170));
        let token = fs::read_to_string(daemon.state_dir().join("status-token")).unwrap();
        outcome.page = Some(["status", "history"].map(|name| {
            let header = format!("Reserv-Token: {}", token.trim());
            Command::new("curl")
                .args(["-sf", "-H", &header, &format!("localhost:9610/{name}.json")])
                .succeeds()
        }));
    }
    guest.unthrottled(|| drop((players, backup, daemon)));
    outcome
}

pub fn run() {
    let storage =
        Storage { filesystem: Filesystem::Xfs, read_ahead_kb: 8192, ..Storage::on(Profile::Classic) };
    let machine = storage.machine(Linux::V6_12);
    let pictures: Option<String> = reserv_tests::vm::on_host(|| std::env::var("RESERV_SCREENSHOTS").ok());
    let Outcome { history, alerts, frozen, backup, page } =
        machine.run(|guest| play(guest, storage, pictures.is_some()));
    let mut table = Report::new(&format!("A healthy hour on the classic disk, {}", machine.description()));
    table.note("the players' own count of waiting", frozen, "s");
    table.note("the backup", backup / 1e6, "MB/s");
    table.figure("played", history.summary.played / 3600.0, "h", Target::AtLeast(2.0));
    table.check("viewings", history.viewings.len(), "4", history.viewings.len() == 4);
    table.figure(
        "recorded waiting",
        history.viewings.iter().map(|one| one.waited).sum(),
        "s",
        Target::AtMost(frozen + 1.0),
    );
    let reserv_history::Summary { stalls, refusals, lost_guarantees, .. } = history.summary;
    for (name, count) in [
        ("stalls", stalls),
        ("refusals", refusals),
        ("lost guarantees", lost_guarantees),
        ("alerts", alerts as u64),
    ] {
        table.figure(name, count as f64, "", Target::AtMost(0.0));
    }
    if let Some((folder, page)) = pictures.zip(page) {
        picture::take(folder.as_ref(), &page);
    }
}
