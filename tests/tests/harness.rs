//! The fixtures themselves: they measure truly and leave nothing behind.

use std::io::{BufRead, BufReader};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Command, Stdio};

use reserv_tests::load::{self, Load};
use reserv_tests::{Cgroup, LoopDisk, NOBODY, Netns, Run, Scratch, eventually, quoted, sh, workspace};

#[test]
fn a_player_keeps_its_pace_and_stops_while_paused() {
    let disk = LoopDisk::new(32);
    let player = Load::player(load::command().as_user(NOBODY), &disk.file("film", 2), 2_000_000);
    let rate = load::measure([&player], 3)[0].rate;
    assert!((1e6..3e6).contains(&rate), "{rate}");
    player.pause();
    eventually("it reads nothing", || load::measure([&player], 1)[0].operations == 0);
}

#[test]
fn every_hog_makes_progress_in_the_group_it_was_given() {
    let disk = LoopDisk::new(32);
    let parent = Cgroup::new();
    let file = disk.file("data", 2);
    let hogs = parent.child("hogs");
    let loads = [
        Load::reader(load::command().in_cgroup(&hogs), &file),
        Load::random_reader(load::command().in_cgroup(&hogs), &file, 2),
        Load::start(
            load::command().in_cgroup(&hogs).args(["write", "--mebibytes=2"]).arg(disk.path().join("new")),
        ),
        Load::spinner(load::command().in_cgroup(&hogs), 1),
        Load::toucher(load::command().in_cgroup(&hogs), 1),
    ];
    for load in &loads {
        eventually("it has done something", || load.progress().operations > 0);
        assert_eq!(Cgroup::path_of(load.pid(), "cpu"), hogs.path());
    }
}

#[test]
fn linked_namespaces_reach_each_other() {
    let server = Netns::new();
    let client = Netns::new();
    server.link("eth0", "10.0.0.1/24", &client, "10.0.0.2/24");
    let listener = server.enter(|| TcpListener::bind("10.0.0.1:80").unwrap());
    let _stream = client.enter(|| TcpStream::connect("10.0.0.1:80").unwrap());
    assert_eq!(listener.accept().unwrap().1.ip().to_string(), "10.0.0.2");
}

#[test]
fn a_killed_test_leaves_nothing_behind() {
    if std::env::var_os("VICTIM").is_some() {
        let disk = LoopDisk::new(16);
        let group = Cgroup::new();
        let namespace = Netns::new();
        let sleeper = Command::new("sleep").arg("600").in_cgroup(&group.child("inner")).start();
        let mount = disk.path().display();
        let dir = group.dir("cpu");
        println!(
            "\nmade {mount} {} /run/netns/{} /proc/{}/cwd",
            dir.display(),
            namespace.name(),
            sleeper.pid()
        );
        std::thread::sleep(std::time::Duration::from_secs(600));
    }
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--nocapture", "a_killed_test"]).env("VICTIM", "1");
    let mut victim = command.stdout(Stdio::piped()).start();
    let mut lines = BufReader::new(victim.child.stdout.take().unwrap()).lines().map(Result::unwrap);
    let line = lines.find(|line| line.starts_with("made ")).unwrap();
    let made: Vec<_> = line.split(' ').skip(1).map(Path::new).collect();
    assert!(made.iter().all(|path| path.exists()), "{made:?}");

    victim.kill();

    eventually("all it made is gone", || !made.iter().any(|path| path.exists()));
    let folder = made[0].parent().unwrap().to_str().unwrap();
    eventually("its loop device is free", || !sh("losetup --list").contains(folder));
}

#[test]
fn a_run_of_the_benchmarks_goes_on_where_it_was_cut_short_and_fails_for_an_earlier_miss() {
    let scratch = Scratch::new();
    sh(format!(
        r#"cd {}
        printf '#!/bin/sh\necho "$*" >>"$0.runs"; [ "$1" = 128 ] || [ -e "$0.on" ] || kill $$\n' >bench-evening
        printf '#!/bin/sh\necho >>"$0.runs"; echo MISSED; exit 1\n' >bench-tag
        chmod +x bench-*"#,
        quoted(&*scratch)
    ));
    let run = |resume: &str| {
        let mut command = Command::new(workspace().join("tests/scripts/run-benchmarks"));
        command.arg(scratch.join("kept")).args(["evening", "tag"]);
        command.env("RESERV_PROGRAMS", &*scratch).env("RESUME", resume).env("TEST_JOBS", "1").fails_with(1)
    };
    let runs = |name: &str| std::fs::read_to_string(scratch.join(format!("bench-{name}.runs"))).unwrap();
    assert!(run("").contains("bench-evening 8192"));
    std::fs::write(scratch.join("bench-evening.on"), "").unwrap();
    assert_eq!(run("1").trim(), "missed a target or could not finish: bench-tag");
    assert_eq!([runs("evening"), runs("tag")], ["128\n8192\n8192\n", "\n"]);
    run("");
    assert_eq!(runs("tag"), "\n\n");
}
