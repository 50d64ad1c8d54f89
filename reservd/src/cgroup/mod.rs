//! The daemon's own groups, and the moving of processes into and out of them.
//!
//! Each reserving process gets a leaf under `<parent>/reserv`. Where the group it came from, or an ancestor, has
//! limits, the leaf lies below a mirror that has the same ones.

pub mod file;
mod group;
pub mod hierarchy;
mod limits;
pub mod overrides;
pub mod undo;

pub use group::Group;
pub use hierarchy::Hierarchy;
pub use limits::V1_THROTTLES;

use crate::host::lock;
use crate::host::process::Process;
use crate::host::store::Store;
use anyhow::{Context, Result, bail, ensure};
use hierarchy::{descent, join, parent, within};
use limits::Limits;
use reserv_model::ErrorKind;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};
use tracing::warn;
use undo::Undo;

/// The [`Undo`] scope of what is changed in the cgroup parent.
pub const HOME_SCOPE: &str = "home";
/// That of the memory which is kept for the leads.
pub const LEADS_SCOPE: &str = "leads";

/// A setting of the top group, which competes with the unreserved work.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TopSetting {
    CpuWeight(u64),
    /// For the disk numbered `MAJOR:MINOR`.
    IoWeight(String, u64),
    MemoryMin(u64),
}

/// A service manager that owns the top group and has to be asked for its settings. It must not block.
pub trait ServiceManager: Send + Sync {
    fn set(&self, setting: TopSetting);
    /// Why the last setting was not made, if it was not.
    fn failure(&self) -> Option<String>;
}

/// Where the daemon's groups go, as paths inside each hierarchy.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Home {
    /// This group and its other children are the unreserved work.
    pub parent: String,
    /// The child of `parent` whose weight stands for all the reservations.
    pub top: String,
    /// The group that the daemon makes and fills: `top`, or one below it under a [`ServiceManager`].
    pub base: String,
}

impl Home {
    pub fn under(parent: &str) -> Self {
        let top = join(parent, "reserv");
        Self { parent: parent.into(), base: top.clone(), top }
    }

    /// The group of the processes that read ahead. It stands beside `top`, whose settings would bound its own.
    pub fn feeder(&self) -> String {
        join(&self.parent, "reserv-feeder")
    }

    /// The group of the process that tags protected folders, which is unreserved work wherever it lies.
    pub fn tagger(&self) -> String {
        join(parent(&self.base), "reserv-tagger")
    }

    /// The group of the kernel's NFS server, which is ordinary work beside all other.
    pub fn nfsd(&self) -> String {
        join(&self.parent, "reserv-nfsd")
    }

    /// Whether the settings of a group may be changed.
    pub fn governs(&self, path: &str) -> bool {
        within(path, &self.parent) && path != self.parent
    }
}

/// A leaf in one hierarchy.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub path: String,
    /// The group that its processes came from, and go back to.
    pub origin: String,
}

pub struct Groups {
    /// Those in which processes are moved. A leaf has one [`Place`] in each, in this order.
    pub hierarchies: Vec<Hierarchy>,
    pub home: Home,
    pub manager: Option<Box<dyn ServiceManager>>,
    pub live: Store,
    /// The v2 controllers that every leaf has.
    enabled: Mutex<Vec<&'static str>>,
    /// The mirrors that limit memory, each with the group that it copies. Pages stay charged to a mirror when their
    /// process returns, so it lasts as long as that group: a new one would start with the whole limit to spend.
    memory_mirrors: Mutex<BTreeMap<String, String>>,
    _locks: Vec<File>,
}

impl Groups {
    /// Makes the base group in each hierarchy, or takes over the one that a killed daemon left.
    pub fn open(
        hierarchies: Vec<Hierarchy>,
        home: Home,
        manager: Option<Box<dyn ServiceManager>>,
        live: Store,
    ) -> Result<Self> {
        let mut locks = Vec::new();
        for hierarchy in &hierarchies {
            let dir = hierarchy.dir(&home.base);
            if let Ok(existing) = File::open(&dir) {
                ensure!(existing.try_lock().is_ok(), "another reservd is using {}", dir.display());
            }
        }
        live.put("home", &home)?;
        for hierarchy in &hierarchies {
            for missing in descent(&home.parent).filter(|path| !hierarchy.dir(path).exists()) {
                live.put(&format!("made/{}", hierarchy.dir(missing).display()), &true)?;
            }
            hierarchy.group(&home.base).make()?;
            locks.push(File::open(hierarchy.dir(&home.base))?);
            locks[locks.len() - 1]
                .try_lock()
                .context("another reservd is starting in the same cgroup parent")?;
        }
        Ok(Self {
            hierarchies,
            home,
            manager,
            live,
            enabled: Mutex::default(),
            memory_mirrors: Mutex::default(),
            _locks: locks,
        })
    }

