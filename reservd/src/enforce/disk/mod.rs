//! One managed disk: its feeder, and the restraint on everything else. The laws are in `reserv_control`.

mod array;
mod ceilings;
mod controls;
mod iocost;
mod model;
mod recorders;
mod shares;
mod status;
mod survey;
mod throttle;

pub use model::{Disk, Pricing};

use super::Uncharged;
use crate::backend::{Capacity, LeafId, Whereabouts, Workload};
use crate::cgroup::hierarchy::descent;
use crate::cgroup::undo::Undo;
use crate::cgroup::{Groups, Place};
use crate::feed::{self, Backing, Conditions, Feeder, Report, View};
use crate::host::process::Process;
use anyhow::{Context, Result};
use array::ArrayWatch;
use controls::Controls;
use nix::sys::eventfd::EventFd;
use reserv_control::{
    Cap, Claimant, DeviceCounters, Direction, DiskModel, Restraint, Sample, Seconds, Speed, StreamId,
    TimeShare, Tuning, Turn,
};
use reserv_model::{Id, Rate, Tree};
use shares::{BYTES_PER_KBIT, Question, Shares};
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};
use survey::{Instruments, Survey};
use tracing::{debug, info, warn};

/// How long a report of [`Uncharged`] writes holds.
const UNCHARGED_FOR: Duration = Duration::from_secs(2);
/// How often settings are read back, and readers' own limits are read.
const VERIFY: Seconds = 2.0;
pub struct DiskControl {
    pub pricing: Arc<Pricing>,
    feeder: Feeder,
    /// Or else why nobody can be held back.
    controls: Result<Controls, String>,
    array: ArrayWatch,
    survey: Survey,
    restraint: Restraint<String>,
    speed: Speed,
    /// The disk as it runs now.
    model: DiskModel,
    pub uncharged: HashMap<Process, Uncharged>,
    epoch: Instant,
    /// The moment of the last measurement, and of the last reading back.
    now: Seconds,
    verified: Seconds,
    /// Whether iocost was being changed at the last measurement.
    was_busy: bool,
    /// For each cgroup that readers come from, whether the administrator limits their reads.
    is_limited: HashMap<String, bool>,
    view: Arc<View>,
    /// For each leaf, the queues that it works under and the part of its work that each stands for.
    parts: Vec<(LeafId, Vec<(Id, f64)>)>,
    /// What the feeder knows of each stream, by its queue.
    reports: HashMap<Id, Report>,
    pub whereabouts: Vec<(StreamId, Whereabouts)>,
    held_to: Option<TimeShare>,
    /// The seeks that no price covers: of short rounds while leads grow, and of heavy writers.
    overhead: TimeShare,
    /// The last counter that could not be read, and the last write that the kernel refused.
    unreadable: Option<String>,
    refused: Option<String>,
}

/// What all disks are managed with.
pub struct DiskSite {
    groups: Arc<Groups>,
    /// Bytes for the leads of all disks together.
    memory: f64,
    attention: Arc<EventFd>,
}

/// Gives every leaf the io controller, and returns its hierarchy.
fn require_controller(groups: &Groups) -> Result<usize> {
    let index = groups.with("io").or(groups.with("blkio"));
    let index = index
        .context("no io or blkio controller is mounted, or reservd started with no disk on cgroup v1")?;
    if groups.hierarchies[index].is_unified() {
        groups.require(index, "io")?;
    }
    Ok(index)
}

impl DiskSite {
    pub(super) fn new(groups: Arc<Groups>, memory: f64, attention: Arc<EventFd>) -> Self {
        Self { groups, memory, attention }
    }

    /// Starts the feeder of one of so many `disks`. That spawns a process, so it is done outside every lock.
    pub fn start(&self, root: Id, disk: Disk, disks: usize) -> Result<DiskControl> {
        let tuning = Tuning::default();
        let memory = self.memory / disks.max(1) as f64;
        let schedule = disk.model.schedule(memory, &tuning);
        info!(
            "managing {}: {}, {:.0} random reads a second, read ahead in rounds of {:.1} s",
            disk.device.name,
            disk.capacity(),
            disk.model.random_iops,
            schedule.round
        );
        DiskControl::start(self, Pricing { root, disk, schedule, memory, tuning })
    }

