//! Real programs in a protected folder, judged by their behaviour alone. The arguments choose programs, and `tagged` or
//! `untagged`.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use reserv_load::Script;
use reserv_tests::contention::ordinary_group;
use reserv_tests::ffmpeg::uncache;
use reserv_tests::file_server::{FileServer, Protocol, protecting};
use reserv_tests::home::constant_film;
use reserv_tests::vm::{self, Guest, Linux, Machine};
use reserv_tests::{Control, Daemon, Load, Process, Report, Run, Scratch, Target, allow_only, chosen};
use reserv_tests::{eventually, load, quoted, sh, tag, workspace};
use serde::{Deserialize, Serialize};

const PLAYERS: [&str; 8] = ["mpv", "vlc", "ffmpeg", "remux", "nginx", "minidlna", "smbd", "rclone"];
const COPIERS: [&str; 6] = ["cp", "rsync", "restic", "snapraid", "rtorrent", "subtitles"];
/// The film's kbit/s, and its seconds.
const FILM: (u64, u32) = (4000, 300);
/// In kbit/s, what leaves the slow disk no room for the film.
const LARGE: u64 = 57_000;
const WATCHED: Duration = Duration::from_secs(12);
const LOOK: Duration = Duration::from_millis(100);

/// Times are in seconds from the program's first use of the film.
#[derive(Default, Serialize, Deserialize)]
struct Seen {
    first_queue: Option<f64>,
    last_queue: Option<f64>,
    /// The time in which it went on reading.
    lasted: f64,
    /// Why it was listed as background.
    reason: Option<String>,
}

fn step(program: &str, step: &str, work: &Path) -> Command {
    let mut command = Command::new(workspace().join("tests/scripts/guest-programs"));
    command.args([step, program]).current_dir(work).stdin(Stdio::null()).stdout(Stdio::null());
    command.in_cgroup(&ordinary_group(&format!("{program}.service")));
    command
}

fn bytes_read() -> u64 {
    reserv_tests::contention::device_bytes(Guest::DISK).read as u64
}

/// Starts the program, and returns when it has begun to read the film.
fn start(program: &str, film: &Path, work: &Path) -> Process {
    uncache(film);
    let before = bytes_read();
    let process = step(program, "run", work).start();
    while bytes_read() < before + 100_000 {
        sleep(LOOK / 5);
    }
    process
}

/// Looks on until `is_over`, which is given the time.
fn follow(daemon: &Daemon, mut is_over: impl FnMut(Duration) -> bool) -> Seen {
    let began = Instant::now();
    let mut seen = Seen::default();
    while !is_over(began.elapsed()) {
        sleep(LOOK);
        seen.lasted = began.elapsed().as_secs_f64();
        if !daemon.is_present() {
            continue;
        }
        let mut client = reserv_client::Client::connect_to(&daemon.socket()).unwrap();
        let stat = |queue| fs::read_to_string(daemon.path(format!("{}/{queue}/stat", Guest::DISK)));
        let mut queues = daemon.children(Guest::DISK).into_iter().filter_map(|queue| stat(queue).ok());
        if queues.any(|stat| stat.contains("film.mkv")) {
            seen.first_queue.get_or_insert(seen.lasted);
            seen.last_queue = Some(seen.lasted);
        }
        seen.reason = seen.reason.or(client.background().unwrap().pop().map(|reader| reader.reason));
    }
    seen
}

fn stage<T>(guest: &Guest, source: &Path, case: (&str, bool), play: impl FnOnce(&Path, &Path) -> T) -> T {
    let (program, is_tagged) = case;
    let work = Scratch::new();
    let film = guest.disk().join("films/film.mkv");
    guest.unthrottled(|| {
        sh(format!(
            "mkdir -m 755 /srv/media/films; cp {} {1}; chmod 644 {1}; sync",
            quoted(source),
            quoted(&film)
        ));
        is_tagged.then(|| tag(&film, FILM.0));
        step(program, "prepare", &work).succeeds();
    });
    let _samba = (program == "smbd").then(|| FileServer::start(Protocol::Smb(""), guest.disk()));
    play(&film, &work)
}

fn daemon(guest: &Guest, control: Control) -> Daemon {
    protecting(guest.disk(), "reader = [{ role = 'auto' }]").under(control).start().watching()
}

