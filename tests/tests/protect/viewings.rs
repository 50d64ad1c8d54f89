//! A viewer is told by its behaviour, and followed from file to file. The slow disk has room for 7.2 MB/s.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::Duration;

use reserv_client::rate_cache::{Key, RateCache};
use reserv_load::Script;
use reserv_model::Rate;
use reserv_tests::contention::ordinary_group;
use reserv_tests::load::{self, measure, total};
use reserv_tests::vm::{self, Guest, Throttle};
use reserv_tests::{Daemon, Load, NOBODY, Process, Run, binary, eventually, needs_reserv, quoted, sh, tag};

use crate::{RATE, is_fed, play, protect, protect_under, queue};

const DISK: &str = Guest::DISK;

fn film(guest: &Guest, name: &str, mebibytes: u64, rate: u64) -> PathBuf {
    let film = guest.file(name, mebibytes);
    tag(&film, rate / 125);
    film
}

fn steady(files: Vec<PathBuf>, rate: u64) -> Script {
    Script { reopens: false, files, rate: rate as f64, profile: vec![1.0], buffer: 2.0, cues: Vec::new() }
}

fn watch(files: Vec<PathBuf>, rate: u64) -> Load {
    Load::viewer(load::command().in_cgroup(&ordinary_group("player.service")), &steady(files, rate))
}

fn hogs(guest: &Guest) -> Vec<Load> {
    guest.scheduler("mq-deadline");
    let (dump, backup) = (guest.file("dump", 16), ordinary_group("backup"));
    (0..6)
        .map(|_| Load::start(load::command().in_cgroup(&backup).args(["read", "--block=262144"]).arg(&dump)))
        .collect()
}

/// `rest(SECONDS)` sleeps, and `play(FILE)` reads 1 MB/s for ever.
fn perl(daemon: &Daemon, script: &str, arguments: &[&Path]) -> Process {
    let prelude =
        "sub rest { select undef, undef, undef, shift } sub play { rest 0.1 while sysread $_[0], $x, 1e5 }";
    daemon.command("perl").args(["-e", &format!("{prelude} {script}")]).args(arguments).start()
}

fn why(daemon: &Daemon, path: &Path) -> String {
    daemon.tool("reserv").arg("why").arg(path).succeeds()
}

/// The seconds that the viewer was frozen, and the hogs' MB/s.
fn against(viewer: &Load, hogs: &[Load], seconds: u32) -> (f64, f64) {
    let got = total(&measure(hogs, seconds));
    (viewer.watched().frozen, got / 1e6)
}

fn plays_beside_them((frozen, hogs): &(f64, f64)) -> bool {
    *frozen < 2.0 && *hogs > 2.0
}

#[test]
fn a_film_with_no_rate_is_protected_at_the_one_that_it_is_seen_to_take_and_a_copy_of_one_is_not() {
    let experiment = |control| {
        vm::run(|guest| {
            let [film, image] = ["film.mkv", "image"].map(|name| guest.file(name, 80));
            let daemon = protect_under(control, guest.disk(), "");
            let mut hogs = hogs(guest);
            hogs.push(Load::start(load::command().args(["read", "--buffered", "--discard"]).arg(image)));
            sleep(Duration::from_secs(8));
            let viewer = watch(vec![film.clone()], 3 * RATE);
            let got = against(&viewer, &hogs, 15);
            if daemon.is_present() {
                let minimums = daemon.minimums(DISK);
                assert!(matches!(minimums[..], [24_000..40_000]), "{minimums:?}");
                let why = why(&daemon, &film);
                assert!(why.contains("seen to take") && why.contains("never rests (image)"), "{why}");
                assert!(!daemon.log().contains("refused"));
            }
            guest.unthrottled(|| drop((viewer, hogs)));
            got
        })
    };
    needs_reserv(experiment, plays_beside_them);
}

