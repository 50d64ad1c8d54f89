//! The history names what really made a player wait, and outlives what can happen to the daemon.

use std::any::Any;
use std::fs;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use reserv_history::{Cause, Protection, Report};
use reserv_load::Script;
use reserv_tests::contention::ordinary_group;
use reserv_tests::history::{alerts_in, alerts_to, report, unix_time};
use reserv_tests::home::{Home, INTERNET, Nginx, SERVER};
use reserv_tests::traffic::Transfer;
use reserv_tests::vm::{Drive, Guest, Machine, Throttle};
use reserv_tests::{Daemon, Load, Run, Scratch, Undo, eventually, load, placement, quoted, sh, tag};

/// Bytes a second, of a film that is played here and of one that is played over the internet.
const LOCAL: f64 = 1e6;
const REMOTE: f64 = 250e3;
const TROUBLE: Duration = Duration::from_secs(12);
const DRIVE: Drive = Drive(Guest::DISK);

fn machine() -> Machine {
    Machine { nanoseconds_per_instruction: 4, ..Machine::default() }
}

fn service(name: &str) -> Command {
    let mut command = load::command();
    command.in_cgroup(&ordinary_group(&format!("{name}.service")));
    command
}

/// Its tag is a fifth above its rate, as that of a measured film is above its mean.
fn film(guest: &Guest, name: &str, rate: f64) -> PathBuf {
    let film = guest.file(name, (rate * 56e-6) as u64);
    tag(&film, (1.2 * rate / 125.0) as u64);
    film
}

fn play(command: &mut Command, film: &Path, rate: f64, options: &[&str]) -> Load {
    let script = Script {
        reopens: false,
        files: vec![film.into()],
        rate,
        profile: vec![1.0],
        buffer: 2.0,
        cues: Vec::new(),
    };
    Load::start(command.arg("watch").arg(serde_json::to_string(&script).unwrap()).args(options))
}

fn folder(guest: &Guest, keys: &str) -> String {
    format!("[[protect]]\npath = '{}'\nrate = '8MB/s'\ntag = false\n{keys}", guest.disk().display())
}

struct Scene<'a> {
    guest: &'a Guest,
    film: PathBuf,
    home: Option<Home>,
}

/// It ends when it is dropped.
type Trouble = Box<dyn Any>;

/// A backup, and a lighter job that is not to be blamed.
fn backup(scene: &Scene) -> Trouble {
    let large = scene.guest.disk().join("large");
    let light = Load::player(service("indexer").arg("--seconds=99"), &large, 200_000);
    let heavy = (0..6).map(|_| Load::reader(&mut service("backup"), &large));
    Box::new(heavy.chain([light]).collect::<Vec<_>>())
}

fn sleeping_disk(_: &Scene) -> Trouble {
    DRIVE.sleep_after(Duration::from_secs(3), Duration::from_secs(8));
    sleep(Duration::from_secs(5));
    Box::new(())
}

fn stopped_disk(_: &Scene) -> Trouble {
    DRIVE.stop_for(TROUBLE + Duration::from_secs(2));
    Box::new(())
}

fn bad_sector(scene: &Scene) -> Trouble {
    let offset = 8 << 20;
    let (logical, physical, _) =
        placement::extents(&[&scene.film]).into_iter().rfind(|one| one.0 <= offset).unwrap();
    let place = physical + offset - logical;
    DRIVE.fail(place..place + 4096, Duration::from_millis(500));
    Box::new(())
}

fn slow_disk(scene: &Scene) -> Trouble {
    scene.guest.throttle(Throttle { bytes: 300_000, operations: 200 });
    Box::new(())
}

fn encodes(_: &Scene) -> Trouble {
    let encodes = Load::spinner(&mut service("encode"), 6);
    ordinary_group("encode.service").write("cpu.weight", "600");
    Box::new(encodes)
}

fn uploads(scene: &Scene) -> Trouble {
    let home = scene.home.as_ref().unwrap();
    let sink = home.internet.enter(|| TcpListener::bind((INTERNET[0], 6881))).unwrap();
    let script =
        format!("for _ in 1 2 3 4 5 6; do cat /dev/zero >/dev/tcp/{}/6881 & done; wait", INTERNET[0]);
    let mut uploader = Command::new("bash");
    let uploader = uploader
        .args(["-c", &script])
        .in_cgroup(&ordinary_group("torrent.service"))
        .in_netns(&home.server)
        .start();
    let sinks: Vec<_> = sink.incoming().take(6).map(|socket| Transfer::counting(socket.unwrap())).collect();
    Box::new((uploader, sinks))
}

