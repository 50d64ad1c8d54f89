//! A protected folder harms no server, and no user can use it up or hide its viewers.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Stdio;
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::mman::{MlockAllFlags, mlockall};
use reserv_tests::contention::{Hogs, ordinary_group};
use reserv_tests::vm::{self, Drive, Guest, Machine, Throttle};
use reserv_tests::{Load, NOBODY, Run, Undo, binary, both_arms, eventually, load, quoted, sh, tag};

use crate::{RATE, is_fed, play, protect, protect_under};

const DISK: &str = Guest::DISK;

#[test]
fn what_two_viewers_share_can_be_reclaimed_when_their_server_needs_the_memory() {
    vm::run(|guest| {
        guest.throttle(Throttle::NONE);
        let film = guest.file("film", 96);
        tag(&film, 2 * RATE / 125);
        let daemon = protect(guest.disk(), "");
        let server = ordinary_group("small.service");
        server.write("memory.max", "64M");
        sh(format!(
            "echo $$ >{}/cgroup.procs; head -c 56M {} >/dev/null",
            quoted(server.dir("memory")),
            quoted(&film)
        ));
        let _viewers = [0, 24].map(|delay| {
            sleep(Duration::from_secs(delay));
            play(daemon.command(binary("reserv-load")).in_cgroup(&server), "pread", &film, 2 * RATE)
        });
        daemon.settles_at(DISK, &[0, 2 * RATE / 125]);
        let _memory = Load::toucher(load::command().in_cgroup(&server), 35);
        assert!(server.read("memory.events").contains("oom_kill 0"));
    });
}

#[test]
fn a_logged_in_user_is_held_to_the_usual_quota() {
    vm::run(|guest| {
        // The disk has room for 7.2 MB/s, and a user for 4.
        let films = ["a", "b"].map(|name| guest.file(name, 48));
        films.iter().for_each(|film| tag(film, 3 * RATE / 125));
        let daemon = protect(guest.disk(), "");
        let login = ordinary_group("user.slice");
        let _viewers = films.each_ref().map(|film| {
            play(daemon.command(binary("reserv-load")).in_cgroup(&login).as_user(NOBODY), "pread", film, RATE)
        });
        eventually("one is refused", || daemon.log().contains("may reserve at most"));
        assert_eq!(daemon.minimums(DISK), [3 * RATE / 125]);
    });
}

#[test]
fn a_viewer_is_seen_beside_thousands_of_idle_opens_and_far_down_in_the_folder() {
    vm::run(|guest| {
        let deep = "below/".repeat(30);
        fs::create_dir_all(guest.disk().join(&deep)).unwrap();
        let [other, film] = [("other".into(), 2), (deep + "film", 32)]
            .map(|(name, size): (String, u64)| guest.file(&name, size));
        tag(&film, RATE / 125);
        let daemon = protect(guest.disk(), "");
        // With a rest now and then, the daemon hears of each.
        let hoard = r#"for (1..4500) { open $f[$_], $ARGV[0] or die; sysread $f[$_], $x, 1; $_ % 100 or select undef, undef, undef, 0.1 }
                       open F, ">/dev/shm/hoarded"; sleep 100"#;
        let _hoarder =
            daemon.command("prlimit").args(["--nofile=8192", "perl", "-e", hoard]).arg(other).start();
        sleep(Duration::from_secs(4));
        eventually("all are open", || fs::remove_file("/dev/shm/hoarded").is_ok());
        let _viewer = play(&mut daemon.command(binary("reserv-load")), "pread", &film, RATE);
        is_fed(&daemon, "the viewer");
    });
}

