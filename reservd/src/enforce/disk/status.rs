//! What admission and `stat` are told of a disk and its queues.

use super::DiskControl;
use crate::backend::Capacity;
use crate::enforce::Figures;
use reserv_control::{BYTES_PER_KBIT, Delivery, Report, StreamId};
use reserv_model::{Id, Rate, Tree};

/// The rates for which a root's `stat` says how many more streams fit, in kbit/s.
const USUAL_RATES: [u64; 2] = [8000, 25_000];

/// What the history is told.
pub struct DiskReport {
    pub root: Id,
    pub device: reserv_disk::Device,
    pub streams: Vec<Report>,
    pub held_back: Vec<String>,
}

impl DiskControl {
    pub fn report(&self) -> DiskReport {
        let view = self.view();
        DiskReport {
            root: self.pricing.root,
            device: self.pricing.disk.device.clone(),
            streams: view.status.streams.values().copied().collect(),
            held_back: view.held_back.clone(),
        }
    }

    pub fn capacity(&self) -> Capacity {
        let status = &self.view().status;
        let capacity = Rate::from_bytes_per_second(status.capacity).0;
        Capacity { root: self.pricing.root, capacity, overhead: (status.overhead * capacity as f64) as u64 }
    }

    pub fn reports(&self) -> Vec<(StreamId, Report)> {
        self.view().status.streams.iter().map(|(&id, &report)| (id, report)).collect()
    }

    /// The rate and shortfall of each queue that is worked under, in kbit/s.
    pub fn figures(&self) -> Vec<(Id, Figures)> {
        let figures = |&Delivery { queue, rate, shortfall }| {
            (queue, Figures { rate: rate / BYTES_PER_KBIT, shortfall: shortfall / BYTES_PER_KBIT })
        };
        self.view().status.deliveries.iter().map(figures).collect()
    }

    /// What the disk gives everyone together, and what it gives the work of its default queue, in kbit/s.
    pub fn delivered(&self) -> (f64, f64) {
        let view = self.view();
        let unreserved = (view.status.delivered - view.status.reserved - view.feeder_rate).max(0.0);
        (view.status.delivered / BYTES_PER_KBIT, unreserved / BYTES_PER_KBIT)
    }

    /// What only a disk's `stat` has.
    pub fn details(&self, tree: &Tree, id: Id) -> serde_json::Map<String, serde_json::Value> {
        let status = &self.view().status;
        let mut details = serde_json::Map::new();
        if let Some(lead) =
            status.streams.values().find(|report| report.queue == id).and_then(|report| report.lead)
        {
            details.insert("lead".into(), ((lead * 10.0).round() / 10.0).into());
        }
        if id == self.pricing.root {
            let fit = |rate: u64| {
                let factor = self.pricing.worst_cost_factor(rate as f64 * BYTES_PER_KBIT);
                (rate.to_string(), (tree.available_at(id, Some(factor)) / rate).into())
            };
            details.insert("streams_fit".into(), serde_json::Map::from_iter(USUAL_RATES.map(fit)).into());
            if self.pricing.disk.model.is_guess {
                details.insert("measured".into(), false.into());
            }
            if let Some(rate) = status.held_to {
                details.insert("held_to".into(), ((rate / BYTES_PER_KBIT) as u64).into());
            }
        }
        details
    }

    /// Why minimums may not hold, if there is a reason.
    pub fn degraded_reason(&self) -> Option<String> {
        self.view().trouble.clone()
    }
}
