//! Makes the cgroups match the model, for CPU, memory and disks.

mod cpu;
pub mod disk;
mod memory;

mod watch;
mod weight_writer;
mod weighted;
mod weights;

use crate::cgroup::{Groups, Place, file};
use crate::feed;
use crate::process::Process;
use crate::shaper::Observed;
use anyhow::{Context, Result};
use disk::{Disk, DiskControl, Pricing};
use nix::sys::eventfd::EventFd;
use reserv_client::protocol::Enforcement;
use reserv_control::{StreamId, Tuning};
use reserv_model::{Domain, ErrorKind, Id, Resource, ResourceKind, Tree};
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Instant;
use tracing::info;
use weighted::{Mechanism, Weighted};

/// The part of the memory that the leads of all disks may take, unless the configuration says otherwise.
const LEAD_MEMORY: f64 = 0.25;

/// A leaf, as enforcement sees it.
pub struct Tenant<'a> {
    /// Lower is older.
    pub number: u64,
    pub uid: u32,
    pub domain: &'a Domain,
    /// The queues bound to its descriptors, on any resource.
    pub queues: Vec<Id>,
    pub streams: Vec<TenantStream>,
    pub places: &'a [Place],
}

/// A file that a leaf has open under a disk queue of its own.
pub struct TenantStream {
    pub id: StreamId,
    pub queue: Id,
    pub wanted: feed::Wanted,
}

impl Tenant<'_> {
    /// Its `chosen` queues on one resource, or else the default queue of its domain.
    fn queues_on(&self, tree: &Tree, root: Id, chosen: impl Fn(Id) -> bool) -> Vec<Id> {
        let bound: Vec<Id> =
            self.queues.iter().copied().filter(|&queue| tree[queue].root == root && chosen(queue)).collect();
        if bound.is_empty() { vec![tree.default_queue(self.domain.root(root))] } else { bound }
    }
}

/// Writes that a process causes and no cgroup is charged for, as those of the kernel's NFS server are.
pub struct Uncharged {
    pub rate: f64,
    /// The part of it that the queues of `leaf` stand for.
    pub reserved: f64,
    pub leaf: Option<u64>,
    pub told: Instant,
}

/// What a reservation gets, in base units.
#[derive(Clone, Copy, Default)]
pub struct Figures {
    rate: f64,
    shortfall: f64,
}

/// Seconds in which some thread of a leaf has waited, if the kernel counts that.
fn pressure(groups: &Groups, index: usize, places: &[Place], name: &str) -> Option<f64> {
    let text = file::read(&groups.hierarchies[index].file(&places[index].path, name)).ok()?;
    Some(file::pair(file::keyed(&text, "some")?, "total")? / 1e6)
}

pub struct Enforcer {
    pub groups: Groups,
    /// Each by the root of its resource.
    weighted: BTreeMap<Id, Weighted>,
    disk_controls: BTreeMap<Id, DiskControl>,
    /// The root of each managed disk, by `MAJOR:MINOR`.
    pub disks: HashMap<String, Id>,
    /// Signalled when [`Enforcer::apply`] should not wait for the next tick.
    pub attention: Arc<EventFd>,
    /// For each reservation that a leaf works under, and its ancestors.
    measured: HashMap<Id, Figures>,
}

impl Enforcer {
    pub fn new(groups: Groups) -> Result<Self> {
        Ok(Self {
            groups,
            weighted: BTreeMap::new(),
            disk_controls: BTreeMap::new(),
            disks: HashMap::new(),
            attention: Arc::new(feed::event()?),
            measured: HashMap::new(),
        })
    }

    /// Adds CPU, memory and the disks to the tree. The first two are shown even where they cannot be enforced.
    ///
    /// The disks share `lead_memory`, in KiB, equally.
    pub fn start(&mut self, tree: &mut Tree, disks: Vec<Disk>, lead_memory: Option<u64>) -> Result<()> {
        let cpu = cpu::Cpu::start(&mut self.groups).map(|cpu| Box::new(cpu) as Box<dyn Mechanism>);
        let memory =
            memory::Memory::start(&mut self.groups).map(|memory| Box::new(memory) as Box<dyn Mechanism>);
        let installed = memory::capacity(&self.groups);
        for (name, mut resource, mechanism) in [
            ("cpu", Resource::new(ResourceKind::Cpu, cpu::capacity(&self.groups)), cpu),
            ("mem", Resource::new(ResourceKind::Memory, installed), memory),
        ] {
            if let Err(error) = &mechanism {
                info!("{name} is not enforced: {error:#}");
                resource.unenforceable = Some(format!("{error:#}"));
            }
            let root = tree.add_resource(name, resource)?;
            self.weighted.extend(mechanism.ok().map(|mechanism| (root, Weighted::new(root, mechanism))));
        }
        let kibibytes = lead_memory.map_or(LEAD_MEMORY * installed as f64, |chosen| chosen as f64);
        let each = 1024.0 * kibibytes / disks.len().max(1) as f64;
        disks.into_iter().try_for_each(|disk| self.add_disk(tree, disk, each))
    }

