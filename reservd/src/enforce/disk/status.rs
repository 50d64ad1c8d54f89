//! What `stat` says of a disk and its queues.

use super::DiskControl;
use super::iocost::IoCost;
use super::shares::BYTES_PER_KBIT;
use crate::enforce::Figures;
use reserv_control::TimeShare;
use reserv_model::{Id, Tree};

/// Work that cannot be held back is reported when it takes this part of the disk.
const NOTABLE: TimeShare = 0.25;
/// The rates for which a root's `stat` says how many more streams fit, in kbit/s.
const USUAL_RATES: [u64; 2] = [8000, 25_000];

impl DiskControl {
    /// The rate and shortfall of each queue that is worked under, in kbit/s.
    pub fn figures(&self) -> Vec<(Id, Figures)> {
        let tuning = &self.pricing.tuning;
        let mut figures = Vec::new();
        for (number, parts) in &self.parts {
            let Some(usage) = self.survey.leaves.get(number).map(|leaf| &leaf.usage) else { continue };
            for (queue, part) in parts {
                let counted = self.reports.get(queue).and_then(|report| report.rate);
                let rate = counted.unwrap_or(usage.rate(2.0) * part) / BYTES_PER_KBIT;
                figures.push((
                    *queue,
                    Figures { rate, shortfall: usage.shortfall(tuning) * part / BYTES_PER_KBIT },
                ));
            }
        }
        for (&queue, report) in self.reports.iter().filter(|(_, report)| report.lead.is_some()) {
            let rate = report.rate.unwrap_or(0.0) / BYTES_PER_KBIT;
            figures.push((queue, Figures { rate, shortfall: report.shortfall / BYTES_PER_KBIT }));
        }
        figures
    }

    /// What the disk gives everyone together, and what it gives the work of its default queue `common`, in kbit/s.
    pub fn delivered(&self, common: Id) -> (f64, f64) {
        let all = self.speed.delivered(2.0);
        let reserved = self.parts.iter().filter_map(|(leaf, parts)| {
            let part: f64 = parts.iter().filter(|(queue, _)| *queue != common).map(|(_, part)| part).sum();
            Some(self.survey.leaves.get(leaf)?.usage.rate(2.0) * part)
        });
        let unreserved = (all - reserved.sum::<f64>() - self.survey.feeder_rate()).max(0.0);
        (all / BYTES_PER_KBIT, unreserved / BYTES_PER_KBIT)
    }

    /// What only a disk's `stat` has.
    pub fn details(&self, tree: &Tree, id: Id) -> serde_json::Map<String, serde_json::Value> {
        let mut details = serde_json::Map::new();
        if let Some(lead) = self.reports.get(&id).and_then(|report| report.lead) {
            details.insert("lead".into(), ((lead * 10.0).round() / 10.0).into());
        }
        if id == self.pricing.root {
            let fit = |rate: u64| {
                let factor = self.pricing.worst_cost_factor(rate as f64 * BYTES_PER_KBIT);
                (rate.to_string(), (tree.available_at(id, Some(factor)) / rate).into())
            };
            details.insert("streams_fit".into(), serde_json::Map::from_iter(USUAL_RATES.map(fit)).into());
            if let Some(share) = self.held_to {
                details.insert(
                    "held_to".into(),
                    ((share * self.model.read_rate / BYTES_PER_KBIT) as u64).into(),
                );
            }
        }
        details
    }

    /// Why minimums may not hold, if there is a reason.
    pub fn degraded_reason(&self) -> Option<String> {
        let failure = self.unreadable.as_ref().or(self.refused.as_ref()).or(self.view.failure.as_ref());
        let controls = match (failure, &self.controls) {
            (Some(why), _) | (_, Err(why)) => return Some(why.clone()),
            (None, Ok(controls)) => controls,
        };
        let unheld = self.speed.delivered(3.0) - self.survey.attributed.over(3.0);
        let is_flooded = self.survey.attributed.span() > 1.5
            && unheld / self.model.read_rate - self.uncharged_time() > NOTABLE;
        let reason = if !controls.throttle.hierarchy().is_unified() {
            "cgroup v1 holds back reads and direct writes, but cannot tell whose buffered writes are whose"
        } else if is_flooded {
            "work in the root cgroup, or outside the cgroup parent, is using the disk and cannot be held back"
        } else {
            return controls.iocost.as_ref().and_then(IoCost::failure).or(self.array.degraded_reason());
        };
        Some(reason.into())
    }
}
