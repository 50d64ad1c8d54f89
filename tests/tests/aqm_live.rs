//! Disciplines on real packets, between two namespaces.

use std::fs;
use std::time::Duration;

use reserv_tests::media::{Datagram, FAR_V4, FAR_V6, Tap, Wire};
use reserv_tests::traffic::{self, Transfer};
use reserv_tests::{Daemon, Netns, eventually, vm};

const PLAIN: u8 = 0;
const AF11: u8 = 10 << 2;
const AF13: u8 = 14 << 2;
const EF: u8 = 46 << 2;
const CAPABLE: u8 = 2;
const CONGESTED: u8 = 3;

fn in_order(got: &[Datagram]) -> bool {
    got.iter().map(Datagram::number).is_sorted()
}

fn with_class(got: &[Datagram], class: u8) -> u64 {
    got.iter().filter(|datagram| datagram.class == class).count() as u64
}

/// Sends twice what the link carries, a fifth of it of high reliability.
fn spred_spares_the_reliable(wire: &Wire, queue: &str, is_bound: bool, address: &str) {
    let tap = Tap::new(&wire.far, address);
    let drops_before = wire.count(queue, "la", "drops");
    wire.stream(is_bound.then_some(queue), &tap).send(500, 1000, 4000, &[AF11, PLAIN, PLAIN, PLAIN, PLAIN]);
    let got = tap.take();
    assert!(in_order(&got));
    assert_eq!((with_class(&got, AF11), wire.count(queue, "hr", "drops")), (100, 0));
    let lost = 400 - with_class(&got, PLAIN);
    assert!(lost > 50, "only {lost} were lost");
    assert_eq!(wire.count(queue, "la", "drops") - drops_before, lost);
}

#[test]
fn spred_drops_only_less_assured_packets_keeps_their_order_and_counts_them() {
    let wire = Wire::new(2000, "");
    let queue = wire.queue(1000, "spred limit=128");
    for address in [FAR_V4, FAR_V6] {
        spred_spares_the_reliable(&wire, &queue, true, address);
    }
}

#[test]
fn unreserved_traffic_can_have_a_discipline() {
    let wire = Wire::new(2000, "");
    wire.set("wire/q0", "spred limit=128").unwrap();
    spred_spares_the_reliable(&wire, "wire/q0", false, FAR_V4);
}

#[test]
fn a_kernel_whose_nftables_can_queue_is_served_too() {
    vm::run(|_| {
        // An emulated sender may reach only a third of its rate.
        let wire = Wire::new(500, "");
        let queue = wire.queue(250, "spred limit=128");
        spred_spares_the_reliable(&wire, &queue, true, FAR_V4);
        assert!(wire.near.sh("nft list ruleset").contains("bypass"));
    });
}

#[test]
fn bad_parameters_change_nothing() {
    let wire = Wire::new(2000, "");
    let queue = wire.queue(1000, "RED  min=5 max=15");
    for text in ["codel", "red min=15 max=5", "red p=2", "spred colour=blue"] {
        assert_eq!(wire.set(&queue, text).unwrap_err().raw_os_error(), Some(libc::EINVAL), "{text}");
    }
    assert_eq!(
        fs::read_to_string(wire.daemon.path(&queue).join("discipline")).unwrap(),
        "red min=5 max=15\n"
    );
    assert_eq!(wire.daemon.stat(&queue)["discipline"]["name"], "red min=5 max=15");
}

#[test]
fn an_incoming_queue_refuses_a_discipline() {
    let near = Netns::new();
    let far = Netns::new();
    near.link("wire", "10.7.0.1/24", &far, "10.7.0.2/24");
    let daemon = Daemon::options().netns(&near).args(["--net-in", "wire=2000"]).start();
    let refusal = fs::write(daemon.path("wire.in/q0/discipline"), "red").unwrap_err();
    assert_eq!(refusal.raw_os_error(), Some(libc::EOPNOTSUPP));
}

#[test]
fn dared_marks_packets_that_still_arrive_whole() {
    let wire = Wire::new(2000, "");
    for address in [FAR_V4, FAR_V6] {
        let queue = wire.queue(500, "dared limit=200 w=0.2");
        let tap = Tap::new(&wire.far, address);
        wire.stream(Some(&queue), &tap).send(150, 1400, 20_000, &[AF11 | CAPABLE]);
        let got = tap.take();
        assert!(got.iter().map(Datagram::number).eq(0..150) && got.iter().all(|got| got.bytes.len() == 1358));
        let marked = with_class(&got, AF11 | CONGESTED);
        assert!(marked > 30 && marked == wire.count(&queue, "class1", "marks"), "{marked}");
    }
}

