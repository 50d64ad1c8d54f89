//! Makes the cgroups match the model, for CPU, memory and disks.

mod cpu;
pub mod disk;
mod favour;
mod limit_writer;
mod memory;
mod placement;
mod watch;
mod weight_writer;
mod weighted;
mod weights;

use crate::backend::{Backend, Capacity, LeafId, Observed, Workload};
use crate::cgroup::{Groups, Place, file};
use crate::feed::{Access, Source};
use crate::host::process::Process;
use anyhow::Result;
pub use disk::Pricing;
use disk::{DiskControl, DiskReport, DiskSite};
use favour::Favour;
use reserv_client::protocol::{Enforcement, SeenBy};
use reserv_control::{Report, StreamId};
use reserv_model::{ErrorKind, Id, Rate, Resource, ResourceKind, Tree};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::File;
use std::sync::Arc;
use std::time::Instant;
use tracing::info;
use weighted::{Mechanism, Weighted};

pub use favour::Served;
pub use placement::CgroupPlacement;

/// The part of the memory that the leads of all disks may take, unless the configuration says otherwise.
const LEAD_MEMORY: f64 = 0.25;

/// Writes that a process causes and no cgroup is charged for, as those of the kernel's NFS server are.
pub struct Uncharged {
    pub rate: f64,
    /// The part of it that the queues of `leaf` stand for.
    pub reserved: f64,
    pub leaf: Option<LeafId>,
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
    pub groups: Arc<Groups>,
    /// Each by the root of its resource.
    weighted: BTreeMap<Id, Weighted>,
    disk_controls: BTreeMap<Id, DiskControl>,
    /// `None` where the CPU is not enforced.
    favour: Option<Favour>,
    /// For each reservation that a leaf works under, and its ancestors.
    measured: HashMap<Id, Figures>,
    /// Why some readers of protected folders cannot be followed or served, if that is so.
    pub unprotected_reason: Option<String>,
    /// How the readers of protected folders are seen.
    pub seen_by: Option<SeenBy>,
    /// The queues of fed streams whose viewers wait for nothing. They have no shortfall.
    pub content: HashSet<Id>,
}

impl Enforcer {
    /// Adds CPU and memory to the tree. They are shown even where they cannot be enforced.
    ///
    /// The disks that are to be managed share `lead_memory`, in KiB.
    pub fn start(groups: Groups, tree: &mut Tree, lead_memory: Option<u64>) -> Result<(Self, DiskSite)> {
        let controller = cpu::Controller::enable(&groups);
        let favour = controller.as_ref().ok().map(|controller| Favour::start(&groups, controller.clone()));
        let cpu = controller.map(|it| Box::new(cpu::Cpu::start(&groups, it)) as Box<dyn Mechanism>);
        let memory = memory::Memory::start(&groups).map(|memory| Box::new(memory) as Box<dyn Mechanism>);
        let installed = memory::capacity(&groups);
        let mut weighted = BTreeMap::new();
        for (name, mut resource, mechanism) in [
            ("cpu", Resource::new(ResourceKind::Cpu, cpu::capacity(&groups)), cpu),
            ("mem", Resource::new(ResourceKind::Memory, installed), memory),
        ] {
            if let Err(error) = &mechanism {
                info!("{name} is not enforced: {error:#}");
                resource.unenforceable = Some(format!("{error:#}"));
            }
            let root = tree.add_resource(name, resource)?;
            weighted.extend(mechanism.ok().map(|mechanism| (root, Weighted::new(root, mechanism))));
        }
        let groups = Arc::new(groups);
        let kibibytes = lead_memory.map_or(LEAD_MEMORY * installed as f64, |chosen| chosen as f64);
        let site = DiskSite::new(groups.clone(), 1024.0 * kibibytes);
        let enforcer = Self {
            groups,
            weighted,
            disk_controls: BTreeMap::new(),
            favour,
            measured: HashMap::new(),
            unprotected_reason: None,
            seen_by: None,
            content: HashSet::new(),
        };
        Ok((enforcer, site))
    }

    pub fn add_disk(&mut self, control: DiskControl) {
        self.disk_controls.insert(control.pricing.root, control);
    }

    pub fn remove_disk(&mut self, root: Id) -> Option<DiskControl> {
        self.disk_controls.remove(&root)
    }

    /// The root of each managed disk, by its `MAJOR:MINOR` or that of the filesystem that it stands in for.
    pub fn disks(&self) -> HashMap<String, Id> {
        let number = |control: &DiskControl| {
            let device = &control.pricing.disk.device;
            device.stands_in_for().unwrap_or(&device.number).to_owned()
        };
        self.disk_controls.iter().map(|(&root, control)| (number(control), root)).collect()
    }

    pub fn disk_reports(&self) -> Vec<DiskReport> {
        self.disk_controls.values().map(DiskControl::report).collect()
    }

    /// `None` unless `root` is a disk's.
    pub fn pricing(&self, root: Id) -> Option<Arc<Pricing>> {
        self.disk_controls.get(&root).map(|control| control.pricing.clone())
    }

    pub fn set_aside(&mut self, disk: Id, by: Process, uncharged: Uncharged) -> reserv_model::Result<()> {
        let control = self.disk_controls.get_mut(&disk);
        let control = control.ok_or_else(|| ErrorKind::Invalid.because("that is not a disk"))?;
        control.uncharged.insert(by, uncharged);
        Ok(())
    }