fn lossy_path(scene: &Scene) -> Trouble {
    let router = scene.home.as_ref().unwrap().router.name();
    sh(format!("tc -n {router} qdisc replace dev wan root netem delay 60ms loss 5%"));
    Box::new(())
}

#[derive(Clone, Copy, PartialEq)]
enum Player {
    Local,
    /// It needs this much of the CPU.
    Decoding(&'static str),
    /// Through nginx and a modem of 3 Mbit/s. It has filled its buffer, and shown its pace, before the trouble.
    Remote,
}

struct Stage {
    cause: Option<Cause>,
    unit: Option<&'static str>,
    protection: Protection,
    player: Player,
    /// With the second of the film at which it begins. At 0 it begins first.
    trouble: (fn(&Scene) -> Trouble, u64),
}

const fn stage(cause: Cause, protection: Protection, trouble: fn(&Scene) -> Trouble, second: u64) -> Stage {
    Stage { cause: Some(cause), unit: None, protection, player: Player::Local, trouble: (trouble, second) }
}

const STAGES: [Stage; 10] = {
    use Protection::{Protected, Refused, WatchOnly};
    [
        Stage { cause: None, ..stage(Cause::OtherIo, Protected, backup, 3) },
        Stage { unit: Some("backup.service"), ..stage(Cause::OtherIo, WatchOnly, backup, 5) },
        stage(Cause::DiskSlept, Protected, sleeping_disk, 0),
        stage(Cause::DiskStopped, Protected, stopped_disk, 2),
        stage(Cause::DiskFailed, Protected, bad_sector, 0),
        stage(Cause::SlowDisk, WatchOnly, slow_disk, 5),
        Stage { unit: Some("backup.service"), ..stage(Cause::NoRoom, Refused, backup, 5) },
        Stage {
            unit: Some("encode.service"),
            player: Player::Decoding("0.4"),
            ..stage(Cause::Cpu, WatchOnly, encodes, 5)
        },
        Stage {
            unit: Some("torrent.service"),
            player: Player::Remote,
            ..stage(Cause::Uplink, WatchOnly, uploads, 12)
        },
        Stage { player: Player::Remote, ..stage(Cause::ClientPath, Protected, lossy_path, 12) },
    ]
};

/// Returns the seconds for which the player was frozen by its own count, the history, and the kinds of the alerts.
fn perform(stage: &Stage, guest: &Guest) -> (f64, Report, Vec<String>) {
    let rate = if stage.player == Player::Remote { REMOTE } else { LOCAL };
    guest.file("large", 32);
    let home = (stage.player == Player::Remote).then(|| Home::new(guest, 3000.0));
    let scene = Scene { guest, film: film(guest, "film", rate), home };
    let keys = match stage.protection {
        Protection::Protected => String::new(),
        Protection::WatchOnly => "watch-only = true".into(),
        Protection::Refused => {
            format!("[[reservation]]\ndisk = '{}'\npath = 'tv'\nshare = '55Mbit'", guest.disk().display())
        }
    };
    let scratch = Scratch::new();
    let alerts = scratch.join("alerts");
    let mut options = Daemon::options().config(folder(guest, &keys) + &alerts_to(&alerts));
    let mut server = None;
    if let Some(home) = &scene.home {
        home.internet.sh("sysctl -q net.ipv4.tcp_rmem='4096 65536 131072'");
        options = options.netns(&home.server);
        server = Some(Nginx::serving(&home.server, guest.disk()));
    }
    let daemon = options.start().watching();
    let (begin, second) = stage.trouble;
    let early = (second == 0).then(|| begin(&scene));
    let mut command = service("player");
    let player = match (stage.player, &scene.home) {
        (Player::Decoding(share), _) => play(&mut command, &scene.film, rate, &["--decode", share]),
        (_, Some(home)) => {
            play(command.in_netns(&home.internet), "/film".as_ref(), rate, &["--from", SERVER[0]])
        }
        _ => play(&mut command, &scene.film, rate, &[]),
    };
    sleep(Duration::from_secs(second));
    let trouble = early.unwrap_or_else(|| begin(&scene));
    sleep(TROUBLE);
    drop(trouble);
    guest.throttle(Throttle::SLOW_DISK);
    scene.home.iter().for_each(|home| drop(home.router.sh("tc qdisc del dev wan root")));
    sleep(Duration::from_secs(8));
    let outcome = (player.watched().frozen, report(&daemon, &[]));
    DRIVE.sleep_after(Duration::ZERO, Duration::ZERO);
    DRIVE.fail(0..0, Duration::ZERO);
    drop((player, server));
    (
        outcome.0,
        outcome.1,
        alerts_in(&alerts).iter().map(|alert| alert["event"].as_str().unwrap().into()).collect(),
    )
}

/// What is wrong with the history of a stage, if anything is.
fn fault(stage: &Stage, frozen: f64, report: &Report, alerts: &[String]) -> Option<&'static str> {
    let Some(viewing) = report.viewings.iter().find(|one| one.who.title.as_deref() == Some("film")) else {
        return Some("the viewing is missing");
    };
    let stalls: Vec<_> = viewing.stalls.iter().map(|stall| (stall.cause, stall.unit.as_deref())).collect();
    let is_refused = stage.protection == Protection::Refused;
    let expected_alerts = [is_refused.then_some("refusal"), stage.cause.map(|_| "stall")];
    let carries = viewing.stalls.first().and_then(|stall| stall.path?.carries);
    let checks = [
        (stalls == Vec::from_iter(stage.cause.map(|cause| (cause, stage.unit))), "the cause or the unit"),
        ((viewing.waited - frozen).abs() <= (frozen / 10.0).max(1.0), "the wait"),
        ((frozen > 2.0) == stage.cause.is_some_and(|cause| cause != Cause::DiskFailed), "the staging"),
        (report.viewings.len() == 1 && viewing.protection == stage.protection, "the viewings"),
        (
            report.summary.stalls == stalls.len() as u64 && report.summary.refusals == u64::from(is_refused),
            "the summary",
        ),
        (
            report.summary.preventable == u64::from(stage.cause == Some(Cause::OtherIo)),
            "what protection would do",
        ),
        (alerts.iter().eq(expected_alerts.into_iter().flatten()), "the alerts"),
        (stage.player != Player::Remote || viewing.who.client.as_deref() == Some(INTERNET[0]), "the client"),
        // By the equation, 5% of loss and 80 ms carry 530 kbit/s. In so few packets, 12% have been resent by chance.
        (
            stage.cause != Some(Cause::ClientPath) || carries.is_some_and(|kbit| (150..1100).contains(&kbit)),
            "the path",
        ),
        (
            stage.cause.is_some()
                || viewing.others[0].unit == "backup.service" && viewing.lowest_lead > Some(0.5),
            "the others",
        ),
    ];
    checks.into_iter().find(|(holds, _)| !holds).map(|(_, what)| what)
}

