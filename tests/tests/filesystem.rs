//! /reserv as one user sees it: races, waiting, spellings and domains.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsFd;
use std::sync::Barrier;

use nix::poll::{PollFd, PollFlags, poll};
use reserv_tests::load::{self, measure};
use reserv_tests::{Cgroup, Daemon, Load, LoopDisk, Run, binary, eventually, tag};

fn new_queue(daemon: &Daemon, parent: &str) -> File {
    File::options().read(true).write(true).open(daemon.path(parent).join("newqueue")).unwrap()
}

/// A daemon with `cpu/pool`, whose minimum is 500.
fn with_a_pool() -> Daemon {
    Daemon::options().config("[[reservation]]\npath = 'cpu/pool'\nshare = 500").start()
}

#[test]
fn sixty_four_writers_racing_for_the_last_capacity_cannot_overbook() {
    let daemon = with_a_pool();
    let start = Barrier::new(64);
    let queues: Vec<File> = (0..64).map(|_| new_queue(&daemon, "cpu/pool")).collect();
    let outcomes: Vec<_> = std::thread::scope(|scope| {
        let race = |mut queue: &File| {
            (start.wait(), queue.write_all(b"70\n")).1.map_err(|error| error.raw_os_error())
        };
        let writers: Vec<_> = queues.iter().map(|queue| scope.spawn(move || race(queue))).collect();
        writers.into_iter().map(|writer| writer.join().unwrap()).collect()
    });
    assert_eq!(outcomes.iter().filter(|outcome| outcome.is_ok()).count(), 7);
    assert_eq!(outcomes.iter().filter(|&&outcome| outcome == Err(Some(libc::ENOSPC))).count(), 57);
    assert_eq!(daemon.stat("cpu/pool")["available"], 10);
}

#[test]
fn poll_on_a_refused_share_returns_when_the_write_could_succeed() {
    let daemon = with_a_pool();
    let mut first = new_queue(&daemon, "cpu/pool");
    let mut second = new_queue(&daemon, "cpu/pool");
    first.write_all(b"400").unwrap();
    assert_eq!(second.write(b"300").unwrap_err().raw_os_error(), Some(libc::ENOSPC));
    let ready = |millis: u16| poll(&mut [PollFd::new(second.as_fd(), PollFlags::POLLOUT)], millis) == Ok(1);
    first.write_all(b"250").unwrap();
    assert!(!ready(100), "250 and 300 do not fit in 500");
    std::thread::scope(|scope| {
        let start = std::time::Instant::now();
        let waiting = scope.spawn(|| ready(30_000));
        std::thread::sleep(std::time::Duration::from_millis(200));
        drop(first);
        assert!(
            waiting.join().unwrap() && start.elapsed().as_secs() < 20,
            "it was woken, and did not time out"
        );
    });
    second.write_all(b"300").unwrap();
}

#[test]
fn every_spelling_of_a_share_reads_back_in_base_units() {
    let disk = LoopDisk::new(16);
    let daemon = Daemon::options().disk(disk.path(), "1Gbit").start();
    let written = |resource: &str, text: &[u8]| {
        let folder = daemon.path(resource).join("one");
        let _ = fs::create_dir(&folder);
        fs::write(folder.join("share"), text)
            .map(|()| fs::read_to_string(folder.join("share")).unwrap())
            .map_err(|e| e.raw_os_error())
    };
    for text in ["1500", "1500k", "1.5M", "1.5Mbit", "1.5 Mbps", "1,5 Mbit/s", "\u{feff}1500\r\n"] {
        assert_eq!(written(disk.name(), text.as_bytes()), Ok("1500 1500\n".into()), "{text}");
    }
    assert_eq!(written(disk.name(), b"\xff\xfe2\0M\0\r\0\n\0"), Ok("2000 2000\n".into()));
    assert_eq!(written(disk.name(), b"2MB/s 2MiB/s"), Ok("16000 16778\n".into()));
    assert_eq!(written(disk.name(), b"1"), Ok("100 1\n".into()), "the smallest minimum is a ten-thousandth");
    assert_eq!(written("cpu", b"50% 1.5cores"), Ok("500 1500\n".into()));
    assert_eq!(written("mem", b"0 512MiB"), Ok("0 524288\n".into()));
    for text in ["1,500", "2mb", "fast", "-1", "1 2 3", "\n", &"1".repeat(5000)] {
        assert_eq!(written(disk.name(), text.as_bytes()), Err(Some(libc::EINVAL)), "{text}");
    }
    let complaint = daemon.tool("newreserv").args([disk.name(), "--share", "2mb"]).output().unwrap().stderr;
    assert!(["Mbit", "MB/s"].iter().all(|reading| String::from_utf8_lossy(&complaint).contains(reading)));
    assert_eq!(daemon.children(disk.name()), ["one"]);
}