    /// The index of the hierarchy that has a controller.
    pub fn with(&self, controller: &str) -> Option<usize> {
        self.hierarchies.iter().position(|hierarchy| hierarchy.has(controller))
    }

    pub fn unified(&self) -> Option<usize> {
        self.hierarchies.iter().position(Hierarchy::is_unified)
    }

    /// Gives every leaf a v2 controller.
    pub fn require(&self, index: usize, controller: &'static str) -> Result<()> {
        self.enable(&self.hierarchies[index], &self.home.base, controller)?;
        lock(&self.enabled).push(controller);
        Ok(())
    }

    /// Turns a v2 controller on for the children of `path`, which is the base or lies below it.
    fn enable(&self, hierarchy: &Hierarchy, path: &str, controller: &str) -> Result<()> {
        let first = if self.manager.is_some() { parent(&self.home.base) } else { &self.home.parent };
        ensure!(
            hierarchy.lists(first, "cgroup.controllers", controller),
            "the cgroup {first} has no {controller} controller: add it to cgroup.subtree_control in the group above"
        );
        for step in std::iter::once(first).chain(descent(path).filter(|step| !within(first, step))) {
            if !hierarchy.lists(step, "cgroup.subtree_control", controller) {
                let control = hierarchy.file(step, "cgroup.subtree_control");
                if !within(step, &self.home.top) {
                    Undo::new(&self.live, HOME_SCOPE)
                        .record(&control, controller, || Ok(format!("-{controller}")))?;
                }
                file::write(&control, &format!("+{controller}")).map_err(|error| {
                    match file::errno(&error) {
                        Some(libc::EBUSY) => {
                            error.context(format!("the cgroup {step} has processes of its own"))
                        }
                        _ => error,
                    }
                })?;
            }
        }
        Ok(())
    }

    /// Makes the feeder's group, and returns the files by which a process joins.
    pub fn make_feeder(&self) -> Result<Vec<PathBuf>> {
        // It needs little CPU, but needs it at once.
        self.make_own(&self.home.feeder(), 1000)
    }

    /// Has the kernel evict so many bytes of what the feeder has read only after everything else.
    pub fn protect_feeder(&self, bytes: u64) -> Result<()> {
        let feeder = self.home.feeder();
        let mut with_memory = self.hierarchies.iter().filter(|one| one.file(&feeder, "memory.low").exists());
        with_memory.try_for_each(|hierarchy| hierarchy.group(&feeder).set_memory_low(bytes))
    }

    /// Keeps the kernel from evicting so many bytes of that at all, for as long as the daemon's lease lasts.
    pub fn set_feeders_floor(&self, bytes: u64) -> Result<()> {
        let controls =
            self.hierarchies.iter().map(|hierarchy| hierarchy.file(&self.home.feeder(), "memory.min"));
        controls.filter(|control| control.exists()).try_for_each(|control| {
            Undo::new(&self.live, LEADS_SCOPE).record(&control, "", || Ok("0".into()))?;
            file::write(&control, &bytes.to_string())
        })
    }

    pub fn make_tagger(&self) -> Result<Vec<PathBuf>> {
        self.make_own(&self.home.tagger(), 10)
    }

    /// Moves the NFS server's threads into their group, which gets the sum of their CPU weights.
    pub fn gather_nfsd(&self, threads: &[Process]) -> Result<()> {
        self.make_own(&self.home.nfsd(), 100 * threads.len().clamp(1, 100) as u64)?;
        for group in self.hierarchies.iter().map(|hierarchy| hierarchy.group(&self.home.nfsd())) {
            let present = group.processes();
            for thread in threads.iter().filter(|thread| !present.contains(&thread.pid)) {
                group.add(thread.pid).or_else(|error| if thread.is_alive() { Err(error) } else { Ok(()) })?;
            }
        }
        Ok(())
    }

    pub fn remove_nfsd(&self) {
        for hierarchy in &self.hierarchies {
            drain(hierarchy, &self.home.nfsd(), "/");
            let _ = fs::remove_dir(hierarchy.dir(&self.home.nfsd()));
        }
    }

    /// Makes a group for helpers of the daemon, and returns the files by which a process joins.
    fn make_own(&self, path: &str, cpu_weight: u64) -> Result<Vec<PathBuf>> {
        for group in self.hierarchies.iter().map(|hierarchy| hierarchy.group(path)) {
            group.make()?;
            group.set_cpu_weight(cpu_weight)?;
        }
        Ok(self.hierarchies.iter().map(|hierarchy| hierarchy.file(path, "cgroup.procs")).collect())
    }