    /// `memory` is for the leads of its streams, in bytes.
    fn add_disk(&mut self, tree: &mut Tree, disk: Disk, memory: f64) -> Result<()> {
        let name = disk.device.name.clone();
        let capacity = disk.capacity();
        let root = tree.add_resource(&name, Resource::new(ResourceKind::Disk, capacity.0))?;
        tree.set_default_cost_factor(root, disk.model.read_rate / disk.model.slowest());
        self.disks.insert(disk.device.number.clone(), root);
        let tuning = Tuning::default();
        let schedule = disk.model.schedule(memory, &tuning);
        info!(
            "managing {name}: {capacity}, {:.0} random reads a second, read ahead in rounds of {:.1} s",
            disk.model.random_iops, schedule.round
        );
        let pricing = Pricing { root, disk, schedule, memory, tuning };
        let control = DiskControl::start(&mut self.groups, pricing, self.attention.clone());
        self.disk_controls.insert(root, control.with_context(|| format!("cannot manage {name}"))?);
        Ok(())
    }

    /// `None` unless `root` is a disk's.
    pub fn pricing(&self, root: Id) -> Option<Arc<Pricing>> {
        self.disk_controls.get(&root).map(|control| control.pricing.clone())
    }

    /// Whether cached writes are charged to the process that made them, and not to the one that flushes them.
    pub fn follows_writers(&self) -> bool {
        self.groups.with("io").is_some()
    }

    pub fn set_aside(&mut self, disk: Id, by: Process, uncharged: Uncharged) -> reserv_model::Result<()> {
        let control = self
            .disk_controls
            .get_mut(&disk)
            .ok_or_else(|| ErrorKind::Invalid.because("that is not a disk"))?;
        control.uncharged.insert(by, uncharged);
        Ok(())
    }

    /// Ends all enforcement. What it changed is restored from the undo records.
    pub fn stop(&mut self) {
        self.weighted.clear();
        self.disk_controls.clear();
    }

    /// Measures, and then does what [`Enforcer::apply`] does. `starving` hears of each new shortfall.
    pub fn tick(&mut self, tree: &mut Tree, tenants: &[Tenant], mut starving: impl FnMut(Id, u64)) {
        for control in self.weighted.values_mut() {
            if control.measure(&self.groups, tenants) {
                let _ = control.apply(&self.groups, tree, tenants);
            }
        }
        for control in self.disk_controls.values_mut() {
            control.measure(&self.groups, tree, tenants);
        }
        self.restrain(tree, tenants);

        let before = std::mem::take(&mut self.measured);
        let of_disks = self.disk_controls.values().flat_map(DiskControl::figures);
        let mut figures: Vec<_> =
            self.weighted.values().flat_map(Weighted::figures).chain(of_disks).collect();
        figures.retain(|&(queue, _)| tree.get(queue).is_ok());
        for &(queue, own) in &figures {
            for id in tree.lineage(queue) {
                let sums = self.measured.entry(id).or_default();
                sums.rate += own.rate;
                sums.shortfall += own.shortfall;
            }
        }
        for (queue, own) in figures {
            if own.shortfall >= 1.0 && before.get(&queue).is_none_or(|before| before.shortfall < 1.0) {
                starving(queue, own.shortfall as u64);
            }
        }
    }

    /// Writes what has to change for these tenants, at the demands last measured.
    pub fn apply(&mut self, tree: &Tree, tenants: &[Tenant]) -> Result<()> {
        self.restrain(tree, tenants);
        let outcomes = self.weighted.values_mut().map(|control| control.apply(&self.groups, tree, tenants));
        outcomes.collect::<Vec<_>>().into_iter().collect()
    }

    /// The same for the disks alone. Trouble with one shows in its `stat`, and refuses nobody.
    pub fn restrain(&mut self, tree: &Tree, tenants: &[Tenant]) {
        for control in self.disk_controls.values_mut() {
            control.apply(&self.groups, tree, tenants);
        }
    }

    pub fn observe(&self, tree: &Tree, id: Id) -> Observed {
        let root = tree[id].root;
        let common = tree.default_queue(root);
        let measured = |id| self.measured.get(&id).copied().unwrap_or_default();
        let mut more = serde_json::Map::new();
        let ((delivered, unreserved), degraded) = if let Some(disk) = self.disk_controls.get(&root) {
            more = disk.details(tree, id);
            (disk.delivered(), disk.degraded_reason())
        } else if let Some(control) = self.weighted.get(&root) {
            let reserved = measured(root).rate - measured(common).rate;
            ((control.delivered(), (control.delivered() - reserved).max(0.0)), control.degraded_reason())
        } else {
            let reason = tree.resource(id).unenforceable.clone();
            return Observed { rate: 0, shortfall: 0, enforcement: Enforcement::None, reason, more };
        };
        let rate = if id == root {
            delivered
        } else if id == common {
            unreserved
        } else {
            measured(id).rate
        };
        let shortfall = measured(id).shortfall as u64;
        let short = || {
            format!("waiting work is {} short of its minimum", tree.resource(id).kind.unit().show(shortfall))
        };
        let of_steward = self.groups.steward.as_ref().and_then(|steward| steward.failure());
        let reason = degraded.or(of_steward).or((shortfall > 0).then(short));
        let enforcement = if reason.is_some() { Enforcement::Partial } else { Enforcement::Full };
        Observed { rate: rate.round() as u64, shortfall, enforcement, reason, more }
    }
}
