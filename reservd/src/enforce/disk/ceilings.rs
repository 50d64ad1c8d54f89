//! The caps that keep reads and writes together under the ceilings.

use super::shares::BYTES_PER_KBIT;
use super::survey::Survey;
use crate::backend::Workload;
use crate::feed::Report;
use reserv_control::{Cap, Direction, Tuning};
use reserv_model::ceiling::{self, Consumer};
use reserv_model::{Id, Tree};
use std::collections::HashMap;

/// Each cap is for the workload at that place in the list. What the feeder reads for a stream counts too.
pub fn caps(
    tree: &Tree,
    root: Id,
    workloads: &[Workload],
    survey: &Survey,
    reports: &HashMap<Id, Report>,
    tuning: &Tuning,
) -> Vec<(usize, Direction, Cap)> {
    let is_fed = |queue| reports.get(&queue).is_some_and(|report| report.lead.is_some());
    let mut consumers = Vec::new();
    let mut capped = Vec::new();
    for (index, workload) in workloads.iter().enumerate() {
        let queues = workload.queues_on(tree, root, |queue| !is_fed(queue));
        let is_concerned = queues.iter().any(|&queue| tree.is_under_a_ceiling(queue));
        let Some(leaf) = survey.leaves.get(&workload.leaf).filter(|_| is_concerned) else { continue };
        for direction in Direction::BOTH {
            let used = [0.4, 2.0].map(|window| leaf.usage.traffic(direction, window).bytes);
            consumers.push(Consumer { queues: queues.clone(), used: used[0].max(used[1]) / BYTES_PER_KBIT });
            capped.push((index, direction, leaf.usage.least_cap(tuning)));
        }
    }
    if capped.is_empty() {
        return Vec::new();
    }
    let fed = reports.iter().filter(|(queue, report)| is_fed(**queue) && report.is_playing);
    consumers.extend(fed.map(|(&queue, report)| Consumer {
        queues: vec![queue],
        used: report.rate.unwrap_or(0.0) / BYTES_PER_KBIT,
    }));
    let cap = |((index, direction, least), ceiling): ((usize, Direction, f64), Option<f64>)| {
        let bytes = (ceiling? * BYTES_PER_KBIT).max(least);
        Some((index, direction, Cap { bytes, operations: f64::INFINITY, is_binding: true, lasts: 0.0 }))
    };
    capped.into_iter().zip(ceiling::caps(tree, root, &consumers)).filter_map(cap).collect()
}
