//! What both ways of enforcing a disk share: its model, its counters, and what admission may count on.

use super::Watches;
use super::governor::{Evidence, Governor};
use super::meter::Meter;
use super::watch::Watch;
use crate::config::DiskSettings;
use crate::store::Store;
use anyhow::{Context, Result};
use reserv_disk::measure::{PAGE, Pattern};
use reserv_disk::{Costs, Device, Model};
use reserv_model::{Id, Rate, Tree};
use std::path::Path;
use std::time::{Duration, Instant};
use tracing::info;

pub const BYTES_PER_KBIT: f64 = 125.0;
/// Over a guarantee, for the part of the disk that is held back and for rounding.
const MARGIN: f64 = 1.03;
const CATCH_UP: f64 = 0.3;
/// The part of the model that is held back to clear a pile of requests before a stream comes.
const CLEARING: f64 = 0.25;
/// Assumed when a busy disk cannot be probed, until it shows more: an ordinary hard disk's.
const ASSUMED_IOPS: f64 = 150.0;

/// A disk that is to be managed.
pub struct Disk {
    pub device: Device,
    /// As stated or calibrated.
    pub model: Model,
}

impl Disk {
    /// Finds the device and its model. What no calibration says about small reads, a short probe finds.
    pub fn prepare(settings: &DiskSettings, state_dir: &Path, live: &Store) -> Result<Self> {
        let device = Device::of_path(&settings.path)?;
        let stated = settings.rate.map(|rate| rate.bytes_per_second() as f64);
        let mut model = match Model::load(state_dir, &device)? {
            Some(model) => model,
            None => {
                let path = settings.path.display();
                let hint = || {
                    format!("the rate of {path} is unknown: give it as PATH=RATE, or run reserv calibrate")
                };
                let bytes_per_second = stated.with_context(hint)?;
                // After a crash the disk is still held to the old model, and cannot be probed.
                let key = format!("probe/{}", device.number);
                let (sequential_iops, random_iops) =
                    live.get(&key).map_or_else(|| probe(&device, bytes_per_second), Ok)?;
                live.put(&key, &(sequential_iops, random_iops))?;
                let costs = Costs { bytes_per_second, sequential_iops, random_iops };
                Model { read: costs, write: costs }
            }
        };
        if let Some(stated) = stated {
            model.write.bytes_per_second *= stated / model.read.bytes_per_second;
            model.read.bytes_per_second = stated;
        }
        if let Some(iops) = settings.iops.map(|iops| iops.get() as f64) {
            for costs in [&mut model.read, &mut model.write] {
                (costs.sequential_iops, costs.random_iops) = (costs.sequential_iops.max(iops), iops);
            }
        }
        Ok(Self { device, model })
    }

    pub fn capacity(&self) -> Rate {
        Rate::from_bytes_per_second(self.model.read.bytes_per_second)
    }
}

/// Sequential and random 4 KiB reads a second.
fn probe(device: &Device, bytes_per_second: f64) -> Result<(f64, f64)> {
    let (file, span) = (device.open_for_reading()?, 0..device.bytes()?);
    let time = |random, depth, millis| -> Result<f64> {
        let duration = Duration::from_millis(millis);
        let pattern =
            Pattern { size: PAGE, random, write: false, depth, span: span.clone(), duration, enough: 2000 };
        let (before, start) = (device.counters()?, Instant::now());
        let own = pattern.run(&file)?;
        let (after, seconds) = (device.counters()?, start.elapsed().as_secs_f64());
        let (all, bytes) = (
            (after.operations - before.operations) as f64 / seconds,
            (after.bytes - before.bytes) as f64 / seconds,
        );
        // Others' small requests count towards the limit as well as ours; their large ones hide it.
        let crowded = bytes - all * PAGE as f64 > 0.1 * bytes_per_second;
        Ok(if crowded {
            all.max(ASSUMED_IOPS)
        } else if all > 1.5 * own {
            all
        } else {
            own
        })
    };
    let random = time(true, 8, 900)?;
    Ok((time(false, 1, 500)?.max(random), random))
}

