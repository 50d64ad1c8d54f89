//! Who is taken for a viewer, and how each is followed.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use reserv_tests::contention::{Recorder, ordinary_group};
use reserv_tests::load::{self, measure};
use reserv_tests::media_server::least_lead;
use reserv_tests::vm::{self, Guest, Linux, Machine, Throttle};
use reserv_tests::{Daemon, Load, NOBODY, Run, binary, eventually, needs_reserv, quoted, sh, tag};

use crate::{RATE, is_fed, play, protect, protect_under};

const DISK: &str = Guest::DISK;

fn film(guest: &Guest, name: &str, mebibytes: u64, rate: u64) -> std::path::PathBuf {
    let film = guest.file(name, mebibytes);
    tag(&film, rate / 125);
    film
}

fn unbrokered(daemon: &Daemon) -> std::process::Command {
    daemon.command(binary("reserv-load"))
}

#[test]
fn each_way_of_reading_gets_one_queue_and_is_read_ahead_for() {
    for linux in Linux::BOTH {
        Machine::with(linux).run(|guest| {
            guest.throttle(Throttle::NONE);
            let film = film(guest, "film", 64, RATE);
            let daemon = protect(guest.disk(), "");
            for via in ["read", "pread", "sendfile", "splice", "mapping", "ranges"] {
                sh(format!("dd if={} iflag=nocache count=0 status=none", quoted(&film)));
                let (server, viewer) = play(&mut unbrokered(&daemon), via, &film, RATE);
                is_fed(&daemon, via);
                let resident: u64 =
                    sh(format!("fincore -nb -o RES {}", quoted(&film))).trim().parse().unwrap();
                assert!(resident > viewer.progress().bytes + RATE, "{via}");
                assert_eq!(daemon.minimums(DISK), [RATE / 125], "{via}");
                drop(server);
                daemon.settles_at(DISK, &[]);
            }
            assert_eq!(daemon.log().matches("admitted").count(), 6);
            assert_eq!(daemon.stat(DISK)["enforcement"], "full");
        });
    }
}

#[test]
fn with_no_btf_iocost_or_memory_controller_each_way_of_reading_is_still_read_ahead_for() {
    Machine::with(Linux::Bare).run(|guest| {
        assert_eq!(sh("cd /sys; ls kernel/btf/vmlinux fs/cgroup/io.cost.qos fs/cgroup/memory.stat 2>/dev/null || true"), "");
        let film = film(guest, "film", 64, RATE);
        let daemon = protect(guest.disk(), "");
        for via in ["read", "pread", "sendfile", "splice", "mapping"] {
            sh(format!("dd if={} iflag=nocache count=0 status=none", quoted(&film)));
            let (server, viewer) = play(&mut unbrokered(&daemon), via, &film, RATE);
            measure([viewer], 12);
            let resident: u64 = sh(format!("fincore -nb -o RES {}", quoted(&film))).trim().parse().unwrap();
            assert!(resident > viewer.progress().bytes + 6 * RATE, "{via}");
            drop(server);
            daemon.settles_at(DISK, &[]);
        }
        let report = daemon.tool("reserv").arg("doctor").arg(guest.disk()).output().unwrap().stdout;
        assert!(String::from_utf8(report).unwrap().contains("seen by fanotify and their system calls"));
    });
}

#[test]
fn a_reader_through_io_uring_is_read_ahead_for() {
    for linux in Linux::BOTH {
        Machine::with(linux).run(|guest| {
            let film = film(guest, "film", 32, RATE);
            let daemon = protect(guest.disk(), "");
            let mut fio = daemon.command("fio");
            fio.args(
                "--name=film --thread --readonly --ioengine=io_uring --bs=64k --rate=1000000".split(' '),
            );
            let _reader = fio.args(["--output=/dev/null", "--filename"]).arg(film).start();
            is_fed(&daemon, "fio");
            assert_eq!(daemon.minimums(DISK), [RATE / 125]);
        });
    }
}

#[test]
fn a_recorder_with_no_broker_keeps_its_rate_against_a_buffered_writer() {
    let experiment = |control| {
        vm::run(|guest| {
            let show = film(guest, "show", 2, 2 * RATE);
            let dump = guest.file("dump", 0);
            let daemon = protect_under(control, guest.disk(), "");
            let backup = ordinary_group("backup");
            let hog = Load::writer(load::command().in_cgroup(&backup), &dump);
            measure([&hog], 2);
            let (recorder, got) =
                Recorder { block: 64 << 10, syncs: true }.beside_hogs(&mut unbrokered(&daemon), &show, 16);
            if daemon.is_present() {
                daemon.settles_at(DISK, &[2 * RATE / 125]);
            }
            guest.unthrottled(|| drop((recorder, hog)));
            got
        })
    };
    needs_reserv(experiment, |got| got.part >= 0.95);
}