    /// The innermost group around a process that has the controllers which leaves have, in each hierarchy.
    pub fn places_of(&self, process: Process) -> Result<Vec<Place>> {
        let enabled = lock(&self.enabled).clone();
        let place = |(hierarchy, origin): (&Hierarchy, String)| {
            // Only the io controller is often missing where the others are.
            let needed = enabled.iter().find(|&&name| name == "io").or(enabled.first());
            let has_it =
                |path: &&str| needed.is_none_or(|name| hierarchy.lists(path, "cgroup.controllers", name));
            // systemd gives a service an I/O group of its own only when some unit asks for one. Without that, a
            // server would be held back together with the backup beside it.
            let is_service = origin.ends_with(".service") && parent(&origin).ends_with(".slice");
            if needed == Some(&"io") && is_service && self.home.governs(&origin) && !has_it(&origin.as_str())
            {
                let _ = self.enable(hierarchy, parent(&origin), "io");
            }
            let steps: Vec<&str> = descent(&origin).collect();
            let path = steps.into_iter().rfind(|path| !hierarchy.is_unified() || has_it(path)).unwrap_or("/");
            Place { path: path.into(), origin: path.into() }
        };
        Ok(self.hierarchies.iter().zip(self.locate(process)?).map(place).collect())
    }

    /// Another manager's group, which is given the controllers that leaves have.
    pub fn places_at(&self, path: &str) -> Result<Vec<Place>> {
        let is_plain =
            path.starts_with('/') && path[1..].split('/').all(|name| !matches!(name, "" | "." | ".."));
        if !is_plain || !self.home.governs(path) || within(path, &self.home.top) || path == self.home.feeder()
        {
            let rule = format!("{path:?} is not another manager's cgroup below {}", self.home.parent);
            bail!(ErrorKind::Invalid.because(rule));
        }
        if self.hierarchies.is_empty()
            || self.hierarchies.iter().any(|hierarchy| !hierarchy.dir(path).exists())
        {
            bail!(ErrorKind::NotFound.because(format!("there is no cgroup {path:?}")));
        }
        if let Some(index) = self.unified() {
            let enabled = lock(&self.enabled).clone();
            enabled.iter().try_for_each(|name| self.enable(&self.hierarchies[index], parent(path), name))?;
        }
        Ok(vec![Place { path: path.into(), origin: path.into() }; self.hierarchies.len()])
    }

    /// The group that a process is in, in each hierarchy.
    pub fn locate(&self, process: Process) -> Result<Vec<String>> {
        let membership = crate::host::process::read_whole(&format!("/proc/{}/cgroup", process.pid));
        let membership = String::from_utf8(membership.context("the process is gone")?)?;
        let path = |hierarchy: &Hierarchy| {
            let path = hierarchy.path_in(&membership);
            path.with_context(|| format!("its cgroup lies outside {}", hierarchy.mount.display()))
        };
        self.hierarchies.iter().map(path).collect()
    }

    /// Makes the leaf `name` for processes from `origins`, with their limits.
    pub fn make_leaf(&self, name: &str, origins: Vec<String>) -> Result<Vec<Place>> {
        let mut places = Vec::new();
        for (hierarchy, origin) in self.hierarchies.iter().zip(origins) {
            match self.make_place(hierarchy, name, &origin) {
                Ok(path) => places.push(Place { path, origin }),
                Err(error) => {
                    self.remove_leaf(&places);
                    return Err(error.context(format!("the limits of the cgroup {origin} cannot be kept")));
                }
            }
        }
        Ok(places)
    }

    fn make_place(&self, hierarchy: &Hierarchy, name: &str, origin: &str) -> Result<String> {
        let mut path = self.home.base.clone();
        let built = descent(origin).filter(|step| !within(&self.home.base, step)).try_for_each(|left| {
            let limits = Limits::of(hierarchy, left)?.without_restraint(hierarchy, left, &self.live);
            if limits.is_empty() {
                return Ok(());
            }
            if hierarchy.is_unified() {
                limits.controllers().try_for_each(|controller| self.enable(hierarchy, &path, controller))?;
            }
            path = join(&path, &mirror_name(left));
            hierarchy.group(&path).make()?;
            if limits.controllers().any(|controller| controller == "memory") {
                self.memory_mirrors().insert(path.clone(), left.into());
            }
            limits.copy_to(hierarchy, &path)
        });
        let leaf = join(&path, name);
        let built = built.and_then(|()| match hierarchy.dir(&leaf).exists() {
            true => Ok(()),
            false => self.configure_leaf(hierarchy, &leaf, origin),
        });
        built.inspect_err(|_| self.prune(hierarchy, &leaf)).map(|()| leaf)
    }

