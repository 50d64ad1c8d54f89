//! A disk's thread: turns what it observes into the controller's events, and carries out its actions.

use super::array::ArrayWatch;
use super::controls::Controls;
use super::crypt::DirtyLimit;
use super::memory::LeadMemory;
use super::queue::Queues;
use super::readers::Readers;
use super::survey::Survey;
use super::{Disk, DiskSite, Exchange, Orders, Pricing, View, scopes};
use crate::backend::Workload;
use crate::cgroup::undo::{Lease, Undo};
use crate::cgroup::{Groups, LEADS_SCOPE};
use crate::feed::FeederSettings;
use crate::host::lock;
use anyhow::Result;
use nix::poll::{PollFd, PollFlags, poll};
use reserv_control::{
    Action, BYTES_PER_KBIT, Controller, DeviceCounters, Event, Measurement, Member, Roster, Seconds,
};
use reserv_model::Rate;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Instant;
use tracing::{debug, info, warn};

/// The time between measurements: while anything is reserved, and otherwise.
const TICK: (Seconds, Seconds) = (0.2, 0.6);
/// How often settings are read back, and readers' own limits are read.
const VERIFY: Seconds = 2.0;
/// Work that cannot be held back is reported when it takes this part of the disk.
const NOTABLE: f64 = 0.25;

pub(super) struct Worker {
    pricing: Arc<Pricing>,
    groups: Arc<Groups>,
    memory: Arc<LeadMemory>,
    exchange: Arc<Exchange>,
    controller: Controller,
    readers: Readers,
    /// Or else why nobody can be held back.
    controls: Result<Controls, String>,
    array: ArrayWatch,
    dirty: DirtyLimit,
    queues: Queues,
    read_ahead: u64,
    survey: Survey,
    workloads: Vec<Workload>,
    roster: Roster,
    epoch: Instant,
    /// When the disk was last measured, and when its settings were last read back.
    measured: Seconds,
    verified: Seconds,
    /// Whether iocost was being changed at the last measurement.
    was_shut: bool,
    /// The cgroups that are pressing on a limit.
    held_back: Vec<String>,
    /// The last counter that could not be read, and the last write that the kernel refused.
    unreadable: Option<String>,
    refused: Option<String>,
}

/// Keeps an error for `stat`, and logs it unless there was one already.
fn note(kept: &mut Option<String>, outcome: Result<()>) {
    let failure = outcome.err().map(|error| format!("{error:#}"));
    if let Some(failure) = failure.as_ref().filter(|_| kept.is_none()) {
        warn!("{failure}");
    }
    *kept = failure;
}

impl Worker {
    pub fn new(site: &DiskSite, pricing: Arc<Pricing>, exchange: Arc<Exchange>) -> Result<Self> {
        let Disk { device, model, ways } = &pricing.disk;
        let groups = site.groups.clone();
        let scopes = scopes(&device.number);
        let [writes, array, dirty, of_queue, _] =
            scopes.each_ref().map(|scope| Undo::new(&groups.live, scope));
        let controls = Controls::start(&groups, &site.throttles, &pricing, writes);
        let controls = controls.map_err(|why| format!("other work cannot be held back: {why:#}"));
        if let Err(why) = &controls {
            warn!("on {}, {why}", device.name);
        }
        let is_zfs = device.zfs_pool().is_some();
        let mut queues = Queues::new(&pricing.disk, of_queue);
        if let Err(error) = queues.follow(0.0, false, true) {
            warn!(
                "on {}, reads for viewers may have to wait for a place in the queue: {error:#}",
                device.name
            );
        }
        let kibibytes =
            ways.first().and_then(|way| way.attribute("queue/max_sectors_kb").ok()?.parse::<u64>().ok());
        let largest_request = (kibibytes.unwrap_or(128).clamp(4, 1024) / 4) << 12;
        let readers = Readers::start(FeederSettings {
            largest_request,
            is_zfs,
            groups: groups.make_feeder()?,
            lease: Lease::of(
                &groups.live,
                ways.iter().map(|way| way.number.clone()).chain(scopes).chain([LEADS_SCOPE.into()]).collect(),
            ),
        })?;
        let mut worker = Self {
            controller: Controller::new(
                model.clone(),
                pricing.round,
                largest_request,
                pricing.tuning.clone(),
            ),
            array: ArrayWatch::new(array, &pricing.disk),
            dirty: DirtyLimit::new(dirty),
            queues,
            read_ahead: pricing.disk.read_ahead(),
            memory: site.memory.clone(),
            groups,
            exchange,
            readers,
            controls,
            survey: Survey::default(),
            workloads: Vec::new(),
            roster: Roster::default(),
            epoch: Instant::now(),
            measured: f64::NEG_INFINITY,
            verified: 0.0,
            was_shut: false,
            held_back: Vec::new(),
            unreadable: None,
            refused: None,
            pricing,
        };
        worker.publish();
        Ok(worker)
    }

