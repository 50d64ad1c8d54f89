//! The papers' findings hold in the built-in scenarios, whatever the seed.

use reserv_aqm::{
    Bitrate, Time,
    sim::{self, ClassReport, Report, Scenario},
};

const SEEDS: [u64; 3] = [1, 2, 3];

fn run(name: &str, seed: u64, adjust: impl FnOnce(&mut Scenario)) -> Report {
    let mut scenario = sim::builtin(name).unwrap();
    adjust(&mut scenario);
    sim::run(&scenario, seed).unwrap()
}

fn under(discipline: &str) -> impl FnOnce(&mut Scenario) {
    move |scenario| scenario.choose(&discipline.parse().unwrap()).unwrap()
}

fn classes<const N: usize>(report: Report, names: [&str; N]) -> [ClassReport; N] {
    names.map(|name| report.class(name).unwrap().clone())
}

#[test]
fn every_scenario_runs_under_every_discipline_and_repeats_exactly() {
    for (name, kind) in sim::builtin_names().flat_map(|name| reserv_aqm::Kind::ALL.map(|kind| (name, kind))) {
        let [first, again, other] = [5, 5, 6].map(|seed| {
            run(name, seed, |scenario| {
                under(kind.name())(scenario);
                scenario.warmup = Time::ZERO;
                scenario.duration = Time::from_millis(3000);
            })
        });
        assert!(first == again && first.classes != other.classes, "{name} under {kind:?}");
    }
}

#[test]
fn spred_puts_a_whole_shortage_on_the_less_assured_layer() {
    for seed in SEEDS {
        let [hr, la] = classes(run("spred-shortage", seed, |_| ()), ["hr", "la"]);
        assert!(hr.lost == 0 && (la.loss - 0.294).abs() < 0.02, "{} {}", hr.loss, la.loss);
        assert!(classes(run("spred-shortage", seed, under("fifo")), ["hr"])[0].loss > 0.05);
    }
}

#[test]
fn spred_loses_no_reliable_packet_to_competitors() {
    for name in ["spred-competition", "spred-parking-lot", "spred-chain"] {
        for seed in SEEDS {
            let [hr, la] = classes(run(name, seed, |_| ()), ["hr", "la"]);
            assert!(hr.sent > 1000 && hr.lost == 0 && la.lost > 0, "{name}");
        }
    }
}

#[test]
fn diffred_makes_voice_losses_a_hundred_times_less_bursty_than_red() {
    for seed in SEEDS {
        let [[ours], [red]] =
            ["diffred", "red"].map(|name| classes(run("diffred-voice", seed, under(name)), ["voice"]));
        assert!(ours.conditional_loss < red.conditional_loss / 100.0, "{}", ours.conditional_loss);
        assert!((0.75..1.25).contains(&(ours.loss / red.loss)), "{} against {}", ours.loss, red.loss);
    }
}

#[test]
fn dared_keeps_class_one_three_decibels_ahead_until_there_is_room_for_all() {
    for (seed, (rate, gaps)) in
        SEEDS.into_iter().flat_map(|seed| [(seed, (10e6, 2.3..3.7)), (seed, (20e6, -0.5..0.7))])
    {
        let report = run("dared-two-class", seed, |scenario| scenario.links[0].rate = Bitrate(rate));
        let [first, second] = classes(report, ["class1", "class2"]);
        let gap = first.quality_db.unwrap() - second.quality_db.unwrap();
        assert!(
            gaps.contains(&gap) && first.loss + second.loss < 0.001,
            "{gap} dB at {rate}, {}",
            first.loss
        );
    }
}

#[test]
fn swift_spares_the_conforming_source_and_splits_losses_evenly() {
    for seed in SEEDS {
        let [s1, s2, s3] = classes(run("swift-three-sources", seed, |_| ()), ["s1", "s2", "s3"]);
        assert!(s2.lost == 0 && s1.loss > 0.05 && (s1.loss / s3.loss - 1.0).abs() < 0.1);
    }
}

#[test]
fn swift_prefers_an_overrun_reservation_to_best_effort() {
    for seed in SEEDS {
        let [s1, s2, s3] = classes(run("swift-over-reservation", seed, |_| ()), ["s1", "s2", "s3"]);
        assert!(s1.loss < 0.01 && s2.lost == 0 && s3.loss > 0.15);
    }
}

#[test]
fn swift_keeps_mean_delays_within_their_bounds_over_five_congested_hops() {
    for seed in SEEDS {
        let report = run("swift-five-hops", seed, |_| ());
        for (name, bound) in [("s1", 62.5), ("s2", 25.0), ("s3", 125.0), ("s4", 75.0)] {
            let class = report.class(name).unwrap();
            assert!(class.lost == 0 && class.mean_delay_ms < bound / 1.5, "{name}: {}", class.mean_delay_ms);
        }
        assert!(report.class("web").unwrap().mean_delay_ms > 1000.0);
    }
}