fn play(guest: &Guest, source: &Path, case: (&str, bool)) -> Seen {
    stage(guest, source, case, |film, work| {
        let daemon = daemon(guest, Control::Reserv);
        let _player = start(case.0, film, work);
        follow(&daemon, |time| time > WATCHED)
    })
}

/// What is seen of it without the daemon and with it, and whether a viewer who needs all the room keeps that beside it.
fn copy(guest: &Guest, source: &Path, case: (&str, bool)) -> ([Seen; 2], bool) {
    stage(guest, source, case, |film, work| {
        let size = film.metadata().unwrap().len();
        let arms = [Control::None, Control::Reserv].map(|control| {
            let daemon = daemon(guest, control);
            let before = bytes_read();
            let _copier = start(case.0, film, work);
            follow(&daemon, |time| bytes_read() - before > size / 10 * 9 || time > 10 * WATCHED)
        });
        let other = guest.file("other.mkv", 32);
        tag(&other, LARGE);
        let daemon = daemon(guest, Control::Reserv);
        let script = Script {
            reopens: false,
            files: vec![other],
            rate: 2e5,
            profile: vec![1.0],
            buffer: 2.0,
            cues: Vec::new(),
        };
        let viewer = Load::viewer(load::command().in_cgroup(&ordinary_group("tv.service")), &script);
        eventually("the viewer is admitted", || daemon.minimums(Guest::DISK) == [LARGE]);
        let queues = daemon.children(Guest::DISK);
        sleep(WATCHED / 4);
        let _copier = start(case.0, film, work);
        sleep(WATCHED);
        (arms, daemon.children(Guest::DISK).contains(&queues[0]) && viewer.watched().frozen == 0.0)
    })
}

fn measure() {
    let scratch = (!vm::inside()).then(Scratch::new);
    let source = vm::on_host(|| {
        let folder = scratch.as_ref().unwrap();
        let silent = constant_film(folder, FILM.0 as f64, FILM.1);
        fs::write(folder.join("text.srt"), "1\n00:00:01,000 --> 00:00:02,000\nA line\n").unwrap();
        sh(format!(
            "cd {}; ffmpeg -v error -i {} -i text.srt -c copy film.mkv",
            quoted(&**folder),
            quoted(silent)
        ));
        folder.join("film.mkv")
    });
    let machine = Machine { mebibytes: 2048, ..Machine::with(Linux::V6_12) };
    let programs: Vec<_> = PLAYERS.iter().chain(&COPIERS).map(|&name| (name, name)).collect();
    for (kind, is_tagged) in chosen(&[("tagged", ("a", true)), ("untagged", ("no", false))]) {
        let mut report = Report::new(&format!("Real programs, with {kind} tag ({})", machine.description()));
        for program in chosen(&programs) {
            let case = (program, is_tagged);
            if PLAYERS.contains(&program) {
                let seen = machine.run(|guest| play(guest, &source, case));
                let first = seen.first_queue.unwrap_or(f64::INFINITY);
                report.figure(&format!("{program}: has a queue after"), first, "s", Target::AtMost(2.0));
                let until = format!(
                    "{:.1} s of {:.1}; {}",
                    seen.last_queue.unwrap_or(0.0),
                    seen.lasted,
                    seen.reason.as_deref().unwrap_or("never background")
                );
                // A remux runs flat out, and needs none once it is minutes ahead.
                report.check(
                    "  and until",
                    until,
                    "the end",
                    seen.last_queue == Some(seen.lasted) || program == "remux",
                );
            } else {
                let ([without, with], keeps_room) = machine.run(|guest| copy(guest, &source, case));
                let reason = with.reason.as_deref().unwrap_or("no");
                report.check(&format!("{program}: is background"), reason, "yes", with.reason.is_some());
                report.note("  has a queue until", with.last_queue.unwrap_or(0.0), "s");
                report.note("  takes, with no daemon", without.lasted, "s");
                report.figure("  takes", with.lasted, "s", Target::AtMost(without.lasted / 0.95));
                report.check("  a viewer keeps its room beside it", keeps_room, "true", keeps_room);
            }
        }
    }
}

fn main() -> std::process::ExitCode {
    allow_only(PLAYERS.into_iter().chain(COPIERS).chain(["tagged", "untagged"]));
    reserv_tests::run_benchmark(measure)
}