    fn configure_leaf(&self, hierarchy: &Hierarchy, leaf: &str, origin: &str) -> Result<()> {
        hierarchy.group(leaf).make()?;
        if hierarchy.is_unified() {
            let enabled = lock(&self.enabled).clone();
            return enabled
                .iter()
                .try_for_each(|controller| self.enable(hierarchy, parent(leaf), controller));
        }
        for name in V1_THROTTLES {
            let source = hierarchy.file(origin, name);
            for line in file::read(&source).unwrap_or_default().lines() {
                // The origin may be under a cap of ours, which is not the administrator's limit.
                let disk = line.split(' ').next().unwrap_or_default();
                let limit = Undo::new(&self.live, disk).original(&source, "");
                file::write(&hierarchy.file(leaf, name), limit.as_deref().unwrap_or(line))?;
            }
        }
        Ok(())
    }

    /// Follows changes to the limits of a leaf's origins, and returns where the leaf now belongs.
    pub fn copy_limits(&self, name: &str, places: &[Place]) -> Result<Vec<Place>> {
        let mut places = places.to_vec();
        for (hierarchy, place) in self.hierarchies.iter().zip(&mut places) {
            if hierarchy.dir(&place.origin).exists() {
                place.path = self.make_place(hierarchy, name, &place.origin)?;
            }
        }
        Ok(places)
    }

    /// Moves a leaf's processes from one of its places to the one that replaces it.
    pub fn relocate(&self, hierarchy: &Hierarchy, from: &Place, to: &Place) {
        drain(hierarchy, &from.path, &to.path);
        self.prune(hierarchy, &from.path);
    }

    /// Freezes a leaf while its origin is frozen, and thaws it afterwards.
    pub fn follow_freezer(&self, places: &[Place]) -> Result<()> {
        let Some(index) = self.unified() else { return Ok(()) };
        let hierarchy = &self.hierarchies[index];
        // The root cannot be frozen and has no such file, nor has an origin that is gone.
        let events = file::read(&hierarchy.file(&places[index].origin, "cgroup.events")).unwrap_or_default();
        hierarchy.group(&places[index].path).set_frozen(file::keyed(&events, "frozen") == Some("1"))
    }

    /// Moves a process with all its threads. If that fails it is put back at `from`.
    pub fn move_in(&self, process: Process, from: &[String], to: &[Place]) -> Result<()> {
        let send = |(hierarchy, path): (&Hierarchy, &String)| hierarchy.group(path).add(process.pid);
        if !process.is_alive() {
            bail!("the process is gone");
        }
        let moved = self.hierarchies.iter().zip(to.iter().map(|place| &place.path)).try_for_each(send);
        moved.inspect_err(|_| self.hierarchies.iter().zip(from).for_each(|back| drop(send(back))))
    }

    pub fn members(&self, places: &[Place]) -> Vec<i32> {
        let lists =
            self.hierarchies.iter().zip(places).map(|(hierarchy, place)| hierarchy.processes(&place.path));
        lists.into_iter().find(|list| !list.is_empty()).unwrap_or_default()
    }

    pub fn origins_exist(&self, places: &[Place]) -> bool {
        self.hierarchies.iter().zip(places).all(|(hierarchy, place)| hierarchy.dir(&place.origin).exists())
    }

    /// Returns a leaf's processes to their origins, and removes it. False if some would not leave.
    pub fn remove_leaf(&self, places: &[Place]) -> bool {
        let mut removed = true;
        for (hierarchy, place) in self.hierarchies.iter().zip(places) {
            if !hierarchy.processes(&place.path).is_empty() {
                self.recreate_origin(hierarchy, place).unwrap_or_else(|error| warn!("{error:#}"));
                drain(hierarchy, &place.path, &place.origin);
            }
            self.prune(hierarchy, &place.path);
            removed &= !hierarchy.dir(&place.path).exists();
        }
        removed
    }

    /// Makes an origin again that was removed while it stood empty, with the limits that its mirrors kept.
    fn recreate_origin(&self, hierarchy: &Hierarchy, place: &Place) -> Result<()> {
        for missing in descent(&place.origin).filter(|step| !hierarchy.dir(step).exists()) {
            hierarchy.group(missing).make()?;
            if let Some(mirror) = descent(&place.path).find(|step| step.ends_with(&mirror_name(missing))) {
                Limits::of(hierarchy, mirror)?.copy_to(hierarchy, missing)?;
            }
        }
        Ok(())
    }

