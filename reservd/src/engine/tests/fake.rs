//! A kernel in memory, any one of whose calls can be made to fail.

use crate::backend::{Backend, Clock, Observed, Placement, Processes, Workload};
use crate::cgroup::Place;
use crate::engine::{Engine, Records, World};
use crate::host::lock;
use crate::host::process::{FileId, Process};
use crate::host::store::Store;
use anyhow::{Result, ensure};
use reserv_model::{Id, Limits, Resource, ResourceKind, Share, Tree};
use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::{BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::{Duration, Instant};

pub const ORIGIN: &str = "/apps";

#[derive(Default)]
pub struct Kernel {
    /// The calls that could have failed so far, and the one that does.
    pub calls: usize,
    pub failing_call: Option<usize>,
    /// What the links have been told.
    pub classes: BTreeMap<Id, Share>,
    pub disciplines: BTreeMap<Id, String>,
    pub sockets: BTreeSet<(u64, Id)>,
    /// The share of each reservation that the cgroups were last told is worked under.
    pub weights: BTreeMap<Id, Share>,
    pub leaves: BTreeSet<String>,
    /// Each living process's cgroup, and each open descriptor's file.
    pub processes: BTreeMap<i32, String>,
    pub descriptors: BTreeMap<(i32, i32), FileId>,
    pub elapsed: Duration,
    /// How far the system's clock is set ahead, in seconds.
    pub clock_error: u64,
    /// Set if only one thread uses it, so that a held lock can only be the caller's.
    pub engine: Weak<Engine>,
}

#[derive(Clone)]
pub struct Fake {
    kernel: Arc<Mutex<Kernel>>,
    epoch: Instant,
    /// A move waits for as long as this is held.
    pub cgroup_lock: Arc<Mutex<()>>,
}

struct FakeLinks(Fake);
struct FakeCgroups(Fake);

impl Fake {
    pub fn new() -> Self {
        Self { kernel: Arc::default(), epoch: Instant::now(), cgroup_lock: Arc::default() }
    }

    pub fn kernel(&self) -> MutexGuard<'_, Kernel> {
        let kernel = lock(&self.kernel);
        let is_unlocked = kernel.engine.upgrade().is_none_or(|engine| engine.state.try_lock().is_ok());
        assert!(is_unlocked, "the kernel is called with the engine locked");
        kernel
    }

    fn call(&self) -> Result<MutexGuard<'_, Kernel>> {
        let mut kernel = self.kernel();
        kernel.calls += 1;
        ensure!(kernel.failing_call != Some(kernel.calls), "the kernel refuses");
        Ok(kernel)
    }

    /// An engine with 1000 units each of `cpu`, `disk` and `link`, which has recovered from the stores in `folder`.
    pub fn engine(&self, folder: &Path) -> Arc<Engine> {
        let mut tree = Tree::new(Limits::default());
        for (name, kind) in
            [("cpu", ResourceKind::Cpu), ("disk", ResourceKind::Disk), ("link", ResourceKind::LinkOut)]
        {
            tree.add_resource(name, Resource::new(kind, 1000)).unwrap();
        }
        let [state, live] =
            ["state", "live"].map(|name| Store::open(&folder.join(name), name, None).unwrap());
        let world = World {
            backends: vec![
                Arc::new(Mutex::new(FakeLinks(self.clone()))),
                Arc::new(Mutex::new(FakeCgroups(self.clone()))),
            ],
            placement: Arc::new(self.clone()),
            processes: Arc::new(self.clone()),
            clock: Arc::new(self.clone()),
        };
        let engine = Arc::new(Engine::new(tree, Records::new(state, live), "/reserv".into(), world));
        engine.recover().unwrap();
        engine
    }
}

impl Backend for FakeLinks {
    fn kinds(&self) -> &'static [ResourceKind] {
        &[ResourceKind::LinkOut]
    }

    fn update(&mut self, tree: &Tree, id: Id) -> Result<()> {
        self.0.call()?.classes.insert(id, tree.share(id));
        Ok(())
    }

    fn remove(&mut self, _: &Tree, id: Id, _: Id) {
        let mut kernel = self.0.kernel();
        kernel.classes.remove(&id);
        kernel.disciplines.remove(&id);
    }

    fn set_workloads(&mut self, _: &Tree, _: &[Workload]) -> Result<()> {
        self.0.call().map(drop)
    }

    fn bind(&mut self, _: &Tree, _: BorrowedFd, inode: u64, queue: Id) -> Result<()> {
        self.0.call()?.sockets.insert((inode, queue));
        Ok(())
    }

    fn unbind(&mut self, _: &Tree, _: Option<BorrowedFd>, inode: u64, queue: Id) {
        self.0.kernel().sockets.remove(&(inode, queue));
    }

    /// Like the real one, it can fail when the discipline is in place already.
    fn set_discipline(&mut self, _: &Tree, queue: Id, text: &str) -> reserv_model::Result<String> {
        self.0.kernel().disciplines.insert(queue, text.into());
        self.0.call().map(|_| text.into()).map_err(crate::engine::failed)
    }

    fn tick(&mut self, _: &Tree, _: &[Workload]) -> Vec<(Id, u64)> {
        Vec::new()
    }

    fn observe(&self, _: &Tree, _: Id) -> Observed {
        Observed::unenforced(None)
    }

    fn stop(&mut self) {}
}

