//! The kernel's NFS server and Samba over a protected folder, with nothing changed on them or their clients.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::process::Command;

use reserv_tests::file_server::Contest::{Clients, LocalHogs, LocalPlayer};
use reserv_tests::file_server::Protocol::{Nfs, Smb};
use reserv_tests::file_server::Remote;
use reserv_tests::file_server::{Experiment, FileServer, play, protecting, two_viewers_on_a_link, watching};
use reserv_tests::media_server::least_lead;
use reserv_tests::nfs::LinkedClient;
use reserv_tests::nfs::Mount;
use reserv_tests::vm::{self, Guest, Linux, Throttle};
use reserv_tests::{Cgroup, Load, Run, eventually, load, needs_reserv, quoted, sh, tag};

const DISK: &str = Guest::DISK;

fn holds(experiment: Experiment) {
    needs_reserv(
        |control| Experiment { control, ..experiment }.run(),
        |got| got.is_on_time() && got.hogs > 1e6,
    );
}

#[test]
fn an_nfs_viewer_holds_against_greedy_clients_and_so_does_a_local_player() {
    holds(Experiment::on(Linux::V6_12, Nfs(""), Clients(2)));
    // With eight readers, the client has queued 3 s of work in this disk before the player comes.
    holds(Experiment { readers: 4, ..Experiment::on(Linux::Stock, Nfs("3"), LocalPlayer(1)) });
}

#[test]
fn an_smb_viewer_holds_against_local_hogs() {
    // A client of 6.12 starts with more than this disk can read in the time: see docs/nfs.md.
    holds(Experiment::on(Linux::Stock, Smb(""), LocalHogs));
}

#[test]
fn two_viewers_each_get_their_rate_on_a_link_full_of_hogs() {
    needs_reserv(|control| two_viewers_on_a_link(Linux::Stock, Nfs(""), control, 8), |got| got.played > 0.95);
    needs_reserv(
        |control| two_viewers_on_a_link(Linux::Stock, Smb(""), control, 8),
        |got| got.received > 0.8,
    );
}

#[test]
fn each_nfs_client_has_a_queue_until_it_falls_silent_and_a_kill_harms_no_copy_or_lock() {
    vm::run(|guest| {
        guest.throttle(Throttle::NONE);
        let film = guest.file("film", 64);
        tag(&film, 4000);
        let server = FileServer::start(Nfs(""), guest.disk());
        let clients = [0, 1].map(|number| server.client(number));
        let mut daemon = watching(protecting(guest.disk(), "client-idle = 2").start(), Nfs(""));
        let viewers = clients.each_ref().map(|client| play(&client.join("film"), 500_000, 64 << 10));
        viewers[1].1.seek(40 << 20);
        let stats = || {
            daemon
                .children(DISK)
                .iter()
                .map(|queue| daemon.stat(format!("{DISK}/{queue}")))
                .collect::<Vec<_>>()
        };
        eventually("both are read ahead for", || {
            stats().iter().filter(|stat| stat["lead"].as_f64() > Some(2.0)).count() == 2
        });
        let label = format!("NFS {}: {}", LinkedClient::ADDRESS, film.display());
        assert!(
            stats()
                .iter()
                .any(|stat| stat["holders"][0]["file"] == *label && stat["client"] == LinkedClient::ADDRESS)
        );
        viewers.iter().for_each(|(_, viewer)| viewer.pause());
        daemon.settles_at(DISK, &[]);

        let held = File::options().write(true).open(clients[0].join("film")).unwrap();
        held.lock().unwrap();
        let source = quoted(reserv_tests::binary("reserv-load"));
        let copy = format!(
            "cat {source} {source} | dd of={} bs=64k iflag=fullblock oflag=sync",
            quoted(clients[1].join("copy"))
        );
        let mut copying = Command::new("sh").args(["-c", &format!("{copy} status=none")]).start();
        eventually("the copy is under way", || {
            guest.disk().join("copy").metadata().is_ok_and(|about| about.len() > 1 << 20)
        });
        daemon.kill();
        assert!(copying.wait().success());
        sh(format!("cat {source} {source} | cmp - {}", quoted(guest.disk().join("copy"))));
        assert!(File::options().write(true).open(clients[1].join("film")).unwrap().try_lock().is_err());

        daemon.reservd().arg("--cleanup").succeeds();
        let _blind = watching(protecting(guest.disk(), "bpf = false").start(), Smb(""));
        std::thread::sleep(std::time::Duration::from_secs(2));
        assert!(!Cgroup::root().dir("io").join("reserv-nfsd").exists());
        assert_eq!(sh("cat /proc/fs/nfsd/threads"), "8\n");
    });
}