#[test]
fn no_limit_outlives_seeded_kills_stops_and_torn_records_and_no_file_is_changed() {
    vm::run(|guest| {
        guest.scheduler("mq-deadline");
        let film = guest.file("film", 64);
        tag(&film, 3 * RATE / 125);
        let hogs = Hogs::Readers.start(guest);
        let _link = Undo::new("ip link del wire");
        sh("ip link add wire type veth peer name other; ip link set wire up");
        let state_of_film = || {
            let about = fs::metadata(&film).unwrap();
            (
                about.modified().unwrap(),
                about.ctime(),
                about.ctime_nsec(),
                sh(format!("dd if={} iflag=direct bs=4M | cksum", quoted(&film))),
            )
        };
        let of_disk = || {
            let text = |name| fs::read_to_string(format!("/sys/fs/cgroup/{name}")).unwrap_or_default();
            let caps = ["backup/io.max", "scan/io.max", "apps/io.max"].map(text).concat();
            let holds_writes = text("io.cost.qos").contains("enable=1");
            format!("{caps}{holds_writes} {}", Drive(DISK).get("queue/nr_requests"))
        };
        let of_link = || {
            sleep(Duration::from_millis(500));
            sh("tc qdisc show dev wire")
        };
        let before = (of_disk(), of_link(), guest.unthrottled(state_of_film));
        let mut daemon = protect(guest.disk(), "net = [{ interface = 'wire', rate = '20Mbit' }]");
        let player = Load::player(&mut daemon.command(binary("reserv-load")), &film, 3 * RATE);
        let mut random = fastrand::Rng::with_seed(26);
        for _ in 0..16 {
            eventually("the hogs are held", || of_disk().contains("rbps") && of_link().contains("htb"));
            sleep(Duration::from_millis(random.u64(..1500)));
            let [helpers_signal, own_signal] = [(); 2].map(|()| random.choice(["KILL", "STOP"]).unwrap());
            let helper = random.choice(["reserv-feeder", "lease-warden"]).unwrap();
            sh(format!("pkill -{helpers_signal} -P {} -x {helper} || true", daemon.pid()));
            let interval = if random.bool() { random.u64(1000..7000) } else { 0 };
            sleep(Duration::from_millis(interval));
            sh(format!("kill -{own_signal} {}", daemon.pid()));
            // Only the warden can give a link back, and the daemon needs a moment to replace it.
            let has_warden = helper != "lease-warden" || interval > 0;
            let is_undone = || of_disk() == before.0 && (!has_warden || of_link() == before.1);
            assert!(
                reserv_tests::within(Duration::from_secs(10), is_undone),
                "{helpers_signal} of {helper} and {own_signal} of the daemon leave {}{}",
                of_disk(),
                of_link()
            );
            sh(format!("pkill -KILL -P {} -x {helper} || true", daemon.pid()));
            daemon.kill();
            let record = daemon.socket().with_extension(random.choice(["live", "live.copy"]).unwrap());
            if let Ok(lines) = fs::read(&record) {
                fs::write(&record, &lines[..random.usize(..=lines.len())]).unwrap();
            }
            daemon.restart();
        }
        daemon.terminate();
        guest.unthrottled(|| drop((hogs, player)));
        assert_eq!((of_disk(), of_link(), guest.unthrottled(state_of_film)), before);
    });
}

#[test]
fn with_swap_on_the_disk_and_a_large_program_starting_the_viewer_plays_and_the_daemon_answers() {
    let experiment = |control| {
        Machine { mebibytes: 384, ..Machine::default() }.run(|guest| {
            guest.scheduler("mq-deadline");
            let [film, swap] = [("film", 96), ("swap", 256)].map(|(name, size)| guest.file(name, size));
            tag(&film, 3 * RATE / 125);
            let _off = Undo::new("swapoff -a");
            sh(format!("chmod 600 {0}; mkswap -q {0}; swapon {0}", quoted(swap)));
            let daemon = protect_under(control, guest.disk(), "");
            // Otherwise it is this test that would wait for the swap.
            mlockall(MlockAllFlags::from_bits_retain(
                libc::MCL_CURRENT | libc::MCL_FUTURE | libc::MCL_ONFAULT,
            ))
            .unwrap();
            let large = ordinary_group("large.service");
            // A protected folder says nothing of its player's own memory.
            let player = ordinary_group("player.service");
            player.write("memory.swap.max", "0");
            let (server, viewer) = play(load::command().in_cgroup(&player), "pread", &film, 3 * RATE);
            sleep(Duration::from_secs(3));
            let program =
                load::command().in_cgroup(&large).args(["touch", "330"]).stdout(Stdio::null()).start();
            let mut slowest = 0.0f64;
            for _ in 0..40 {
                let asked = Instant::now();
                assert!(!daemon.is_present() || daemon.stat(DISK).is_object());
                slowest = slowest.max(asked.elapsed().as_secs_f64());
                sleep(Duration::from_millis(500));
            }
            let swapped: f64 = large.read("memory.swap.current").trim().parse().unwrap();
            let got = (viewer.progress().worst_delay.as_secs_f64(), swapped / 1e6, slowest);
            guest.unthrottled(|| drop((program, server)));
            got
        })
    };
    let [(without, ..), (delay, swapped, slowest_stat)] = both_arms(experiment);
    // Even a locked process waits when the kernel has to find memory for its call.
    assert!(delay < 1.0 && without > 1.0 && swapped > 20.0 && slowest_stat < 5.0);
}
