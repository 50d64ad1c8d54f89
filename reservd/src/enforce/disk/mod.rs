//! One managed disk. A thread of its own runs the disk's [`reserv_control::Controller`], and shares no lock with another.

mod array;
mod controls;
mod crypt;
mod iocost;
mod memory;
mod model;
mod queue;
mod readers;
mod recorders;
mod scrub;
mod status;
mod survey;
mod throttle;
mod throttles;
mod worker;

pub use model::{Disk, Pricing};
pub use status::DiskReport;

use super::Uncharged;
use crate::backend::{LeafId, Workload};
use crate::cgroup::Groups;
use crate::cgroup::undo::{Undo, weights_scope};
use crate::feed;
use crate::host::lock;
use crate::host::process::Process;
use anyhow::Result;
use memory::LeadMemory;
use nix::sys::eventfd::EventFd;
use reserv_control::{Status, Tuning};
use reserv_model::{Id, Tree};
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;
use tracing::info;
use worker::Worker;

/// How long a report of [`Uncharged`] writes holds.
const UNCHARGED_FOR: Duration = Duration::from_secs(2);

/// Who has been admitted, as the engine last said.
struct Orders {
    /// It is left out while there are no workloads.
    tree: Option<Arc<Tree>>,
    workloads: Vec<Workload>,
    /// Writes that no cgroup is charged for, in kbit/s: all of them, and those that each leaf's queues stand for.
    uncharged: f64,
    reserved_uncharged: Vec<(Option<LeafId>, f64)>,
}

/// How the disk fares, as its thread last said.
#[derive(Default)]
struct View {
    status: Status,
    /// The bytes a second that the feeder reads.
    feeder_rate: f64,
    /// The cgroups that are pressing on a limit.
    held_back: Vec<String>,
    /// Why minimums may not hold, if there is a reason.
    trouble: Option<String>,
}

/// What a disk's thread shares with the engine. Neither side waits for anything while it holds a lock.
struct Exchange {
    orders: Mutex<Option<Orders>>,
    is_over: Mutex<bool>,
    view: Mutex<Arc<View>>,
    wake: EventFd,
}

pub struct DiskControl {
    pub pricing: Arc<Pricing>,
    pub uncharged: HashMap<Process, Uncharged>,
    exchange: Arc<Exchange>,
    thread: Option<JoinHandle<()>>,
}

/// What all disks are managed with.
pub struct DiskSite {
    groups: Arc<Groups>,
    memory: Arc<LeadMemory>,
    throttles: throttles::InUse,
}

/// The [`Undo`] scopes of a disk: its caps have their device's, and these are the others.
fn scopes(number: &str) -> [String; 5] {
    let scope = |purpose| format!("{number}-{purpose}");
    [scope("writes"), scope("array"), scope("dirty"), scope("queue"), weights_scope(number)]
}

impl DiskSite {
    /// The leads of all disks together may take `memory` bytes.
    pub(super) fn new(groups: Arc<Groups>, memory: f64) -> Self {
        Self {
            memory: Arc::new(LeadMemory::new(groups.clone(), memory)),
            groups,
            throttles: Default::default(),
        }
    }

    /// Starts a disk's thread and its feeder. That spawns a process, so it is done outside every lock.
    pub fn start(&self, root: Id, disk: Disk) -> Result<DiskControl> {
        let tuning = Tuning::default();
        let round = disk.model.round(self.memory.limit, &tuning);
        info!(
            "managing {}: {}, {:.0} random reads a second",
            disk.device.name,
            disk.capacity(),
            disk.model.random_iops
        );
        let pricing = Arc::new(Pricing { root, disk, round, memory: self.memory.limit, tuning });
        let exchange = Arc::new(Exchange {
            orders: Mutex::default(),
            is_over: Mutex::default(),
            view: Mutex::default(),
            wake: feed::event()?,
        });
        let worker = Worker::new(self, pricing.clone(), exchange.clone())?;
        let thread = std::thread::Builder::new().name("disk".into()).spawn(move || worker.run())?;
        Ok(DiskControl { pricing, uncharged: HashMap::new(), exchange, thread: Some(thread) })
    }

    /// Takes back what was set for a disk that has gone, before another gets its number.
    pub fn stop(&self, control: DiskControl) {
        let number = control.pricing.disk.device.number.clone();
        drop(control);
        scopes(&number).iter().rev().for_each(|scope| Undo::new(&self.groups.live, scope).restore());
    }
}

impl DiskControl {
    /// Tells the disk's thread who works under what. `tree` is called only if anyone does.
    pub fn order(&mut self, tree: impl FnOnce() -> Arc<Tree>, workloads: Vec<Workload>) {
        self.uncharged.retain(|_, uncharged| uncharged.told.elapsed() < UNCHARGED_FOR);
        let orders = Orders {
            tree: (!workloads.is_empty() || !self.uncharged.is_empty()).then(tree),
            workloads,
            uncharged: self.uncharged.values().map(|uncharged| uncharged.rate).sum(),
            reserved_uncharged: self.uncharged.values().map(|one| (one.leaf, one.reserved)).collect(),
        };
        // Those that were never taken may hold the last copy of a file, and closing that can wait for the disk.
        let _outdated = lock(&self.exchange.orders).replace(orders);
        let _ = self.exchange.wake.write(1);
    }

    fn view(&self) -> Arc<View> {
        lock(&self.exchange.view).clone()
    }
}

impl Drop for DiskControl {
    fn drop(&mut self) {
        *lock(&self.exchange.is_over) = true;
        let _ = self.exchange.wake.write(1);
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}