#[test]
fn each_cause_of_a_stall_is_named_with_its_unit_and_the_players_own_wait() {
    let mut faults = Vec::new();
    for stage in &STAGES {
        let (frozen, report, alerts) = machine().run(|guest| perform(stage, guest));
        let waited: Vec<f64> = report.viewings.iter().map(|viewing| viewing.waited).collect();
        println!("  reserv: {:?}: frozen for {frozen:.1} s, recorded {waited:?}", stage.cause);
        let fault = fault(stage, frozen, &report, &alerts);
        faults.extend(fault.map(|what| format!("{:?} has {what} wrong: {alerts:?} {report:?}", stage.cause)));
    }
    assert!(faults.is_empty(), "{}", faults.join("\n\n"));
}

#[test]
fn a_folder_that_is_only_watched_changes_nothing_until_it_is_protected() {
    machine().run(|guest| {
        let film = film(guest, "film", LOCAL);
        guest.scheduler("mq-deadline");
        let requests = DRIVE.get("queue/nr_requests");
        let daemon = Daemon::options().start();
        let protect = |options: &[&str]| {
            let mut command = daemon.tool("reserv");
            command.arg("protect").args(options).arg(guest.disk()).arg("--config").arg(daemon.config_file());
            command.arg("--state-dir").arg(daemon.state_dir()).succeeds()
        };
        protect(&["--watch-only"]);
        eventually("the folder is watched", || daemon.log().contains("watching"));
        let player = play(&mut service("player"), &film, LOCAL, &[]);
        sleep(Duration::from_secs(6));
        let (_, offset) = player.watched().place;
        let ahead = reserv_load::mapping::cached_from(&fs::File::open(&film).unwrap(), offset).unwrap();
        assert!(
            ahead < 1 << 20
                && !daemon.path(Guest::DISK).exists()
                && DRIVE.get("queue/nr_requests") == requests
        );
        let text = daemon.tool("reserv").arg("history").succeeds();
        assert!(
            text.contains("would have addressed 0 of 0 stalls") && text.contains("only watched"),
            "{text}"
        );
        assert!(daemon.tool("reserv").arg("why").arg(&film).fails_with(1).contains("only watched"));

        protect(&["--rate", "8MB/s"]);
        assert!(!fs::read_to_string(daemon.config_file()).unwrap().contains("watch-only"));
        eventually("the viewer is protected", || daemon.minimums(Guest::DISK) == [9600]);
    });
}

