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
    /// Its guarantee.
    pub floor: f64,
    pub busy: bool,
}

impl Want {
    /// The work outside all leaves, which may always want more.
    pub fn unreserved(entitled: f64, allotted: f64, capacity: f64) -> Self {
        Self { entitled, allotted, floor: UNRESERVED_FLOOR * capacity, busy: true }
    }

    /// Counts `other` as a part of this group.
    pub fn add(&mut self, other: &Self) {
        self.entitled += other.entitled;
        self.allotted += other.allotted;
        self.floor += if other.busy { other.floor } else { other.floor.min(other.allotted) };
        self.busy |= other.busy;
    }
}

/// Divides `total` among one level. Where floors do not all fit, the first ones are met.
fn amounts(total: f64, wants: &[Want]) -> Vec<f64> {
    let idle: f64 = wants.iter().filter(|want| !want.busy).map(|want| want.allotted).sum();
    let left = (total - idle).max(0.0);
    let share = |want: &Want| (want.floor, want.allotted.max(1e-6));
    let mut busy =
        entitle(left, &wants.iter().filter(|want| want.busy).map(share).collect::<Vec<_>>()).into_iter();
    wants.iter().map(|want| if want.busy { busy.next().unwrap_or(0.0) } else { want.allotted }).collect()
}

/// Weights, on any scale, that give the busy ones their `amounts` and the idle ones their due when they wake.
fn proportions(wants: &[Want], amounts: &[f64]) -> Vec<f64> {
    let busy = wants.iter().zip(amounts).filter(|(want, _)| want.busy);
    let (entitled, given) =
        busy.fold((0.0, 1e-6), |sums, (want, amount)| (sums.0 + want.entitled, sums.1 + amount));
    let weigh = |(want, amount): (&Want, &f64)| match want.busy {
        true => amount * entitled / given,
        false => want.entitled.max(want.floor),
    };
    wants.iter().zip(amounts).map(weigh).collect()
}

pub struct Weights {
    /// The weight of the top group over that of the unreserved work.
    pub top_ratio: f64,
    /// For every leaf, and each group between it and the base.
    pub below: Vec<(String, u64)>,
}

/// Weighs `leaves`, which are given oldest first and lie below `base`.
pub fn weigh(base: &str, leaves: &[(&str, Want)], unreserved: Want) -> Weights {
    let mut families: BTreeMap<&str, (Vec<&str>, Vec<Want>)> = BTreeMap::new();
    let mut top = Want::default();
    for (path, want) in leaves {
        top.add(want);
        for step in descent(path).filter(|step| !within(base, step)) {
            let (members, wants) = families.entry(parent(step)).or_default();
            if step == *path {
                members.push(step);
                wants.push(*want);
            } else if let Some(index) = members.iter().position(|member| *member == step) {
                wants[index].add(want);
            } else {
                members.push(step);
                wants.push(Want::default());
                wants[members.len() - 1].add(want);
            }
        }
    }
    let outer = amounts(unreserved.allotted + top.allotted, &[unreserved, top]);
    let outer_weights = proportions(&[unreserved, top], &outer);
    let mut totals = BTreeMap::from([(base, outer[1])]);
    let mut below = Vec::new();
    // A parent's path sorts before its children's.
    for (path, (members, wants)) in families {
        let amounts = amounts(totals.get(path).copied().unwrap_or(0.0), &wants);
        let weights = proportions(&wants, &amounts);
        let largest = weights.iter().copied().fold(1e-6, f64::max);
        let scaled = weights.iter().map(|weight| (weight / largest * MAX_WEIGHT).round().max(1.0) as u64);
        below.extend(members.iter().map(|&member| member.to_owned()).zip(scaled));
        totals.extend(members.into_iter().zip(amounts));
    }
    Weights { top_ratio: outer_weights[1] / outer_weights[0].max(1e-6), below }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn want(entitled: f64, allotted: f64, busy: bool) -> Want {
        Want { entitled, allotted, busy, ..Want::default() }
    }

    fn rest() -> Want {
        Want::unreserved(200.0, 200.0, 1000.0)
    }

    #[test]
    fn an_idle_leaf_keeps_its_weight_while_its_sibling_takes_its_share() {
        let wants = [want(400.0, 0.0, false), want(200.0, 600.0, true), want(200.0, 200.0, true)];
        let weights =
            weigh("/r", &["/r/a", "/r/b", "/r/c"].into_iter().zip(wants).collect::<Vec<_>>(), rest());
        assert_eq!(weights.below.iter().map(|(_, weight)| *weight).collect::<Vec<_>>(), [10_000, 7500, 2500]);
        assert!((weights.top_ratio - 4.0).abs() < 1e-6);
    }

    #[test]
    fn a_mirror_weighs_as_much_as_the_leaves_in_it() {
        let leaves = ["/r/m/a", "/r/m/b", "/r/c"].map(|path| (path, want(100.0, 100.0, true)));
        let weights: BTreeMap<String, u64> = weigh("/r", &leaves, rest()).below.into_iter().collect();
        assert_eq!((weights["/r/m"], weights["/r/c"], weights["/r/m/a"]), (10_000, 5000, 10_000));
    }

    #[test]
    fn floors_that_do_not_fit_take_from_unreserved_work_first_and_the_newest_next() {
        let stream = Want { floor: 600.0, ..want(400.0, 400.0, true) };
        assert_eq!(amounts(1000.0, &[rest(), stream, stream]), [30.0, 600.0, 370.0]);
    }
}
