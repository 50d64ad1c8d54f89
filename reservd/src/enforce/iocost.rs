//! A disk on cgroup v2: iocost charges each request its time by a model, and weights divide that time.

use super::disk::{self, BYTES_PER_KBIT, Disk, Gauge};
use super::meter::Meter;
use super::scales::{Knob, Scales, Survey};
use super::watch::{Reading, Waiting, Watch};
use super::{Mechanism, Plan, Watches, pressure, waits_for_disk};
use crate::cgroup::undo::Undo;
use crate::cgroup::{Groups, Hierarchy, Place, file};
use anyhow::{Context, Result};
use reserv_disk::Costs;
use reserv_disk::measure::PAGE;
use reserv_model::{Id, Tree};
use std::path::PathBuf;
use std::sync::mpsc;
use std::thread::JoinHandle;
use std::time::Instant;
use tracing::{debug, warn};

/// Just under the disk's speed, so that requests wait in the kernel and not in the device.
const FILL: f64 = 0.98;

/// A fixed rate, with no latency targets. The latencies only set iocost's period, which is twice as long. At each
/// period it lends out what a stream did not use. With 0.2 s, one wait behind two large requests costs a stream its
/// share; with 1 s, a stream that has lost it takes too long to get it back.
const QOS: &str = "enable=1 ctrl=user rpct=0 rlat=250000 wpct=0 wlat=250000 min=100 max=100";

pub struct IoCost {
    gauge: Gauge,
    scales: Scales,
    /// Seconds of the model's time, and kbit, that the groups under the parent have used.
    charged: Meter,
    held: Meter,
    /// When small requests last came near the disk's limit on operations, if that was lately.
    ///
    /// iocost adds a request's two costs, but many disks are bound by whichever is greater. Charging sequential
    /// requests for the operation too would idle such a disk, so that is done only while operations are scarce.
    scarce: Option<Instant>,
    /// kbit/s that are kept from all groups, for writes that bypass them.
    aside: f64,
    model: String,
    writer: Option<(mpsc::Sender<String>, JoinHandle<()>)>,
    /// Whether someone else has turned iocost off or changed its rate.
    overridden: bool,
    verified: Instant,
}

/// A group's line of `io.stat`: kbit, requests and seconds charged.
fn stat(hierarchy: &Hierarchy, path: &str, disk: &str) -> Option<(f64, f64, f64)> {
    let text = file::read(&hierarchy.file(path, "io.stat")).ok()?;
    // Old kernels run the lines of idle devices together.
    let line =
        text.lines().find(|line| line.split(' ').take_while(|word| !word.contains('=')).last() == Some(disk));
    let sum = |names: &[&str]| names.iter().filter_map(|name| file::pair(line?, name)).sum::<f64>();
    Some((sum(&["rbytes", "wbytes"]) / BYTES_PER_KBIT, sum(&["rios", "wios"]), sum(&["cost.usage"]) / 1e6))
}

impl IoCost {
    pub fn start(groups: &mut Groups, index: usize, disk: Disk, root: Id) -> Result<Self> {
        groups.require(index, "io")?;
        let (hierarchy, number) = (&groups.hierarchies[index], disk.device.number.clone());
        let mut iocost = Self {
            gauge: Gauge::new(disk, root),
            scales: Scales::new(index, Knob::IoWeight(number.clone())),
            charged: Meter::default(),
            held: Meter::default(),
            scarce: None,
            aside: 0.0,
            model: String::new(),
            writer: None,
            overridden: false,
            verified: Instant::now(),
        };
        let undo = Undo::new(&groups.live, &number);
        let (model, qos) = (hierarchy.file("/", "io.cost.model"), hierarchy.file("/", "io.cost.qos"));
        for (control, unset) in [(&model, "ctrl=auto"), (&qos, "enable=0 ctrl=auto")] {
            let text =
                file::read(control).context("this kernel lacks iocost, or this is not its root cgroup")?;
            let way_back = match file::keyed(&text, &number) {
                // Any figure after `ctrl=auto` would turn it into `ctrl=user`.
                Some(line) => line.split_inclusive("ctrl=auto").next().unwrap_or(line),
                None => unset,
            };
            undo.record(control, "", || Ok(format!("{number} {way_back}")))?;
        }
        if iocost.gauge.disk.device.counters()?.in_flight > 1 {
            iocost.gauge.governor.drain(Instant::now());
        }
        iocost.model = iocost.wanted_model();
        file::write(&model, &iocost.model)?;
        file::write(&qos, &format!("{number} {QOS}"))?;
        iocost.writer = Some(spawn_writer(model)?);
        Ok(iocost)
    }

