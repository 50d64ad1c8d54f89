//! Experiments on the VM's slow disk, which the tests run briefly and the benchmark at length.

use std::path::Path;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::load::{self, Load, measure, total};
use crate::vm::{self, Guest};
use crate::{Cgroup, Daemon, Run, binary, tag};

/// The player's rate, in bytes a second.
pub const PLAYER: u64 = 3_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hogs {
    /// Eight 1 MiB direct readers, spread over two cgroups.
    Readers,
    /// One 4 KiB random reader at depth 32.
    Random,
    BufferedWriter,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control {
    None,
    /// The player's cgroup has half of all the BFQ weight.
    Bfq,
    Reserv,
}

/// Bytes a second.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Outcome {
    pub player: f64,
    /// The player's reads that ended over a second late, from its first on.
    pub late: u64,
    pub hogs: f64,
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
    Daemon::options().disk(guest.disk(), "8MB/s").start()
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
pub fn player_against(hogs: Hogs, control: Control, seconds: u32) -> Outcome {
    vm::run(|guest| {
        let (film, root) = (film(guest), Cgroup::root());
        let daemon = (control == Control::Reserv).then(|| daemon(guest));
        if control == Control::Bfq {
            guest.scheduler("bfq");
            root.enable(&["io", "memory"]);
            let rivals = if hogs == Hogs::Readers { 2 } else { 1 };
            root.child("player").write("io.bfq.weight", &(100 * rivals).to_string());
        }
        let hogs = hogs.start(guest);
        measure(&hogs, 2);
        let player = match &daemon {
            Some(daemon) => play(daemon, &film),
            None => Load::player(load::command().in_cgroup(&root.child("player")), &film, PLAYER),
        };
        let before = disk_bytes();
        let got = measure([&player], seconds)[0].rate;
        let all = (disk_bytes().1 - before.1) / before.0.elapsed().as_secs_f64();
        Outcome { player: got, late: player.progress().late, hogs: all - got }
    })
}

/// What the slow disk has read and written. A buffered writer's own count is of the cache.
fn disk_bytes() -> (Instant, f64) {
    let stat = std::fs::read_to_string(format!("/sys/block/{}/stat", Guest::DISK)).unwrap();
    let fields: Vec<f64> = stat.split_whitespace().map(|field| field.parse().unwrap()).collect();
    (Instant::now(), (fields[2] + fields[6]) * 512.0)
}

/// What the eight readers get from one second after the player pauses, for `seconds`.
pub fn hogs_after_a_pause(seconds: u32) -> f64 {
    vm::run(|guest| {
        let (film, daemon) = (film(guest), daemon(guest));
        let (hogs, player) = (Hogs::Readers.start(guest), play(&daemon, &film));
        measure([&player], 2);
        player.pause();
        std::thread::sleep(Duration::from_secs(1));
        total(&measure(&hogs, seconds))
    })
}

/// The requirements in the experiment of the Eclipse/BSD paper, in bytes a second.
pub const PAPER_RATES: [f64; 4] = [2.4e6, 1.8e6, 1.2e6, 0.6e6];

/// What four greedy readers get of files that are tagged with [`PAPER_RATES`].
pub fn greedy_readers(block: u32, seconds: u32) -> Vec<f64> {
    vm::run(|guest| {
        let files = PAPER_RATES.map(|rate| {
            let file = guest.file(&format!("film{rate}"), 16);
            tag(&file, rate as u64 / 125);
            file
        });
        let daemon = daemon(guest);
        let read = |file| {
            Load::start(
                daemon.brokered(binary("reserv-load")).args(["read", &format!("--block={block}")]).arg(file),
            )
        };
        let readers: Vec<Load> = files.iter().map(read).collect();
        measure(&readers, 2);
        measure(&readers, seconds).iter().map(|got| got.rate).collect()
    })
}

/// Two players fill the disk among the hogs, and a third is refused. Returns what the slower of the two gets.
pub fn admitted_beside_a_refused_stream(seconds: u32) -> Outcome {
    vm::run(|guest| {
        let (film, daemon) = (film(guest), daemon(guest));
        let _hogs = Hogs::Readers.start(guest);
        let players = [play(&daemon, &film), play(&daemon, &film)];
        let mut strict = daemon.brokered("head");
        let complaint = strict.env("RESERV_ON_REFUSAL", "fail").arg("-c1").arg(&film).fails_with(1);
        assert!(complaint.contains("No space left"), "{complaint}");
        let third = play(&daemon, &film);
        assert_eq!(daemon.children(Guest::DISK).len(), 2);
        assert!(daemon.log().contains("no room for 24 Mbit/s"));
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
        let (film, daemon) = (film(guest), Daemon::options().disk(guest.disk(), "16MB/s").start());
        let hogs = Hogs::Readers.start(guest);
        measure(&hogs, 2);
        let (player, queue) = (play(&daemon, &film), format!("{}/q1", Guest::DISK));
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
        let (film, mut daemon) =
            (film(guest), Daemon::options().args(["--disk".as_ref(), guest.disk()]).prepare());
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
