//! The daemon is killed, damaged, doubled and cleaned up after.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use reserv_tests::load::{self, measure};
use reserv_tests::{Cgroup, Daemon, Load, LoopDisk, Run, binary, eventually, sh, tag};

/// The groups under the daemon's own, in every hierarchy.
fn leaves(daemon: &Daemon) -> String {
    let find = |dir: std::path::PathBuf| {
        sh(format!("find {}/reserv -mindepth 1 -type d 2>/dev/null || true", dir.display()))
    };
    daemon.cgroup_parent().dirs().map(find).collect()
}

#[test]
fn a_hundred_kills_during_churn_lose_no_kept_reservation_and_leak_no_cgroup() {
    let disk = LoopDisk::new(16);
    let film = disk.file("film", 1);
    tag(&film, 100);
    let mut daemon = Daemon::options().disk(disk.path(), "100Mbit").start();
    let root = daemon.path(disk.name());
    fs::create_dir(root.join("room")).unwrap();
    fs::write(root.join("room/share"), "5000").unwrap();
    let script =
        "while :; do \"$0\" run --in \"$1\" -- cat \"$2\"; \"$0\" run -- cat \"$2\"; done >/dev/null 2>&1";
    let players = daemon
        .command("sh")
        .args(["-c", script])
        .args([&binary("reserv"), &root.join("room"), &film])
        .start();

    // The shares that each may have: an operation that the kill cut short may or may not have happened.
    let mut kept: BTreeMap<String, Vec<Option<String>>> = BTreeMap::new();
    let mut random = fastrand::Rng::with_seed(100);
    for _ in 0..100 {
        let delay = Duration::from_micros(random.u64(..30_000));
        std::thread::scope(|scope| {
            scope.spawn(|| while churn(&root, &mut kept, &mut random).is_ok() {});
            std::thread::sleep(delay);
            daemon.kill();
        });
        daemon.restart();
        for (name, possible) in &mut kept {
            let share = fs::read_to_string(root.join(name).join("share")).ok();
            assert!(possible.contains(&share), "{name} is {share:?}, and not one of {possible:?}");
            *possible = vec![share];
        }
    }
    assert!(kept.len() > 10 && daemon.log().contains("admitted 100 kbit/s"), "too little churn");
    assert!(!daemon.log().contains("damaged"));
    drop(players);
    eventually("no leaf is left", || leaves(&daemon).is_empty());
    eventually("no queue is left", || daemon.children(disk.name()).iter().all(|name| !name.starts_with('q')));
    assert!(daemon.children(root.join("room")).is_empty());
}

fn churn(
    root: &Path,
    kept: &mut BTreeMap<String, Vec<Option<String>>>,
    random: &mut fastrand::Rng,
) -> std::io::Result<()> {
    File::create(root.join("newqueue"))?.write_all(b"50")?;
    let name = format!("kept{}", random.u8(..20));
    let min = random.u32(10..1000);
    let folder = root.join(&name);
    let possible = kept.entry(name).or_insert(vec![None]);
    let (after, outcome) = match possible[0] {
        None => (Some("0 0\n".into()), fs::create_dir(folder)),
        Some(_) if min < 200 => (None, fs::remove_dir(folder)),
        Some(_) => (Some(format!("{min} {min}\n")), fs::write(folder.join("share"), min.to_string())),
    };
    possible.push(after);
    outcome.inspect(|()| drop(possible.remove(0)))
}

#[test]
fn a_kill_ends_the_limits_and_a_player_keeps_its_queue_through_any_restart() {
    let disk = LoopDisk::new(64);
    let film = disk.file("film", 16);
    let backup = disk.file("backup", 16);
    tag(&film, 96_000);
    let mut daemon = Daemon::options().disk(disk.path(), "20MB/s").start();
    let hog = Load::reader(load::command().in_cgroup(&daemon.cgroup_parent().child("hog")), &backup);
    let player = Load::player(&mut daemon.brokered(binary("reserv-load")), &film, 12_000_000);
    let is_held = || measure([&hog], 1)[0].rate < 14e6;
    eventually("the hog is held", is_held);

    daemon.kill();
    eventually("the limit ends with the daemon", || measure([&hog], 1)[0].rate > 30e6);
    for _ in ["after SIGKILL", "after SIGTERM"] {
        daemon.restart();
        assert_eq!(daemon.stat(format!("{}/q1", disk.name()))["holders"][0]["pid"], player.pid());
        assert_eq!(daemon.stat(disk.name())["available"], 144_000 - 96_000);
        assert!(Cgroup::path_of(player.pid(), "blkio").contains("/reserv/"));
        eventually("the hog is held again", is_held);
    }

    daemon.kill();
    daemon.reservd().arg("--cleanup").succeeds();
    assert_eq!(Cgroup::path_of(player.pid(), "blkio"), daemon.cgroup_parent().child("apps").path());
    assert!(daemon.cgroup_parent().dirs().all(|dir| !dir.join("reserv").exists()));
    assert!(fs::read_dir(daemon.mount()).unwrap().next().is_none() && !daemon.socket().exists());
    eventually("the hog runs free", || measure([&hog], 1)[0].rate > 30e6);
}