    /// The part of the stated model that the groups share now. It moves in steps, since a change is not free.
    fn factor(&self) -> f64 {
        let aside = (self.aside / self.gauge.capacity() * 50.0).ceil() / 50.0;
        self.gauge.governor.factor() * (1.0 - aside).max(0.05)
    }

    fn wanted_model(&self) -> String {
        let (Disk { device, model }, factor) = (&self.gauge.disk, FILL * self.factor());
        let direction = |letter: char, costs: Costs| {
            let free = if self.scarce.is_some() { 0.0 } else { costs.bytes_per_second / PAGE as f64 };
            let [bps, sequential, random] =
                [costs.bytes_per_second, costs.sequential_iops.max(free), costs.random_iops]
                    .map(|figure| (figure * factor).ceil());
            format!("{letter}bps={bps} {letter}seqiops={sequential} {letter}randiops={random}")
        };
        format!(
            "{} ctrl=user model=linear {} {}",
            device.number,
            direction('r', model.read),
            direction('w', model.write)
        )
    }

    /// kbit/s that reach the disk from outside the groups that iocost holds, beyond what is set aside for that.
    fn unheld(&self) -> f64 {
        if self.held.span() < 1.5 {
            0.0
        } else {
            self.gauge.moved.over(3.0) - self.held.over(3.0) - self.aside
        }
    }

    /// The part of the model's time that the disk has really worked. iocost charges on issue, not on completion.
    fn load(&self) -> f64 {
        let by_bytes = self.gauge.moved.over(3.0).max(self.gauge.moved.over(1.0)) / self.gauge.capacity();
        let cost_ratio =
            self.charged.over(3.0) * (self.gauge.capacity() - self.aside) / self.held.over(3.0).max(1.0);
        // The two counters move at different moments, so a small excess is noise.
        if cost_ratio > 1.5 { by_bytes * cost_ratio } else { by_bytes }
    }

    /// What operations cost a leaf is known at once; what seeks cost shows only in its charges.
    fn cost_ratio(&self, watch: &Watch) -> f64 {
        let Costs { bytes_per_second, sequential_iops, .. } = self.gauge.disk.model.read;
        let per_operation = (bytes_per_second / sequential_iops - PAGE as f64).max(0.0) / BYTES_PER_KBIT;
        let known = if self.scarce.is_some() { 1.0 + per_operation / watch.request_size() } else { 1.0 };
        watch.cost_ratio().max(known.min(2.0))
    }

    fn watch_operations(&mut self, now: Instant) {
        let (limit, operations) = (self.gauge.disk.model.read.sequential_iops, &self.gauge.operations);
        let threshold = if self.scarce.is_some() { 0.45 } else { 0.85 } * limit * self.gauge.governor.scale;
        // Requests this large are bound by their bytes, however many there are.
        let are_large = self.gauge.moved.latest() / operations.latest() > 4.0 * self.gauge.capacity() / limit;
        let enters = self.scarce.is_some() || !are_large;
        if enters && operations.latest() > threshold && operations.over(0.3) > 0.6 * threshold {
            self.scarce = Some(now);
        }
        self.scarce.take_if(|last| (now - *last).as_secs() >= 5);
        // A probe of a busy disk finds too little.
        let shown = if operations.span() > 2.5 { 0.95 * operations.over(3.0) } else { 0.0 };
        for costs in [&mut self.gauge.disk.model.read, &mut self.gauge.disk.model.write] {
            if shown > 1.1 * costs.sequential_iops && self.scarce.is_some() {
                costs.sequential_iops = shown;
            }
        }
    }
}

/// Since Linux 6.2 a new model waits for every request under way, so it is written on a thread of its own.
fn spawn_writer(control: PathBuf) -> Result<(mpsc::Sender<String>, JoinHandle<()>)> {
    let (sender, receiver) = mpsc::channel::<String>();
    let write = move || {
        while let Ok(model) = receiver.recv() {
            let latest = receiver.try_iter().last().unwrap_or(model);
            file::write(&control, &latest).unwrap_or_else(|error| warn!("{error:#}"));
        }
    };
    Ok((sender, std::thread::Builder::new().name("iocost".into()).spawn(write)?))
}

impl Drop for IoCost {
    /// No model may be written after the old one is put back.
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.writer.take() {
            drop(sender);
            let _ = thread.join();
        }
    }
}

