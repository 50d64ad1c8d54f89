//! A disk on cgroup v1, which has no weights that hold: caps on every group, moved by feedback.
//!
//! A v1 cap is not inherited, and reads and writes have one each. So every group and direction is a stream of its
//! own, and the unreserved part of the disk is divided among those that are busy.

use super::disk::{self, BYTES_PER_KBIT, Disk, Gauge};
use super::meter::Meter;
use super::watch::{Reading, Watch};
use super::weights;
use super::{Mechanism, Plan, Watches, waits_for_disk};
use crate::cgroup::hierarchy::within;
use crate::cgroup::undo::Undo;
use crate::cgroup::{Groups, Hierarchy, Place, V1_THROTTLES, file};
use anyhow::Result;
use reserv_model::allotment::divide;
use reserv_model::{Id, Tree};
use std::collections::BTreeMap;
use std::time::Instant;

/// A group, and 0 for its reads or 1 for its writes.
type Key = (String, usize);

#[derive(Default)]
struct Stream {
    moved: Meter,
    /// kbit/s. `None` while it runs free.
    cap: Option<f64>,
    /// Whether the group had processes when it was first seen.
    populated: bool,
}

impl Stream {
    fn demand(&self, budget: f64) -> f64 {
        let rate = self.moved.over(2.0).max(self.moved.over(0.4));
        let busy = match self.moved.span() < 0.3 {
            true => self.populated,
            false => rate > 0.5 * self.cap.unwrap_or(budget * 0.1),
        };
        if busy { f64::INFINITY } else { 1.5 * rate }
    }
}

pub struct Throttle {
    gauge: Gauge,
    index: usize,
    undo: Undo,
    streams: BTreeMap<Key, Stream>,
    /// Whether any cap may be in place, ours or a killed daemon's.
    capping: bool,
    tidied: Instant,
}

/// The reads and the writes in one of a group's counter files.
fn counters(hierarchy: &Hierarchy, path: &str, name: &str, disk: &str) -> [f64; 2] {
    let text = file::read(&hierarchy.file(path, name)).unwrap_or_default();
    let count = |direction| file::keyed(&text, &format!("{disk} {direction}")).and_then(|n| n.parse().ok());
    ["Read", "Write"].map(|direction| count(direction).unwrap_or(0.0))
}

fn kbits(hierarchy: &Hierarchy, path: &str, disk: &str) -> [f64; 2] {
    counters(hierarchy, path, "blkio.throttle.io_service_bytes", disk).map(|bytes| bytes / BYTES_PER_KBIT)
}

impl Throttle {
    pub fn start(groups: &Groups, index: usize, disk: Disk, root: Id) -> Result<Self> {
        // This proves that the disk can be throttled, and newer kernels count nothing before it.
        let control = groups.hierarchies[index].file(&groups.home.base, V1_THROTTLES[0]);
        file::write(&control, &format!("{} 0", disk.device.number))?;
        let (undo, gauge) = (Undo::new(&groups.live, &disk.device.number), Gauge::new(disk, root));
        Ok(Self { gauge, index, undo, streams: BTreeMap::new(), capping: true, tidied: Instant::now() })
    }

    fn watch_groups(&mut self, groups: &Groups, now: Instant) {
        let hierarchy = &groups.hierarchies[self.index];
        let mut streams = BTreeMap::new();
        for path in hierarchy.walk(&groups.home.parent) {
            for (direction, moved) in
                kbits(hierarchy, &path, &self.gauge.disk.device.number).into_iter().enumerate()
            {
                let key = (path.clone(), direction);
                let new = || Stream {
                    populated: moved > 0.0 && !hierarchy.processes(&path).is_empty(),
                    ..Stream::default()
                };
                let mut stream = self.streams.remove(&key).unwrap_or_else(new);
                stream.moved.record(now, moved);
                streams.insert(key, stream);
            }
        }
        self.streams = streams;
    }

    /// Sets a stream's cap, or lifts it, but never above a limit that the administrator set.
    fn cap(&mut self, hierarchy: &Hierarchy, key: &Key, cap: Option<f64>) -> Result<()> {
        let stream = self.streams.entry(key.clone()).or_default();
        // Each write restarts the kernel's accounting for the group, so small changes are not worth one.
        if stream.cap == cap || stream.cap.zip(cap).is_some_and(|(old, new)| (old - new).abs() < 0.02 * new) {
            return Ok(());
        }
        let Disk { device, model } = &self.gauge.disk;
        let costs = [model.read, model.write][key.1];
        let part = cap.map(|cap| cap * BYTES_PER_KBIT / model.read.bytes_per_second);
        let limits = [costs.bytes_per_second, costs.random_iops.min(1e9)]
            .map(|whole| part.map(|part| (whole * part).max(4.0) as u64));
        for (name, limit) in [V1_THROTTLES[key.1], V1_THROTTLES[key.1 + 2]].into_iter().zip(limits) {
            let (control, number) = (hierarchy.file(&key.0, name), &device.number);
            let present =
                || Ok(format!("{number} {}", file::keyed(&file::read(&control)?, number).unwrap_or("0")));
            let written = self.undo.record(&control, "", present).and_then(|original| {
                let theirs = file::keyed(&original, number)
                    .and_then(|limit| limit.parse().ok())
                    .filter(|&limit| limit > 0);
                file::write(
                    &control,
                    &format!("{number} {}", theirs.into_iter().chain(limit).min().unwrap_or(0u64)),
                )
            });
            if control.exists() {
                written?;
            }
        }
        stream.cap = cap;
        Ok(())
    }
}