    fn now(&self) -> Seconds {
        self.epoch.elapsed().as_secs_f64()
    }

    pub fn run(mut self) {
        while !*lock(&self.exchange.is_over) {
            let orders = lock(&self.exchange.orders).take();
            if let Some(orders) = orders {
                self.take(orders);
            }
            for answer in self.readers.answers(self.now()) {
                self.step(answer);
            }
            self.look();
            let next_tick = self.measured + if self.roster.tree.is_some() { TICK.0 } else { TICK.1 };
            if self.now() >= next_tick {
                self.measure();
                self.publish();
                continue;
            }
            if self.controller.next_due().is_some_and(|due| due <= self.now()) {
                self.step(Event::Due);
            }
            let deadlines = [self.controller.next_due(), self.readers.next_look(self.now())];
            self.wait(deadlines.into_iter().flatten().fold(next_tick, f64::min) - self.now());
        }
        self.memory.forget(self.pricing.root);
    }

    fn wait(&self, patience: Seconds) {
        let sources = [Some(self.exchange.wake.as_fd()), self.readers.socket()];
        let mut watched: Vec<_> =
            sources.into_iter().flatten().map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        let _ = poll(&mut watched, ((patience * 1e3).ceil() as u16).max(1));
        if watched[0].any() == Some(true) {
            let _ = self.exchange.wake.read();
        }
    }

    fn step(&mut self, event: Event) {
        let now = self.now();
        for action in self.controller.step(now, event) {
            let answer = match action {
                Action::Read(read) => self.readers.read(read),
                Action::Check { stream, bytes, is_lead } => self.readers.check(stream, bytes, is_lead),
                Action::Release { stream, bytes } => {
                    self.readers.release(stream, bytes);
                    None
                }
                Action::Limit(settings) => {
                    let Ok(controls) = &mut self.controls else { continue };
                    if self.roster.tree.is_some() {
                        debug!("{}: {settings}", self.pricing.disk.device.name);
                    }
                    let binding = settings.caps.iter().filter(|(.., cap)| cap.is_binding);
                    self.held_back = binding.map(|(group, ..)| group.clone()).collect();
                    note(&mut self.refused, controls.apply(&self.groups, now, &settings, &self.survey));
                    None
                }
            };
            answer.into_iter().for_each(|event| self.step(event));
        }
    }

    fn take(&mut self, orders: Orders) {
        let Orders { tree, workloads, uncharged, reserved_uncharged } = orders;
        let root = self.pricing.root;
        let mut members: Vec<Member> = Vec::new();
        for (workload, tree) in workloads.iter().zip(tree.iter().cycle()) {
            let index = self.controls.as_ref().map_or(0, |controls| controls.index);
            let own = reserved_uncharged.iter().filter(|(leaf, _)| *leaf == Some(workload.leaf));
            let member = Member {
                group: workload.places.get(index).map(|place| place.path.clone()).unwrap_or_default(),
                uid: workload.uid,
                is_shared: workload.is_foreign,
                may_write: workload.borrows || workload.writers(root).next().is_some(),
                queues: workload.queues.iter().copied().filter(|&queue| tree[queue].root == root).collect(),
                default_queue: tree.default_queue(workload.domain.root(root)),
                uncharged: own.map(|(_, rate)| rate).sum(),
            };
            // On cgroup v1, groups that differ in another hierarchy may be one for the disk.
            match members.iter_mut().filter(|_| member.is_shared).find(|other| other.group == member.group) {
                Some(same) => same.queues.extend(member.queues),
                None => members.push(member),
            }
        }
        self.roster = Roster {
            tree: tree.map(|tree| (tree, root)),
            members,
            uncharged: uncharged * BYTES_PER_KBIT,
            has_uncharged_stream: reserved_uncharged.iter().any(|&(_, rate)| rate > 0.0),
        };
        self.workloads = workloads;
        let controls = self.controls.as_mut().ok();
        self.readers.follow(self.epoch.elapsed().as_secs_f64(), root, &self.workloads, controls);
        self.tell_of_streams();
        self.readers.close_left_files();
        self.step(Event::Roster(self.roster.clone()));
    }

    fn tell_of_streams(&mut self) {
        if let Some(terms) = self.readers.changed_terms() {
            self.step(Event::Streams(terms));
        }
    }

