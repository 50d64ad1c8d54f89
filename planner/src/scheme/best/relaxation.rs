//! The lower bound. Charge any prices p ≥ 0 for the needs and let each title take its cheapest choice:
//! a real placement needs no more than the limits, so its cost is at least the sum of those cheapest
//! (cost + p · needs), less p · limits. The simplex only looks for good prices; the proof does not
//! rest on it.

use super::menu::{Menu, add, dot};
use super::simplex::{Column, Simplex};
use std::ops::RangeInclusive;

/// Titles share columns beyond this many, which keeps the linear program small.
const GROUPS: usize = 48;
const PRICE_ROUNDS: usize = 100;

pub struct Relaxed {
    pub bound_ms: f64,
    /// For each title, the choices that the fractional optimum mixes, with their weights.
    pub mixes: Vec<Vec<(usize, f64)>>,
    pub work: usize,
}

/// The loosest of the `allowed` choices must be within `limits` together.
pub fn relax(menus: &[Menu], limits: &[f64], allowed: &[RangeInclusive<usize>]) -> Relaxed {
    let groups = menus.len().min(GROUPS);
    let members = |group: usize| (group..menus.len()).step_by(groups);
    // The simplex's tolerances suit figures near 1.
    let unit_bytes = limits.last().map_or(1.0, |&all| all.max(1.0));
    let unit_ms = menus.iter().map(|menu| menu[0].cost_ms).sum::<f64>().max(f64::MIN_POSITIVE);
    let column = |group: usize, pick: &dyn Fn(usize) -> usize| {
        let mut column = Column { group, cost: 0.0, needs: vec![0.0; limits.len()], picks: Vec::new() };
        for (title, pick) in members(group).map(|title| (title, pick(title))) {
            column.cost += menus[title][pick].cost_ms / unit_ms;
            add(&mut column.needs, &menus[title][pick].needs, 1.0 / unit_bytes);
            column.picks.push(pick);
        }
        column
    };
    let limits: Vec<_> = limits.iter().map(|bytes| bytes / unit_bytes).collect();
    let loosest = (0..groups).map(|group| column(group, &|title| *allowed[title].end()));
    let mut simplex = Simplex::new(&limits, loosest.collect());

    let choices: usize = allowed.iter().map(|range| range.end() - range.start() + 1).sum();
    let mut bound = 0.0f64;
    for _ in 0..PRICE_ROUNDS {
        let prices = simplex.prices();
        let cheapest = |title: usize| {
            let charged = allowed[title].clone().map(|pick| {
                let choice = &menus[title][pick];
                (choice.cost_ms / unit_ms + dot(&prices, &choice.needs) / unit_bytes, pick)
            });
            charged.min_by(|a, b| a.0.total_cmp(&b.0)).map_or(0, |best| best.1)
        };
        let columns: Vec<_> = (0..groups).map(|group| column(group, &cheapest)).collect();
        let charged: f64 = columns.iter().map(|column| column.cost + dot(&prices, &column.needs)).sum();
        bound = bound.max(charged - dot(&prices, &limits));
        simplex.work += choices * (limits.len() + 8);
        simplex.improve(columns);
        if simplex.mix().map(|(column, weight)| column.cost * weight).sum::<f64>() <= bound * 1.0001 {
            break;
        }
    }

    let mut mixes = vec![Vec::new(); menus.len()];
    for (column, weight) in simplex.mix() {
        members(column.group).zip(&column.picks).for_each(|(title, &pick)| mixes[title].push((pick, weight)));
    }
    Relaxed { bound_ms: bound * unit_ms, mixes, work: simplex.work }
}
