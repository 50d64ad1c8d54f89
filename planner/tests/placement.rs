//! What every scheme promises of its placement, and what `best` promises beyond that.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use reserv_planner::{Disk, DoesNotFit, Plan, Problem, Scheme, SeekPoint, Title, Zone, synthetic, zipf};
use std::time::Duration;

const ROUND: Duration = Duration::from_secs(1);

#[derive(Debug)]
struct Case {
    disk: Disk,
    disks: usize,
    titles: Vec<Title>,
    weights: Vec<u8>,
}

impl Case {
    fn problem(&self) -> Problem<'_> {
        let weights = self.weights[..self.titles.len()].iter().map(|&weight| f64::from(weight));
        let total: f64 = weights.clone().sum();
        let popularity = weights.map(|weight| weight / total).collect();
        Problem { disks: self.disks, popularity, ..Problem::new(&self.disk, &self.titles, ROUND) }
    }
}

/// Zones in any order of speed, 40 to 99% full.
fn cases(zones: usize, titles: usize, blocks: usize, disks: usize) -> impl Strategy<Value = Case> {
    use prop::collection::vec;
    let zones = vec((1..10u64, 1000..3000u64), 1..=zones);
    let library = vec(vec(1..1000u64, 1..=blocks), 1..=titles);
    (zones, library, vec(1..100u8, titles), 1..=disks, 40..100u64).prop_map(
        |(zones, library, weights, disks, full)| {
            let bytes = library.iter().flatten().sum::<u64>() * 100 / full / disks as u64;
            let zones =
                zones.into_iter().map(|(bytes, bytes_per_second)| Zone { bytes, bytes_per_second }).collect();
            let seek = [0.0, 1.0].map(|distance| SeekPoint { distance, ms: 1.0 });
            let disk = Disk::new("", zones, seek.into(), 8.0).unwrap().resized(bytes);
            let titles = library.into_iter().map(|blocks| Title { name: String::new(), blocks }).collect();
            Case { disk, disks, titles, weights }
        },
    )
}

fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(6),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn assert_sound(problem: &Problem, plan: &Plan) {
    let zones = problem.disk.zones();
    let mut used = vec![vec![0; zones.len()]; problem.disks];
    assert_eq!(plan.layouts.len(), problem.titles.len());
    for (index, (title, layout)) in problem.titles.iter().zip(&plan.layouts).enumerate() {
        let sizes: Vec<_> = layout.blocks(title).map(|(bytes, _)| bytes).collect();
        assert_eq!(layout.zones.len(), title.blocks.len());
        assert_eq!(sizes.iter().sum::<u64>(), title.blocks.iter().sum());
        assert!(plan.scheme == Scheme::Crt || sizes == title.blocks);
        let mut worst_ms = 0.0f64;
        for (block, (bytes, zone)) in layout.blocks(title).enumerate() {
            used[(index + block) % problem.disks][zone] += bytes;
            worst_ms = worst_ms.max(1e3 * bytes as f64 / zones[zone].bytes_per_second as f64);
        }
        assert!((layout.max_transfer_ms - worst_ms).abs() < 1e-9);
    }
    assert!(used.iter().all(|disk| disk.iter().zip(zones).all(|(&used, zone)| used <= zone.bytes)));
}

/// The least weighted worst transfer time over every assignment of blocks to zones.
fn brute_force(problem: &Problem) -> Option<f64> {
    let zones = problem.disk.zones();
    let blocks = problem.titles.iter().map(|title| title.blocks.len() as u32).sum();
    let cost = |mut assignment: usize| {
        let mut free = vec![problem.room.clone(); problem.disks];
        let mut cost = 0.0;
        for (index, title) in problem.titles.iter().enumerate() {
            let mut worst = 0.0f64;
            for (block, &bytes) in title.blocks.iter().enumerate() {
                let zone = assignment % zones.len();
                assignment /= zones.len();
                let free = &mut free[(index + block) % problem.disks][zone];
                *free = free.checked_sub(bytes)?;
                worst = worst.max(1e3 * bytes as f64 / zones[zone].bytes_per_second as f64);
            }
            cost += worst * problem.popularity[index];
        }
        Some(cost)
    };
    (0..zones.len().pow(blocks)).filter_map(cost).min_by(f64::total_cmp)
}