    /// Takes back what was set for a disk that has gone, before another gets its number.
    pub fn stop(&self, control: DiskControl) {
        let number = control.pricing.disk.device.number.clone();
        drop(control);
        for scope in [format!("{number}-array"), format!("{number}-writes"), number] {
            Undo::new(&self.groups.live, &scope).restore();
        }
    }
}

/// Keeps an error for `stat`, and logs it unless there was one already.
fn note(kept: &mut Option<String>, outcome: Result<()>) {
    let failure = outcome.err().map(|error| format!("{error:#}"));
    if let Some(failure) = failure.as_ref().filter(|_| kept.is_none()) {
        warn!("{failure}");
    }
    *kept = failure;
}

impl DiskControl {
    fn start(site: &DiskSite, pricing: Pricing) -> Result<Self> {
        let Disk { device, model } = &pricing.disk;
        let start = |index| Controls::start(&site.groups, index, &pricing.disk, &pricing.tuning);
        let controls = match device.stands_in_for() {
            Some(_) => {
                Err(anyhow::anyhow!("this filesystem's reads do not reach one disk in their reader's name"))
            }
            None => require_controller(&site.groups).and_then(start),
        };
        let controls = controls.map_err(|why| format!("other work cannot be held back: {why:#}"));
        let array =
            ArrayWatch::new(Undo::new(&site.groups.live, &format!("{}-array", device.number)), model.lanes);
        if let Err(why) = &controls {
            warn!("on {}, {why}", device.name);
        }
        let kibibytes =
            device.attribute("queue/max_sectors_kb").ok().and_then(|text| text.parse::<u64>().ok());
        let feeder = Feeder::start(feed::Site {
            model: model.clone(),
            schedule: pricing.schedule,
            tuning: pricing.tuning.clone(),
            largest_request: (kibibytes.unwrap_or(128).clamp(4, 1024) / 4) << 12,
            backing: match device.stands_in_for() {
                None => Backing::Device,
                Some(_) if device.name.starts_with("zfs-") => Backing::Zfs,
                Some(_) => Backing::Filesystem,
            },
            groups: site.groups.make_feeder(site.memory as u64)?,
            attention: site.attention.clone(),
        })?;
        Ok(Self {
            model: model.clone(),
            pricing: Arc::new(pricing),
            feeder,
            controls,
            array,
            survey: Survey::default(),
            restraint: Restraint::default(),
            speed: Speed::new(0.0),
            uncharged: HashMap::new(),
            epoch: Instant::now(),
            now: 0.0,
            verified: 0.0,
            was_busy: false,
            is_limited: HashMap::new(),
            view: Arc::default(),
            parts: Vec::new(),
            reports: HashMap::new(),
            whereabouts: Vec::new(),
            held_to: None,
            overhead: 0.0,
            unreadable: None,
            refused: None,
        })
    }

    pub fn capacity(&self) -> Capacity {
        let capacity = Rate::from_bytes_per_second(self.model.read_rate).0;
        Capacity { root: self.pricing.root, capacity, overhead: (self.overhead * capacity as f64) as u64 }
    }

    pub fn measure(&mut self, groups: &Groups, workloads: &[Workload]) {
        self.now = self.epoch.elapsed().as_secs_f64();
        self.uncharged.retain(|_, uncharged| uncharged.told.elapsed() < UNCHARGED_FOR);
        let of_array = self.array.follow(&self.pricing.disk.device, !self.reports.is_empty());
        let is_busy = self.controls.as_ref().is_ok_and(Controls::is_busy);
        let was_frozen = std::mem::replace(&mut self.was_busy, is_busy) || is_busy;
        if was_frozen {
            self.speed.note_shut_queue(self.now);
        }
        let outcome = self.measure_speed().and(self.measure_groups(groups, workloads, was_frozen));
        note(&mut self.unreadable, outcome.and(of_array));
        if self.now - self.verified >= VERIFY {
            self.verified = self.now;
            self.is_limited.clear();
            if let Ok(controls) = &mut self.controls
                && !controls.is_busy()
            {
                controls.verify(groups);
            }
        }
    }

    /// What the disk delivers, over what its model says.
    fn speed_factor(&self) -> f64 {
        self.speed.factor().min(self.array.speed())
    }