pub struct Gauge {
    pub disk: Disk,
    root: Id,
    pub governor: Governor,
    /// kbit.
    pub moved: Meter,
    pub operations: Meter,
    waited: Meter,
    in_flight: u64,
    /// The capacity and overhead that the tree knows.
    published: (u64, u64),
}

impl Gauge {
    pub fn new(disk: Disk, root: Id) -> Self {
        let (published, meter, governor) =
            ((disk.capacity().0, 0), Meter::default, Governor::new(Instant::now()));
        Self {
            disk,
            root,
            governor,
            moved: meter(),
            operations: meter(),
            waited: meter(),
            in_flight: 0,
            published,
        }
    }

    pub fn read(&mut self, now: Instant) {
        let Ok(counters) = self.disk.device.counters() else { return };
        self.moved.record(now, counters.bytes as f64 / BYTES_PER_KBIT);
        self.operations.record(now, counters.operations as f64);
        self.waited.record(now, counters.waited_millis as f64 / 1000.0);
        self.in_flight = counters.in_flight;
    }

    /// kbit/s that the disk is believed to deliver.
    pub fn capacity(&self) -> f64 {
        self.disk.capacity().0 as f64 * self.governor.scale
    }

    /// Whether a stream is starving behind requests that have piled up in the device.
    pub fn evidence(&self, watches: &Watches, load: f64) -> Evidence {
        let (depth, operations) = (self.waited.over(1.0), self.operations.over(1.0));
        let deep = depth >= if load < 0.85 { 1.8 } else { 3.0 } && self.in_flight >= 2;
        let is_crowded = self.waited.over(0.3) > 1.3 && depth > 0.005 * operations;
        let slipping = watches.values().filter(|watch| is_crowded && !watch.nibbles());
        // On a disk that keeps up with its model, a pile left by one burst would stand until the next stream met it.
        let is_piled = depth > 1.8 && depth > 0.005 * operations && load >= 0.85 && self.in_flight >= 2;
        let is_unclaimed = watches.values().all(|watch| watch.guaranteed == 0.0 || watch.rate() == 0.0);
        let clearing = if is_piled && is_unclaimed { CLEARING } else { 0.0 };
        Evidence {
            slip: (slipping.map(Watch::slip).sum::<f64>() / self.capacity()).max(clearing),
            starved: watches.values().any(|watch| watch.is_starved() && !watch.nibbles()),
            // A fast device is often deep without anyone waiting long.
            backlog: deep && depth > 0.005 * operations,
            in_flight: self.in_flight,
            load,
        }
    }

    /// Tells admission what the disk delivers, and what its streams cost beyond their rates.
    pub fn publish(&mut self, tree: &mut Tree, watches: &Watches) {
        let dear = watches.values().filter(|watch| watch.cost_ratio() > 1.0);
        let overhead = dear.map(|watch| watch.guaranteed * (watch.cost_ratio() - 1.0)).sum::<f64>() as u64;
        let capacity = self.capacity().round() as u64;
        if capacity != self.published.0 {
            info!(
                "{} is now counted on for {}, of the {} stated",
                self.disk.device.name,
                Rate(capacity),
                self.disk.capacity()
            );
        } else if overhead.abs_diff(self.published.1) * 100 <= capacity
            && (overhead > 0 || self.published.1 == 0)
        {
            return;
        }
        self.published = (capacity, overhead);
        tree.revise(self.root, |resource| (resource.capacity, resource.overhead) = (capacity, overhead));
    }
}

/// A stream's guarantee with what it costs, and the room to catch up that it gets if it is behind.
pub fn floor(watch: &Watch, cost_ratio: f64) -> (f64, f64) {
    let floor = MARGIN * watch.guaranteed * cost_ratio;
    (floor, if watch.is_behind() { CATCH_UP * floor } else { 0.0 })
}

pub fn shortfall(watch: &Watch) -> f64 {
    if watch.is_starved() {
        (watch.guaranteed - watch.used.over(1.0).min(watch.rate())).max(0.0)
    } else {
        0.0
    }
}