#[test]
fn reading_the_tree_creates_nothing() {
    let daemon = with_a_pool();
    let script = "find cpu mem proc/self/ | sort; grep -r . cpu mem proc/self/ >/dev/null; cat cpu/newqueue";
    let list = || daemon.command("sh").current_dir(daemon.mount()).args(["-ec", script]).succeeds();
    assert_eq!(list(), list());
    assert!(list().contains("cpu/pool/q0/share\n"));
    assert!(daemon.tool("newreserv").arg("cpu").succeeds().ends_with("/cpu/r1\n"));
}

#[test]
fn a_domain_reaches_children_and_their_queues_and_goes_with_the_last_of_them() {
    let disk = LoopDisk::new(16);
    let film = disk.file("film", 1);
    tag(&film, 1000);
    let daemon = Daemon::options().disk(disk.path(), "10Mbit").start();
    let room = daemon.tool("newreserv").args([disk.name(), "--share", "1500"]).succeeds();
    let play = || {
        let mut command = daemon.tool("reserv");
        command.args([
            "run",
            "--on-refusal",
            "fail",
            "--in",
            room.trim(),
            "--",
            "sh",
            "-c",
            "\"$@\"; exit $?",
            "sh",
        ]);
        command.arg(binary("reserv-load"));
        command
    };
    let player = Load::player(&mut play(), &film, 10_000);
    assert_eq!(daemon.children(room.trim()), ["q1"]);
    assert!(play().args(["read", "--seconds=1"]).arg(&film).fails_with(1).contains("No space left"));

    fs::write(format!("{}/collect", room.trim()), "1").unwrap();
    assert_eq!(fs::remove_dir(room.trim()).unwrap_err().raw_os_error(), Some(libc::EBUSY));
    drop(player);
    eventually("the reservation is collected", || daemon.children(disk.name()).is_empty());
}

#[test]
fn cpu_is_divided_by_entitlement_on_this_kernel() {
    let daemon = Daemon::options().start();
    let capacity = daemon.stat("cpu")["min"].as_u64().unwrap();
    let threads = 2 * capacity.div_ceil(1000) as u32;
    let spin = |tenths: u64| {
        let path = daemon
            .tool("newreserv")
            .args(["cpu", "--share", &(capacity * tenths / 10).to_string()])
            .succeeds();
        Load::spinner(
            daemon.tool("reserv").args(["run", "--in", path.trim(), "--"]).arg(binary("reserv-load")),
            threads,
        )
    };
    let hog = Load::spinner(load::command().in_cgroup(&daemon.cgroup_parent().child("hog")), threads);
    let loads = [spin(7), spin(1), hog];
    eventually("they get 70%, 10% and 20% of what the machine has to spare", || {
        let rounds: Vec<f64> = measure(&loads, 2).iter().map(|got| got.operations as f64).collect();
        rounds
            .iter()
            .zip([0.7, 0.1, 0.2])
            .all(|(got, part)| (got / rounds.iter().sum::<f64>() - part).abs() < 0.1)
    });
}

#[test]
fn a_moved_process_keeps_the_cpu_limit_of_its_origin_as_that_changes() {
    let daemon = with_a_pool();
    let jail = daemon.cgroup_parent().child("jail");
    let name = if jail.dir("cpu").join("cpu.max").exists() { "cpu.max" } else { "cpu.cfs_quota_us" };
    jail.write(name, "20000");
    let mut command = daemon.tool("reserv");
    command.in_cgroup(&jail.child("cell")).args(["run", "--in", "cpu/pool", "--"]).arg(binary("reserv-load"));
    let spinner = Load::spinner(&mut command, 1);
    let mirror =
        || jail.dir("cpu").join("../..").join(&Cgroup::path_of(spinner.pid(), "cpu")[1..]).join("..");
    let limit = || fs::read_to_string(mirror().join(name)).unwrap();
    assert!(mirror().canonicalize().unwrap().starts_with(daemon.cgroup_parent().dir("cpu").join("reserv")));
    assert!(limit().starts_with("20000"));
    jail.write(name, "10000");
    eventually("the tighter limit follows it", || limit().starts_with("10000"));
}
