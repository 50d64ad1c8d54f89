//! Ceilings and profiles of CPU time, and CPU for the processes that serve viewers.

use std::path::Path;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use reserv_tests::file_server::protecting;
use reserv_tests::transcode::Transcodes;
use reserv_tests::vm::Machine;
use reserv_tests::{
    Cgroup, Control, Daemon, Load, Run, Undo, binary, cpu_seconds, eventually, holds, load, needs_reserv,
    profile, sh, tag,
};

/// The part of the core that each of two spinners gets under one ceiling, and the first once the second rests.
fn spinners_under_a_ceiling(control: Control) -> [f64; 3] {
    let config = "[[reservation]]\npath = 'cpu/batch'\nceiling = '60%'";
    let daemon = Daemon::options().config(config).under(control).start();
    let spinners = [1, 4].map(|threads| Load::spinner(&mut daemon.run_load(&["--in=cpu/batch"]), threads));
    let used = || {
        sleep(Duration::from_secs(1));
        let before = spinners.each_ref().map(|spinner| cpu_seconds(spinner.pid()));
        sleep(Duration::from_secs(2));
        [0, 1].map(|index| (cpu_seconds(spinners[index].pid()) - before[index]) / 2.0)
    };
    let both = used();
    spinners[1].pause();
    [both[0], both[1], used()[0]]
}

#[test]
fn a_ceiling_is_divided_evenly() {
    needs_reserv(
        |control| Machine::with_slow_core().run(|_| spinners_under_a_ceiling(control)),
        |got| got.iter().zip([0.3, 0.3, 0.6]).all(|(got, wanted)| (got - wanted).abs() < 0.06),
    );
}

#[test]
fn ffmpeg_plays_with_its_profile_and_neither_with_half_nor_with_no_daemon() {
    holds(profile::ffmpeg(10, 5), |got| {
        got.whole > 0.95 && got.half < 0.9 && got.without < 0.9 && got.template.contains('█')
    });
}

#[test]
fn a_profile_of_a_command_that_fails_gives_its_complaint() {
    let daemon = Daemon::options().start();
    let failure = daemon.tool("reserv").args(["profile", "cat", "/no/such/film"]).fails_with(1);
    assert!(failure.contains("the command failed") && failure.contains("/no/such/film"), "{failure}");
}

#[test]
fn a_live_transcode_keeps_real_time_against_batch_encodes_which_get_the_rest_once_it_is_ahead() {
    Machine::with_slowest_core().run(|guest| {
        let mut transcodes = Transcodes::start(guest, 2, 1);
        let before = transcodes.settings();
        // On so slow a core the daemon takes a fifth.
        let without = transcodes.calibrate(0.5);
        println!("  no daemon: {without:.2?}");
        assert!(without.speed < 0.5);

        let mut daemon = transcodes.daemon();
        let start = transcodes.watch_for(3);
        let with = transcodes.watch_for(6);
        println!("  reserv: {with:.2?}");
        assert!(start.gained.0 > -3.0 && with.speed > 1.0 && with.slowest_batch > 0.02, "{start:.2?}");
        assert!(!daemon.log().contains("Playback of batch"));
        transcodes.frozen(|| daemon.kill());
        assert_ne!(transcodes.settings(), before);

        transcodes.set_need(2.0);
        transcodes.frozen(|| daemon.restart());
        transcodes.wait_for(&daemon, "is_limit", true);
        assert!(transcodes.stat(&daemon)["reason"].to_string().contains("the CPU is the limit"));
        assert!(transcodes.frozen(|| daemon.terminate()).success());
        assert_eq!(transcodes.settings(), before);

        // A lighter film is ahead sooner.
        transcodes.set_need(0.25);
        transcodes.frozen(|| {
            daemon.restart();
            daemon.waits_to_watch();
        });
        let [behind, ahead] = transcodes.catch_up_and_go_on(8);
        println!("  reserv: {behind:.2?}, then {ahead:.2?}");
        assert!(
            behind.gained.1 >= 10.0 && ahead.gained.0 > -4.0 && ahead.gained.1 < 5.0 && ahead.batches > 0.45
        );
        transcodes.wait_for(&daemon, "favoured", false);
        assert_eq!(transcodes.settings(), before);
        assert_eq!(transcodes.stat(&daemon)["cpu"]["is_limit"], false);
        eventually("its thread is raised again", || transcodes.settings().contains('-'));
        transcodes.frozen(|| daemon.kill());
        daemon.reservd().arg("--cleanup").succeeds();
        assert_eq!(transcodes.settings(), before);
    });
}

#[test]
fn a_pool_that_carries_a_viewer_gets_its_cpu_and_other_work_the_rest() {
    const RATE: u64 = 3_000_000;
    Machine::with_slowest_core().run(|guest| {
        let root = Cgroup::root();
        root.enable(&["cpu"]);
        let _unmount = Undo::new("umount -l /mnt/pool");
        sh("fallocate -l 48M /srv/media/film; mkdir -p /mnt/pool");
        tag(&guest.disk().join("film"), RATE / 125);
        let mut mergerfs = Command::new("mergerfs");
        mergerfs.args(["-f", "-o", "allow_other,cache.files=off", "/srv/media", "/mnt/pool"]);
        let pool = mergerfs.in_cgroup(&root.child("pool")).start();
        eventually("the pool is mounted", || Path::new("/mnt/pool/film").exists());
        let hog = |number| Load::spinner(load::command().in_cgroup(&root.child(&format!("hog{number}"))), 1);
        let hogs: Vec<Load> = (0..8).map(hog).collect();
        // The viewer's part of its rate, and the parts of the CPU that its path and the hogs get. On so slow a core the
        // daemon takes a fifth.
        let play = |control| {
            hogs.iter().for_each(|hog| hog.pause());
            let daemon = protecting("/mnt/pool".as_ref(), "").under(control).start().watching();
            let mut player = daemon.command(binary("reserv-load"));
            player.args(["play", "--buffered", "--block=4096", &format!("--rate={RATE}"), "/mnt/pool/film"]);
            let viewer = Load::start(&mut player);
            hogs.iter().for_each(|hog| hog.resume());
            // The feeder fills the pages that the pool would.
            let mut path = vec![pool.pid(), viewer.pid()];
            let feeder =
                || sh(format!("pgrep -P {} -x reserv-feeder", daemon.pid())).trim().parse::<u32>().unwrap();
            path.extend(daemon.is_present().then(feeder));
            sleep(Duration::from_secs(if daemon.is_present() { 5 } else { 0 }));
            let sum = |pids: &[u32]| pids.iter().map(|&pid| cpu_seconds(pid)).sum::<f64>();
            let used = || [sum(&path), sum(&hogs.iter().map(Load::pid).collect::<Vec<_>>())];
            let (before, start) = (used(), Instant::now());
            let rate = load::measure([&viewer], 4)[0].rate;
            let (after, seconds) = (used(), start.elapsed().as_secs_f64());
            (rate / RATE as f64, (after[0] - before[0]) / seconds, (after[1] - before[1]) / seconds)
        };
        needs_reserv(play, |&(rate, path, hogs)| rate > 0.99 && path + hogs > 0.75);
    });
}