#[test]
fn copies_probes_and_readers_outside_the_folder_reserve_nothing() {
    vm::run(|guest| {
        fs::create_dir(guest.disk().join("films")).unwrap();
        let [film, outside] = ["films/film", "film"].map(|name| film(guest, name, 12, RATE));
        let daemon = protect(
            &guest.disk().join("films"),
            "reader = [{ command = '--thumbnails', role = 'background' }]",
        );
        let slowly =
            "perl -e 'open F, shift; for (1..10) { sysread F, $_, 65536; select undef, undef, undef, 0.1 }'";
        let [film, outside] = [film, outside].map(quoted);
        let run = |script: String| daemon.command("sh").args(["-c", &script]).succeeds();
        run(format!(
            "cp {film} /dev/shm/copy; rm /dev/shm/copy; head -c 2M {film} >/dev/null
             nice {slowly} {film} & ionice -c3 {slowly} {film} & {slowly} {film} --thumbnails & {slowly} {outside}; wait"
        ));
        assert!(!daemon.log().contains("admitted"));
        run(format!("{slowly} {film}"));
        assert!(daemon.log().contains("admitted"));
    });
}

#[test]
fn copies_that_are_a_minute_ahead_leave_their_room_to_viewers_whose_server_has_no_quota() {
    vm::run(|guest| {
        // The disk has room for 7.2 MB/s, and a user for 4.
        let songs = ["a", "b"].map(|name| film(guest, name, 48, RATE / 10));
        let films =
            [("c", 4 * RATE), ("d", 31 * RATE / 10)].map(|(name, rate)| (film(guest, name, 64, rate), rate));
        let daemon = protect(guest.disk(), "");
        let copy =
            |file| Load::start(unbrokered(&daemon).args(["read", "--buffered", "--block=65536"]).arg(file));
        let copies = songs.each_ref().map(copy);
        eventually("the copies are over a minute ahead", || {
            copies.iter().all(|copy| copy.progress().bytes > 9 << 20)
        });
        let why = daemon.tool("reserv").arg("why").arg(&songs[0]).succeeds();
        assert_eq!(why.matches("far faster than its film plays").count(), 2, "{why}");
        let _viewers = films
            .each_ref()
            .map(|(film, rate)| play(unbrokered(&daemon).as_user(NOBODY), "pread", film, *rate));
        daemon.settles_at(DISK, &[24_800, 32_000]);
        assert!(!daemon.log().contains("refused"));
    });
}

#[test]
fn a_viewer_is_taken_up_again_after_a_kill_which_leaves_no_probe_behind() {
    vm::run(|guest| {
        let film = film(guest, "film", 64, RATE);
        let mut daemon = protect(guest.disk(), "");
        let (_server, viewer) = play(&mut unbrokered(&daemon), "pread", &film, RATE);
        is_fed(&daemon, "the viewer");
        let probes = || sh("grep -c 'bpf_prog_.*_reserv' /proc/kallsyms || true");
        assert_eq!(probes().trim(), "3");
        daemon.kill();
        eventually("the probes are gone", || probes().trim() == "0");
        daemon.restart();
        is_fed(&daemon, "the viewer, again,");
        assert_eq!((daemon.minimums(DISK), measure([viewer], 1)[0].late), (vec![RATE / 125], 0));
    });
}

#[test]
fn without_bpf_a_reader_is_followed_by_its_offset_and_stat_says_what_is_missed() {
    vm::run(|guest| {
        let film = film(guest, "film", 32, RATE);
        let daemon = protect(guest.disk(), "bpf = false");
        let reader = play(&mut unbrokered(&daemon), "read", &film, RATE);
        is_fed(&daemon, "a reader that moves its offset");
        drop(reader);
        daemon.settles_at(DISK, &[]);
        let _reader =
            play(load::command().in_cgroup(&daemon.cgroup_parent().child("apps")), "pread", &film, RATE);
        daemon.settles_at(DISK, &[RATE / 125]);
        sleep(Duration::from_millis(500));
        let stat = daemon.stat(DISK);
        assert!(
            stat["enforcement"] == "partial" && stat["reason"].to_string().contains("without BPF"),
            "{stat}"
        );
        eventually("it is left to read for itself", || least_lead(&daemon).is_none());
    });
}
