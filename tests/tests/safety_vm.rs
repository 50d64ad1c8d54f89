//! What a daemon that runs as root for months must not do: take memory without bound, trust the clock, claim more
//! than it does, or leave its changes behind.

use std::fs;
use std::path::Path;
use std::process::Stdio;
use std::thread::sleep;
use std::time::Duration;

use reserv_client::Client;
use reserv_load::mapping::cached_from;
use reserv_tests::contention::{self, Hogs, ordinary_group};
use reserv_tests::file_server::protecting;
use reserv_tests::history::{report, store_viewings};
use reserv_tests::load::{self, Gauge, measure};
use reserv_tests::media_server::view;
use reserv_tests::vm::{self, Drive, Guest, Linux, Machine, Throttle};
use reserv_tests::{Cgroup, Daemon, Load, NOBODY, Run, Undo, binary, eventually, quoted, sh, tag, workspace};

const RATE: u64 = 1_000_000;
const SPARE: &str = Guest::SPARE_DEVICE;

fn play(film: &Path) -> (Load, Gauge) {
    let mut command = load::command();
    command.in_cgroup(&ordinary_group("server.service")).args(["serve", "--via=pread"]);
    let mut server = Load::start(command.stdin(Stdio::piped()));
    let viewer = view(&mut server, film, RATE).unwrap();
    (server, viewer)
}

#[test]
fn a_user_with_little_memory_cannot_have_the_daemon_hold_more_than_the_bound_for_it() {
    vm::run(|guest| {
        let film = guest.disk().join("sparse");
        sh(format!("truncate -s 64G {}", quoted(&film)));
        tag(&film, RATE / 400);
        let daemon = Daemon::options()
            .config(
                "lead-memory = '115MiB'\nprotect = [{ path = '/srv/media', rate = '400MB/s', tag = false }]",
            )
            .start()
            .watching();
        let login = ordinary_group("user.slice");
        login.write("memory.max", "48M");
        let pairs = "for (0..55) { open $f[$_], $ARGV[0] or die; sysseek $f[$_], $_ >> 1 << 30, 0 }
                     for ($n = 0;; $n++) { sysread $f[$_], $x, $n == 30 ? 8 << 20 : 16384 for grep $n > 10 || $_ % 2, reverse 0..55; select undef, undef, undef, 0.1 }";
        let mut user = daemon.command("perl");
        let _user = user.in_cgroup(&login).as_user(NOBODY).args(["-e", pairs]).arg(&film).start();
        let bytes = |script: &str| sh(script).trim().parse::<u64>().unwrap();
        for _ in 0..24 {
            sleep(Duration::from_millis(500));
            let locked = bytes("awk '/^Unevictable/ { print $2 * 1024 }' /proc/meminfo");
            assert!(locked < 32 << 20, "{locked} bytes are locked, which is more than the daemon's programs");
            assert!(bytes("find /sys/fs/cgroup -path '*feeder/memory.low' -exec cat {} +") <= 115 << 20);
        }
        assert!(daemon.log().contains("admitted"));
    });
}

/// This kernel's LRU is multi-generational.
#[test]
fn a_lead_outlasts_a_copy_that_churns_the_cache_and_makes_way_for_a_program_that_needs_all_memory() {
    Machine::with(Linux::V6_12).run(|guest| {
        let film = guest.file("film", 128);
        tag(&film, RATE / 125);
        let daemon = protecting(guest.disk(), "").start().watching();
        let (_server, viewer) = play(&film);
        sh("truncate -s 8G /var/tmp/holes");
        let churn =
            ["play", "--buffered", "--discard", "--rate=100000000", "--block=1048576", "/var/tmp/holes"];
        let copy = Load::start(load::command().in_cgroup(&ordinary_group("copy.service")).args(churn));
        sleep(Duration::from_secs(25));
        for _ in 0..40 {
            let ahead = cached_from(&fs::File::open(&film).unwrap(), viewer.progress().bytes).unwrap();
            assert!(ahead > 15 * RATE, "only {ahead} bytes of the lead are left");
            sleep(Duration::from_millis(500));
        }
        drop(copy);

        let floor =
            || Cgroup::root().child("reserv-feeder").read("memory.min").trim().parse::<u64>().unwrap();
        sh(format!("kill -STOP {}; sleep 7", daemon.pid()));
        assert_eq!(floor(), 0);
        sh(format!("kill -CONT {}", daemon.pid()));
        eventually("the lead is kept again", || floor() > 30 * RATE);
        let available: u64 =
            sh("awk '/^MemAvailable/ { print int($2 / 1024) }' /proc/meminfo").trim().parse().unwrap();
        let large = ordinary_group("large.service");
        let _program = Load::toucher(load::command().in_cgroup(&large), available - 25);
        assert!(sh("grep oom_kill /proc/vmstat") == "oom_kill 0\n" && floor() == 0);
    });
}

