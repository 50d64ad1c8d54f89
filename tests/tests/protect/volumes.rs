//! Pools, arrays, and other filesystems that are not simply on one disk.

use std::fs;
use std::path::Path;

use reserv_tests::contention::{Outcome, PLAYER};
use reserv_tests::load::{self, measure, total};
use reserv_tests::vm::{self, Guest, Linux, Machine, Throttle};
use reserv_tests::{Cgroup, Daemon, Load, Run, Undo, binary, eventually, fill, needs_reserv, sh, tag};

use crate::{RATE, is_fed, play, protect, protect_under, queue};

const SPARE: &str = Guest::SPARE_DEVICE;

/// A viewer of `film` against six direct readers of `dump`.
fn contend(daemon: &Daemon, film: &str, dump: &str, rate: u64) -> (Outcome, impl Sized + use<>) {
    let backup = Cgroup::root().child("backup");
    let hog = |_| Load::start(load::command().in_cgroup(&backup).args(["read", "--block=262144", dump]));
    let hogs: Vec<Load> = (0..6).map(hog).collect();
    let (server, viewer) = play(&mut daemon.command(binary("reserv-load")), "pread", film.as_ref(), rate);
    measure([viewer], 3);
    let got = measure([viewer].iter().chain(hogs.iter().map(AsRef::as_ref)), 10);
    (Outcome { player: got[0].rate, late: viewer.progress().late, hogs: total(&got[1..]) }, (server, hogs))
}

#[test]
fn a_film_in_a_pool_is_admitted_on_its_branch_for_the_client_and_a_copy_is_not() {
    let experiment = |control| {
        vm::run(|guest| {
            let _unmount = Undo::new(format!("umount -l /mnt/pool /mnt/spare; wipefs -a {SPARE}"));
            tag(&guest.file("film", 48), PLAYER / 125);
            let _ = guest.file("dump", 32);
            sh(format!(
                "mkdir -p /mnt/pool /mnt/spare; mkfs.ext4 -qF {SPARE} 64M; mount {SPARE} /mnt/spare
                 mergerfs -o allow_other,cache.files=off /mnt/spare:/srv/media /mnt/pool"
            ));
            let pool = sh("grep -lx mergerfs /proc/[0-9]*/comm 2>/dev/null | cut -d/ -f3 | tail -1");
            Cgroup::root().child("pool").adopt(pool.trim().parse().unwrap());
            let daemon = protect_under(control, "/mnt/pool".as_ref(), "");
            if !daemon.is_present() {
                return contend(&daemon, "/mnt/pool/film", "/srv/media/dump", PLAYER).0;
            }
            sh("dd if=/mnt/pool/film of=/dev/null bs=128k skip=300 status=none");
            assert!(!daemon.log().contains("admitted"));
            let why = daemon.tool("reserv").args(["why", "/mnt/pool/film"]).succeeds();
            assert!(why.contains("24 Mbit/s from vda"), "{why}");

            let (got, running) = contend(&daemon, "/mnt/pool/film", "/srv/media/dump", PLAYER);
            assert_eq!(queue(&daemon, Guest::DISK)["holders"][0]["program"], "reserv-load");
            assert!(daemon.minimums("vdb").is_empty() && daemon.path("vdb").exists());
            guest.unthrottled(|| drop(running));
            got
        })
    };
    needs_reserv(experiment, |got| got.is_on_time() && got.hogs > 2e6);
}

