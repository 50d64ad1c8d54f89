//! Keeps a change of weights from upsetting what iocost has lent out.
//!
//! iocost lends a group's unused share by lowering a second weight, `inuse`, which a write to `io.weight` leaves as it
//! is. What the group then gets is its share times `inuse` over its weight. If its share fell and its weight did not,
//! as when only an ancestor's weight is changed, it would lose some of what it is using. Its rivals would spend that in
//! one burst. So each weight is kept in proportion to its group's share, and not scaled to fill the range.

use super::weights::{MAX_WEIGHT, Weights};
use crate::cgroup::hierarchy::parent;
use std::collections::HashMap;

/// A family's largest weight starts here, with room to move both ways.
const START: f64 = 1000.0;
/// Rounding would distort a weight below this.
const LEAST: f64 = 10.0;

/// For each group that has children, their weight for each unit of share.
#[derive(Default)]
pub struct Steady(HashMap<String, f64>);

impl Steady {
    /// Scales the weights of each family of groups, which leaves their proportions alone.
    pub fn rescale(&mut self, weights: &mut Weights) {
        let (before, mut shares) = (std::mem::take(&mut self.0), HashMap::new());
        for family in weights.below.chunk_by_mut(|a, b| parent(&a.0) == parent(&b.0)) {
            let (head, old) =
                (parent(&family[0].0).to_owned(), || family.iter().map(|member| member.1 as f64));
            let unit = shares.get(&head).unwrap_or(&weights.top_ratio) / old().sum::<f64>();
            shares.extend(family.iter().map(|(path, weight)| (path.clone(), *weight as f64 * unit)));
            let smallest = old().fold(MAX_WEIGHT, f64::min);
            let kept = before.get(&head).map(|gain| gain * unit);
            let scale = kept.filter(|scale| (LEAST / smallest..=1.0).contains(scale));
            let scale = scale.unwrap_or((START / MAX_WEIGHT).max(2.0 * LEAST / smallest).min(1.0));
            family.iter_mut().for_each(|(_, weight)| *weight = (*weight as f64 * scale).round() as u64);
            self.0.insert(head, scale / unit);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rescaled(steady: &mut Steady, top_ratio: f64, below: &[(&str, u64)]) -> Vec<u64> {
        let below = below.iter().map(|&(path, weight)| (path.into(), weight)).collect();
        let mut weights = Weights { top_ratio, below };
        steady.rescale(&mut weights);
        weights.below.into_iter().map(|(_, weight)| weight).collect()
    }

    #[test]
    fn a_weight_follows_its_share_at_every_level() {
        let (steady, tree) = (&mut Steady::default(), [("/r/a", 10_000), ("/r/m", 5000), ("/r/m/b", 10_000)]);
        assert_eq!(rescaled(steady, 3.0, &tree), [1000, 500, 1000]);
        assert_eq!(rescaled(steady, 1.5, &tree), [500, 250, 500]);
        assert_eq!(rescaled(steady, 0.5, &tree[1..]), [250, 500], "a sibling's end changes nothing");
    }

    #[test]
    fn a_tiny_share_keeps_the_whole_range() {
        assert_eq!(rescaled(&mut Steady::default(), 1.0, &[("/r/a", 10_000), ("/r/b", 1)]), [10_000, 1]);
    }
}