#[test]
fn a_kill_at_any_moment_loses_only_the_last_seconds() {
    machine().run(|guest| {
        let film = film(guest, "film", REMOTE);
        let mut daemon = Daemon::options().disk(guest.disk(), "8MB/s").start();
        let _player = play(&mut daemon.brokered(reserv_tests::binary("reserv-load")), &film, REMOTE, &[]);
        let mut kills = Vec::new();
        for life in [7000, 7450, 7900, 8350] {
            sleep(Duration::from_millis(life));
            daemon.kill();
            kills.push(unix_time());
            daemon.restart();
        }
        let ends: Vec<u64> = report(&daemon, &[]).viewings.iter().map(|viewing| viewing.end).collect();
        assert!(
            ends.len() == 4 && ends.iter().zip(&kills).all(|(end, kill)| kill - end <= 4),
            "{ends:?} {kills:?}"
        );
        daemon.kill();
        let file = quoted(daemon.state_dir().join("history.db"));
        assert_eq!(sh(format!("sqlite3 {file} 'PRAGMA integrity_check'")), "ok\n");
    });
}

#[test]
fn a_full_or_hung_disk_under_the_history_delays_nobody_and_loses_nothing() {
    machine().run(|guest| {
        let scratch = Scratch::new();
        let own = quoted(&*scratch);
        let _unmount = Undo::new(format!("fsfreeze -u {own}; umount -l {own}"));
        sh(format!("mkfs.ext4 -qF -m0 {0} 8M; mount {0} {own}", Guest::SPARE_DEVICE));
        let mut daemon = Daemon::options().disk(guest.disk(), "8MB/s").prepare();
        fs::create_dir(daemon.state_dir()).unwrap();
        std::os::unix::fs::symlink(scratch.join("history.db"), daemon.state_dir().join("history.db"))
            .unwrap();
        daemon.restart();
        report(&daemon, &[]);
        for (name, begin, end, complaint) in [
            ("full", "! cat /dev/zero >filler", "rm filler", "cannot be saved"),
            ("hung", "fsfreeze -f .", "fsfreeze -u .", ""),
        ] {
            let film = film(guest, name, REMOTE);
            sh(format!("cd {own}; {begin}"));
            let player = play(&mut daemon.brokered(reserv_tests::binary("reserv-load")), &film, REMOTE, &[]);
            for _ in 0..20 {
                sleep(Duration::from_millis(500));
                let start = Instant::now();
                assert!(
                    daemon.minimums(Guest::DISK) == [2400] && start.elapsed() < Duration::from_millis(100)
                );
            }
            assert!(player.watched().frozen == 0.0 && daemon.log().contains(complaint));
            drop(player);
            eventually("the viewing has ended", || daemon.log().contains(&format!("ended {name}")));
            if name == "hung" {
                assert!(daemon.tool("reserv").arg("history").fails_with(1).contains("does not answer"));
            }
            sh(format!("cd {own}; {end}"));
            let viewing = report(&daemon, &[]).viewings.pop().unwrap();
            assert!(viewing.who.title.as_deref() == Some(name) && viewing.played > 9.0, "{viewing:?}");
        }
    });
}
