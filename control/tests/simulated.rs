//! The control laws on simulated disks.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use reserv_control::sim::{self, Hog, Scenario, Viewer};
use reserv_control::{Direction, Extent, Layout, Tuning};
use reserv_planner::{Disk, SeekPoint, Zone};

const DISK: u64 = 4_000_000_000_000;
const FILM: u64 = 2_000_000_000;

fn disk(outer: f64, inner_part: f64, longest_seek: f64, rpm: f64) -> Disk {
    let rate = |index: u64| outer * (1.0 - (1.0 - inner_part) * index as f64 / 7.0);
    let zones = (0..8).map(|index| Zone { bytes: DISK / 8, bytes_per_second: rate(index) as u64 });
    let seek = (0..=10).map(|step| f64::from(step) / 10.0);
    let seek = seek.map(|root| SeekPoint { distance: root * root, ms: 0.8 + longest_seek * root });
    Disk::new("random", zones.collect(), seek.collect(), 60_000.0 / rpm).unwrap()
}

/// A film that starts at a fraction of the disk, in pieces with gaps between them.
fn film(place: f64, pieces: u64) -> Layout {
    let start = (place * 0.9 * DISK as f64) as u64;
    let bytes = FILM / pieces;
    let extent =
        |index| Extent { logical: index * bytes, physical: start + index * (bytes + 50_000_000), bytes };
    Layout { extents: (0..pieces).map(extent).collect(), is_located: true }
}

fn disks() -> impl Strategy<Value = Disk> {
    (40e6..280e6, 0.4..1.0, 8.0..25.0, 5400.0..10_000.0)
        .prop_map(|(outer, inner, seek, rpm)| disk(outer, inner, seek, rpm))
}

fn viewers() -> impl Strategy<Value = Vec<Viewer>> {
    let pieces = prop_oneof![4 => Just(1), 1 => 2..500u64];
    let viewer = (0.3e6..10e6, 0.0..1.0, pieces, prop::option::weighted(0.2, (20.0..50.0, 0..FILM / 2)));
    prop::collection::vec(viewer, 1..60).prop_map(|viewers| {
        let viewer = |(index, (rate, place, pieces, seek)): (usize, _)| Viewer {
            rate,
            layout: film(place, pieces),
            starts: 1.0 + 0.7 * index as f64,
            seek,
        };
        viewers.into_iter().enumerate().map(viewer).collect()
    })
}

fn hogs() -> impl Strategy<Value = Vec<Hog>> {
    let direction = prop_oneof![Just(Direction::Read), Just(Direction::Write)];
    let hog = (direction, 12..=20u32, 1..8usize, any::<bool>(), 0..DISK);
    let hog = hog.prop_map(|(direction, bits, depth, is_random, place)| Hog {
        direction,
        request_size: 1 << bits,
        depth,
        is_random,
        place,
    });
    prop::collection::vec(hog, 0..6)
}

fn copies(count: u64) -> Vec<Hog> {
    let copy = |index| Hog {
        direction: Direction::Read,
        request_size: 256 << 10,
        depth: 2,
        is_random: false,
        place: index * (DISK / count),
    };
    (0..count).map(copy).collect()
}

fn media_server(viewers: usize) -> Scenario {
    let viewer = |index: usize| Viewer {
        rate: 2.5e6,
        layout: film((index * 7 % 30) as f64 / 30.0, 1),
        starts: 1.0 + 0.5 * index as f64,
        seek: None,
    };
    Scenario {
        disk: disk(80e6, 0.5, 14.0, 7200.0),
        memory: 1e9,
        viewers: (0..viewers).map(viewer).collect(),
        hogs: copies(4),
        duration: 90.0,
        is_restrained: true,
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 150, max_shrink_iters: 0, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_admitted_stream_runs_dry(disk in disks(), viewers in viewers(), hogs in hogs(), memory in 0.5e9..8e9) {
        let scenario = Scenario { disk, memory, viewers, hogs, duration: 80.0, is_restrained: true };
        let outcome = sim::run(&scenario, &Tuning::default());
        let stalled = outcome.viewers.iter().map(|viewer| viewer.stalled).fold(0.0, f64::max);
        let first_data = outcome.viewers.iter().map(|viewer| viewer.first_data).fold(0.0, f64::max);
        prop_assert!(stalled == 0.0 && first_data < 1.0, "STALLED {stalled} s, first data after {first_data} s");
        prop_assert!(outcome.memory < 1.1 * memory);
        prop_assert!(scenario.hogs.is_empty() || outcome.hogs > 0.0);
    }
}

#[test]
fn a_full_disk_gives_its_viewers_most_of_its_sequential_rate() {
    let outcome = sim::run(&media_server(30), &Tuning::default());
    assert!((19..=22).contains(&outcome.viewers.len()), "{} of 2.5 MB/s at about 60", outcome.viewers.len());
    assert!(
        outcome.viewers.iter().all(|viewer| viewer.stalled == 0.0 && viewer.first_data < 0.5),
        "{outcome:?}"
    );
}

#[test]
fn a_burst_of_viewers_fills_most_of_a_disk_with_dear_seeks_and_none_runs_dry() {
    let disk = Disk::built_in("modern").unwrap().resized(DISK).at_speed(0.25);
    let outcome = sim::run(&Scenario { disk, ..media_server(16) }, &Tuning::default());
    assert!(outcome.viewers.len() >= 14, "{} of 2.5 MB/s at about 50", outcome.viewers.len());
    assert!(outcome.viewers.iter().all(|viewer| viewer.stalled == 0.0), "{outcome:?}");
}

#[test]
fn without_restraint_the_same_viewers_run_dry() {
    let outcome = sim::run(&Scenario { is_restrained: false, ..media_server(30) }, &Tuning::default());
    assert!(outcome.viewers.iter().any(|viewer| viewer.stalled > 1.0));
}

#[test]
fn hogs_are_not_held_back_with_no_stream_and_hardly_with_a_few() {
    let hogs = |viewers, is_restrained| {
        sim::run(&Scenario { is_restrained, ..media_server(viewers) }, &Tuning::default()).hogs
    };
    assert_eq!(hogs(0, true), hogs(0, false));
    assert!(hogs(4, true) > 0.95 * hogs(4, false));
}
