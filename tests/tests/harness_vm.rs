//! The VM itself: its disk is as slow as it claims, and it keeps scenarios from the host and each other.

use std::fs;
use std::sync::Mutex;

use reserv_tests::load::{self, Load};
use reserv_tests::vm::{self, Guest};
use reserv_tests::{Cgroup, promised, sh};

/// A failed scenario ends its boot, so it must not come between two that have to share one.
static ONE_BOOT: Mutex<()> = Mutex::new(());

#[test]
fn the_slow_disk_keeps_to_its_limits() {
    vm::run(|guest| {
        let file = guest.file("data", 64);
        let rate = || load::measure([&Load::reader(&mut load::command(), &file)], 3)[0].rate;
        promised(rate, |rate| (4e6..9.5e6).contains(rate));
        let reads = || load::measure([&Load::random_reader(&mut load::command(), &file, 8)], 2)[0].operations;
        promised(reads, |reads| (200..500).contains(reads));
    });
}

#[test]
fn a_scenario_changes_neither_the_host_nor_the_next_scenario() {
    let _turn = ONE_BOOT.lock();
    let written = vm::run(|guest| {
        Cgroup::root().child("left-over");
        guest.scheduler("bfq");
        guest.file("left-over", 1);
        let path = reserv_tests::workspace().join("written-in-the-vm");
        fs::write(&path, "").unwrap();
        path
    });
    vm::run(|guest| {
        assert!(written.exists(), "both scenarios run in one boot");
        assert!(!guest.disk().join("left-over").exists());
        assert!(!Cgroup::root().dir("io").join("left-over").exists());
        assert!(sh("cat /sys/block/vda/queue/scheduler").contains("[none]"));
    });
    assert!(!written.exists());
}

#[test]
fn the_guest_has_modules_and_a_spare_disk_but_no_network() {
    vm::run(|_| {
        sh("modprobe -a dm-mod nfsd veth sch_htb ifb");
        assert!(fs::exists(Guest::SPARE_DEVICE).unwrap());
        assert_eq!(sh("ls /sys/class/net | grep -v ifb"), "lo\n");
    });
}

#[test]
#[should_panic = "the scenario failed"]
fn when_a_scenario_fails_its_test_fails() {
    let _turn = ONE_BOOT.lock();
    vm::run::<()>(|_| panic!("on purpose"));
}
