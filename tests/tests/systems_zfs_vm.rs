//! OpenZFS on modelled disks. `make test-systems` runs these.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use reserv_tests::contention::device_bytes;
use reserv_tests::evening::{Mishap, cases};
use reserv_tests::library::{FOLDER, Filesystem, Library, Storage, Volume, zfs};
use reserv_tests::load::{self, Gauge};
use reserv_tests::media_server::{least_lead, view};
use reserv_tests::vm::{Drive, Guest, Linux, Profile};
use reserv_tests::{Control, Daemon, Load, Run, eventually, needs_reserv, sh, tag, within};

const RATE: u64 = 1_000_000;
const RESOURCE: &str = "zfs-tank";

fn pool(volume: Volume) -> Storage {
    Storage { volume, filesystem: Filesystem::Zfs, ..Storage::on(Profile::Classic) }
}

fn on_a_mirror<T: serde::Serialize + serde::de::DeserializeOwned>(scenario: impl FnOnce(&Guest) -> T) -> T {
    pool(Volume::Mirror).machine(Linux::V6_12).run(scenario)
}

/// It has a film, and a larger file.
fn library(guest: &Guest) -> Library<'_> {
    let library =
        Library::make(guest, pool(Volume::Mirror), &[("film".into(), 200 << 20), ("dump".into(), 600 << 20)]);
    tag(&library.path("film"), RATE / 125);
    library
}

fn protect(library: &Library, control: Control) -> Daemon {
    let daemon = library.calibrated(Daemon::options().under(control));
    library.protect(&daemon);
    daemon
}

fn play(library: &Library, via: &str) -> (Load, Gauge) {
    let mut server =
        Load::start(load::command().args(["serve", "--via", via]).stdin(std::process::Stdio::piped()));
    let viewer = view(&mut server, &library.path("film"), RATE).unwrap();
    (server, viewer)
}

fn stop_disks(seconds: u64) {
    ["sda", "sdb"].iter().for_each(|name| Drive(name).stop_for(Duration::from_secs(seconds)));
}

fn evening_during_a_scrub(volume: Volume) {
    cases::ten_minutes_with_a_stop(pool(volume)).with(0, Mishap::Scrub).has_no_stall();
}

#[test]
fn on_a_mirror_during_a_scrub_no_viewer_is_frozen() {
    evening_during_a_scrub(Volume::Mirror);
}

#[test]
fn on_raidz1_during_a_scrub_no_viewer_is_frozen() {
    evening_during_a_scrub(Volume::Raid5);
}

#[test]
fn a_lead_is_in_one_cache_is_read_again_when_lost_and_outlasts_disks_that_stop() {
    for (cache, via) in [("all", "pread"), ("all", "sendfile"), ("metadata", "pread")] {
        let late_reads = |control| {
            on_a_mirror(|guest| {
                let library = library(guest);
                sh(format!(
                    "zfs set primarycache={cache} {}; echo 1 >/sys/module/zfs/parameters/zfs_prefetch_disable",
                    zfs::POOL
                ));
                let daemon = protect(&library, control);
                let (_server, viewer) = play(&library, via);
                let read = || ["sda", "sdb"].map(|disk| device_bytes(disk).read).iter().sum::<f64>();
                let at_first = read();
                sleep(Duration::from_secs(40));
                let read = read() - at_first;
                let paged: u64 = sh(format!("fincore -nb -o RES {FOLDER}/film")).trim().parse().unwrap();
                let in_arc: u64 =
                    sh("awk '/^m[rf]u_data / { sum += $3 } END { print sum }' /proc/spl/kstat/zfs/arcstats")
                        .trim()
                        .parse()
                        .unwrap();
                if daemon.is_present() {
                    assert!(read < 120e6, "{read} bytes were read for 40 MB and a lead");
                    let (used, unused) = if cache == "all" { (in_arc, paged) } else { (paged, in_arc) };
                    assert!(
                        used > 20 * RATE && unused < 10 * RATE,
                        "{in_arc} in the ARC, {paged} in the page cache"
                    );
                }
                sh(format!("zinject -a; dd if={FOLDER}/film iflag=nocache count=0 status=none"));
                sleep(Duration::from_secs(15));
                let before = viewer.progress().late;
                stop_disks(10);
                sleep(Duration::from_secs(12));
                sh("echo 0 >/sys/module/zfs/parameters/zfs_prefetch_disable");
                viewer.progress().late - before
            })
        };
        needs_reserv(late_reads, |&late| late == 0);
    }
}

