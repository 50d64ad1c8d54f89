//! `reserv book` and `reserv run --booking`, on a loop disk that admits 9000 kbit/s.

use std::fs::{self, File};
use std::process::Command;

use reserv_client::Client;
use reserv_tests::{Daemon, LoopDisk, NOBODY, Run, eventually, sh, tag};

struct Scene {
    daemon: Daemon,
    disk: LoopDisk,
}

impl Scene {
    fn new() -> Self {
        let disk = LoopDisk::new(32);
        Self { daemon: Daemon::options().disk(disk.path(), "10M").start(), disk }
    }

    fn reserv(&self, words: &[&str]) -> Command {
        let mut command = self.daemon.tool("reserv");
        command.env("TZ", "CET-1CEST,M3.5.0,M10.5.0/3").args(words);
        command
    }

    fn book(&self, name: &str, at: &str, length: &str, rate: &str) -> Command {
        let disk = format!("{}={rate}", self.disk.path().display());
        self.reserv(&["book", "--name", name, "--at", at, "--for", length, "--disk", &disk])
    }

    fn list(&self) -> String {
        self.reserv(&["book", "--list"]).succeeds()
    }
}

/// A Saturday of next year, after which the clocks go forward.
fn eve_of_summer_time() -> String {
    let script = "year=$(($(date +%Y) + 1)); date -d \"$year-03-30 -$(date -d $year-03-31 +%w) days\" +%F";
    sh(script).trim().into()
}

#[test]
fn a_booking_must_fit_for_its_whole_time_and_outlasts_a_restart() {
    let mut scene = Scene::new();
    let day = eve_of_summer_time();
    let at = |time: &str| format!("{day} {time}");
    let booked = scene.book("match", &at("22:00"), "5h", "6M").succeeds();
    assert!(booked.contains("22:00 CET to") && booked.contains("04:00 CEST"), "{booked}");

    let refusal = scene.book("film", &at("20:00"), "2h1m", "4M").fails_with(3);
    assert!(refusal.contains("the booking match has 6 Mbit/s: at most 3 Mbit/s fits"), "{refusal}");
    assert!(
        scene.book("film", &at("20:00"), "2h", "4M").arg("--quote").succeeds().contains("up to 9 Mbit/s")
    );
    assert!(scene.book("match", &at("10:00"), "1h", "1M").fails_with(1).contains("already"));
    assert!(scene.book("film", "2020-01-01 10:00", "1h", "1M").fails_with(2).contains("past"));
    assert!(scene.book("a/b", &at("10:00"), "1h", "1M").fails_with(2).contains("a name is"));
    assert!(
        scene
            .book("film", &at("10:00"), "1h", "1M")
            .args(["--net", "eth9=1M"])
            .fails_with(1)
            .contains("eth9")
    );

    let kept = ["--share", "4M", scene.disk.name()];
    assert!(scene.daemon.tool("newreserv").args(kept).fails_with(3).contains("the booking match"));
    let listed = scene.list();
    assert_eq!(listed.lines().count(), 1);
    scene.daemon.kill();
    scene.daemon.restart();
    assert_eq!(scene.list(), listed);

    assert!(
        scene.reserv(&["book", "--cancel", "match"]).as_user(NOBODY).fails_with(1).contains("belongs to")
    );
    scene.reserv(&["book", "--cancel", "match"]).succeeds();
    scene.daemon.restart();
    assert_eq!(scene.list(), "");
    scene.book("one", &at("10:00"), "1h", "3M").as_user(NOBODY).succeeds();
    assert!(
        scene
            .book("two", &at("10:30"), "1h", "3M")
            .as_user(NOBODY)
            .fails_with(3)
            .contains("at most 2 Mbit/s fits")
    );
    scene.daemon.tool("newreserv").args(kept).succeeds();
}

#[test]
fn the_newest_stream_is_warned_and_gives_way_and_the_booking_ends_on_time() {
    let mut scene = Scene::new();
    let name = scene.disk.name().to_owned();
    let mut client = Client::connect_to(&scene.daemon.socket()).unwrap();
    let _streams = [("old", 4000), ("new", 3000)].map(|(film, rate)| {
        let film = scene.disk.file(film, 1);
        tag(&film, rate);
        let file = File::open(film).unwrap();
        client.queue_create_and_set(&file, false).unwrap();
        file
    });
    scene.book("news", sh("date -u -d '+3 sec' +%FT%TZ").trim(), "5s", "5M").succeeds();
    let notice = |queue| scene.daemon.stat(format!("{name}/{queue}"))["gives_way"]["booking"].clone();
    assert_eq!([notice("q1"), notice("q2")], [serde_json::Value::Null, "news".into()]);
    assert!(scene.reserv(&["ls"]).succeeds().contains("gives way to news in"));

    let recorder = scene.reserv(&["run", "--booking", "news", "sleep", "600"]).start();
    let domain = || fs::read_to_string(scene.daemon.path(format!("proc/{}/rdom", recorder.pid()))).unwrap();
    eventually("the recorder is in its booking", || domain().contains("/booking-news\n"));
    assert_eq!(scene.daemon.minimums(&name), [4000, 5000]);
    scene.daemon.kill();
    scene.daemon.restart();
    assert_eq!(scene.daemon.children(&name), ["booking-news", "q1"]);

    scene.daemon.settles_at(&name, &[0, 4000]);
    drop(recorder);
    scene.daemon.settles_at(&name, &[4000]);
    assert!(scene.reserv(&["run", "--booking", "news", "true"]).fails_with(1).contains("it is over"));
}