impl Mechanism for Throttle {
    fn read(&self, groups: &Groups, places: &[Place]) -> Reading {
        let (hierarchy, path, disk) =
            (&groups.hierarchies[self.index], &places[self.index].path, &self.gauge.disk.device.number);
        Reading {
            used: kbits(hierarchy, path, disk).iter().sum(),
            operations: counters(hierarchy, path, "blkio.throttle.io_serviced", disk).iter().sum(),
            waiting: waits_for_disk(groups, self.index, places),
            ..Reading::default()
        }
    }

    fn survey(&mut self, groups: &Groups, tree: &mut Tree, now: Instant, watches: &Watches) {
        self.gauge.read(now);
        if self.capping {
            self.watch_groups(groups, now);
        }
        if (now - self.tidied).as_secs() >= 30 {
            self.undo.forget_vanished();
            self.tidied = now;
        }
        let operations = self.gauge.operations.over(2.0)
            / (self.gauge.disk.model.read.random_iops * self.gauge.governor.scale);
        let load = operations.max(self.gauge.moved.over(2.0) / self.gauge.capacity());
        self.gauge.governor.update(now, self.gauge.evidence(watches, load));
        self.gauge.publish(tree, watches);
    }

    fn floor(&self, watch: &Watch) -> (f64, f64) {
        // Room set aside under caps is lost if it goes unused, so only a starving stream gets extra.
        if watch.is_starved() { disk::floor(watch, 1.0) } else { (watch.guaranteed, 0.0) }
    }

    fn apply(&mut self, groups: &Groups, plan: &Plan) -> Result<()> {
        let hierarchy = &groups.hierarchies[self.index];
        if !plan.is_reserved() {
            if std::mem::take(&mut self.capping) {
                self.undo.restore();
                self.streams.clear();
            }
            return Ok(());
        }
        if !std::mem::replace(&mut self.capping, true) || self.streams.is_empty() {
            self.watch_groups(groups, Instant::now());
        }
        let (reserved, others): (Vec<_>, Vec<_>) = plan.leaves.iter().partition(|leaf| leaf.reserved);
        let mut wants = vec![plan.unreserved];
        others.iter().for_each(|leaf| wants[0].add(&leaf.want));
        wants.extend(reserved.iter().map(|leaf| leaf.want));
        let amounts = weights::amounts(wants.iter().map(|want| want.allotted).sum(), &wants);
        let draining = self.gauge.governor.factor() / self.gauge.governor.scale;
        let budget = amounts[0] * draining;

        let is_reserved = |path: &str| reserved.iter().any(|leaf| leaf.places[self.index].path == path);
        let holds_work = |path: &str| {
            !within(path, &groups.home.top) || others.iter().any(|leaf| leaf.places[self.index].path == path)
        };
        let rivals = self.streams.iter().filter(|((path, _), _)| holds_work(path) && !is_reserved(path));
        let (keys, demands): (Vec<Key>, Vec<_>) =
            rivals.map(|(key, stream)| (key.clone(), (1.0, stream.demand(budget)))).unzip();
        let busy = demands.iter().filter(|(_, demand)| demand.is_infinite()).count();
        let shares = divide(budget, &demands);
        let spare = budget - shares.iter().sum::<f64>();
        for (key, share) in keys.iter().zip(shares) {
            // One that wakes may start with the share that it would then have.
            self.cap(hierarchy, key, Some(share.max(budget / (busy + 1) as f64)))?;
        }
        let eager: f64 = reserved.iter().filter(|leaf| leaf.want.busy).map(|leaf| leaf.want.allotted).sum();
        for (leaf, amount) in reserved.iter().zip(&amounts[1..]) {
            let alone =
                busy == 0 && reserved.iter().all(|other| !other.want.busy || std::ptr::eq(*other, *leaf));
            let (floor, stretch) = disk::floor(leaf.watch, 1.0);
            let cap = (amount + spare * leaf.want.allotted / eager.max(1.0))
                .max(leaf.want.entitled)
                .max(floor + stretch);
            for direction in 0..2 {
                self.cap(
                    hierarchy,
                    &(leaf.places[self.index].path.clone(), direction),
                    (!alone).then_some(cap),
                )?;
            }
        }
        Ok(())
    }

    fn delivered(&self) -> f64 {
        self.gauge.moved.over(2.0)
    }

    fn shortfall(&self, watch: &Watch) -> f64 {
        disk::shortfall(watch)
    }

    fn doubt(&self) -> Option<String> {
        Some(
            "cgroup v1 holds back reads and direct writes, but cannot tell whose buffered writes are whose"
                .into(),
        )
    }
}
