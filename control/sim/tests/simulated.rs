//! The controller on the simulated kernel and drive, beside no daemon.

use reserv_sim::{Fault, Hog, Outcome, Scenario, Viewer};

const COPY: Hog = Hog::Copy { request: 128 << 10, depth: 2 };
const LARGE_COPY: Hog = Hog::Copy { request: 4 << 20, depth: 4 };

/// Without the daemon, and with it.
fn both_arms(scenario: &Scenario) -> [Outcome; 2] {
    let arms = [false, true].map(|has_daemon| scenario.run(has_daemon));
    for (name, arm) in ["no daemon", "reserv"].iter().zip(&arms) {
        let refused = arm.viewers.iter().filter(|viewer| viewer.was_refused).count();
        let hogs: Vec<f64> = arm.hogs.iter().map(|rate| rate / 1e6).collect();
        println!(
            "{name}: frozen {:.1} s, {refused} refused, hogs {hogs:.2?}, limited {:.3}",
            arm.frozen(),
            arm.limited
        );
    }
    println!("kept {:.3}", arms[1].kept(&arms[0]));
    arms
}

fn household() -> Vec<Viewer> {
    let viewer = |megabits, start| {
        let plain = Viewer::of(megabits);
        Viewer { tag: 1.3 * plain.rate, variation: 0.3, start, ..plain }
    };
    vec![viewer(80.0, 0.0), viewer(20.0, 2.0), viewer(8.0, 4.0)]
}

#[test]
fn two_hour_films_play_through_with_seeks_and_pauses_and_cost_others_only_their_own_bytes() {
    for copy in [COPY, LARGE_COPY] {
        let mut viewers = household();
        viewers[0].seeks = vec![900.0, 5000.0];
        viewers[1].pauses = vec![(1800.0, 600.0)];
        let hogs = vec![copy, copy, Hog::RandomReader { depth: 8 }, Hog::Writer];
        let [without, with] = both_arms(&Scenario { viewers, hogs, ..Scenario::lasting(7200.0) });
        assert!(without.frozen() > 60.0 && with.frozen() < 0.5);
        assert!(with.kept(&without) > 0.95 && with.limited < 0.01);
        assert!(with.viewers.iter().all(|viewer| viewer.lead > 60.0), "{:?}", with.viewers);
    }
}

#[test]
fn a_minute_into_play_nobody_notices_half_a_minute_without_the_disk_or_the_daemon() {
    for fault in [Fault::DiskStops(30.0), Fault::DaemonAway(30.0)] {
        let scenario = Scenario {
            viewers: household(),
            hogs: vec![COPY, COPY, COPY, COPY, Hog::RandomReader { depth: 8 }],
            faults: vec![(64.0, fault)],
            ..Scenario::lasting(150.0)
        };
        let [without, with] = both_arms(&scenario);
        assert!(without.frozen() > 0.0 && with.frozen() == 0.0, "{fault:?}");
    }
}

#[test]
fn a_full_disk_holds_all_whom_it_admits_while_the_refused_play_on_in_the_same_server() {
    let viewers = (0..90).map(|index| Viewer { start: f64::from(index) / 2.0, ..Viewer::of(20.0) }).collect();
    for (copy, read_ahead) in [(COPY, 128 << 10), (LARGE_COPY, 8 << 20)] {
        let viewers = Vec::clone(&viewers);
        let scenario = Scenario { viewers, hogs: vec![copy; 4], read_ahead, ..Scenario::lasting(300.0) };
        let with = scenario.run(true);
        let admitted = with.viewers.iter().filter(|viewer| !viewer.was_refused).count();
        println!(
            "{admitted} admitted, frozen {:.1} s, hogs {:.0?}, limited {:.2}",
            with.frozen(),
            with.hogs,
            with.limited
        );
        assert!(admitted >= 65 && with.frozen() == 0.0 && with.hogs.iter().all(|&rate| rate > 0.0));
    }
}

#[test]
fn a_limit_is_lifted_when_the_viewer_waits_for_the_work_that_it_holds_back() {
    let viewer = Viewer { seeks: (1..30).map(|seek| 4.0 * f64::from(seek)).collect(), ..Viewer::of(20.0) };
    let hogs = vec![Hog::Listing, LARGE_COPY, LARGE_COPY];
    let [without, with] = both_arms(&Scenario { viewers: vec![viewer], hogs, ..Scenario::lasting(120.0) });
    assert!(with.frozen() <= without.frozen() && with.kept(&without) > 0.85);
}