    fn measure_speed(&mut self) -> Result<()> {
        let Pricing { disk, tuning, .. } = &*self.pricing;
        let counters = disk.device.counters()?;
        let counters = DeviceCounters {
            bytes: counters.bytes as f64,
            operations: counters.operations as f64,
            waited: counters.waited_millis as f64 / 1e3,
        };
        let is_behind = self.view.feeding.margin.is_some_and(|margin| margin < tuning.least_margin)
            || self.survey.leaves.values().any(|leaf| leaf.usage.is_behind(tuning));
        let is_behind = is_behind && disk.device.stands_in_for().is_none();
        self.speed.step(self.now, counters, is_behind, &disk.model, tuning);
        if self.speed_factor() * disk.model.read_rate != self.model.read_rate {
            self.model = disk.model.at_speed(self.speed_factor());
            let capacity = Rate::from_bytes_per_second(self.model.read_rate);
            info!("{} is now counted on for {capacity}, of the {} stated", disk.device.name, disk.capacity());
        }
        Ok(())
    }

    fn measure_groups(&mut self, groups: &Groups, workloads: &[Workload], was_frozen: bool) -> Result<()> {
        let Ok(Controls { index, throttle, .. }) = &self.controls else { return Ok(()) };
        let with = Instruments {
            groups,
            index: *index,
            throttle,
            model: &self.model,
            tuning: &self.pricing.tuning,
            now: self.now,
            was_frozen,
        };
        self.survey.take(workloads, &with)
    }

    /// Whether the administrator limits the reads of a leaf. Reading for it elsewhere would be a way round that.
    fn has_read_limit(&mut self, places: &[Place]) -> bool {
        let Ok(Controls { index, throttle, .. }) = &self.controls else { return false };
        let origin = &places[*index].origin;
        if let Some(&known) = self.is_limited.get(origin) {
            return known;
        }
        let is_limited = descent(origin).chain(["/"]).any(|path| throttle.limits_reads(path));
        self.is_limited.insert(origin.clone(), is_limited);
        is_limited
    }

    /// Tells the feeder its streams, and holds others back as far as the last measurement demands.
    pub fn apply(&mut self, groups: &Groups, tree: &Tree, workloads: &[Workload]) {
        let root = self.pricing.root;
        self.view = self.feeder.view();
        self.reports.clear();
        self.whereabouts.clear();
        let mut wanted = BTreeMap::new();
        for workload in workloads {
            for stream in workload.streams.iter().filter(|stream| stream.wanted.source.disk == root) {
                let is_limited = self.has_read_limit(&workload.places);
                let may_be_fed = stream.wanted.may_be_fed && !is_limited;
                wanted.insert(stream.id, feed::Wanted { may_be_fed, ..stream.wanted.clone() });
                let Some(&report) = self.view.streams.get(&stream.id) else { continue };
                self.reports.insert(stream.queue, report);
                let can_be_fed = !is_limited && !report.is_greedy;
                self.whereabouts.extend(
                    report.position.map(|position| (stream.id, Whereabouts { position, can_be_fed })),
                );
            }
        }
        let lead = |id| match self.view.streams.get(id) {
            Some(report) => report.is_playing.then_some(report.firm_lead),
            None => Some(0.0),
        };
        let leads: Vec<Turn> = wanted
            .iter()
            .filter(|(_, one)| one.may_be_fed && one.following.is_none())
            .filter_map(|(id, one)| Some(Turn { lead: lead(id)?, price: one.source.price() }))
            .collect();
        self.overhead = self.model.price_of_short_leads(&leads, &self.pricing.schedule, &self.pricing.tuning);
        // A disk that has let a stream run dry takes no more until it has caught up.
        if self.reports.values().any(|report| report.is_low && report.shortfall > 0.0) {
            self.overhead = 1.0;
        }
        let is_writing = |group: &survey::Watched| group.usage.writes_much(&self.pricing.tuning);
        let foreign =
            workloads.iter().filter(|one| one.is_foreign).filter_map(|one| self.survey.leaves.get(&one.leaf));
        let ordinary = foreign.filter(|group| group.usage.guaranteed() == 0.0);
        let has_writers =
            !leads.is_empty() && self.survey.unreserved.values().chain(ordinary).any(is_writing);
        let writers = if has_writers { self.model.price_of_writers(&self.pricing.tuning) } else { 0.0 };
        let interference = writers + self.array.overhead(&self.pricing.tuning);
        self.overhead += interference;
        let open_lanes = self.array.open_lanes();
        self.feeder.order(wanted, Conditions { speed: self.speed_factor(), interference, open_lanes });

        self.survey
            .leaves
            .retain(|leaf, _| workloads.binary_search_by_key(leaf, |workload| workload.leaf).is_ok());
        let mut by_leaf: HashMap<LeafId, f64> = HashMap::new();
        for Uncharged { leaf, reserved, .. } in self.uncharged.values() {
            if let Some(leaf) = leaf {
                *by_leaf.entry(*leaf).or_default() += reserved;
            }
        }
        let question = Question {
            tree,
            root,
            model: &self.model,
            tuning: &self.pricing.tuning,
            now: self.now,
            fed: self
                .reports
                .iter()
                .filter(|(_, report)| report.lead.is_some())
                .map(|(&queue, _)| queue)
                .collect(),
            left: (1.0
                - self.view.feeding.load
                - self.uncharged_time()
                - self.array.overhead(&self.pricing.tuning))
            .max(self.pricing.tuning.unreserved_floor),
            uncharged: by_leaf,
        };
        let shares = shares::divide(&question, workloads, &mut self.survey);
        let ceilings =
            ceilings::caps(tree, root, workloads, &self.survey, &self.reports, &self.pricing.tuning);
        let outcome = self.restrain(groups, workloads, &shares, &ceilings);
        note(&mut self.refused, outcome);
        self.parts =
            workloads.iter().zip(shares.leaves).map(|(workload, leaf)| (workload.leaf, leaf.parts)).collect();
    }