#[test]
fn a_film_that_rclone_serves_is_protected() {
    let experiment = |control| {
        vm::run(|guest| {
            film(guest, "film.mkv", 48, 3 * RATE);
            let daemon = protect_under(control, guest.disk(), "");
            let mut rclone = daemon.command("rclone");
            rclone.args(["-q", "--config=", "serve", "http", "--addr=127.0.0.1:80"]).arg(guest.disk());
            let _server = rclone.in_cgroup(&ordinary_group("rclone.service")).start();
            eventually("rclone listens", || std::net::TcpStream::connect("127.0.0.1:80").is_ok());
            let mut hogs = hogs(guest);
            let (dump, scan) = (guest.disk().join("dump"), ordinary_group("scan"));
            hogs.extend((0..3).map(|_| Load::reader(load::command().in_cgroup(&scan), &dump)));
            let script = serde_json::to_string(&steady(vec!["/film.mkv".into()], 3 * RATE)).unwrap();
            let viewer = Load::start(load::command().args(["watch", &script, "--from=127.0.0.1"]));
            let got = against(&viewer, &hogs, 10);
            guest.unthrottled(|| drop((viewer, hogs)));
            got
        })
    };
    needs_reserv(experiment, plays_beside_them);
}

#[test]
fn a_title_keeps_its_queue_from_clip_to_clip_while_another_viewer_waits_for_the_room() {
    let experiment = |control| {
        vm::run(|guest| {
            // The last is said to need more than the disk has.
            let clip = |(number, rate)| film(guest, &format!("{number:05}.m2ts"), 12, rate);
            let clips = [(9, 4 * RATE), (10, 5 * RATE), (11, 9 * RATE)].map(clip);
            let other = film(guest, "other", 16, 4 * RATE);
            let daemon = protect_under(control, guest.disk(), "");
            let hogs = hogs(guest);
            let viewer = watch(clips.into(), 2 * RATE);
            sleep(Duration::from_secs(1));
            let _waiting = play(&mut daemon.command(binary("reserv-load")), "pread", &other, RATE / 10);
            let got = against(&viewer, &hogs, 14);
            if daemon.is_present() {
                assert_eq!((daemon.children(DISK), daemon.minimums(DISK)), (vec!["q1".into()], vec![40_000]));
                assert!(queue(&daemon, DISK)["holders"][0]["file"].to_string().contains("00011"));
                let waits = viewer.watched().waits;
                assert!(waits.len() == 3 && waits[1..].iter().all(|&wait| wait < 0.02), "{waits:?}");
            }
            guest.unthrottled(|| drop((viewer, hogs)));
            got
        })
    };
    needs_reserv(experiment, plays_beside_them);
}

#[test]
fn a_sequence_with_a_file_for_each_frame_has_one_queue_and_plays_at_its_rate() {
    let experiment = |control| {
        vm::run(|guest| {
            let frames: Vec<PathBuf> =
                (1..=64).map(|number| guest.disk().join(format!("shot.{number:04}.dpx"))).collect();
            guest.unthrottled(|| {
                frames.iter().for_each(|frame| fs::write(frame, vec![0; 1_100_000]).unwrap());
                sh("sync; echo 1 >/proc/sys/vm/drop_caches")
            });
            let daemon = protect_under(control, guest.disk(), "");
            let hogs = hogs(guest);
            let viewer = watch(frames, 3 * RATE);
            let got = against(&viewer, &hogs, 15);
            assert!(!daemon.is_present() || daemon.log().matches("admitted").count() == 1);
            guest.unthrottled(|| drop((viewer, hogs)));
            got
        })
    };
    needs_reserv(experiment, plays_beside_them);
}

#[test]
fn of_sixteen_clips_that_an_editor_has_open_only_the_one_that_plays_holds_room_even_after_a_rename() {
    vm::run(|guest| {
        let clip =
            |name| film(guest, &format!("clip-{name}.mov"), if name == 'p' { 24 } else { 2 }, 4 * RATE);
        let clips: Vec<PathBuf> = ('a'..='p').map(clip).collect();
        let daemon = protect(guest.disk(), "");
        let script = "for (0..15) { open $f[$_], $ARGV[$_]; sysread $f[$_], $x, 65536 }
                      for (1..30) { sysread $f[15], $x, 1e5; rest 0.1 }
                      close $f[15]; rename $ARGV[15], $ARGV[15] . 2; open F, $ARGV[15] . 2; sysseek F, 3.1e6, 0; play(\\*F)";
        let _editor = perl(&daemon, script, &clips.iter().map(PathBuf::as_path).collect::<Vec<_>>());
        let playing =
            || daemon.children(DISK).len() == 1 && queue(&daemon, DISK)["lead"].as_f64() > Some(2.0);
        sleep(Duration::from_secs(2));
        assert!(playing() && queue(&daemon, DISK)["holders"][0]["file"].to_string().contains("clip-p"));
        let before = daemon.children(DISK);
        sleep(Duration::from_secs(5));
        assert!(playing() && daemon.children(DISK) == before && !daemon.log().contains("refused"));
    });
}