#[test]
fn three_disks_that_are_protected_in_turn_share_one_bound() {
    vm::run(|guest| {
        guest.throttle(Throttle::NONE);
        let _detach = Undo::new("umount /srv/disk?; losetup -D");
        let mut daemon = Daemon::options().config("lead-memory = '30MiB'").start();
        let mut viewers = Vec::new();
        for folder in [0, 1, 2].map(|number| format!("/srv/disk{number}")) {
            sh(format!(
                "modprobe loop; image=$(mktemp -p /srv/media); mkfs.ext4 -qF $image 16M; mkdir -p {folder}; mount $image {folder}
                 cd {folder}; truncate -s 1G 0 1 2 3 4 5"
            ));
            let films = [0, 1, 2, 3, 4, 5].map(|number| Path::new(&folder).join(number.to_string()));
            films.iter().for_each(|film| tag(film, RATE / 125));
            let mut protect = daemon.tool("reserv");
            protect.args(["protect", &folder, "--rate=20MB/s", "--config"]).arg(daemon.config_file());
            protect.arg("--state-dir").arg(daemon.state_dir()).succeeds();
            viewers.extend(films.iter().map(|film| play(film)));
            sleep(Duration::from_secs(4));
        }
        let (stats, _) = Client::connect_to(&daemon.socket()).unwrap().list().unwrap();
        let leads: f64 = stats.iter().filter_map(|stat| stat.more.get("lead")?.as_f64()).sum();
        assert!((15.0..32.0).contains(&leads), "the leads take {leads} MB");
        drop(viewers);
        daemon.terminate();
    });
}

#[test]
fn a_clock_that_is_a_year_ahead_for_two_seconds_deletes_no_booking() {
    vm::run(|guest| {
        let daemon = Daemon::options().disk(guest.disk(), "8MB/s").start();
        let book = |words: &[&str]| daemon.tool("reserv").arg("book").args(words).succeeds();
        let tomorrow = sh("date -d tomorrow '+%F 20:15'");
        book(&["--name", "final", "--at", tomorrow.trim(), "--for", "2h", "--disk", "/srv/media=8M"]);
        sh("date -s '+365 days'; sleep 2; date -s '-365 days'; sleep 2");
        assert!(book(&["--list"]).contains("final"));
    });
}

#[test]
fn a_clock_that_is_a_year_ahead_at_the_start_and_for_minutes_deletes_no_history() {
    vm::run(|_| {
        let mut daemon = Daemon::options().prepare();
        store_viewings(&daemon, 20, 86_400, 4);
        sh("date -s '+365 days'");
        daemon.restart();
        sh("sleep 200; date -s '-365 days'");
        assert_eq!(report(&daemon, &["--since", "2d"]).viewings.len(), 20);
    });
}

#[test]
fn with_the_units_capabilities_a_lead_on_a_read_only_filesystem_is_real() {
    vm::run(|guest| {
        let _unmount = Undo::new(format!("umount /mnt; wipefs -a {SPARE}"));
        let film = Path::new("/mnt/film");
        sh(format!(
            "mkfs.ext4 -qF {SPARE} 128M; mount {SPARE} /mnt; head -c 64M /dev/zero >/mnt/film; chown nobody /mnt/film"
        ));
        tag(film, RATE / 125);
        sh(format!("umount /mnt; mount -o ro {SPARE} /mnt"));
        let unit = fs::read_to_string(workspace().join("packaging/systemd/reservd.service")).unwrap();
        let sets = unit.lines().filter_map(|line| line.strip_prefix("CapabilityBoundingSet="));
        let kept: String =
            sets.flat_map(str::split_whitespace).map(|name| name.replace("CAP_", ",+")).collect();
        let program = guest.disk().join("reservd");
        let command =
            format!("setpriv --bounding-set -all{} {}", kept.to_lowercase(), quoted(binary("reservd")));
        fs::write(&program, format!("#!/bin/sh\nexec {command} \"$@\"\n")).unwrap();
        sh(format!("chmod +x {}", quoted(&program)));
        let _daemon = protecting("/mnt".as_ref(), "").program(program).start().watching();
        let (_server, viewer) = play(film);
        sleep(Duration::from_secs(4));
        sh("dd if=/mnt/film iflag=nocache count=0 status=none; sleep 2");
        assert!(cached_from(&fs::File::open(film).unwrap(), viewer.progress().bytes).unwrap() > 3 * RATE);
    });
}

