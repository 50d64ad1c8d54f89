//! Who gets what right now: what idle reservations leave goes to busy siblings first, then up the tree.

use crate::{Id, Tree};
use std::collections::BTreeMap;

/// One user of a queue.
#[derive(Clone, Copy, Debug)]
pub struct Claim {
    pub queue: Id,
    /// Its part of the queue, relative to other claims on the same one.
    pub part: f64,
    /// The most it would use, in base units. Infinite when it is busy.
    pub demand: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Allotment {
    /// What admission has promised it.
    pub guaranteed: f64,
    /// What it gets when everyone is busy.
    pub entitled: f64,
    /// What it gets at the given demands.
    pub allotted: f64,
}

/// Shares out the resource at `root` among `claims`, in their order. Unclaimed reservations cost no time.
pub fn allot(tree: &Tree, root: Id, claims: &[Claim]) -> Vec<Allotment> {
    let mut allotments = vec![Allotment::default(); claims.len()];
    let all: Vec<usize> = (0..claims.len()).collect();
    descend(tree, root, tree.entitlement(root), claims, &all, &mut allotments);
    allotments
}

fn descend(tree: &Tree, id: Id, amount: f64, claims: &[Claim], below: &[usize], out: &mut [Allotment]) {
    if tree[id].children.is_empty() {
        let parts: f64 = below.iter().map(|&index| claims[index].part).sum();
        let wants: Vec<_> = below.iter().map(|&index| (claims[index].part, claims[index].demand)).collect();
        let guaranteed = guarantee(tree, id);
        let entitled = tree.entitlement(id);
        for (&index, allotted) in below.iter().zip(divide(amount, &wants)) {
            let part = claims[index].part / parts;
            out[index] = Allotment { guaranteed: guaranteed * part, entitled: entitled * part, allotted };
        }
        return;
    }
    let branches = branches(tree, id, below.iter().map(|&index| (index, claims[index].queue)));
    let want = |(&child, branch): (&Id, &Vec<usize>)| {
        let demand: f64 = branch.iter().map(|&index| claims[index].demand).sum();
        (tree.entitlement(child), tree.ceiling(child).map_or(demand, |ceiling| demand.min(ceiling as f64)))
    };
    let wants: Vec<_> = branches.iter().map(want).collect();
    for ((&child, branch), amount) in branches.iter().zip(divide(amount, &wants)) {
        descend(tree, child, amount, claims, branch, out);
    }
}

/// Sorts numbered queues by the child of `id` that they lie under.
pub(crate) fn branches(
    tree: &Tree,
    id: Id,
    queues: impl Iterator<Item = (usize, Id)>,
) -> BTreeMap<Id, Vec<usize>> {
    let mut branches: BTreeMap<Id, Vec<usize>> = BTreeMap::new();
    for (index, queue) in queues {
        if let Some(child) = tree.lineage(queue).find(|&step| tree[step].parent == Some(id)) {
            branches.entry(child).or_default().push(index);
        }
    }
    branches
}

/// A reservation's own minimum, or its part of its parent's guarantee if that is more.
fn guarantee(tree: &Tree, id: Id) -> f64 {
    let min = tree.floor(id) as f64;
    match tree[id].parent {
        Some(parent) if parent != tree[id].root && tree.entitlement(parent) > 0.0 => {
            min.max(guarantee(tree, parent) * tree.entitlement(id) / tree.entitlement(parent))
        }
        _ => min,
    }
}

/// Divides `total` among `(weight, demand)` pairs by weight, giving none more than its demand.
pub fn divide(total: f64, wants: &[(f64, f64)]) -> Vec<f64> {
    let weight = |index: usize| wants[index].0.max(1e-6);
    let mut order: Vec<usize> = (0..wants.len()).collect();
    order.sort_by(|&a, &b| (wants[a].1 / weight(a)).total_cmp(&(wants[b].1 / weight(b))));
    let mut left = total;
    let mut weights = order.iter().map(|&index| weight(index)).sum::<f64>();
    let mut amounts = vec![0.0; wants.len()];
    for index in order {
        amounts[index] = wants[index].1.min(left * weight(index) / weights.max(weight(index)));
        left -= amounts[index];
        weights -= weight(index);
    }
    amounts
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Caller, Kind, Resource, ResourceKind, Share};

    #[test]
    fn an_idle_share_reaches_siblings_before_cousins() {
        let mut tree = Tree::default();
        let cpu = tree.add_resource("cpu", Resource::new(ResourceKind::Cpu, 1000)).unwrap();
        let mut add = |parent, kind, min| {
            let id = tree.create(&Caller::root(), parent, kind, None).unwrap();
            tree.set_share(&Caller::root(), id, Share::of(min)).unwrap();
            id
        };
        let family = add(cpu, Kind::Internal, 600);
        let queues =
            [add(family, Kind::Queue, 400), add(family, Kind::Queue, 200), add(cpu, Kind::Queue, 200)];
        let allotted = |demands: [f64; 4]| {
            let queues = queues.into_iter().chain([tree.default_queue(cpu)]);
            let claims: Vec<_> =
                queues.zip(demands).map(|(queue, demand)| Claim { queue, part: 1.0, demand }).collect();
            allot(&tree, cpu, &claims).iter().map(|got| got.allotted.round()).collect::<Vec<_>>()
        };
        let busy = f64::INFINITY;
        assert_eq!(allotted([busy; 4]), [400.0, 200.0, 200.0, 200.0]);
        assert_eq!(allotted([50.0, busy, busy, busy]), [50.0, 550.0, 200.0, 200.0]);
        assert_eq!(allotted([0.0, 0.0, busy, busy]), [0.0, 0.0, 500.0, 500.0]);
    }
}
