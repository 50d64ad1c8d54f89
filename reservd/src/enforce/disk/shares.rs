//! Asks the model how the disk time that the feeder leaves is to be divided.

use super::survey::Survey;
use crate::backend::{LeafId, Workload};
use reserv_control::{DiskModel, Seconds, TimeShare, Tuning};
use reserv_model::allotment::{Allotment, Claim, allot};
use reserv_model::{Id, Tree};
use std::collections::{HashMap, HashSet};

pub const BYTES_PER_KBIT: f64 = 125.0;

/// What one leaf should get for its own reads and writes.
pub struct LeafShare {
    pub allotted: TimeShare,
    pub entitled: TimeShare,
    /// The queues that it works under, and the part of its work that each stands for.
    pub parts: Vec<(Id, f64)>,
}

pub struct Shares {
    /// In the order of the workloads.
    pub leaves: Vec<LeafShare>,
    pub unreserved: TimeShare,
}

pub struct Question<'a> {
    pub tree: &'a Tree,
    pub root: Id,
    pub model: &'a DiskModel,
    pub tuning: &'a Tuning,
    pub now: Seconds,
    /// The queues that the feeder reads for, and the time that it and the uncharged writes leave.
    pub fed: HashSet<Id>,
    pub left: TimeShare,
    /// For each leaf, the kbit/s of its queues that uncharged writes stand for.
    pub uncharged: HashMap<LeafId, f64>,
}

/// Also tells each leaf's usage what it is guaranteed.
pub fn divide(question: &Question, workloads: &[Workload], survey: &mut Survey) -> Shares {
    let &Question { tree, root, model, tuning, left, .. } = question;
    let common = tree.default_queue(root);
    let queues: Vec<Vec<Id>> = workloads
        .iter()
        .map(|workload| workload.queues_on(tree, root, |queue| !question.fed.contains(&queue)))
        .collect();
    // A user's leaves weigh as one ordinary group where they have no reservation, however many there are.
    let mut ordinary: HashMap<u32, f64> = HashMap::new();
    for (workload, _) in workloads.iter().zip(&queues).filter(|(_, queues)| queues.contains(&common)) {
        let is_working = survey.leaves.get(&workload.leaf).is_some_and(|leaf| leaf.usage.rate(2.0) > 0.0);
        *ordinary.entry(workload.uid).or_default() += f64::from(is_working);
    }
    let working = survey.unreserved.values().filter(|group| group.usage.rate(2.0) > 0.0).count();
    let mut claims = vec![Claim { queue: common, part: working.max(1) as f64, demand: f64::INFINITY }];
    let mut ranges = Vec::new();
    for (workload, queues) in workloads.iter().zip(queues) {
        let part = |queue| if queue == common { 1.0 / ordinary[&workload.uid].max(1.0) } else { 1.0 };
        let first = claims.len();
        claims.extend(queues.into_iter().map(|queue| Claim {
            queue,
            part: part(queue),
            demand: f64::INFINITY,
        }));
        ranges.push(first..claims.len());
    }

    // The model divides the whole capacity, which here stands for the time that is left.
    let time_per_unit = left / (tree.resource(root).capacity as f64).max(1.0);
    let sum =
        |allotments: &[Allotment], figure: fn(&Allotment) -> f64| allotments.iter().map(figure).sum::<f64>();
    let all_busy = allot(tree, root, &claims);
    let mut leaves = Vec::new();
    let mut needs = Vec::new();
    for (workload, range) in workloads.iter().zip(&ranges) {
        let own = &all_busy[range.clone()];
        let aside = question.uncharged.get(&workload.leaf).copied().unwrap_or(0.0);
        let guaranteed = (sum(own, |one| one.guaranteed) - aside).max(0.0) * BYTES_PER_KBIT;
        let usage = &mut survey.leaves.entry(workload.leaf).or_default().usage;
        usage.promise(question.now, guaranteed);
        let whole = sum(own, |one| one.allotted).max(1e-9);
        let entitled = match guaranteed > 0.0 {
            true => sum(own, |one| one.entitled) * time_per_unit,
            // One that is ordinary work may wake with the share of one more group.
            false => (whole * time_per_unit)
                .max(all_busy[0].entitled * time_per_unit / claims[0].part.max(1.0) * 0.5),
        };
        let demand = usage.demand(entitled, model, tuning);
        let mut parts = Vec::new();
        for (claim, one) in claims[range.clone()].iter_mut().zip(own) {
            let part = (one.allotted / whole).max(1e-9);
            claim.demand = demand / time_per_unit * part;
            parts.push((claim.queue, part));
        }
        needs.push(demand.min(guaranteed / model.read_rate));
        leaves.push(LeafShare { allotted: 0.0, entitled, parts });
    }
    let unreserved_entitlement = all_busy[0].entitled * time_per_unit;
    let demands = survey
        .unreserved
        .values()
        .map(|group| group.usage.demand(unreserved_entitlement / claims[0].part, model, tuning));
    claims[0].demand = demands.sum::<f64>() / time_per_unit;

    let today = allot(tree, root, &claims);
    for ((leaf, range), need) in leaves.iter_mut().zip(ranges).zip(needs) {
        leaf.allotted = (sum(&today[range], |one| one.allotted) * time_per_unit).max(need);
    }
    let rest = left - leaves.iter().map(|leaf| leaf.allotted).sum::<f64>();
    let unreserved = if claims[0].demand.is_finite() { rest.max(unreserved_entitlement) } else { rest };
    Shares { leaves, unreserved: unreserved.max(0.0) }
}
