//! Makes the cgroups match the model, for CPU, memory and disks.
//!
//! Each tick reads every leaf's counters, asks the model who should get what at those demands, and writes the
//! difference. A [`Mechanism`] is one kernel interface that can do so for one resource.

mod cpu;
pub mod disk;
mod governor;
mod iocost;
mod memory;
mod meter;
mod scales;
mod steady;
mod throttle;
mod watch;
mod weights;

use crate::cgroup::{Groups, Place, file};
use crate::process::{self, Process};
use crate::shaper::Observed;
use anyhow::{Context, Result};
use disk::Disk;
use reserv_client::protocol::Enforcement;
use reserv_model::allotment::{Allotment, Claim, allot};
use reserv_model::{Domain, ErrorKind, Id, Resource, ResourceKind, Tree};
use scales::DEFAULT_WEIGHT;
use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};
use tracing::{debug, info, warn};
use watch::{Reading, Waiting, Watch};
use weights::Want;

/// How often CPU or memory is looked at while nothing is reserved on it.
const UNRESERVED_TICK: Duration = Duration::from_secs(2);
/// How long a report of [`Uncharged`] writes holds.
const UNCHARGED_FOR: Duration = Duration::from_secs(2);

/// A leaf, as enforcement sees it.
pub struct Tenant<'a> {
    /// Lower is older.
    pub number: u64,
    pub uid: u32,
    pub domain: &'a Domain,
    /// The queues bound to its descriptors, on any resource.
    pub queues: Vec<Id>,
    pub places: &'a [Place],
}

/// Writes that a process causes and no cgroup is charged for, as those of the kernel's NFS server are.
pub struct Uncharged {
    pub rate: f64,
    /// The part of it that the queues of `leaf` stand for.
    pub reserved: f64,
    pub leaf: Option<u64>,
    pub told: Instant,
}

type Watches = BTreeMap<u64, Watch>;

/// Who should get what of one resource.
struct Plan<'a> {
    /// Oldest first.
    leaves: Vec<Planned<'a>>,
    unreserved: Want,
}

struct Planned<'a> {
    places: &'a [Place],
    watch: &'a Watch,
    want: Want,
    /// False for a leaf that was made for another resource, and is ordinary work on this one.
    reserved: bool,
}

impl Plan<'_> {
    fn is_reserved(&self) -> bool {
        self.leaves.iter().any(|leaf| leaf.reserved)
    }
}

trait Mechanism: Send {
    fn read(&self, groups: &Groups, places: &[Place]) -> Reading;
    /// Looks at the resource as a whole, once a tick, and may revise its capacity.
    fn survey(&mut self, groups: &Groups, tree: &mut Tree, now: Instant, watches: &Watches);
    /// Keeps this much from all groups.
    fn set_aside(&mut self, _rate: f64) {}
    /// The weight of the unreserved work outside all leaves.
    fn opposition(&self) -> f64 {
        DEFAULT_WEIGHT
    }
    /// A leaf's part of a queue that it shares with others.
    fn part(&self, _: &Watch) -> f64 {
        1.0
    }
    /// What it takes to keep a leaf's guarantee, and what more it could use to catch up.
    fn floor(&self, watch: &Watch) -> (f64, f64) {
        (watch.guaranteed, 0.0)
    }
    fn apply(&mut self, groups: &Groups, plan: &Plan) -> Result<()>;
    /// What the resource gives everyone together.
    fn delivered(&self) -> f64;
    fn shortfall(&self, _: &Watch) -> f64 {
        0.0
    }
    /// Why minimums may not hold, if there is a reason.
    fn doubt(&self) -> Option<String>;
}

/// Seconds in which some thread of a leaf has waited, if the kernel counts that.
fn pressure(groups: &Groups, index: usize, places: &[Place], name: &str) -> Option<f64> {
    let text = file::read(&groups.hierarchies[index].file(&places[index].path, name)).ok()?;
    Some(file::pair(file::keyed(&text, "some")?, "total")? / 1e6)
}

fn waits_for_disk(groups: &Groups, index: usize, places: &[Place]) -> Waiting {
    let threads = groups.hierarchies[index].threads(&places[index].path);
    Waiting::Now(threads.into_iter().take(64).any(|tid| process::state(tid) == Some('D')))
}