#[test]
fn a_pool_with_several_datasets_is_one_resource_at_about_its_real_rate() {
    on_a_mirror(|guest| {
        let library = library(guest);
        let _unmount = reserv_tests::Undo::new(format!("umount {FOLDER}/shows"));
        sh(format!(
            "zfs create {0}/shows; mkdir {FOLDER}/shows; mount -t zfs {0}/shows {FOLDER}/shows",
            zfs::POOL
        ));
        sh(format!("head -c 50M /dev/zero >{FOLDER}/shows/film; sync"));
        tag(&library.path("shows/film"), RATE / 125);
        let start = std::time::Instant::now();
        sh(format!("dd if={FOLDER}/dump of=/dev/null bs=1M status=none"));
        let real = (600 << 20) as f64 / start.elapsed().as_secs_f64();

        let daemon = protect(&library, Control::Reserv);
        let share = 125.0 * daemon.stat(RESOURCE)["min"].as_f64().unwrap();
        println!("  reserv:    counts on {:.0} of {:.0} MB/s", share / 1e6, real / 1e6);
        assert!((0.5 * real..1.1 * real).contains(&share));
        let (mut server, _) = play(&library, "pread");
        view(&mut server, &library.path("shows/film"), RATE).unwrap();
        daemon.settles_at(RESOURCE, &[RATE / 125; 2]);
        let report = daemon.tool("reserv").args(["doctor", FOLDER]).succeeds();
        assert!(report.contains("over sda, sdb"), "{report}");
    });
}

#[test]
fn a_scrub_is_slowed_for_a_low_lead_and_not_beyond_a_crash_and_a_resilver_never_is() {
    on_a_mirror(|guest| {
        let library = library(guest);
        let setting = |name| format!("/sys/module/zfs/parameters/{name}");
        let depth = || fs::read_to_string(setting("zfs_vdev_scrub_max_active")).unwrap();
        let usual = depth();
        let mut daemon = protect(&library, Control::Reserv);
        let _resume = reserv_tests::Undo::new(format!("echo 0 >{}", setting("zfs_scan_suspend_progress")));
        fs::write(setting("zfs_scan_suspend_progress"), "1").unwrap();
        // Its lead stays low, as the disks are stopped again and again.
        let starve = |is_done: &dyn Fn() -> bool| {
            let _viewer = play(&library, "pread");
            (0..10).any(|_| {
                stop_disks(3);
                (0..31).any(|_| (sleep(Duration::from_millis(100)), is_done()).1)
            })
        };
        sh(format!("zpool scrub {}", zfs::POOL));
        let pid = daemon.pid();
        assert!(
            starve(&|| depth() != usual && sh(format!("kill -9 {pid}")).is_empty()),
            "the scrub is not slowed"
        );
        assert!(within(Duration::from_secs(10), || depth() == usual), "the scrub stays slow");

        daemon.kill();
        sh(format!(
            "zpool scrub -s {0}; zpool detach {0} sdb1; zpool attach -f {0} sda1 /dev/sdb1; zinject -a",
            zfs::POOL
        ));
        daemon.restart();
        eventually("nobody is fed", || least_lead(&daemon).is_none());
        let is_known = std::cell::Cell::new(false);
        let is_slowed = || {
            is_known.set(daemon.stat(RESOURCE)["reason"].to_string().contains("restoring its redundancy"));
            depth() != usual
        };
        assert!(!starve(&is_slowed) && is_known.get(), "a resilver is slowed, or not noticed");
        assert!(sh("zpool status").contains("resilver in progress"));
    });
}