    fn look(&mut self) {
        let now = self.now();
        let Some(moves) = self.readers.look(now) else { return };
        self.tell_of_streams();
        for (id, progress) in moves {
            self.step(Event::Moved(id, progress));
        }
        let is_zfs = self.pricing.disk.device.zfs_pool().is_some();
        let memory = self.memory.share(self.pricing.root, self.controller.memory_use(now), is_zfs);
        self.step(Event::Looked(memory));
    }

    fn measure(&mut self) {
        let pricing = self.pricing.clone();
        let device = &pricing.disk.device;
        self.measured = self.now();
        let has_streams = !self.readers.is_empty();
        let has_low_lead = self.controller.has_low_lead(self.measured);
        let of_array = self.array.follow(self.measured, device, has_streams, has_low_lead);
        let is_shut = self.controls.as_ref().is_ok_and(Controls::is_busy);
        let verifies = self.measured - self.verified >= VERIFY && !is_shut;
        if verifies {
            self.verified = self.measured;
            self.read_ahead = pricing.disk.read_ahead();
        }
        // A queue that cannot be lengthened only makes limits more frequent.
        let _ = self.queues.follow(self.measured, has_low_lead, verifies);
        let of_array = of_array.and(self.dirty.follow(self.measured, &pricing.disk, has_streams, verifies));
        let was_shut = std::mem::replace(&mut self.was_shut, is_shut) || is_shut;
        let counters = pricing.disk.counters();
        let as_measured = |counters: reserv_disk::Counters| DeviceCounters {
            bytes: counters.bytes as f64,
            operations: counters.operations as f64,
            waited: counters.waited_millis as f64 / 1e3,
            in_flight: counters.in_flight,
        };
        let mut measurement = Measurement {
            device: counters.as_ref().ok().copied().flatten().map(as_measured),
            was_shut,
            array: self.array.state(),
            read_ahead: self.read_ahead,
            reads_follow_writes: self.dirty.is_backed_up,
            tied_up: Vec::new(),
            members: Vec::new(),
            others: Vec::new(),
        };
        let mut of_groups = Ok(());
        if let Ok(controls) = &mut self.controls {
            let with = controls.instruments(&self.groups, &self.controller, self.measured);
            of_groups = self.survey.take(&self.workloads, &with, &mut measurement);
            let pools = self.workloads.iter().filter(|one| one.has_queued_viewer());
            measurement.tied_up =
                pools.filter_map(|pool| Some(pool.places.get(controls.index)?.path.clone())).collect();
            controls.follow_writers(pricing.root, &self.workloads);
            if verifies {
                controls.verify(&self.groups);
            }
        }
        note(&mut self.unreadable, counters.map(drop).and(of_groups).and(of_array));
        self.step(Event::Measured(measurement));
        if self.readers.is_empty() {
            self.memory.forget(pricing.root);
        }
    }

    fn publish(&mut self) {
        let status = self.controller.status(self.now());
        let disk = &self.pricing.disk;
        if !status.streams.is_empty() {
            let leads = status.streams.values().map(|stream| stream.lead.unwrap_or(f64::NAN));
            debug!(
                "{}: {:.1} MB/s, leads {:.1?}",
                disk.device.name,
                status.delivered / 1e6,
                leads.collect::<Vec<_>>()
            );
        }
        let before = lock(&self.exchange.view).status.capacity;
        if before != 0.0 && before != status.capacity {
            let capacity = Rate::from_bytes_per_second(status.capacity);
            let source = if disk.model.is_guess { "first assumed" } else { "stated" };
            info!(
                "{} is now counted on for {capacity}, of the {} {source}",
                disk.device.name,
                disk.capacity()
            );
        }
        let view = View {
            trouble: self.trouble(status.capacity),
            feeder_rate: self.survey.feeder_rate(),
            held_back: self.held_back.clone(),
            status,
        };
        *lock(&self.exchange.view) = Arc::new(view);
    }

    fn trouble(&self, capacity: f64) -> Option<String> {
        let failure = self.unreadable.as_ref().or(self.refused.as_ref()).or(self.readers.failure());
        let controls = match (failure, &self.controls) {
            (Some(why), _) => return Some(why.clone()),
            (None, Err(why)) => return self.array.degraded_reason().or(Some(why.clone())),
            (None, Ok(controls)) => controls,
        };
        let reason = if !controls.is_unified() {
            "cgroup v1 holds back reads and direct writes, but cannot tell whose buffered writes are whose"
        } else if self.survey.unattributed_rate() - self.roster.uncharged > NOTABLE * capacity {
            "work in the root cgroup, or outside the cgroup parent, is using the disk and cannot be held back"
        } else {
            return controls.failure().or(self.array.degraded_reason());
        };
        Some(reason.into())
    }
}