#[test]
fn a_torn_record_of_a_killed_daemon_leaves_no_cap_but_the_administrators() {
    let disk = LoopDisk::new(64);
    let [film, backup] = ["film", "backup"].map(|name| disk.file(name, 16));
    tag(&film, 96_000);
    let mut daemon = Daemon::options().disk(disk.path(), "20MB/s").start();
    let group = daemon.cgroup_parent().child("hog");
    let files = group.dirs().flat_map(|dir| fs::read_dir(dir).unwrap()).map(|file| file.unwrap().path());
    let name = |file: &Path| file.file_name().unwrap().to_str().unwrap().to_owned();
    let controls: Vec<_> =
        files.filter(|file| name(file) == "io.max" || name(file).ends_with("ps_device")).collect();
    for control in &controls {
        match name(control).as_str() {
            "io.max" => fs::write(control, format!("{} wbps=90000000", disk.number())).unwrap(),
            "blkio.throttle.write_bps_device" => {
                fs::write(control, format!("{} 90000000", disk.number())).unwrap()
            }
            _ => {}
        }
    }
    let limits = || controls.iter().map(|file| fs::read_to_string(file).unwrap()).collect::<Vec<_>>();
    let administrators = limits();

    let hog = Load::reader(load::command().in_cgroup(&group), &backup);
    let player = Load::player(&mut daemon.brokered(binary("reserv-load")), &film, 12_000_000);
    eventually("the hog is capped", || limits() != administrators);
    // Its helpers would lift the caps, so they die too.
    sh(format!("kill -STOP {0}; kill -KILL $(cat /proc/{0}/task/*/children)", daemon.pid()));
    daemon.kill();
    assert_ne!(limits(), administrators);
    drop((hog, player));

    let live = daemon.socket().with_extension("live");
    let text = fs::read_to_string(&live).unwrap();
    fs::write(&live, &text[..text.find("undo/").unwrap()]).unwrap();
    daemon.restart();
    daemon.terminate();
    assert_eq!(limits(), administrators);
}

#[test]
fn a_damaged_state_file_is_set_aside_and_what_can_be_read_is_kept() {
    let mut daemon = Daemon::options().start();
    ["first", "second"].iter().for_each(|name| fs::create_dir(daemon.path("cpu").join(name)).unwrap());
    daemon.terminate();
    let state = daemon.state_dir().join("state");
    let damaged = fs::read_to_string(&state).unwrap().replace("first\"", "\u{1}");
    fs::write(&state, &damaged).unwrap();
    daemon.restart();
    assert_eq!(daemon.children("cpu"), ["second"]);
    assert!(daemon.log().contains("is damaged"));

    daemon.terminate();
    fs::write(&state, [0xff; 100]).unwrap();
    daemon.restart();
    assert_eq!(fs::read_to_string(daemon.state_dir().join("state.damaged-1")).unwrap(), damaged);
    assert_eq!(fs::read(daemon.state_dir().join("state.damaged-2")).unwrap(), [0xff; 100]);
}

#[test]
fn a_kept_reservation_waits_in_the_state_file_while_its_disk_is_away_or_too_small() {
    let disk = LoopDisk::new(16);
    let mut daemon = Daemon::options().disk(disk.path(), "10Mbit").start();
    let path =
        daemon.tool("newreserv").args([disk.name(), "--name", "films", "--share", "8Mbit 5"]).succeeds();
    let stated = |rate: &str| vec!["--disk".to_owned(), format!("{}={rate}", disk.path().display())];
    for args in [vec![], stated("5Mbit")] {
        daemon.set_args(args);
        daemon.restart();
        assert!(!Path::new(path.trim()).exists());
    }
    daemon.set_args(stated("10Mbit"));
    daemon.restart();
    assert_eq!(fs::read_to_string(format!("{}/share", path.trim())).unwrap(), "8000 5\n");
}

#[test]
fn a_second_daemon_refuses_to_start_and_disturbs_nothing() {
    let daemon = Daemon::options().start();
    let other = Daemon::options().prepare();
    let places = |daemon: &Daemon| {
        [daemon.socket(), daemon.mount(), daemon.state_dir(), daemon.cgroup_parent().path().into()]
    };
    for shared in 0..4 {
        let mut command = Command::new(binary("reservd"));
        for (index, flag) in ["--socket", "--mount", "--state-dir", "--cgroup-parent"].iter().enumerate() {
            command.arg(flag).arg(&places(if index == shared { &daemon } else { &other })[index]);
        }
        assert!(command.arg("--config").arg(other.config_file()).fails_with(1).contains("another reservd"));
    }
    assert!(daemon.reservd().arg("--cleanup").fails_with(1).contains("another reservd"));
    daemon
        .tool("reserv")
        .args(["run", "--in", daemon.tool("newreserv").arg("cpu").succeeds().trim(), "true"])
        .succeeds();
}