#[test]
fn a_writer_on_exfat_is_not_said_to_be_held_back() {
    vm::run(|guest| {
        guest.throttle(Throttle::NONE);
        let _unmount = Undo::new("umount -l /mnt; losetup -D");
        sh("modprobe -a loop exfat nls_utf8; truncate -s 1G /srv/media/image; losetup --direct-io /dev/loop0 /srv/media/image
            mkfs.exfat /dev/loop0; mount /dev/loop0 /mnt; head -c 32M /dev/zero >/mnt/film; sync");
        guest.throttle(Throttle::SLOW_DISK);
        let rule = "reader = [{ command = 'serve', role = 'viewer' }]";
        let daemon = protecting("/mnt".as_ref(), rule).start().watching();
        let viewer = play("/mnt/film".as_ref());
        let writer =
            Load::writer(load::command().in_cgroup(&ordinary_group("import.service")), "/mnt/new".as_ref());
        eventually("stat says so", || {
            daemon.stat("loop0")["reason"].to_string().contains("cannot be held back")
        });
        guest.unthrottled(|| drop((writer, viewer, daemon)));
    });
}

#[test]
fn a_daemon_that_was_started_by_hand_leaves_nothing_when_it_is_killed_or_hangs() {
    vm::run(|guest| {
        guest.scheduler("mq-deadline");
        let film = contention::film(guest);
        let hogs = Hogs::Readers.start(guest);
        let _link = Undo::new("ip link del wire");
        sh("ip link add wire type veth peer name other; ip link set wire up");
        let settings = || {
            sh("cat /sys/block/vda/queue/nr_requests; tc qdisc show dev wire; grep -c reserv /proc/mounts || true
                cd /sys/fs/cgroup; find . -name 'reserv*'; find . -name io.max -exec cat {} +")
        };
        let before = settings();
        for (signal, seconds) in [("KILL", 10), ("STOP", 70)] {
            let daemon = Daemon::options().disk(guest.disk(), "8MB/s").args(["--net", "wire=20M"]).start();
            let player = contention::play(&daemon, &film);
            eventually("the hogs are held", || settings().contains("rbps"));
            sh(format!("kill -{signal} {}; sleep {seconds}; df", daemon.pid()));
            assert_eq!(settings(), before, "after {signal}");
            assert!(measure([&player], 2)[0].rate > 0.0);
        }
        guest.unthrottled(|| drop(hogs));
    });
}

#[test]
fn a_daemon_that_is_stopped_loses_its_limits_and_sets_them_again_when_it_wakes() {
    vm::run(|guest| {
        guest.scheduler("mq-deadline");
        let film = contention::film(guest);
        let hogs = Hogs::Readers.start(guest);
        let _link = Undo::new("ip link del wire");
        sh(
            "ip link add wire type veth peer name other; ip link set wire up; tc qdisc add dev wire root tbf rate 1Gbit burst 1M limit 2M",
        );
        let original = sh("tc qdisc show dev wire");
        let mut daemon = Daemon::options()
            .disk(guest.disk(), "8MB/s")
            .args(["--net-in", "wire=20M"])
            .config("net = [{ interface = 'wire', rate = '20Mbit', replace-qdisc = true }]")
            .start();
        let _player = contention::play(&daemon, &film);
        let in_force = || {
            let qdiscs = sh("tc qdisc show").matches("qdisc htb").count();
            let is_capped = sh("find /sys/fs/cgroup -name io.max -exec cat {} +").contains("rbps");
            (qdiscs, is_capped, Drive(Guest::DISK).get("queue/nr_requests") == "512")
        };
        eventually("all is in force", || in_force() == (2, true, true));
        sh(format!("kill -STOP {}; sleep 10", daemon.pid()));
        assert_eq!(in_force(), (0, false, false));
        sh(format!("kill -CONT {}", daemon.pid()));
        eventually("all is in force again", || in_force() == (2, true, true));
        daemon.terminate();
        assert_eq!(sh("tc qdisc show dev wire"), original);
        guest.unthrottled(|| drop(hogs));
    });
}
