//! Generated titles, for comparing schemes where no real library is at hand.

use crate::Title;
use std::ops::Range;

/// The peak-to-mean ratios of the paper's traces.
pub const PAPER: Range<f64> = 3.0..4.0;
/// Those of video at a nearly constant rate, where most blocks compete for the fast zones.
pub const STEADY: Range<f64> = 1.02..1.2;

/// A title of scenes that last 12 rounds on average, each with its own level and some noise.
/// Its largest block is `peak_to_mean` times its mean. The same seed gives the same title.
pub fn title(seed: u64, rounds: usize, mean_bytes: f64, peak_to_mean: f64) -> Title {
    let mut random = fastrand::Rng::with_seed(seed);
    let bell = |random: &mut fastrand::Rng| random.f64() + random.f64() + random.f64() - 1.5;
    let mut scene = 0.0;
    let mut levels = Vec::with_capacity(rounds);
    for round in 0..rounds {
        if round == 0 || random.u8(..12) == 0 {
            scene = bell(&mut random);
        }
        levels.push(scene + 0.4 * bell(&mut random));
    }
    // Sizes are exp(spread × level), and their peak over their mean rises with the spread.
    let top = levels.iter().copied().fold(f64::MIN, f64::max);
    let mut spread = 0.0;
    let mut sizes = vec![1.0; rounds];
    for _ in 0..8 {
        let total: f64 = sizes.iter().sum();
        let slope = sizes.iter().zip(&levels).map(|(size, level)| size * (top - level)).sum::<f64>() / total;
        spread += (peak_to_mean * total / rounds as f64).ln() / slope.max(1e-3);
        sizes = levels.iter().map(|level| (spread * (level - top)).exp()).collect();
    }
    let scale = mean_bytes * rounds as f64 / sizes.iter().sum::<f64>();
    Title { name: format!("title-{seed}"), blocks: sizes.iter().map(|size| (size * scale) as u64).collect() }
}

/// `count` titles holding `bytes` in all. Their mean rates differ up to twofold, and each one's
/// peak-to-mean ratio is drawn from `peaks`.
pub fn library(seed: u64, count: usize, rounds: usize, bytes: u64, peaks: Range<f64>) -> Vec<Title> {
    let mut random = fastrand::Rng::with_seed(seed);
    let sizes: Vec<_> = (0..count).map(|_| 1.0 + random.f64()).collect();
    let scale = bytes as f64 / rounds as f64 / sizes.iter().sum::<f64>();
    sizes
        .iter()
        .map(|size| {
            title(
                random.u32(..).into(),
                rounds,
                size * scale,
                peaks.start + (peaks.end - peaks.start) * random.f64(),
            )
        })
        .collect()
}

#[test]
fn generated_titles_have_the_papers_peaks() {
    for title in library(1, 20, 1800, 1 << 32, PAPER) {
        let mean = title.blocks.iter().sum::<u64>() as f64 / 1800.0;
        assert!((2.99..4.01).contains(&(*title.blocks.iter().max().unwrap() as f64 / mean)));
    }
}