#[test]
fn an_nfs_copy_gives_way_to_a_viewer_and_a_recorder_is_told_that_it_is_only_partly_protected() {
    vm::run(|guest| {
        // The disk has room for 7.2 MB/s.
        for (name, mebibytes, rate) in [("song", 64, 1600), ("film", 64, 57_000), ("show", 2, 500)] {
            tag(&guest.file(name, mebibytes), rate);
        }
        let server = FileServer::start(Nfs("4.1"), guest.disk());
        let client = server.client(0);
        let daemon = watching(protecting(guest.disk(), "").start(), Nfs(""));
        let copy = Load::start(load::command().args(["read", "--buffered"]).arg(client.join("song")));
        eventually("the copy is far ahead", || copy.progress().bytes > 8 << 20);
        assert_eq!(daemon.minimums(DISK), [1600]);
        let _viewer = play(&client.join("film"), 500_000, 64 << 10);
        daemon.settles_at(DISK, &[57_000]);

        let _recorder = Load::start(
            load::command().args(["record", "--rate=62500", "--sync-every=1"]).arg(client.join("show")),
        );
        daemon.settles_at(DISK, &[500, 57_000]);
        let stat = daemon.stat(format!("{DISK}/{}", daemon.children(DISK).last().unwrap()));
        assert!(
            stat["enforcement"] == "partial" && stat["reason"].to_string().contains("writes for all"),
            "{stat}"
        );
        guest.throttle(Throttle::NONE);
    });
}

#[test]
fn a_machine_that_protects_its_mount_reads_ahead_and_reserves_its_incoming_link() {
    for protocol in [Nfs(""), Smb("")] {
        vm::run(|guest| {
            guest.throttle(Throttle::NONE);
            tag(&guest.file("film", 32), 2000);
            let server = FileServer::start(protocol, guest.disk());
            let client = server.client(0);
            // With a cgroup parent of its own, this daemon leaves the server alone.
            let root = Cgroup::root();
            root.enable(&["cpu", "io", "memory"]);
            let options =
                protecting(&client, "").cgroup_parent(&root.child("client")).netns(&client.machine.net);
            let daemon = watching(options.args(["--net-in", "wire=20M"]).start(), Smb(""));
            let _viewer = play(&client.join("film"), 250_000, 64 << 10);
            eventually("it has a lead", || least_lead(&daemon) > Some(3.0));
            assert_eq!(daemon.minimums("wire.in"), [2000]);
            eventually("its queue carries the film", || {
                daemon.stat("wire.in/q1")["rate"].as_u64() > Some(1000)
            });
        });
    }
}

#[test]
fn a_viewer_is_seen_on_a_server_that_has_forgotten_the_films_name_and_on_a_client_that_mounts_a_subfolder() {
    vm::run(|guest| {
        guest.throttle(Throttle::NONE);
        std::fs::create_dir(guest.disk().join("films")).unwrap();
        tag(&guest.file("films/film", 32), 2000);
        let server = FileServer::start(Nfs(""), guest.disk());
        let client = server.client(0);
        {
            let daemon = watching(protecting(&guest.disk().join("films"), "").start(), Nfs(""));
            // Version 3 has no open, so the server holds nothing of the file.
            let old = mount_of(
                &client,
                &format!("-o vers=3,nolock {}:{}", client.machine.server, guest.disk().display()),
            );
            let film = File::open(old.join("films/film")).unwrap();
            sh("echo 2 >/proc/sys/vm/drop_caches");
            let by_descriptor = format!("/proc/{}/fd/{}", std::process::id(), film.as_raw_fd());
            let _viewer = play(by_descriptor.as_ref(), 250_000, 64 << 10);
            daemon.settles_at(DISK, &[2000]);
        }
        let films = mount_of(&client, &format!("{}:/films", client.machine.server));
        let root = Cgroup::root();
        root.enable(&["cpu", "io", "memory"]);
        let daemon =
            watching(protecting(&films, "").cgroup_parent(&root.child("subfolder")).start(), Smb(""));
        let _viewer = play(&films.join("film"), 250_000, 64 << 10);
        eventually("it has a lead", || least_lead(&daemon) > Some(3.0));
    });
}

fn mount_of(client: &Remote, source: &str) -> Mount {
    let name = client.machine.net.name();
    Mount::by(|path| {
        format!(
            "nsenter --net=/run/netns/{name} unshare -u sh -c 'hostname {name}; mount -t nfs {source} \"$0\"' {path}"
        )
    })
}
