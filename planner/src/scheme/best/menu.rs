//! The deadlines that a title can be given, and the fast space that each one needs.

use crate::{room::Speeds, scheme::Block};

/// Stands for every worst transfer time above the previous choice's deadline, up to its own.
pub struct Choice {
    /// In seconds.
    pub deadline: f64,
    /// The title's popularity times the least of those times, in milliseconds. No placement that the
    /// choice stands for costs less or needs less, which is what makes the bound a proof.
    pub cost_ms: f64,
    /// At index k, the bytes that miss the deadline unless they are in the k + 1 fastest zones.
    pub needs: Vec<f64>,
}

/// From the tightest deadline to one that any zone meets.
pub struct Menu(Vec<Choice>);

impl std::ops::Deref for Menu {
    type Target = [Choice];

    fn deref(&self) -> &[Choice] {
        &self.0
    }
}

impl Menu {
    pub fn for_library(sorted: &[Vec<Block>], speeds: &Speeds, popularity: &[f64]) -> Vec<Self> {
        // Finer steps tighten the bound; a large library gets coarser ones to hold the table's size.
        let steps = (4_000_000 / (sorted.len() * speeds.rates.len()).max(1)).clamp(64, 400);
        sorted
            .iter()
            .zip(popularity)
            .map(|(blocks, &share)| Self::new(blocks, &speeds.rates, share, steps))
            .collect()
    }

    fn new(blocks: &[Block], rates: &[f64], share: f64, steps: usize) -> Self {
        let mut bytes_before = vec![0];
        bytes_before.extend(blocks.iter().scan(0, |sum, block| {
            *sum += block.bytes();
            Some(*sum)
        }));
        let time = |rate| blocks.first().map_or(0.0, |largest| largest.seconds(rate));
        let tightest = time(rates[0]);
        let loosest = time(rates[rates.len() - 1]);
        let step = (loosest / tightest).powf(1.0 / steps as f64);

        let mut choices = Vec::new();
        let mut least = tightest;
        let mut deadline = tightest;
        loop {
            let late: Vec<_> = rates
                .iter()
                .map(|&rate| blocks.partition_point(|block| block.seconds(rate) > deadline))
                .collect();
            let needs = late[1..].iter().map(|&count| bytes_before[count] as f64).collect();
            choices.push(Choice { deadline, cost_ms: share * least * 1e3, needs });
            // A worst transfer time is some block's time in some zone, so skip to the next such time.
            let just_late = late.iter().zip(rates).filter(|(count, _)| **count > 0);
            match just_late.map(|(count, &rate)| blocks[count - 1].seconds(rate)).min_by(f64::total_cmp) {
                Some(next) => (least, deadline) = (next, next.max(deadline * step)),
                None => return Self(choices),
            }
        }
    }
}

pub fn total_needs(menus: &[Menu], picks: &[usize]) -> Vec<f64> {
    let mut total = vec![0.0; menus.first().map_or(0, |menu| menu[0].needs.len())];
    for (menu, &pick) in menus.iter().zip(picks) {
        add(&mut total, &menu[pick].needs, 1.0);
    }
    total
}

pub fn add(total: &mut [f64], terms: &[f64], factor: f64) {
    total.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term * factor);
}

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}