#[test]
fn a_player_that_has_stopped_at_a_bad_sector_costs_nobody_anything() {
    let viewers = vec![Viewer::of(20.0), Viewer { start: 30.0, ..Viewer::of(20.0) }];
    let faults = vec![(0.0, Fault::BadSector(10 << 20))];
    let [without, with] =
        both_arms(&Scenario { viewers, hogs: vec![COPY; 2], faults, ..Scenario::lasting(120.0) });
    assert!(!with.viewers[1].was_refused && with.viewers[1].lead > 30.0);
    assert!(with.kept(&without) > 0.95 && with.limited < 0.02);
}

#[test]
fn a_film_is_read_ahead_at_the_rate_that_it_is_played_and_not_at_its_tag() {
    let viewers = vec![Viewer { tag: 7e6, ..Viewer::of(1.6) }];
    let [without, with] =
        both_arms(&Scenario { viewers, hogs: vec![Hog::Writer], ..Scenario::lasting(600.0) });
    assert!((60.0..150.0).contains(&with.viewers[0].lead), "{:?}", with.viewers);
    assert!(with.kept(&without) > 0.98 && with.limited < 0.01);
}

#[test]
fn leads_keep_within_their_memory_and_make_room_for_a_newcomer() {
    let viewers = [0.0, 0.0, 200.0].map(|start| Viewer { start, ..Viewer::of(80.0) }).into();
    let with =
        Scenario { viewers, hogs: vec![COPY; 4], lead_memory: 400e6, ..Scenario::lasting(300.0) }.run(true);
    assert!((300e6..=400e6).contains(&with.most_memory) && with.frozen() == 0.0, "{with:?}");
    assert!(with.viewers.iter().all(|viewer| (7.0..16.0).contains(&viewer.lead)), "{with:?}");
}

#[test]
fn with_little_memory_a_slow_film_still_has_all_that_the_kernel_would_have_read_ahead() {
    for stop in [40.0, 47.0, 54.0, 61.0] {
        let [without, with] = both_arms(&Scenario {
            viewers: [80.0, 80.0, 4.0].map(Viewer::of).into(),
            hogs: vec![LARGE_COPY],
            lead_memory: 300e6,
            read_ahead: 8 << 20,
            faults: vec![(stop, Fault::DiskStops(30.0))],
            ..Scenario::lasting(120.0)
        });
        assert!(with.viewers[2].frozen <= without.viewers[2].frozen && with.most_memory <= 300e6, "{with:?}");
    }
}

#[test]
fn a_viewer_who_comes_while_a_nearly_empty_disk_stands_still_is_admitted() {
    let viewers = [0.0, 20.0].map(|start| Viewer { start, ..Viewer::of(20.0) }).into();
    let faults = vec![(2.0, Fault::DiskStops(30.0))];
    let with = Scenario { viewers, faults, ..Scenario::lasting(60.0) }.run(true);
    assert!(with.viewers.iter().all(|viewer| !viewer.was_refused && viewer.lead > 10.0), "{with:?}");
}

#[test]
fn a_page_cache_that_is_smaller_than_the_leads_shortens_them() {
    let [without, with] = both_arms(&Scenario {
        viewers: household(),
        hogs: vec![COPY; 4],
        cache: 600e6,
        ..Scenario::lasting(600.0)
    });
    assert!(with.frozen() < 1.0 && with.kept(&without) > 0.9);
}

#[test]
fn a_direct_player_has_its_rate_left_free_beside_a_fed_one() {
    let viewers = vec![Viewer { is_direct: true, ..Viewer::of(20.0) }, Viewer::of(20.0)];
    let [without, with] =
        both_arms(&Scenario { viewers, hogs: vec![LARGE_COPY; 4], ..Scenario::lasting(120.0) });
    assert!(without.viewers[0].frozen > 30.0 && with.frozen() < 3.0 && with.hogs.iter().sum::<f64>() > 20e6);
}

#[test]
fn in_no_seeded_evening_is_a_viewer_frozen_for_longer_than_with_no_daemon() {
    for seed in (0..40).chain([504_354_173, 504_354_272, 504_354_338, 592_662_132, 1095, 1161]) {
        let [without, with] = both_arms(&Scenario::seeded(seed, 300.0));
        for (without, with) in without.viewers.iter().zip(&with.viewers) {
            assert!(
                with.frozen <= without.frozen + 0.5,
                "seed {seed}: {with:?}, and with no daemon {without:?}"
            );
        }
    }
}