impl Mechanism for IoCost {
    fn read(&self, groups: &Groups, places: &[Place]) -> Reading {
        let index = self.scales.index;
        let counters = stat(&groups.hierarchies[index], &places[index].path, &self.gauge.disk.device.number);
        let (used, operations, seconds) = counters.unwrap_or_default();
        let waiting = match pressure(groups, index, places, "io.pressure") {
            Some(seconds) => Waiting::Total(seconds),
            None => waits_for_disk(groups, index, places),
        };
        let worth = self.gauge.disk.capacity().0 as f64 * self.factor();
        Reading { used, operations, charged: Some((seconds, worth)), waiting, level: 0.0 }
    }

    fn survey(&mut self, groups: &Groups, tree: &mut Tree, now: Instant, watches: &Watches) {
        let (hierarchy, number) =
            (&groups.hierarchies[self.scales.index], self.gauge.disk.device.number.clone());
        self.gauge.read(now);
        let totals = std::cell::Cell::new((0.0, 0.0));
        let seconds_charged = |path: &str| {
            let (moved, _, seconds) = stat(hierarchy, path, &number)?;
            totals.update(|(all_moved, all_seconds)| (all_moved + moved, all_seconds + seconds));
            Some(seconds)
        };
        self.scales.survey(groups, now, seconds_charged, Survey { window: 2.0, noise: 0.005, loose: 0.0 });
        self.held.record(now, totals.get().0);
        self.charged.record(now, totals.get().1);

        self.watch_operations(now);
        let mut evidence = self.gauge.evidence(watches, self.load());
        // Nothing can be learnt about the model from a disk that others flood past it.
        let is_flooded = |seconds| {
            self.held.span() >= 1.5
                && self.held.over(seconds) + self.aside <= 0.4 * self.gauge.moved.over(seconds)
        };
        evidence.starved &= !is_flooded(3.0) && self.charged.span() > 1.0;
        // Easing off takes from the unreserved work only.
        let floors = watches.values().map(|watch| 1.1 * watch.guaranteed * self.cost_ratio(watch));
        let unreserved = (1.0 - (floors.sum::<f64>() + self.aside) / self.gauge.capacity()).max(0.0);
        evidence.slip = if is_flooded(3.0) && is_flooded(1.0) { 0.0 } else { evidence.slip.min(unreserved) };
        self.gauge.governor.update(now, evidence);
        let (rate, operations) = (self.gauge.moved.latest(), self.gauge.operations.latest());
        let (factor, scarce) = (self.factor(), self.scarce.is_some());
        debug!(
            "{number}: {rate:.0} kbit/s, {operations:.0} IOPS, model × {factor:.2}, scarce {scarce}, {evidence:?}"
        );
        self.gauge.publish(tree, watches);
        let model = self.wanted_model();
        if let Some((writer, _)) = self.writer.as_ref().filter(|_| model != self.model) {
            let _ = writer.send(model.clone());
            self.model = model;
        }
        if (now - self.verified).as_secs() >= 2 {
            let qos = file::read(&hierarchy.file("/", "io.cost.qos")).unwrap_or_default();
            let setting = |name| file::pair(file::keyed(&qos, &number)?, name);
            self.overridden = [("enable", 1.0), ("min", 100.0), ("max", 100.0)]
                .iter()
                .any(|&(name, ours)| setting(name) != Some(ours));
            self.scales.verify(groups);
            self.verified = now;
        }
    }

    fn set_aside(&mut self, rate: f64) {
        self.aside = rate;
    }

    fn opposition(&self) -> f64 {
        self.scales.opposition()
    }

    fn floor(&self, watch: &Watch) -> (f64, f64) {
        let (floor, stretch) = disk::floor(watch, self.cost_ratio(watch));
        // Weights divide the model's time, of which there is less while the governor holds back.
        let dearer = self.gauge.governor.scale / self.factor();
        (floor * dearer, stretch * dearer)
    }

    fn apply(&mut self, groups: &Groups, plan: &Plan) -> Result<()> {
        self.scales.apply(groups, plan)
    }

    fn delivered(&self) -> f64 {
        self.gauge.moved.over(2.0)
    }

    fn shortfall(&self, watch: &Watch) -> f64 {
        disk::shortfall(watch)
    }

    fn doubt(&self) -> Option<String> {
        let reason = if self.overridden {
            "someone else has changed io.cost.qos for this disk"
        } else if self.unheld() > 0.25 * self.gauge.capacity() {
            "work in the root cgroup, or outside the cgroup parent, is using the disk and cannot be held back"
        } else if self.scales.outweighed {
            "other cgroups have so much weight that ours cannot outweigh them"
        } else {
            return None;
        };
        Some(reason.into())
    }
}