    fn uncharged_time(&self) -> TimeShare {
        self.uncharged.values().map(|uncharged| uncharged.rate).sum::<f64>() * BYTES_PER_KBIT
            / self.model.write_rate
    }

    fn restrain(
        &mut self,
        groups: &Groups,
        workloads: &[Workload],
        shares: &Shares,
        ceilings: &[(usize, Direction, Cap)],
    ) -> Result<()> {
        let uncharged = self.uncharged_time();
        let speed = self.speed_factor();
        let Ok(controls) = &mut self.controls else { return Ok(()) };
        let tuning = &self.pricing.tuning;
        let fed = |workload: &Workload| {
            let reported = workload
                .streams
                .iter()
                .filter_map(|one| Some((one.wanted.source.rate, *self.reports.get(&one.queue)?)));
            reported.filter(|(_, report)| report.lead.is_some()).collect::<Vec<_>>().into_iter()
        };
        let claimants = workloads.iter().zip(&shares.leaves).map(|(workload, share)| Claimant {
            key: workload.places[controls.index].path.clone(),
            usage: &self.survey.leaves[&workload.leaf].usage,
            allotted: share.allotted,
            entitled: share.entitled,
            fed: fed(workload).map(|(rate, _)| rate).sum(),
            self_reading: fed(workload)
                .filter(|(_, report)| report.reads_for_itself)
                .map(|(rate, _)| rate)
                .sum(),
            is_shared: workload.is_foreign,
            may_write: workload.borrows || workload.writers(self.pricing.root).next().is_some(),
        });
        let sample = Sample {
            disk: &self.model,
            feeding: self.view.feeding,
            floods: self.speed.floods(self.now, tuning),
            uncharged,
            has_uncharged_stream: self.uncharged.values().any(|uncharged| uncharged.reserved > 0.0),
            claimants: claimants.collect(),
            unreserved: self
                .survey
                .unreserved
                .iter()
                .map(|(path, group)| (path.clone(), &group.usage))
                .collect(),
            unreserved_share: shares.unreserved,
        };
        let settings = self.restraint.step(self.now, &sample, tuning);
        self.held_to = settings.unreserved;
        if !workloads.is_empty() {
            debug!(
                "{}: {:.1} MB/s, {sample}; {settings}",
                self.pricing.disk.device.name,
                self.speed.delivered(0.0) / 1e6
            );
        }
        if let Some(recorders) = &controls.recorders {
            recorders.follow(self.pricing.root, workloads);
        }
        if controls.is_busy() {
            return Ok(());
        }
        let capped = controls.cap(groups, &settings, workloads, ceilings);
        let limit = settings.writes.map(|limit| limit * speed);
        let weighed = controls.weigh_writers(groups, self.now, &self.survey, &sample, tuning);
        if let Some(iocost) = &mut controls.iocost {
            iocost.set(limit);
        }
        capped.and(weighed)
    }
}