proptest! {
    #![proptest_config(seeded(100))]

    #[test]
    fn every_block_is_placed_once_and_no_zone_is_overfull(case in cases(6, 6, 80, 3)) {
        let problem = case.problem();
        let largest = case.titles.iter().flat_map(|title| &title.blocks).max().unwrap();
        // First fit wastes less than a block in each zone, so with this much to spare it cannot fail.
        let waste = largest * problem.room.len() as u64;
        let roomy = case.disks == 1 && problem.bytes() + waste <= problem.room_bytes();
        for scheme in Scheme::ALL {
            match scheme.plan(&problem) {
                Ok(plan) => assert_sound(&problem, &plan),
                Err(error) => prop_assert!(!roomy || scheme == Scheme::Crt, "{scheme:?}: {error}"),
            }
        }
    }

    #[test]
    fn best_is_never_worse_than_nctt_and_nothing_beats_its_bound(case in cases(6, 6, 80, 3)) {
        let problem = case.problem();
        if let Ok(nctt) = Scheme::Nctt.plan(&problem) {
            let best = Scheme::Best.plan(&problem).unwrap();
            prop_assert!(best.weighted_transfer_ms(&problem) <= nctt.weighted_transfer_ms(&problem));
            prop_assert!(best.lower_bound_ms.unwrap() <= best.weighted_transfer_ms(&problem) * (1.0 + 1e-9));
        }
    }
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn best_matches_brute_force(case in cases(3, 3, 3, 2)) {
        let problem = case.problem();
        let best = Scheme::Best.plan(&problem).ok();
        let optimum = brute_force(&problem);
        prop_assert_eq!(best.is_some(), optimum.is_some());
        if let Some((best, optimum)) = best.zip(optimum) {
            assert_sound(&problem, &best);
            prop_assert!((best.weighted_transfer_ms(&problem) - optimum).abs() < 1e-9);
            prop_assert!(best.lower_bound_ms.unwrap() <= optimum + 1e-9);
        }
    }

    /// Empty blocks change no optimum, but they make the library too long for the exhaustive search, so
    /// this checks the bound that a real library gets.
    #[test]
    fn the_priced_bound_is_never_above_the_true_optimum(mut case in cases(3, 3, 3, 2)) {
        let optimum = brute_force(&case.problem());
        case.titles[0].blocks.extend([0; 100]);
        if let Ok(best) = Scheme::Best.plan(&case.problem()) {
            prop_assert!(best.lower_bound_ms.unwrap() <= optimum.unwrap() + 1e-9);
        }
    }
}

#[test]
fn on_the_papers_disk_best_is_near_its_bound_and_nctt_beats_linear_and_sh() {
    let disk = Disk::built_in("ibm-dfms").unwrap();
    for (peaks, skew) in [(synthetic::PAPER, 0.0), (synthetic::PAPER, 1.0), (synthetic::STEADY, 0.0)] {
        let titles = synthetic::library(1, 12, 1800, disk.bytes() / 100 * 95, peaks);
        let problem = Problem { popularity: zipf(12, skew), ..Problem::new(&disk, &titles, ROUND) };
        let plans = Scheme::ALL.map(|scheme| scheme.plan(&problem).unwrap());
        plans.iter().for_each(|plan| assert_sound(&problem, plan));
        let [nctt, linear, sh, _, best] = plans.each_ref().map(|plan| plan.weighted_transfer_ms(&problem));
        assert!(best <= nctt && nctt < linear && nctt < sh);
        assert!(plans[4].gap_percent(&problem).unwrap() < 2.0);
    }
}

#[test]
fn nctt_gives_each_block_the_slowest_zone_that_keeps_up_with_the_largest() {
    let zones = [400, 200, 100].map(|bytes_per_second| Zone { bytes: 1000, bytes_per_second });
    let seek = [0.0, 1.0].map(|distance| SeekPoint { distance, ms: 1.0 });
    let disk = Disk::new("", zones.into(), seek.into(), 8.0).unwrap();
    let titles = [Title { name: String::new(), blocks: vec![100, 400, 201, 200, 101] }];
    let layout = &Scheme::Nctt.plan(&Problem::new(&disk, &titles, ROUND)).unwrap().layouts[0];
    assert_eq!(
        (&layout.zones[..], layout.max_transfer_ms, layout.buffer_bytes),
        (&[2, 0, 0, 1, 1][..], 1e3, 601)
    );
}

#[test]
fn a_library_that_does_not_fit_says_by_how_much() {
    let disk = Disk::built_in("ibm-dfms").unwrap();
    let titles = [Title { name: String::new(), blocks: vec![disk.bytes(), 1234] }];
    let error = Scheme::Nctt.plan(&Problem::new(&disk, &titles, ROUND)).unwrap_err();
    assert!(
        matches!(error, DoesNotFit::TooLarge { .. }) && error.to_string().contains("(1234 bytes) too large")
    );
}