/// One resource under one mechanism.
struct Control {
    mechanism: Box<dyn Mechanism>,
    watches: Watches,
    /// The rate and shortfall of each reservation that a leaf works under.
    measured: HashMap<Id, (f64, f64)>,
    /// The last write that the kernel refused.
    failure: Option<String>,
    /// Whether any leaf works under a reservation here.
    reserved: bool,
    ticked: Option<Instant>,
    uncharged: HashMap<Process, Uncharged>,
}

pub struct Enforcer {
    pub groups: Groups,
    controls: BTreeMap<Id, Control>,
    /// The root of each managed disk, by `MAJOR:MINOR`.
    pub disks: HashMap<String, Id>,
}

impl Enforcer {
    pub fn new(groups: Groups) -> Self {
        Self { groups, controls: BTreeMap::new(), disks: HashMap::new() }
    }

    /// Adds CPU, memory and the disks to the tree. The first two are shown even where they cannot be enforced.
    pub fn start(&mut self, tree: &mut Tree, disks: Vec<Disk>) -> Result<()> {
        let cpu = cpu::Cpu::start(&mut self.groups).map(|cpu| Box::new(cpu) as Box<dyn Mechanism>);
        let memory =
            memory::Memory::start(&mut self.groups).map(|memory| Box::new(memory) as Box<dyn Mechanism>);
        for (name, mut resource, mechanism) in [
            ("cpu", Resource::new(ResourceKind::Cpu, cpu::capacity(&self.groups)), cpu),
            ("mem", Resource::new(ResourceKind::Memory, memory::capacity(&self.groups)), memory),
        ] {
            resource.unenforceable = mechanism.as_ref().err().map(|error| format!("{error:#}"));
            resource.unenforceable.iter().for_each(|reason| info!("{name} is not enforced: {reason}"));
            let root = tree.add_resource(name, resource)?;
            mechanism.into_iter().for_each(|mechanism| self.add(root, mechanism));
        }
        for disk in disks {
            let (name, capacity, iops) =
                (disk.device.name.clone(), disk.capacity(), disk.model.read.random_iops);
            let root = tree.add_resource(&name, Resource::new(ResourceKind::Disk, capacity.0))?;
            self.disks.insert(disk.device.number.clone(), root);
            let mechanism = self.start_disk(disk, root).with_context(|| format!("cannot manage {name}"))?;
            self.add(root, mechanism);
            info!("managing {name}: {capacity}, {iops:.0} random reads a second");
        }
        Ok(())
    }

    fn start_disk(&mut self, disk: Disk, root: Id) -> Result<Box<dyn Mechanism>> {
        if let Some(index) = self.groups.with("io") {
            return Ok(Box::new(iocost::IoCost::start(&mut self.groups, index, disk, root)?));
        }
        let index = self.groups.with("blkio").context("this kernel has no io or blkio controller mounted")?;
        Ok(Box::new(throttle::Throttle::start(&self.groups, index, disk, root)?))
    }

    fn add(&mut self, root: Id, mechanism: Box<dyn Mechanism>) {
        self.controls.insert(
            root,
            Control {
                mechanism,
                watches: Watches::new(),
                measured: HashMap::new(),
                failure: None,
                reserved: false,
                ticked: None,
                uncharged: HashMap::new(),
            },
        );
    }

    /// Whether cached writes are charged to the process that made them, and not to the one that flushes them.
    pub fn follows_writers(&self) -> bool {
        self.groups.with("io").is_some()
    }

    pub fn set_aside(&mut self, disk: Id, by: Process, uncharged: Uncharged) -> reserv_model::Result<()> {
        let control = self.controls.get_mut(&disk).filter(|_| self.disks.values().any(|&root| root == disk));
        control
            .ok_or_else(|| ErrorKind::Invalid.because("that is not a disk"))?
            .uncharged
            .insert(by, uncharged);
        Ok(())
    }

    /// Ends all enforcement. What it changed is restored from the undo records.
    pub fn stop(&mut self) {
        self.controls.clear();
    }

