//! The shim between the kernel's NFS client and the kernel's server.

use std::fs;
use std::process::Command;
use std::time::Duration;

use reserv_tests::nfs::{BACKEND_PORT, GaneshaSite, LinkedClient, Mount, SHIM_PORT, Site, reservations};
use reserv_tests::vm::{self, Guest, Throttle};
use reserv_tests::{Cgroup, Daemon, Load, NOBODY, Run, binary, eventually, load, measured, quoted, sh, tag};

#[test]
fn a_hard_mount_loses_nothing_when_the_shim_the_backend_and_the_daemon_die() {
    vm::run(|guest| {
        let mut site = Site::start(guest, &[]);
        guest.throttle(Throttle::NONE);
        let mount = Mount::new(guest.disk(), 1, SHIM_PORT);
        let file = guest.file("verified", 0);
        tag(&file, 8000);
        let job = "--name=verify --size=12M --bs=256k --rw=write --rate=,2M --direct=1 --verify=crc32c --verify_state_save=0";
        let mut fio = Command::new("fio")
            .args(job.split(' '))
            .args(["--fallocate=none", "--create_on_open=1", "--output=/dev/null", "--filename"])
            .arg(mount.join("verified"))
            .start();
        let mut after = |mebibytes: u64| {
            eventually("fio has made progress", || file.metadata().unwrap().len() > mebibytes << 20);
            assert!(fio.is_running());
        };
        after(0);
        site.shim.restart();
        after(2);
        site.server.stop();
        site.server.resume();
        after(4);
        site.daemon.kill();
        site.daemon.restart();
        assert!(fio.wait().success());
    });
}

#[test]
fn a_tree_and_a_large_folder_pass_unchanged_and_chrreq_works_on_the_mount() {
    vm::run(|guest| {
        let site = Site::start(guest, &["--idle=1"]);
        guest.throttle(Throttle::NONE);
        let (mount, plain) =
            (Mount::new(guest.disk(), 1, SHIM_PORT), Mount::new(guest.disk(), 2, BACKEND_PORT));
        sh(format!(
            "cd $(mktemp -d); mkdir -p tree/a/b; for size in 0 1 4097 3000001; do head -c $size /bin/busybox >tree/a/$size; done
             ln -s ../1 tree/a/b/link; cp -a tree {0}; echo 1 >/proc/sys/vm/drop_caches; cp -a {0}/tree back; diff -r tree back",
            quoted(&*mount)
        ));

        let many = guest.disk().join("many");
        let names: Vec<_> = (0..5000).map(|number| format!("{number:04}")).collect();
        fs::create_dir(&many).unwrap();
        for group in names.chunks(100) {
            fs::write(many.join(&group[0]), "").unwrap();
            group[1..].iter().for_each(|name| fs::hard_link(many.join(&group[0]), many.join(name)).unwrap());
        }
        let mut listed: Vec<_> = fs::read_dir(mount.join("many"))
            .unwrap()
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect();
        listed.sort();
        assert!(listed == names, "{} entries were listed", listed.len());

        let (film, remote) = (guest.file("film", 1), mount.join("film"));
        let chrreq = || site.daemon.tool("chrreq");
        chrreq().arg("1.5M").arg(&remote).succeeds();
        assert!(
            [&film, &remote].iter().all(|file| chrreq()
                .arg("--get")
                .arg(file)
                .succeeds()
                .starts_with("1500\t"))
        );
        assert!(chrreq().arg("--get").arg(plain.join("film")).fails_with(1).contains("plain NFS server"));

        // An ordinary user has no privileged port, so the daemon asks for it.
        assert!(
            chrreq().arg("--clear").arg(&remote).as_user(NOBODY).fails_with(1).contains("Permission denied")
        );
        assert!(chrreq().arg("--get").arg(&remote).as_user(NOBODY).succeeds().starts_with("1500\t"));

        let player = Load::player(&mut load::command(), &remote, 200_000);
        eventually("the descriptor appears", || {
            reservations(&site.daemon, Guest::DISK).iter().any(|queue| queue.1 == 1500)
        });
        drop(player);
        eventually("/reserv is as it was", || site.daemon.children(Guest::DISK).is_empty());
    });
}