    /// Removes a group, and the mirrors above it that are then empty and hold no charges.
    fn prune(&self, hierarchy: &Hierarchy, path: &str) {
        let ours: Vec<&str> = descent(path).filter(|step| !within(&self.home.base, step)).collect();
        for step in ours.into_iter().rev() {
            if !(hierarchy.is_unified() && self.memory_mirrors().contains_key(step)) {
                let _ = fs::remove_dir(hierarchy.dir(step));
            }
        }
        // Enforcement updates `memory.min` only in the ancestors of leaves, so it has to be cleared here in groups that
        // are now empty.
        let is_vacant = |step: &&str| {
            let events = file::read(&hierarchy.file(step, "cgroup.events"));
            !within(&self.home.base, step)
                && events.is_ok_and(|events| file::keyed(&events, "populated") == Some("0"))
        };
        for step in descent(path).filter(is_vacant) {
            let _ = file::write(&hierarchy.file(step, "memory.min"), "0");
        }
    }

    fn memory_mirrors(&self) -> MutexGuard<'_, BTreeMap<String, String>> {
        self.memory_mirrors.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Removes the mirrors that were kept for groups that have since gone.
    pub fn remove_spent_mirrors(&self) {
        let Some(hierarchy) = self.unified().map(|index| &self.hierarchies[index]) else { return };
        let is_spent = |_: &String, origin: &mut String| !hierarchy.dir(origin).exists();
        let spent: Vec<_> = self.memory_mirrors().extract_if(.., is_spent).collect();
        spent.iter().for_each(|(mirror, _)| self.prune(hierarchy, mirror));
    }

    /// Removes the groups under the base that lead to none of `leaves`. Their processes go where they can.
    pub fn remove_orphans(&self, leaves: &[&[Place]]) {
        for (index, hierarchy) in self.hierarchies.iter().enumerate() {
            let wanted = |path: &str| leaves.iter().any(|places| within(&places[index].path, path));
            for orphan in hierarchy.walk(&self.home.base).iter().skip(1).rev().filter(|path| !wanted(path)) {
                [self.home.parent.as_str(), "/"].iter().for_each(|to| drain(hierarchy, orphan, to));
                let _ = fs::remove_dir(hierarchy.dir(orphan));
            }
        }
    }

    /// Removes the daemon's own groups, and puts the parent back as it was.
    pub fn close(&self) {
        self.remove_nfsd();
        crate::host::nfsd::restore(&self.live);
        crate::host::nice::restore_all_but(&self.live, |_| false);
        self.remove_orphans(&[]);
        for pid in self.hierarchies.iter().flat_map(|hierarchy| hierarchy.processes(&self.home.tagger())) {
            let _ = nix::sys::signal::kill(nix::unistd::Pid::from_raw(pid), nix::sys::signal::SIGKILL);
        }
        let own = [self.home.feeder(), self.home.tagger(), self.home.base.clone()];
        for base in self.hierarchies.iter().flat_map(|hierarchy| own.iter().map(|path| hierarchy.dir(path))) {
            // A process that is exiting stays in its group for a moment after it has left the list.
            for _ in 0..100 {
                if fs::remove_dir(&base).is_ok() || !base.exists() {
                    break;
                }
                std::thread::sleep(std::time::Duration::from_millis(20));
                self.remove_orphans(&[]);
            }
            if base.exists() {
                warn!("cannot remove {}: it is still in use", base.display());
            }
        }
        Undo::new(&self.live, HOME_SCOPE).restore();
        for (dir, _) in self.live.under::<bool>("made/").into_iter().rev() {
            let _ = fs::remove_dir(&dir);
            self.live.remove(&format!("made/{dir}"));
        }
        self.live.remove("home");
    }
}

/// Moves every process from one group to another, following those that fork meanwhile.
fn drain(hierarchy: &Hierarchy, from: &str, to: &str) {
    for _ in 0..20 {
        let send = |&pid: &i32| hierarchy.group(to).add(pid).is_ok();
        if hierarchy.processes(from).iter().filter(|pid| send(pid)).count() == 0 {
            break;
        }
    }
}

fn mirror_name(path: &str) -> String {
    let mut hasher = DefaultHasher::new();
    path.hash(&mut hasher);
    let name = path.rsplit('/').next().unwrap_or_default().chars().filter(char::is_ascii_alphanumeric);
    format!("as-{}-{:016x}", name.take(40).collect::<String>(), hasher.finish())
}