    /// Measures, and then does what [`Enforcer::apply`] does. `starving` hears of each new shortfall.
    pub fn tick(&mut self, tree: &mut Tree, tenants: &[Tenant], mut starving: impl FnMut(Id, u64)) {
        let now = Instant::now();
        for (&root, control) in &mut self.controls {
            let is_disk = tree.resource(root).kind == ResourceKind::Disk;
            if !is_disk
                && !control.reserved
                && control.ticked.is_some_and(|then| now - then < UNRESERVED_TICK)
            {
                continue;
            }
            control.ticked = Some(now);
            for tenant in tenants {
                let reading = control.mechanism.read(&self.groups, tenant.places);
                control.watches.entry(tenant.number).or_default().record(now, reading);
            }
            control.uncharged.retain(|_, uncharged| now - uncharged.told < UNCHARGED_FOR);
            control.mechanism.set_aside(control.uncharged.values().map(|uncharged| uncharged.rate).sum());
            control.mechanism.survey(&self.groups, tree, now, &control.watches);
            let _ = control.apply(&self.groups, tree, root, tenants);
            let before = control.measure(tree);
            for (queue, _) in control.watches.values().flat_map(|watch| &watch.parts) {
                let shortfall = control.measured.get(queue).map_or(0.0, |now| now.1);
                if shortfall >= 1.0 && before.get(queue).is_none_or(|before| before.1 < 1.0) {
                    starving(*queue, shortfall as u64);
                }
            }
        }
    }

    /// Writes what has to change for these tenants, at the demands last measured.
    pub fn apply(&mut self, tree: &Tree, tenants: &[Tenant]) -> Result<()> {
        let outcomes =
            self.controls.iter_mut().map(|(&root, control)| control.apply(&self.groups, tree, root, tenants));
        outcomes.collect::<Vec<_>>().into_iter().collect()
    }

    pub fn observe(&self, tree: &Tree, id: Id) -> Observed {
        let (root, more) = (tree[id].root, serde_json::Map::new());
        let Some(control) = self.controls.get(&root) else {
            let reason = tree.resource(id).unenforceable.clone();
            return Observed { rate: 0, shortfall: 0, enforcement: Enforcement::None, reason, more };
        };
        let measured = |id| control.measured.get(&id).copied().unwrap_or_default();
        let (mut rate, shortfall) = measured(id);
        if id == root {
            rate = control.mechanism.delivered();
        } else if id == tree.default_queue(root) {
            rate = (control.mechanism.delivered() - (measured(root).0 - rate)).max(0.0);
        }
        let short = || {
            Some(format!(
                "waiting work is {} short of its minimum",
                tree.resource(id).kind.unit().show(shortfall as u64)
            ))
        };
        let reason = control
            .failure
            .clone()
            .or(self.groups.steward.as_ref().and_then(|steward| steward.failure()))
            .or(control.mechanism.doubt())
            .or((shortfall >= 1.0).then(short).flatten());
        let enforcement = if reason.is_some() { Enforcement::Partial } else { Enforcement::Full };
        Observed { rate: rate.round() as u64, shortfall: shortfall as u64, enforcement, reason, more }
    }
}

impl Control {
    /// Each tenant's claims, as ranges of one list, whose first claim is that of the work outside all leaves.
    fn claims(
        &mut self,
        tree: &Tree,
        root: Id,
        tenants: &[Tenant],
    ) -> (Vec<Claim>, Vec<std::ops::Range<usize>>) {
        let common = tree.default_queue(root);
        let queues = |tenant: &Tenant| {
            let bound: Vec<Id> =
                tenant.queues.iter().copied().filter(|&queue| tree[queue].root == root).collect();
            if bound.is_empty() { vec![tree.default_queue(tenant.domain.root(root))] } else { bound }
        };
        let queues: Vec<Vec<Id>> = tenants.iter().map(queues).collect();
        // A user's leaves weigh as one ordinary group where they have no reservation, however many there are.
        let mut ordinary: HashMap<u32, f64> = HashMap::new();
        for (tenant, _) in tenants.iter().zip(&queues).filter(|(_, queues)| queues.contains(&common)) {
            *ordinary.entry(tenant.uid).or_default() += 1.0;
        }
        let mut claims =
            vec![Claim { queue: common, part: self.mechanism.opposition(), demand: f64::INFINITY }];
        let mut ranges = Vec::new();
        for (tenant, queues) in tenants.iter().zip(queues) {
            let part = self.mechanism.part(self.watches.entry(tenant.number).or_default());
            let part = |queue| if queue == common { DEFAULT_WEIGHT / ordinary[&tenant.uid] } else { part };
            let first = claims.len();
            claims.extend(queues.into_iter().map(|queue| Claim {
                queue,
                part: part(queue),
                demand: f64::INFINITY,
            }));
            ranges.push(first..claims.len());
        }
        (claims, ranges)
    }