    /// Gives all the viewings of protected folders, each by its queue on a disk.
    pub fn set_served(&mut self, served: HashMap<Id, Served>) {
        if let Some(favour) = &mut self.favour {
            favour.served = served;
        }
    }

    /// Trouble with a disk shows in its `stat`, and refuses nobody.
    fn order_disks(&mut self, tree: &Tree, workloads: &[Workload]) {
        let copy = std::cell::LazyCell::new(|| Arc::new(tree.clone()));
        for (&root, control) in &mut self.disk_controls {
            control.order(|| Arc::clone(&copy), Workload::on(workloads, tree, root).into_owned());
        }
    }

    /// Adds up what each queue gets, and returns those that have begun to fall short.
    fn sum_up(&mut self, tree: &Tree) -> Vec<(Id, u64)> {
        let before = std::mem::take(&mut self.measured);
        let of_disks = self.disk_controls.values().flat_map(DiskControl::figures);
        let mut figures: Vec<_> =
            self.weighted.values().flat_map(Weighted::figures).chain(of_disks).collect();
        figures.retain(|&(queue, _)| tree.get(queue).is_ok());
        figures
            .iter_mut()
            .filter(|(queue, _)| self.content.contains(queue))
            .for_each(|(_, own)| own.shortfall = 0.0);
        for &(queue, own) in &figures {
            for id in tree.lineage(queue) {
                let sums = self.measured.entry(id).or_default();
                sums.rate += own.rate;
                sums.shortfall += own.shortfall;
            }
        }
        let is_newly_short = |(queue, own): &(Id, Figures)| {
            own.shortfall >= 1.0 && before.get(queue).is_none_or(|before| before.shortfall < 1.0)
        };
        figures.into_iter().filter(is_newly_short).map(|(queue, own)| (queue, own.shortfall as u64)).collect()
    }
}

impl Backend for Enforcer {
    fn kinds(&self) -> &'static [ResourceKind] {
        &[ResourceKind::Cpu, ResourceKind::Memory, ResourceKind::Disk]
    }

    fn needs_leaf(&self) -> bool {
        true
    }

    fn set_workloads(&mut self, tree: &Tree, workloads: &[Workload]) -> Result<()> {
        self.order_disks(tree, workloads);
        let mut outcome = Ok(());
        for (&root, control) in &mut self.weighted {
            outcome = outcome.and(control.apply(&self.groups, tree, &Workload::on(workloads, tree, root)));
        }
        outcome
    }

    fn stream(&self, root: Id, file: &File, access: Access, rate: Rate) -> Option<Source> {
        Some(self.pricing(root)?.source(file, access, rate))
    }

    fn tick(&mut self, tree: &Tree, workloads: &[Workload]) -> Vec<(Id, u64)> {
        for (&root, control) in &mut self.weighted {
            let workloads = &Workload::on(workloads, tree, root);
            let favour = self.favour.as_mut().filter(|_| tree.resource(root).kind == ResourceKind::Cpu);
            let raised = favour.and_then(|favour| favour.step(&self.groups, workloads));
            let is_raised = raised.map(|raised| control.favour(raised)).is_some();
            if control.measure(&self.groups, workloads) || is_raised {
                // A failure is kept for `stat`.
                let _ = control.apply(&self.groups, tree, workloads);
            }
        }
        self.order_disks(tree, workloads);
        self.sum_up(tree)
    }

    fn capacities(&self) -> Vec<Capacity> {
        self.disk_controls.values().map(DiskControl::capacity).collect()
    }

    fn reports(&self) -> Vec<(StreamId, Report)> {
        self.disk_controls.values().flat_map(DiskControl::reports).collect()
    }

    /// What it changed is restored from the undo records.
    fn stop(&mut self) {
        self.favour = None;
        self.weighted.clear();
        self.disk_controls.clear();
    }

    fn observe(&self, tree: &Tree, id: Id) -> Observed {
        let root = tree[id].root;
        let common = tree.default_queue(root);
        let measured = |id| self.measured.get(&id).copied().unwrap_or_default();
        let mut more = serde_json::Map::new();
        let ((delivered, unreserved), degraded) = if let Some(disk) = self.disk_controls.get(&root) {
            more = disk.details(tree, id);
            more.extend(
                self.seen_by.filter(|_| id == root).map(|way| ("seen_by".into(), serde_json::json!(way))),
            );
            (disk.delivered(), disk.degraded_reason().or(self.unprotected_reason.clone()))
        } else if let Some(control) = self.weighted.get(&root) {
            let reserved = measured(root).rate - measured(common).rate;
            ((control.delivered(), (control.delivered() - reserved).max(0.0)), control.degraded_reason())
        } else {
            return Observed::unenforced(tree.resource(id).unenforceable.clone());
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
        let of_manager = self.groups.manager.as_ref().and_then(|manager| manager.failure());
        let (on_cpu, cpu_limit) = self.favour.as_ref().and_then(|favour| favour.describe(id)).unzip();
        more.extend(on_cpu.map(|figures| ("cpu".into(), figures)));
        let reason = cpu_limit.flatten().or(degraded).or(of_manager).or((shortfall > 0).then(short));
        let enforcement = if reason.is_some() { Enforcement::Partial } else { Enforcement::Full };
        Observed { rate: rate.round() as u64, shortfall, enforcement, reason, more }
    }
}
