//! Entitlement: max(minimum, λ × weight), with λ such that siblings sum to their parent.

use crate::{Id, Tree};
use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Entitlements worked out since the tree last changed, a whole family at a time.
#[derive(Debug, Default)]
pub(crate) struct Levels(Mutex<HashMap<Id, f64>>);

impl Clone for Levels {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl Levels {
    fn known(&self) -> MutexGuard<'_, HashMap<Id, f64>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn forget(&mut self) {
        *self = Self::default();
    }
}

impl Tree {
    /// What `id` gets when every reservation is busy, in base units.
    pub fn entitlement(&self, id: Id) -> f64 {
        let Some(parent) = self[id].parent else { return self.resource(id).capacity as f64 };
        if let Some(&known) = self.levels.known().get(&id) {
            return known;
        }
        let mut siblings: Vec<Id> = self[parent].children.values().copied().collect();
        siblings.sort_unstable();
        let claim = |&id: &Id| (self.floor(id) as f64, self.share(id).weight.max(1) as f64);
        let shares: Vec<_> = siblings.iter().map(claim).collect();
        let amounts = entitle(self.entitlement(parent), &shares);
        let mut known = self.levels.known();
        known.extend(siblings.into_iter().zip(amounts));
        known[&id]
    }
}

/// Divides `total` among `(minimum, weight)` pairs whose weights are above zero.
///
/// A disk can turn out slower than the minimums that were admitted. Then the first pairs are served first.
pub fn entitle(total: f64, shares: &[(f64, f64)]) -> Vec<f64> {
    let mut floors: f64 = shares.iter().map(|(min, _)| min).sum();
    if floors >= total {
        let mut left = total;
        let serve = |&(min, _): &(f64, f64)| {
            let amount = min.min(left);
            left -= amount;
            amount
        };
        return shares.iter().map(serve).collect();
    }
    // As λ grows, shares leave their floors in the order of minimum over weight.
    let mut order = shares.to_vec();
    order.sort_unstable_by(|a, b| (a.0 / a.1).total_cmp(&(b.0 / b.1)));
    let mut lambda = f64::INFINITY;
    let mut weights = 0.0;
    for (min, weight) in order {
        if lambda * weight <= min {
            break;
        }
        floors -= min;
        weights += weight;
        lambda = (total - floors) / weights;
    }
    shares.iter().map(|(min, weight)| min.max(lambda * weight)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{prelude::*, test_runner::RngSeed};

    #[test]
    fn a_minimum_is_a_floor_and_the_rest_goes_by_weight() {
        assert_eq!(entitle(100.0, &[(70.0, 1.0), (0.0, 1.0), (0.0, 2.0)]), [70.0, 10.0, 20.0]);
    }

    #[test]
    fn on_a_shrunken_resource_the_newest_goes_short() {
        assert_eq!(entitle(50.0, &[(30.0, 1.0), (30.0, 9.0), (0.0, 5.0)]), [30.0, 20.0, 0.0]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn entitlements_cover_the_minimums_and_sum_to_the_whole(
            shares in prop::collection::vec((0.0..100.0f64, 1.0..1000.0f64), 1..12),
            spare in 0.0..1000.0f64,
        ) {
            let total = spare + shares.iter().map(|share| share.0).sum::<f64>();
            let amounts = entitle(total, &shares);
            prop_assert!((amounts.iter().sum::<f64>() - total).abs() < 1e-6);
            prop_assert!(amounts.iter().zip(&shares).all(|(amount, share)| *amount > share.0 - 1e-6));
        }
    }
}