impl Backend for FakeCgroups {
    fn kinds(&self) -> &'static [ResourceKind] {
        &[ResourceKind::Cpu, ResourceKind::Disk]
    }

    fn needs_leaf(&self) -> bool {
        true
    }

    /// Like the real one, it can fail when some weights are written already.
    fn set_workloads(&mut self, tree: &Tree, workloads: &[Workload]) -> Result<()> {
        self.tick(tree, workloads);
        self.0.call().map(drop)
    }

    fn tick(&mut self, tree: &Tree, workloads: &[Workload]) -> Vec<(Id, u64)> {
        let mut kernel = self.0.kernel();
        assert!(workloads.iter().all(|workload| kernel.leaves.contains(&workload.places[0].path)));
        let used = workloads.iter().flat_map(|one| one.queues.iter().copied().chain(one.domain.entries()));
        let weighed = used.filter(|&id| self.kinds().contains(&tree.resource(id).kind));
        kernel.weights = weighed.map(|id| (id, tree.share(id))).collect();
        Vec::new()
    }

    fn observe(&self, _: &Tree, _: Id) -> Observed {
        Observed::unenforced(None)
    }

    fn stop(&mut self) {}
}

impl Placement for Fake {
    fn locate(&self, process: Process) -> Result<Vec<String>> {
        let path = self.kernel().processes.get(&process.pid).cloned();
        path.map(|path| vec![path]).ok_or_else(|| anyhow::anyhow!("the process is gone"))
    }

    fn places_of(&self, process: Process) -> Result<Vec<Place>> {
        Ok(self.locate(process)?.into_iter().map(|path| Place { origin: path.clone(), path }).collect())
    }

    fn places_at(&self, path: &str) -> Result<Vec<Place>> {
        self.call().map(|_| vec![Place { path: path.into(), origin: path.into() }])
    }

    fn leaf_name<'a>(&self, paths: &'a [String]) -> Option<&'a str> {
        paths[0].strip_prefix("/reserv/")
    }

    fn members(&self, places: &[Place]) -> Vec<i32> {
        let kernel = self.kernel();
        kernel.processes.iter().filter(|(_, path)| **path == places[0].path).map(|(&pid, _)| pid).collect()
    }

    fn origins_exist(&self, _: &[Place]) -> bool {
        true
    }

    fn follows_writers(&self) -> bool {
        true
    }

    fn make_leaf(&self, name: &str, mut origins: Vec<String>) -> Result<Vec<Place>> {
        let path = format!("/reserv/{name}");
        self.call()?.leaves.insert(path.clone());
        Ok(vec![Place { path, origin: origins.remove(0) }])
    }

    fn move_in(&self, process: Process, _: u32, _: &[String], to: &[Place]) -> Result<()> {
        let _moving = lock(&self.cgroup_lock);
        self.call()?.processes.insert(process.pid, to[0].path.clone());
        Ok(())
    }

    fn remove_leaf(&self, places: &[Place]) -> bool {
        let mut kernel = self.kernel();
        for path in kernel.processes.values_mut().filter(|path| **path == places[0].path) {
            path.clone_from(&places[0].origin);
        }
        kernel.leaves.remove(&places[0].path);
        true
    }

    fn copy_limits(&self, _: &str, places: &[Place]) -> Result<Vec<Place>> {
        self.call().map(|_| places.into())
    }

    fn relocate(&self, _: u32, _: &[Place], _: &[Place]) {
        unreachable!("limits never change here");
    }

    fn follow_freezer(&self, _: &[Place]) -> Result<()> {
        self.call().map(drop)
    }

    fn remove_spent_mirrors(&self) {}

    fn remove_orphans(&self, leaves: &[&[Place]]) {
        self.kernel().leaves.retain(|path| leaves.iter().any(|places| places[0].path == *path));
    }

    fn close(&self) {}
}

impl Processes for Fake {
    fn is_of_a_login(&self, _: Process) -> bool {
        false
    }

    fn runs_as(&self, _: Process, _: u32) -> bool {
        true
    }

    fn of(&self, pid: i32) -> Option<Process> {
        self.kernel().processes.contains_key(&pid).then_some(Process { pid, start: 0 })
    }

    fn unit(&self, _: Process) -> Option<crate::host::unit::Unit> {
        None
    }

    fn program(&self, _: Process) -> String {
        "player".into()
    }

    fn children(&self, _: Process) -> Vec<Process> {
        Vec::new()
    }

    fn file(&self, process: Process, fd: i32) -> Option<FileId> {
        self.kernel().descriptors.get(&(process.pid, fd)).copied()
    }

    fn files(&self, process: Process) -> Vec<(i32, FileId)> {
        let kernel = self.kernel();
        let own = kernel.descriptors.iter().filter(|((pid, _), _)| *pid == process.pid);
        own.map(|(&(_, fd), &file)| (fd, file)).collect()
    }

    fn maps(&self, _: Process, _: FileId) -> bool {
        false
    }

    fn borrow(&self, process: Process, fd: i32, _: FileId) -> Option<OwnedFd> {
        self.file(process, fd).map(|_| std::fs::File::open("/dev/null").unwrap().into())
    }

    fn same_open_file(&self, one: (i32, i32), other: (i32, i32)) -> bool {
        one == other
    }
}

impl Clock for Fake {
    fn now(&self) -> Instant {
        self.epoch + lock(&self.kernel).elapsed
    }

    fn unix_time(&self) -> u64 {
        let kernel = lock(&self.kernel);
        kernel.elapsed.as_secs() + kernel.clock_error
    }

    fn sleep(&self, time: Duration) {
        self.kernel().elapsed += time;
    }
}