/// Three copies go through the pool too, and tie up its one thread. `via` is how the viewer reads.
fn through_a_pool(mount: &str, via: &str) {
    let experiment = |control| {
        vm::run(|guest| {
            let _unmount = Undo::new("umount -l /mnt/pool");
            tag(&guest.file("film", 64), PLAYER / 125);
            let dumps = [0, 1, 2].map(|number| guest.file(&format!("dump{number}"), 64));
            let service = Cgroup::root().child("pool").dir("io").join("cgroup.procs");
            sh(format!("echo $$ >{}; mkdir -p /mnt/pool; {mount} /srv/media /mnt/pool", service.display()));
            let daemon = protect_under(control, "/mnt/pool".as_ref(), "");
            let copy = |dump: &std::path::PathBuf| {
                let mut command = load::command();
                command.in_cgroup(&Cgroup::root().child("backup")).args([
                    "read",
                    "--buffered",
                    "--block=262144",
                ]);
                Load::start(command.arg(Path::new("/mnt/pool").join(dump.file_name().unwrap())))
            };
            let hogs = dumps.each_ref().map(copy);
            let (server, viewer) =
                play(&mut daemon.command(binary("reserv-load")), via, "/mnt/pool/film".as_ref(), PLAYER);
            measure([viewer], 8);
            let got = measure([viewer].iter().chain(hogs.iter().map(AsRef::as_ref)), 10);
            assert!(!daemon.is_present() || daemon.minimums(Guest::DISK).contains(&(PLAYER / 125)));
            assert!(!daemon.log().contains("refused"));
            guest.unthrottled(|| drop((server, hogs)));
            Outcome { player: got[0].rate, late: got[0].late, hogs: total(&got[1..]) }
        })
    };
    needs_reserv(experiment, |got| got.is_on_time() && got.hogs > 2e6);
}

#[test]
fn a_viewer_is_let_through_a_pool_whose_threads_are_tied_up_by_copies() {
    through_a_pool("mergerfs -o allow_other,cache.files=off", "pread");
}

#[test]
fn a_lead_survives_a_pool_that_drops_the_film_from_the_cache_at_each_range() {
    through_a_pool("mergerfs -o allow_other,cache.files=off,dropcacheonclose=true,threads=8", "ranges");
}

#[test]
fn a_pool_that_lists_no_branches_is_followed_to_its_disk() {
    through_a_pool("unionfs -o allow_other,direct_io", "pread");
}