#[test]
fn a_descriptor_that_carries_two_positions_is_read_ahead_for_at_both() {
    vm::run(|guest| {
        let film = film(guest, "film.mov", 64, RATE);
        // This rule fits the feeder too.
        let daemon = protect(guest.disk(), "reader = [{ role = 'viewer' }]");
        let script = "open F, shift; for $n (0..200) { for $at (0, 40e6) { sysseek F, $at + $n * 1e5, 0; sysread F, $x, 1e5 } rest 0.1 }";
        let _player = perl(&daemon, script, &[&film]);
        let leads = || {
            daemon
                .children(DISK)
                .into_iter()
                .map(|queue| daemon.stat(format!("{DISK}/{queue}"))["lead"].as_f64())
        };
        eventually("both have a lead", || leads().filter(|lead| *lead > Some(3.0)).count() == 2);
        assert_eq!(daemon.children(DISK).len(), 2);
    });
}

#[test]
fn a_backup_that_starts_among_many_idle_cgroups_is_found_held_back_and_named() {
    vm::run(|guest| {
        let [film, dump] = [("film", 192), ("dump", 16)].map(|(name, size)| guest.file(name, size));
        tag(&film, 3 * RATE / 125);
        let group = |name: &str| ordinary_group(&format!("{name}.service"));
        (0..100).for_each(|number| drop(group(&format!("idle{number}"))));
        let daemon = protect(guest.disk(), "");
        let (_server, viewer) = play(load::command().in_cgroup(&group("server")), "pread", &film, 3 * RATE);
        sleep(Duration::from_secs(8));
        let backup = group("backup");
        let hogs = [(); 8].map(|()| Load::reader(load::command().in_cgroup(&backup), &dump));
        sleep(Duration::from_secs(3));
        viewer.seek(100 << 20);
        eventually("the backup is held back", || backup.read("io.max").contains("rbps"));
        sleep(Duration::from_secs(12));
        let viewing = reserv_tests::history::report(&daemon, &[]).viewings.remove(0);
        assert!(viewing.others[0].unit == "backup.service", "{viewing:?}");
        guest.unthrottled(|| drop(hogs));
    });
}

#[test]
fn a_download_and_a_copy_of_a_film_give_way_to_a_viewer() {
    vm::run(|guest| {
        let [copied, watched] = [("copied", 96, 2), ("watched", 32, 6)]
            .map(|(name, size, rate)| film(guest, name, size, rate * RATE));
        let download = guest.file("new.mp4", 2);
        let daemon = protect(guest.disk(), "");
        let key = Key::of_growing(&download, &File::open(&download).unwrap().metadata().unwrap());
        RateCache::in_state_dir(&daemon.state_dir()).put(&key, Rate(40_000), "").unwrap();
        let rivals = [
            (vec!["record", "--rate=5000000"], download, 40_000),
            (vec!["read", "--buffered", "--discard", "--block=65536"], copied, 16_000),
        ];
        for (arguments, file, minimum) in rivals {
            let rival = Load::start(load::command().args(arguments).arg(file));
            daemon.settles_at(DISK, &[minimum]);
            sleep(Duration::from_secs(if minimum == 16_000 { 7 } else { 0 }));
            let viewer = watch(vec![watched.clone()], RATE);
            daemon.settles_at(DISK, &[48_000]);
            assert!(!daemon.log().contains("refused"));
            guest.unthrottled(|| (drop((rival, viewer)), sh("sync")));
            daemon.settles_at(DISK, &[]);
        }
    });
}

