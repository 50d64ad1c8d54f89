//! Experiments on the VM's slow disk, which the tests run briefly and the benchmark at length.

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::load::{self, Load, measure, total};
use crate::vm::{self, Guest, Linux, Machine};
use crate::{Cgroup, Control, Daemon, Run, binary, tag};

/// The player's rate, in bytes a second.
pub const PLAYER: u64 = 3_000_000;
/// The seconds from a start after which a stream is judged. The hogs have a second of work in the device when it starts.
const SETTLING: u32 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hogs {
    /// Eight 1 MiB direct readers, spread over two cgroups.
    Readers,
    /// One 4 KiB random reader at depth 32.
    Random,
    BufferedWriter,
}

/// Bytes a second.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Outcome {
    pub player: f64,
    /// The player's reads that ended over a second late, from its first on.
    pub late: u64,
    pub hogs: f64,
}

impl Outcome {
    /// The promise, as tests hold it.
    pub fn is_on_time(&self) -> bool {
        self.player >= 0.95 * PLAYER as f64 && self.late == 0
    }
}

impl Hogs {
    pub fn start(self, guest: &Guest) -> Vec<Load> {
        let groups = ["backup", "scan"].map(|name| Cgroup::root().child(name));
        let command = |number: usize| {
            let mut command = load::command();
            command.in_cgroup(&groups[number % 2]);
            command
        };
        match self {
            Self::Readers => {
                let files: Vec<_> = (0..8).map(|number| guest.file(&format!("hog{number}"), 16)).collect();
                files
                    .iter()
                    .enumerate()
                    .map(|(number, file)| Load::reader(&mut command(number), file))
                    .collect()
            }
            Self::Random => vec![Load::random_reader(&mut command(0), &guest.file("index", 64), 32)],
            Self::BufferedWriter => vec![Load::writer(&mut command(0), &guest.disk().join("dump"))],
        }
    }
}

pub fn daemon(guest: &Guest) -> Daemon {
    daemon_under(guest, Control::Reserv)
}

pub fn daemon_under(guest: &Guest, control: Control) -> Daemon {
    Daemon::options().disk(guest.disk(), "8MB/s").under(control).start()
}

/// A cgroup such as a login's or a service's. Unlike the root, it can be held back.
pub fn ordinary_group(name: &str) -> Cgroup {
    let root = Cgroup::root();
    let has_memory = root.read("cgroup.controllers").contains("memory");
    root.enable(if has_memory { &["io", "memory"] } else { &["io"] });
    root.child(name)
}

/// It is made from a login, since a file's writeback is charged at first to the cgroup that made it.
pub fn empty_recording(guest: &Guest) -> std::path::PathBuf {
    let recording = guest.disk().join("recording");
    guest
        .unthrottled(|| Command::new("touch").arg(&recording).in_cgroup(&ordinary_group("login")).succeeds());
    recording
}

/// A file tagged with the player's rate.
pub fn film(guest: &Guest) -> std::path::PathBuf {
    let film = guest.file("film", 48);
    tag(&film, PLAYER / 125);
    film
}

pub fn play(daemon: &Daemon, film: &Path) -> Load {
    Load::player(&mut daemon.brokered(binary("reserv-load")), film, PLAYER)
}

/// The player starts on a disk that the hogs have saturated already.
pub fn player_against(linux: Linux, hogs: Hogs, control: Control, seconds: u32) -> Outcome {
    Machine::with(linux).run(|guest| {
        let film = film(guest);
        let daemon = daemon_under(guest, control);
        if control == Control::Bfq {
            guest.scheduler("bfq");
            let rivals = if hogs == Hogs::Readers { 2 } else { 1 };
            ordinary_group("apps").write("io.bfq.weight", &(100 * rivals).to_string());
        }
        let hogs = hogs.start(guest);
        measure(&hogs, 2);
        let player = play(&daemon, &film);
        measure([&player], SETTLING);
        let start = Instant::now();
        let before = device_bytes(Guest::DISK);
        let got = measure([&player], seconds).remove(0);
        let after = device_bytes(Guest::DISK);
        // A buffered writer's own count is of the cache.
        let all = (after.both() - before.both()) / start.elapsed().as_secs_f64();
        let late = player.progress().late;
        guest.unthrottled(|| drop((hogs, player)));
        Outcome { player: got.rate, late, hogs: all - got.rate }
    })
}

pub struct DeviceBytes {
    pub read: f64,
    pub written: f64,
}

impl DeviceBytes {
    pub fn both(&self) -> f64 {
        self.read + self.written
    }
}

/// What a disk has moved since boot.
pub fn device_bytes(name: &str) -> DeviceBytes {
    let stat = std::fs::read_to_string(format!("/sys/block/{name}/stat")).unwrap();
    let fields: Vec<f64> = stat.split_whitespace().map(|field| field.parse().unwrap()).collect();
    DeviceBytes { read: fields[2] * 512.0, written: fields[6] * 512.0 }
}