#[test]
fn a_reserved_reader_holds_against_greedy_clients_and_local_hogs() {
    vm::run(|guest| {
        tag(&guest.file("film", 48), 24_000);
        let files = ["a", "b", "c", "d", "e", "f"].map(|name| (name, guest.file(name, 16)));
        let site = Site::start(guest, &[]);
        let mounts = [1, 2].map(|client| Mount::new(guest.disk(), client, SHIM_PORT));
        let hog = |(index, (name, local)): (usize, &(&str, std::path::PathBuf))| {
            let file = mounts.get(index / 2).map_or(local.clone(), |mount| mount.join(name));
            Load::reader(&mut site.daemon.tool("reserv-load"), &file)
        };
        let mut loads: Vec<_> = files.iter().enumerate().map(hog).collect();
        let film = mounts[0].join("film");
        loads.push(Load::start(
            load::command().arg("play").arg(film).args(["--rate=3000000", "--block=262144"]),
        ));
        std::thread::sleep(Duration::from_secs(2));
        // Seven equal shares would give it about 1.1 MB/s.
        measured(
            || load::measure(&loads, 5),
            |got| got[6].rate > 1_800_000.0 && load::total(&got[..4]) > 0.0,
        );
        guest.throttle(Throttle::NONE);
    });
}

/// Writes a file tagged 3 MB/s through `mount`, beside eight local hogs.
fn record_beside_hogs(guest: &Guest, daemon: &Daemon, mount: &Mount) {
    let (recording, backup) = guest.unthrottled(|| (guest.file("recording", 0), guest.file("backup", 16)));
    tag(&recording, 24_000);
    let hogs = [(); 8].map(|()| Load::reader(&mut daemon.tool("reserv-load"), &backup));
    let append = format!(
        "dd if=/dev/zero of={} bs=1M count=4 oflag=append conv=notrunc,fsync",
        quoted(mount.join("recording"))
    );
    let _writer = Command::new("sh").args(["-c", &format!("while {append} status=none; do :; done")]).start();
    // With no room kept for it, it gets about 0.7 MB/s.
    eventually("the writer has most of its rate beside the hogs", || {
        let before = recording.metadata().unwrap().len();
        let others = load::total(&load::measure(&hogs, 4));
        others > 1e6 && recording.metadata().unwrap().len() - before > 4 * 2_000_000
    });
    guest.throttle(Throttle::NONE);
}

#[test]
fn a_reserved_writer_holds_against_local_hogs() {
    vm::run(|guest| {
        let site = Site::start(guest, &[]);
        record_beside_hogs(guest, &site.daemon, &Mount::new(guest.disk(), 1, SHIM_PORT));
    });
}

#[test]
fn ganesha_borrows_a_reserved_writers_queue_and_holds_against_local_hogs() {
    vm::run(|guest| {
        let site = GaneshaSite::start(guest, &["--idle=2"]);
        let groups = || fs::read_to_string(format!("/proc/{}/cgroup", site.ganesha.pid())).unwrap();
        let before = groups();
        record_beside_hogs(guest, &site.daemon, &site.mount(1));
        assert_ne!(groups(), before);
        eventually("all is as it was", || site.daemon.children(Guest::DISK).is_empty() && groups() == before);
    });
}

#[test]
fn a_copy_that_runs_far_ahead_of_the_disk_arrives_whole() {
    vm::run(|guest| {
        let source = guest.file("source", 0);
        let _site = Site::start(guest, &[]);
        let mount = Mount::new(guest.disk(), 1, SHIM_PORT);
        let [source, copy, remote] = [source, guest.disk().join("copy"), mount.join("copy")].map(quoted);
        guest.unthrottled(|| {
            sh(format!("for part in $(seq 24); do cat /bin/busybox; done >{source}; sync {source}"))
        });
        sh(format!("cp {source} {remote} && cmp {source} {copy}"));
        let sent: u64 =
            sh("awk '$1 == \"WRITE:\" { print $5 }' /proc/self/mountstats").trim().parse().unwrap();
        let size = guest.disk().join("copy").metadata().unwrap().len();
        assert!(
            (size + (2 << 20)..2 * size).contains(&sent),
            "some WRITEs come twice: {sent} bytes for {size}"
        );
    });
}

#[test]
fn the_broker_on_a_client_reserves_its_link_and_the_files_data_uses_that_queue() {
    vm::run(|guest| {
        tag(&guest.file("film", 8), 1600);
        let (client, parent) = (LinkedClient::new(), Cgroup::root());
        let daemon =
            Daemon::options().cgroup_parent(&parent).netns(&client.net).args(["--net-in=wire=20M"]).start();
        let _site = Site::around(Daemon::options().prepare(), guest.disk(), &[]);
        let mount = client.mount(guest.disk(), SHIM_PORT);
        let player = Load::player(&mut daemon.brokered(binary("reserv-load")), &mount.join("film"), 200_000);
        assert_eq!(daemon.minimums("wire.in"), [1600]);
        let queue = format!("wire.in/{}", daemon.children("wire.in")[0]);
        eventually("the queue carries the file", || daemon.stat(&queue)["rate"].as_u64() > Some(400));
        drop(player);
        daemon.settles_at("wire.in", &[]);
    });
}
