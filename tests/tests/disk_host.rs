//! The main job on this machine's own kernel, with a loop device and a cgroup parent that the test makes.

use reserv_tests::load::{self, measure, total};
use reserv_tests::{Cgroup, Daemon, Load, LoopDisk, Run, binary, eventually, tag};

const MB: f64 = 1e6;

#[test]
fn hogs_are_held_to_the_unreserved_part_only_while_the_player_is_busy() {
    let disk = LoopDisk::new(96);
    let film = disk.file("film", 32);
    let backup = disk.file("backup", 32);
    let daemon = Daemon::options().disk(disk.path(), "20MB/s").start();
    daemon.tool("chrreq").arg("12MB/s").arg(&film).succeeds();
    let hog = |group| Load::reader(load::command().in_cgroup(&daemon.cgroup_parent().child(group)), &backup);
    let hogs = [hog("nightly"), hog("nightly"), hog("nested/deeper")];

    let player = Load::player(&mut daemon.brokered(binary("reserv-load")), &film, 12_000_000);
    measure(&hogs, 2);
    let held = total(&measure(&hogs, 3));
    assert!((3.0 * MB..12.0 * MB).contains(&held), "the hogs got {held} of the 8 MB/s that is unreserved");

    player.pause();
    eventually("the hogs have the whole disk", || total(&measure(&hogs, 1)) > 15.0 * MB);
}

#[test]
fn work_under_a_reservation_with_no_minimum_is_not_counted_as_unreserved_too() {
    let disk = LoopDisk::new(96);
    let film = disk.file("film", 64);
    let batch = format!("{}/batch", disk.name());
    let daemon = Daemon::options().disk(disk.path(), "20MB/s").start();
    daemon.tool("newreserv").args([disk.name(), "--name", "batch", "--share", "0 1000"]).succeeds();
    let mut command = daemon.tool("reserv");
    command.args(["run", &format!("--in={batch}")]).arg(binary("reserv-load"));
    let player = Load::player(&mut command, &film, 4_000_000);
    measure([&player], 3);
    let [own, unreserved] =
        [batch, format!("{}/q0", disk.name())].map(|path| daemon.stat(path)["rate"].as_u64().unwrap());
    assert!(own > 16_000 && unreserved < own / 2, "{own} and {unreserved} kbit/s");
}

#[test]
fn a_queue_lasts_from_open_to_exit_and_the_process_goes_back_when_the_daemon_stops() {
    let disk = LoopDisk::new(32);
    let film = disk.file("film", 8);
    tag(&film, 3000);
    let mut daemon = Daemon::options().disk(disk.path(), "8MB/s").start();
    let play =
        || Load::player(daemon.tool("reserv").args(["run", "--"]).arg(binary("reserv-load")), &film, 100_000);

    let first = play();
    let second = play();
    assert_eq!(daemon.children(disk.name()), ["q1", "q2"]);
    let stat = daemon.stat(format!("{}/q1", disk.name()));
    assert_eq!((&stat["min"], &stat["holders"][0]["pid"]), (&3000.into(), &first.pid().into()));
    assert!(daemon.tool("reserv").arg("ls").succeeds().contains(film.to_str().unwrap()));
    drop(first);
    eventually("the queue is freed", || daemon.children(disk.name()) == ["q2"]);

    let apps = daemon.cgroup_parent().child("apps");
    assert_ne!(Cgroup::path_of(second.pid(), "cpu"), apps.path());
    assert!(daemon.terminate().success());
    for controller in ["cpu", "blkio"] {
        assert_eq!(Cgroup::path_of(second.pid(), controller), apps.path());
        assert!(!daemon.cgroup_parent().dir(controller).join("reserv").exists());
        let cap = std::fs::read_to_string(apps.dir(controller).join("blkio.throttle.read_bps_device"));
        assert_eq!(cap.unwrap_or_default(), "");
    }
    assert!(!daemon.socket().exists());
}

#[test]
fn a_path_with_no_disk_or_no_rate_is_refused_with_the_reason() {
    let disk = LoopDisk::new(16);
    let refusal =
        |argument: &str| Daemon::options().args(["--disk", argument]).prepare().reservd().fails_with(1);
    assert!(refusal("/proc=8MB/s").contains("proc, has no block device"));
    assert!(refusal("/no/such/folder=8MB/s").contains("No such file"));
    assert!(refusal(disk.path().to_str().unwrap()).contains("reserv calibrate"));
}