/// What the eight readers get from one second after the player pauses, for `seconds`.
pub fn hogs_after_a_pause(control: Control, seconds: u32) -> f64 {
    vm::run(|guest| {
        let film = film(guest);
        let daemon = daemon_under(guest, control);
        let hogs = Hogs::Readers.start(guest);
        let player = play(&daemon, &film);
        measure([&player], 2);
        player.pause();
        std::thread::sleep(Duration::from_secs(1));
        total(&measure(&hogs, seconds))
    })
}

/// The requirements in the experiment of the Eclipse/BSD paper, in kbit/s. They nearly fill the disk.
pub const PAPER_TAGS: [u64; 4] = [19_200, 14_400, 9600, 4800];
/// Requirements that leave most of the disk spare.
pub const SMALL_TAGS: [u64; 3] = [3500, 1500, 1000];

/// What greedy readers of files with these tags get from the third second on, in bytes a second.
pub fn greedy_readers(
    linux: Linux,
    tags: &[u64],
    block: u32,
    buffered: bool,
    control: Control,
    seconds: u32,
) -> Vec<f64> {
    Machine::with(linux).run(|guest| {
        let file = |&rate: &u64| {
            let file = guest.file(&format!("film{rate}"), 64);
            tag(&file, rate);
            file
        };
        let files: Vec<_> = tags.iter().map(file).collect();
        let daemon = daemon_under(guest, control);
        let read = |file| {
            let mut command = daemon.brokered(binary("reserv-load"));
            command.args(["read", &format!("--block={block}")]).args(buffered.then_some("--buffered"));
            Load::start(command.arg(file))
        };
        let readers: Vec<Load> = files.iter().map(read).collect();
        measure(&readers, SETTLING);
        measure(&readers, seconds).iter().map(|got| got.rate).collect()
    })
}

/// How far the worst of the rates is from its tag's part of them all, as a fraction of that part.
pub fn worst_share_error(tags: &[u64], rates: &[f64]) -> f64 {
    let scale = rates.iter().sum::<f64>() / tags.iter().sum::<u64>() as f64;
    tags.iter().zip(rates).map(|(&tag, rate)| (rate / (tag as f64 * scale) - 1.0).abs()).fold(0.0, f64::max)
}

/// A recorder's rate, in bytes a second.
pub const RECORDER: u64 = 2_000_000;

/// A recorder that appends `block` bytes at a time, and perhaps syncs every two seconds.
#[derive(Clone, Copy, Debug)]
pub struct Recorder {
    pub block: u32,
    pub syncs: bool,
}

