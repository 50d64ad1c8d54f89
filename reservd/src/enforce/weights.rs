//! From what each leaf should get to the weights of the groups that hold them.
//!
//! The kernel hands an idle group's share to its cgroup siblings, but reservations have trees of their own. So at
//! each level an idle group keeps its entitlement, ready for when it wakes, and the busy ones divide the rest in
//! proportion to what the model allots them.

use crate::cgroup::hierarchy::{descent, parent, within};
use reserv_model::entitle;
use std::collections::BTreeMap;

/// The part of a resource that unreserved work keeps, whatever the reservations turn out to cost.
const UNRESERVED_FLOOR: f64 = 0.03;
pub const MAX_WEIGHT: f64 = 10_000.0;

/// What a leaf, or a group of them, should get. Amounts are in base units.
#[derive(Clone, Copy, Debug, Default)]
pub struct Want {
    /// When everyone is busy.
    pub entitled: f64,
    /// At today's demands.
    pub allotted: f64,
    /// Its guarantee, with what that costs in seeks and in catching up.
    pub floor: f64,
    pub busy: bool,
}

impl Want {
    /// The work outside all leaves, which may always want more.
    pub fn unreserved(entitled: f64, allotted: f64, capacity: f64) -> Self {
        Self { entitled, allotted, floor: UNRESERVED_FLOOR * capacity, busy: true }
    }

    pub fn add(&mut self, other: &Self) {
        self.entitled += other.entitled;
        self.allotted += other.allotted;
        self.floor += if other.busy { other.floor } else { other.floor.min(other.allotted) };
        self.busy |= other.busy;
    }
}

/// The amounts for one level. Where floors do not all fit, the first ones are met.
pub fn level(wants: &[Want]) -> Vec<f64> {
    let busy = wants.iter().filter(|want| want.busy);
    let shares: Vec<_> = busy.clone().map(|want| (want.floor, want.allotted.max(1e-6))).collect();
    let entitled: f64 = busy.clone().map(|want| want.entitled).sum();
    let allotted: f64 = busy.map(|want| want.allotted).sum();
    // Floors are parts of what the busy ones really get, so divide that, then scale to their entitlements.
    let mut amounts =
        entitle(allotted, &shares).into_iter().map(|amount| amount * entitled / allotted.max(1e-6));
    let amount =
        |want: &Want| if want.busy { amounts.next().unwrap_or(0.0) } else { want.entitled.max(want.floor) };
    wants.iter().map(amount).collect()
}

/// The weight of the top group over that of the unreserved work.
pub fn top_ratio(leaves: &[(&str, Want)], unreserved: Want) -> f64 {
    let mut top = Want::default();
    leaves.iter().for_each(|(_, want)| top.add(want));
    if !top.busy {
        top.floor = leaves.iter().map(|(_, want)| want.floor).sum();
    }
    let amounts = level(&[unreserved, top]);
    amounts[1] / amounts[0].max(1e-6)
}

/// A weight for every leaf, oldest first, and for each group between them and `base`.
pub fn below(base: &str, leaves: &[(&str, Want)]) -> Vec<(String, u64)> {
    let mut families: BTreeMap<&str, Vec<(&str, Want)>> = BTreeMap::new();
    for (path, want) in leaves {
        for step in descent(path).filter(|step| !within(base, step)) {
            let family = families.entry(parent(step)).or_default();
            match family.iter_mut().find(|(member, _)| step != *path && *member == step) {
                Some((_, sum)) => sum.add(want),
                None => family.push((step, *want)),
            }
        }
    }
    let weigh = |family: Vec<(&str, Want)>| {
        let amounts = level(&family.iter().map(|&(_, want)| want).collect::<Vec<_>>());
        let largest = amounts.iter().copied().fold(1e-6, f64::max);
        let weights =
            amounts.into_iter().map(move |amount| (amount / largest * MAX_WEIGHT).ceil().max(1.0) as u64);
        family.into_iter().map(|(path, _)| path.to_owned()).zip(weights).collect::<Vec<_>>()
    };
    families.into_values().flat_map(weigh).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn want(entitled: f64, allotted: f64, busy: bool) -> Want {
        Want { entitled, allotted, floor: 0.0, busy }
    }

    #[test]
    fn an_idle_leaf_keeps_its_weight_while_its_sibling_takes_its_share() {
        let leaves = [
            ("/r/a", want(400.0, 0.0, false)),
            ("/r/b", want(200.0, 600.0, true)),
            ("/r/c", want(200.0, 200.0, true)),
        ];
        let weights: Vec<u64> = below("/r", &leaves).into_iter().map(|(_, weight)| weight).collect();
        assert_eq!(weights, [10_000, 7500, 2500]);
        assert!((top_ratio(&leaves, Want::unreserved(200.0, 200.0, 1000.0)) - 4.0).abs() < 1e-9);
    }

    #[test]
    fn a_mirror_weighs_as_much_as_the_leaves_in_it() {
        let leaves = ["/r/m/a", "/r/m/b", "/r/c"].map(|path| (path, want(100.0, 100.0, true)));
        let weights: BTreeMap<String, u64> = below("/r", &leaves).into_iter().collect();
        assert_eq!((weights["/r/m"], weights["/r/c"], weights["/r/m/a"]), (10_000, 5000, 10_000));
    }

    #[test]
    fn dearer_floors_take_from_unreserved_work_first_and_the_newest_next() {
        let stream = Want { floor: 600.0, ..want(400.0, 400.0, true) };
        let amounts = level(&[Want::unreserved(200.0, 200.0, 1000.0), stream, stream]);
        assert_eq!(amounts.iter().map(|amount| amount.round()).collect::<Vec<_>>(), [30.0, 600.0, 370.0]);
    }
}