    fn apply(&mut self, groups: &Groups, tree: &Tree, root: Id, tenants: &[Tenant]) -> Result<()> {
        self.watches.retain(|number, _| tenants.binary_search_by_key(number, |tenant| tenant.number).is_ok());
        let (mut claims, ranges) = self.claims(tree, root, tenants);
        let capacity = tree.resource(root).capacity as f64;
        // With no leaf there is nothing to divide, and a large tree would make it dear.
        let allot = |claims: &[Claim]| {
            if tenants.is_empty() { vec![Allotment::default()] } else { allot(tree, root, claims) }
        };
        let all_busy = allot(&claims);
        let sum = |allotments: &[Allotment]| allotments.iter().map(|one| one.allotted).sum::<f64>();
        for ((&number, watch), range) in self.watches.iter_mut().zip(&ranges) {
            let (own, entitled) = (&all_busy[range.clone()], sum(&all_busy[range.clone()]));
            let aside =
                self.uncharged.values().filter(|one| one.leaf == Some(number)).map(|one| one.reserved);
            let guaranteed =
                (own.iter().map(|one| one.guaranteed).sum::<f64>() - aside.sum::<f64>()).max(0.0);
            let parts = claims[range.clone()]
                .iter()
                .zip(own)
                .map(|(claim, one)| (claim.queue, one.allotted / entitled.max(1e-9)));
            watch.promise(guaranteed, parts.collect());
            let demand = watch.demand(own.iter().map(|one| one.entitled).sum());
            claims[range.clone()]
                .iter_mut()
                .zip(&watch.parts)
                .for_each(|(claim, (_, part))| claim.demand = demand * part.max(1e-9));
        }
        let today = allot(&claims);
        let plan = |((tenant, watch), range): ((&'_ Tenant, _), &std::ops::Range<usize>)| {
            let (entitled, allotted) = (sum(&all_busy[range.clone()]), sum(&today[range.clone()]));
            let first = claims[range.start];
            let (floor, stretch) = self.mechanism.floor(watch);
            let want = Want { entitled, allotted, floor, stretch, busy: first.demand.is_infinite() };
            (tenant.number, want, range.len() > 1 || first.queue != claims[0].queue)
        };
        let wants: Vec<_> = tenants.iter().zip(self.watches.values()).zip(&ranges).map(plan).collect();
        let planned = tenants.iter().zip(wants).map(|(tenant, (number, want, reserved))| Planned {
            places: tenant.places,
            watch: &self.watches[&number],
            want,
            reserved,
        });
        let unreserved = Want::unreserved(all_busy[0].allotted, today[0].allotted, capacity);
        let plan = Plan { leaves: planned.collect(), unreserved };
        for leaf in plan.leaves.iter().filter(|leaf| leaf.reserved) {
            let (rate, waiting) = (leaf.watch.used.latest(), leaf.watch.pressure());
            debug!(
                "{} in {}: rate {rate:.0}, waiting {waiting:.2}, {:?}",
                tree[root].name, leaf.places[0].path, leaf.want
            );
        }
        self.reserved = plan.is_reserved();
        let outcome = self.mechanism.apply(groups, &plan);
        let failure = outcome.as_ref().err().map(|error| format!("{error:#}"));
        failure.iter().filter(|_| self.failure.is_none()).for_each(|failure| warn!("{failure}"));
        self.failure = failure;
        outcome
    }

    /// Adds the leaves' figures up the tree, and returns the previous ones.
    fn measure(&mut self, tree: &Tree) -> HashMap<Id, (f64, f64)> {
        let mut measured: HashMap<Id, (f64, f64)> = HashMap::new();
        for watch in self.watches.values() {
            let (rate, shortfall) = (watch.rate(), self.mechanism.shortfall(watch));
            for &(queue, part) in &watch.parts {
                for id in tree.lineage(queue) {
                    let sums = measured.entry(id).or_default();
                    *sums = (sums.0 + rate * part, sums.1 + shortfall * part);
                }
            }
        }
        std::mem::replace(&mut self.measured, measured)
    }
}