/// The part of its rate that a recorder gets: by how far it has come in `seconds`, which end between two syncs.
pub fn recorder_against(
    linux: Linux,
    recorder: Recorder,
    hogs: Hogs,
    control: Control,
    seconds: u32,
) -> Recorded {
    Machine::with(linux).run(|guest| {
        let daemon = daemon_under(guest, control);
        let hogs = hogs.start(guest);
        let recording = empty_recording(guest);
        tag(&recording, RECORDER / 125);
        measure(&hogs, 2);
        let (load, got) =
            recorder.beside_hogs(&mut daemon.brokered(binary("reserv-load")), &recording, seconds);
        guest.unthrottled(|| drop((hogs, load, daemon)));
        got
    })
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Recorded {
    /// The part of its rate that the recorder got, and the bytes a second that the disk moved for others.
    pub part: f64,
    pub hogs: f64,
}

impl Recorder {
    /// As [`Recorder::run`], on the slow disk.
    pub fn beside_hogs(self, command: &mut Command, recording: &Path, seconds: u32) -> (Load, Recorded) {
        let moved = || device_bytes(Guest::DISK).both();
        let before = moved();
        let (load, part) = self.run(command, recording, seconds);
        (load, Recorded { part, hogs: (moved() - before) / f64::from(seconds) - part * RECORDER as f64 })
    }

    /// Returns the recorder, still at work, and the part of its rate that it has had from its start.
    pub fn run(self, command: &mut Command, recording: &Path, seconds: u32) -> (Load, f64) {
        command.args(["record", &format!("--rate={RECORDER}"), &format!("--block={}", self.block)]);
        let load = Load::start(command.args(self.syncs.then_some("--sync-every=2000")).arg(recording));
        // Just before a sync falls due, a recorder that keeps up has caught up with the last one.
        let due = f64::from(seconds / 2 * 2) - 0.1;
        std::thread::sleep(Duration::from_secs_f64(due));
        let got = load.progress().bytes as f64 / (due * RECORDER as f64);
        (load, got)
    }
}

/// Two players fill the disk among the hogs, and a third is refused. Returns what the slower of the two gets.
pub fn admitted_beside_a_refused_stream(control: Control, seconds: u32) -> Outcome {
    vm::run(|guest| {
        let film = film(guest);
        let daemon = daemon_under(guest, control);
        let _hogs = Hogs::Readers.start(guest);
        let players = [play(&daemon, &film), play(&daemon, &film)];
        let third = play(&daemon, &film);
        if daemon.is_present() {
            let mut strict = daemon.brokered("head");
            let complaint = strict.env("RESERV_ON_REFUSAL", "fail").arg("-c1").arg(&film).fails_with(1);
            assert!(complaint.contains("No space left"), "{complaint}");
            assert_eq!(daemon.children(Guest::DISK).len(), 2);
            assert!(daemon.log().contains("no room for 24 Mbit/s"));
        }
        measure(&players, SETTLING);
        let got = measure(players.iter().chain([&third]), seconds);
        Outcome { player: got[0].rate.min(got[1].rate), late: got[0].late + got[1].late, hogs: got[2].rate }
    })
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Correction {
    /// The player's bytes in each second from its start.
    pub per_second: Vec<f64>,
    /// Whether `stat` showed a shortfall and `partial` meanwhile, and the log too.
    pub reported: bool,
    /// The disk's capacity afterwards, in bytes a second.
    pub capacity: f64,
}

/// The daemon is told that the disk is twice as fast as it is.
pub fn with_an_overstated_rate(seconds: u32) -> Correction {
    vm::run(|guest| {
        let film = film(guest);
        let daemon = Daemon::options().disk(guest.disk(), "16MB/s").start();
        let hogs = Hogs::Readers.start(guest);
        measure(&hogs, 2);
        let player = play(&daemon, &film);
        let queue = format!("{}/q1", Guest::DISK);
        let (per_second, shown) = std::thread::scope(|scope| {
            let watching = scope.spawn(|| measure([&player], seconds).remove(0).per_second);
            let mut shown = false;
            while !watching.is_finished() && !shown {
                let stat = daemon.stat(&queue);
                shown = stat["shortfall"].as_u64() > Some(0) && stat["enforcement"] == "partial";
                std::thread::sleep(Duration::from_millis(200));
            }
            (watching.join().unwrap(), shown)
        });
        let capacity = daemon.stat(Guest::DISK)["min"].as_f64().unwrap() * 125.0;
        Correction { per_second, reported: shown && daemon.log().contains("shortfall of"), capacity }
    })
}

/// What `reserv calibrate` finds for the slow disk: bytes a second and random operations, read and written.
pub fn calibration() -> [(f64, f64); 2] {
    vm::run(|guest| {
        let film = film(guest);
        let mut daemon = Daemon::options().args(["--disk".as_ref(), guest.disk()]).prepare();
        let checksum = || {
            guest.unthrottled(|| {
                crate::sh(format!("ls {0}; head -c 4M {1} | cksum", guest.disk().display(), film.display()))
            })
        };
        let before = checksum();
        let mut calibrate = daemon.tool("reserv");
        let json = calibrate
            .args(["calibrate", "--json", "--state-dir"])
            .arg(daemon.state_dir())
            .arg(guest.disk())
            .succeeds();
        assert_eq!(checksum(), before);
        let model: serde_json::Value = serde_json::from_str(&json).unwrap();
        let found = ["read", "write"].map(|way| {
            (model[way]["bytes_per_second"].as_f64().unwrap(), model[way]["random_iops"].as_f64().unwrap())
        });
        daemon.restart();
        assert_eq!(
            daemon.stat(Guest::DISK)["min"].as_f64(),
            Some((found[0].0 / 125.0).ceil()),
            "--disk uses the model"
        );
        found
    })
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Booked {
    /// The part of its rate that the recorder got.
    pub recorder: f64,
    /// The one that came first, and so keeps its queue.
    pub viewer: Outcome,
}

/// Two viewers and eight hogs fill the disk. Then a booking begins, and its recorder syncs every two seconds.
pub fn booked_recorder(control: Control, seconds: u32) -> Booked {
    vm::run(|guest| {
        let films = ["first", "second"].map(|name| guest.file(name, 16));
        let daemon = daemon_under(guest, control);
        let hogs = Hogs::Readers.start(guest);
        let viewers = films.each_ref().map(|film| {
            tag(film, PLAYER / 125);
            play(&daemon, film)
        });
        measure(&viewers, SETTLING);
        if daemon.is_present() {
            assert!(daemon.stat(Guest::DISK)["available"].as_u64() < Some(RECORDER / 125));
            let disk = format!("--disk={}={}", guest.disk().display(), RECORDER / 125);
            daemon.tool("reserv").args(["book", "--name=match", "--at=now", "--for=10m", &disk]).succeeds();
        }
        let mut command = daemon.run_load(&["--booking=match"]);
        command.args(["record", &format!("--rate={RECORDER}"), "--sync-every=2000"]);
        let recorder = Load::start(command.arg(guest.disk().join("match")));
        let start = Instant::now();
        measure([&recorder], SETTLING);
        let got = measure([&viewers[0], &hogs[0]], seconds - SETTLING - 1);
        // As for any recorder, it is judged just before a sync falls due.
        let due = Duration::from_secs(seconds.into()) - Duration::from_millis(100);
        std::thread::sleep(due.saturating_sub(start.elapsed()));
        Booked {
            recorder: recorder.progress().bytes as f64 / (due.as_secs_f64() * RECORDER as f64),
            viewer: Outcome { player: got[0].rate, late: got[0].late, hogs: got[1].rate },
        }
    })
}