#[test]
fn a_mirror_is_one_disk_whose_check_makes_way_and_which_has_less_room_when_degraded() {
    let experiment = |control| {
        vm::run(|guest| {
            guest.throttle(Throttle::NONE);
            let _stop = Undo::new("umount /mnt; mdadm --stop /dev/md0; losetup -D");
            for name in ["one", "two"] {
                guest.file(name, 128);
            }
            sh("modprobe -a loop raid1; disks=$(for name in one two; do losetup -f --show --direct-io /srv/media/$name; done)
                MDADM_NO_UDEV=1 mdadm -q --create /dev/md0 --run --assume-clean -l1 -n2 $disks 2>/dev/null
                mkfs.ext4 -q -Enodiscard,lazy_itable_init=0 /dev/md0; mount /dev/md0 /mnt");
            fill("/mnt/film".as_ref(), 48);
            fill("/mnt/dump".as_ref(), 16);
            tag("/mnt/film".as_ref(), PLAYER / 125);
            guest.throttle(Throttle::SLOW_DISK);
            let daemon = protect_under(control, "/mnt".as_ref(), "");
            if !daemon.is_present() {
                let (got, running) = contend(&daemon, "/mnt/film", "/mnt/dump", PLAYER);
                guest.throttle(Throttle::NONE);
                drop(running);
                return got;
            }
            let stack = daemon.tool("reserv").args(["doctor", "/mnt"]).succeeds();
            assert!(stack.contains("/mnt is ext4 on md0, raid1 over loop0, loop1."), "{stack}");
            let room = || daemon.stat("md0")["available"].as_u64().unwrap();
            let whole = room();

            let md = Path::new("/sys/block/md0/md");
            let speed = || fs::read_to_string(md.join("sync_speed_max")).unwrap();
            fs::write(md.join("sync_speed_max"), "1500").unwrap();
            let _usual = Undo::new("echo 1000 >/proc/sys/dev/raid/speed_limit_min");
            fs::write("/proc/sys/dev/raid/speed_limit_min", "5000").unwrap();
            fs::write(md.join("sync_action"), "check").unwrap();
            let (got, running) = contend(&daemon, "/mnt/film", "/mnt/dump", PLAYER);
            assert_eq!(
                [speed(), fs::read_to_string(md.join("sync_speed_min")).unwrap()],
                ["1000 (local)\n"; 2]
            );
            guest.unthrottled(|| drop(running));
            eventually("the check has its own speed back", || speed() == "1500 (local)\n");
            guest.unthrottled(|| {
                sh("echo idle >/sys/block/md0/md/sync_action; mdadm -q /dev/md0 --fail /dev/loop1")
            });
            eventually("a degraded array has less room", || room() < whole * 7 / 10);
            got
        })
    };
    needs_reserv(experiment, |got| got.is_on_time() && got.hogs > 0.5e6);
}

#[test]
fn on_every_kind_of_array_and_volume_a_viewer_is_fed_and_a_copy_is_capped_on_the_one_device_that_both_use() {
    Machine::with(Linux::V6_12).run(|guest| {
        guest.throttle(Throttle::NONE);
        let _detach = Undo::new("losetup -D");
        sh("modprobe -a loop raid0 raid10 raid456 dm-crypt
            for n in 0 1 2 3; do truncate -s 40M /srv/media/$n; losetup /dev/loop$n /srv/media/$n; done");
        let array = |level| format!("MDADM_NO_UDEV=1 mdadm -q --create /dev/md0 --run --assume-clean -l{level} -n4 /dev/loop[0-3] 2>/dev/null");
        let mapped = |table| format!("printf '{table}' | dmsetup create --noudevsync films");
        let mut stacks = Vec::from([0, 10, 5, 6].map(|level| (array(level), "md0", "md0")));
        stacks.extend([
            (mapped("0 8192 linear /dev/loop0 0\\n8192 65536 linear /dev/loop1 0"), "dm-0", "dm-0"),
            (mapped("0 65536 crypt cipher_null-ecb - 0 /dev/loop0 0"), "dm-0", "loop0"),
        ]);
        for (make, device, managed) in stacks {
            let _take_apart =
                Undo::new("umount /mnt; mdadm -q --stop /dev/md0; dmsetup remove_all; wipefs -qa /dev/loop[0-3]");
            sh(format!("{make}; mkfs.ext4 -qF -Enodiscard -O^has_journal /dev/{device} 28M; mount /dev/{device} /mnt"));
            fill("/mnt/film".as_ref(), 10);
 fill("/mnt/dump".as_ref(), 2);
            tag("/mnt/film".as_ref(), RATE / 125);
            let daemon = protect("/mnt".as_ref(), "");
            let playing = play(&mut daemon.command(binary("reserv-load")), "pread", "/mnt/film".as_ref(), RATE);
            is_fed(&daemon, &make);
            assert_eq!(daemon.minimums(managed), [RATE / 125], "{make}");
            drop(playing);
            daemon.settles_at(managed, &[]);

            // Nothing slows these disks, so only a cap can hold the copy to what a direct player leaves of 8 MB/s.
            let _player = Load::player(&mut daemon.command(binary("reserv-load")), "/mnt/film".as_ref(), RATE);
            let copy = Load::reader(load::command().in_cgroup(&Cgroup::root().child("backup")), "/mnt/dump".as_ref());
            daemon.settles_at(managed, &[RATE / 125]);
            eventually("the copy is capped", || !Cgroup::root().child("backup").read("io.max").is_empty());
 std::thread::sleep(std::time::Duration::from_millis(300));
 let got = measure([&copy], 1)[0].rate;
            assert!(got < 12e6, "{make}: {got}");
        }
    });
}

/// Nothing slows the disks, so only a cap can hold a reader of `dump` to what a direct player leaves of 8 MB/s.
fn is_capped_for_a_player(daemon: &Daemon, film: &str, dump: &str) {
    fill(film.as_ref(), 10);
    tag(film.as_ref(), RATE / 125);
    let backup = Cgroup::root().child("backup");
    let copy = Load::reader(load::command().in_cgroup(&backup), dump.as_ref());
    assert!(measure([&copy], 1)[0].rate > 30e6);
    let _player = Load::player(&mut daemon.command(binary("reserv-load")), film.as_ref(), RATE);
    eventually("the copy is capped", || !backup.read("io.max").is_empty());
    measure([&copy], 1);
    let got = measure([&copy], 2)[0].rate;
    assert!(got < 12e6, "{got}");
}

#[test]
fn work_on_a_second_volume_of_the_same_disks_is_held_back() {
    Machine::with(Linux::V6_12).run(|guest| {
        guest.throttle(Throttle::NONE);
        let _take_apart = Undo::new("umount /mnt /srv/other; dmsetup remove_all; losetup -D");
        sh("modprobe -a loop dm-mod
            for n in 0 1; do truncate -s 32M /srv/media/$n; losetup /dev/loop$n /srv/media/$n; done
            for at in 0 32768; do
                printf '0 32768 linear /dev/loop0 %s\\n32768 32768 linear /dev/loop1 %s' $at $at | dmsetup create --noudevsync v$at
            done; mkfs.ext4 -qF -Enodiscard -O^has_journal /dev/dm-0; mount /dev/dm-0 /mnt
            mkfs.ext4 -qF -Enodiscard -O^has_journal /dev/dm-1; mkdir -p /srv/other; mount /dev/dm-1 /srv/other");
        fill("/srv/other/dump".as_ref(), 4);
        is_capped_for_a_player(&protect("/mnt".as_ref(), ""), "/mnt/film", "/srv/other/dump");
    });
}

#[test]
fn ntfs_and_btrfs_over_two_devices_are_read_ahead_and_only_on_ntfs_is_nobody_held_back() {
    vm::run(|guest| {
        guest.throttle(Throttle::NONE);
        let _unmount = Undo::new(format!("umount /mnt/ntfs /mnt/btrfs; wipefs -a {SPARE}; losetup -D"));
        sh(format!(
            "mkdir -p /mnt/ntfs /mnt/btrfs; mkntfs -qQF {SPARE} 131072; ntfs-3g {SPARE} /mnt/ntfs; modprobe -a loop btrfs
             disks=$(for name in one two; do truncate -s 256M /srv/media/$name; losetup -f --show /srv/media/$name; done)
             mkfs.btrfs -q -K $disks; mount /dev/loop0 /mnt/btrfs
             for kind in ntfs btrfs; do head -c 16M /dev/zero >/mnt/$kind/film; done; sync; echo 1 >/proc/sys/vm/drop_caches"
        ));
        let daemon =
            protect("/mnt/ntfs".as_ref(), "[[protect]]\npath = '/mnt/btrfs'\nrate = '8MB/s'\ntag = false");
        for (film, disk) in [("/mnt/ntfs/film", "fuseblk-ntfs"), ("/mnt/btrfs/film", "btrfs-btrfs")] {
            tag(film.as_ref(), RATE / 125);
            let playing = play(&mut daemon.command(binary("reserv-load")), "pread", film.as_ref(), RATE);
            is_fed(&daemon, film);
            let stat = queue(&daemon, disk);
            assert_eq!(
                stat["reason"].to_string().contains("cannot be held back"),
                film.contains("ntfs"),
                "{stat}"
            );
            drop(playing);
            daemon.settles_at(disk, &[]);
        }
        fill("/mnt/btrfs/dump".as_ref(), 4);
        is_capped_for_a_player(&daemon, "/mnt/btrfs/direct", "/mnt/btrfs/dump");
    });
}