#[test]
fn diffred_drops_minus_packets_in_place_of_plus() {
    let wire = Wire::new(2000, "");
    let queue = wire.queue(1000, "diffred limit=100 min=50 max=99 spare=50");
    let tap = Tap::new(&wire.far, FAR_V4);
    wire.stream(Some(&queue), &tap).send(1500, 500, 2800, &[AF11, AF13]);
    let got = tap.take();
    let [plus, minus] = [AF11, AF13].map(|class| 750 - with_class(&got, class));
    assert!(in_order(&got) && minus > 100 && plus < minus / 3, "lost {plus} and {minus}");
}

#[test]
fn swift_carries_reserved_packets_past_a_best_effort_backlog() {
    let wire = Wire::new(2000, "");
    let queue = wire.queue(1000, "swift t1=0.4 t2=0.9 buffers=64KB,72KB weights=5,1");
    let tap = Tap::new(&wire.far, FAR_V4);
    let marks = [&[EF][..], &[PLAIN; 9]].concat();
    wire.stream(Some(&queue), &tap).send(1000, 500, 4000, &marks);
    let got = tap.take();
    let stat = wire.daemon.stat(&queue);
    assert!(with_class(&got, EF) == 100 && with_class(&got, PLAIN) < 800, "{stat}");
    assert!(!in_order(&got), "none overtook: {stat}");
    assert_eq!(wire.count(&queue, "urgent", "released"), 100);
}

#[test]
fn a_disciplined_queue_borrows_keeps_its_minimum_and_holds_no_other_queues_packets() {
    vm::run(|_| {
        let wire = Wire::new(20_000, "");
        let queue = wire.queue(12_000, "red");
        let ours = Transfer::udp(&wire.near, (&wire.far, FAR_V4), 30_000);
        wire.bind(ours.sending(), &queue);
        let span = Duration::from_secs(1);
        eventually("it borrows the idle link", || traffic::rates([&ours], span)[0] > 16_000.0);
        let hog = Transfer::udp(&wire.near, (&wire.far, FAR_V4), 30_000);
        eventually("it keeps its minimum and no more", || {
            let rates = traffic::rates([&ours, &hog], span);
            rates[0] > 11_000.0 && rates[1] > 4_000.0
        });
        drop(ours);
        eventually("its queue is empty", || wire.daemon.stat(&queue)["discipline"]["held"] == 0);
        let seen = wire.count(&queue, "la", "arrived");
        eventually("the other has the link", || traffic::rates([&hog], span)[0] > 16_000.0);
        assert_eq!(wire.count(&queue, "la", "arrived"), seen);
    });
}

#[test]
fn packets_do_not_wait_for_long_in_a_daemon_that_has_hung() {
    vm::run(|_| {
        let wire = Wire::new(2000, "");
        wire.set("wire/q0", "red").unwrap();
        let flows = Transfer::udp(&wire.near, (&wire.far, FAR_V4), 500);
        reserv_tests::sh(format!("sleep 1; kill -STOP {}; sleep 9", wire.daemon.pid()));
        assert!(traffic::rates([&flows], Duration::from_secs(1))[0] > 400.0);
    });
}

#[test]
fn tcp_fills_the_link_through_a_discipline() {
    vm::run(|_| {
        let wire = Wire::new(20_000, "");
        let queue = wire.queue(5000, "ared ecn");
        let transfer = Transfer::tcp(&wire.near, (&wire.far, FAR_V6));
        wire.bind(transfer.sending(), &queue);
        eventually("the link is full", || traffic::rates([&transfer], Duration::from_secs(1))[0] > 16_000.0);
        assert!(wire.count(&queue, "la", "released") > 1000);
    });
}

#[test]
fn changing_or_removing_a_discipline_loses_and_reorders_nothing() {
    let wire = Wire::new(1000, "");
    let queue = wire.queue(500, "fifo limit=100");
    let tap = Tap::new(&wire.far, FAR_V4);
    let mut stream = wire.stream(Some(&queue), &tap);
    for next in ["spred limit=100", "fifo", "fifo limit=100"] {
        stream.send(25, 800, 100_000, &[AF11]);
        wire.set(&queue, next).unwrap();
        assert_eq!(wire.daemon.stat(&queue)["discipline"].is_null(), next == "fifo");
    }
    stream.send(25, 800, 100_000, &[AF11]);
    assert!(tap.take().iter().map(Datagram::number).eq(0..100));
}

#[test]
fn traffic_flows_on_when_the_daemon_dies_and_is_disciplined_again_when_it_returns() {
    let mut wire = Wire::new(2000, "");
    let queue = wire.queue(1000, "spred limit=128");
    let tap = Tap::new(&wire.far, FAR_V4);
    let mut stream = wire.stream(Some(&queue), &tap);
    assert!(wire.near.sh("nft list tables").contains("disciplines"));
    wire.daemon.kill();
    stream.send(50, 1000, 1000, &[PLAIN]);
    assert_eq!(tap.take().len(), 50);
    assert!(!wire.near.sh("nft list tables").contains("disciplines"));
    wire.daemon.restart();
    spred_spares_the_reliable(&wire, &queue, true, FAR_V4);
}