#[test]
fn room_that_a_rule_sets_aside_for_an_address_or_a_user_is_closed_to_guests() {
    vm::run(|guest| {
        guest.throttle(Throttle::NONE);
        let films = ["a", "b", "c", "d"].map(|name| film(guest, name, 24, 2 * RATE));
        let rules = format!(
            "reader = [{{ client = '127.0.0.0/30', reservation = 'home' }}, {{ user = {NOBODY}, reservation = 'home' }}]"
        );
        let daemon = protect(guest.disk(), &rules);
        daemon.tool("newreserv").args([DISK, "--name=home", "--share=4MB/s"]).succeeds();
        let server = "use IO::Socket; $l = IO::Socket::INET->new(Listen => 1, LocalAddr => '127.0.0.1');
                      unless (fork) { $c = IO::Socket::INET->new(PeerAddr => '127.0.0.1:' . $l->sockport, LocalAddr => $ARGV[1]);
                                      1 while sysread $c, $x, 1e6; exit }
                      $c = $l->accept; open F, shift; syswrite($c, $x), rest 0.1 while sysread F, $x, 1e5";
        let serve = |film: &Path, client: &str| perl(&daemon, server, &[film, client.as_ref()]);
        let _guests = [&films[0], &films[1]].map(|film| serve(film, "127.0.0.9"));
        eventually("the second guest is refused", || daemon.log().contains("refused"));
        let _television = serve(&films[2], "127.0.0.2");
        let _owner = play(daemon.command(binary("reserv-load")).as_user(NOBODY), "pread", &films[3], RATE);
        daemon.settles_at(&format!("{DISK}/home"), &[16_000, 16_000]);
        assert_eq!(daemon.minimums(DISK), [16_000, 32_000]);
    });
}

#[test]
fn a_busy_disk_is_protected_at_once_and_counted_on_for_more_as_it_delivers_more() {
    vm::run(|guest| {
        let film = film(guest, "film.mkv", 16, RATE);
        let huge = crate::viewings::film(guest, "huge.mkv", 2, 20 * RATE);
        let _ = guest.file("new.mkv", 2);
        let dump = guest.file("dump", 64);
        guest.throttle(Throttle { bytes: 40_000_000, operations: 20_000 });
        let hog = Load::start(load::command().args(["read", "--block=4194304"]).arg(dump));
        let daemon = Daemon::options().start();
        fs::write(daemon.config_file(), "[[protect]]\npath = '/srv/media'\ntag = false").unwrap();
        let mut protect = daemon.tool("reserv");
        protect.arg("protect").arg(guest.disk()).arg("--config").arg(daemon.config_file());
        let report = protect.arg("--state-dir").arg(daemon.state_dir()).succeeds();
        assert!(report.contains("too busy") && report.contains("has not been measured"), "{report}");
        let viewer = play(&mut daemon.command(binary("reserv-load")), "pread", &film, RATE);
        is_fed(&daemon, "the viewer");

        let capacity = || daemon.stat(DISK)["min"].as_u64().unwrap();
        let cautious = capacity();
        guest.throttle(Throttle { bytes: 250_000_000, operations: 20_000 });
        eventually("it is counted on for more", || capacity() > cautious * 5 / 4);
        drop((hog, viewer));
        daemon.settles_at(DISK, &[]);
        sleep(Duration::from_secs(3));
        let available = || daemon.stat(DISK)["available"].as_u64().unwrap();
        daemon
            .tool("newreserv")
            .args([DISK, "--name=rest", &format!("--share={}", available() - 20_000)])
            .succeeds();
        let room = Rate(available());
        let summary = why(&daemon, guest.disk());
        for part in
            ["1 at a known rate", "1 at the rate", "Not 1 more", &format!("{DISK} has room for {room}")]
        {
            assert!(summary.contains(part), "{part} is not in {summary}");
        }
        assert!(summary.contains(&format!("its disk has room for {room}")), "{summary}");
        let _refused = daemon.command("sh").args(["-c", &format!("exec perl -e 'open F, shift; select undef, undef, undef, 0.1 while sysread F, $x, 9e4' {}", quoted(huge))]).start();
        eventually("a refusal has the same figure", || daemon.log().contains(&format!("{room} is left")));
    });
}
