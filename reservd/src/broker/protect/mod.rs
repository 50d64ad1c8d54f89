//! Protected folders: whoever plays a file there gets a queue, with no broker and without being moved.

mod address;
mod client;
mod inquiry;
mod next;
mod outlet;
mod played;
mod pool;
mod queueing;
mod role;
mod search;
mod sending;
mod served;
mod subjects;
mod track;
mod viewing;
mod watcher;

use super::Brokers;
use super::passed::Passed;
use super::subject::Subject;
use crate::config::Origin;
use crate::config::protect::{Reader, Settings};
use crate::enforce::Served;
use crate::engine::{BindingId, Peer};
use crate::feed::{self, Access, Source};
use crate::host::lock;
use crate::host::process::Process;
use crate::link::Route;
use nix::sys::eventfd::EventFd;
use reserv_client::protocol::{BackgroundReader, Reply};
use reserv_disk::Device;
use reserv_disk::volume::Part;
use reserv_model::{ErrorKind, Id, Rate, Result, acts_for};
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use watcher::Watcher;

/// What is to be watched now.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Plan {
    pub parts: Vec<Part>,
    pub readers: Vec<Reader>,
    pub places: Vec<Place>,
}

/// The folder of a part, with its disk.
#[derive(Clone, PartialEq, Eq)]
pub struct Place {
    pub folder: PathBuf,
    pub device: Option<Device>,
    pub is_watch_only: bool,
}

impl Plan {
    fn place_of(&self, file: &Path) -> Option<&Place> {
        let holding = self.places.iter().filter(|place| file.starts_with(&place.folder));
        holding.max_by_key(|place| place.folder.as_os_str().len())
    }

    fn only_watches(&self, file: &Path) -> bool {
        self.place_of(file).is_some_and(|place| place.is_watch_only)
    }
}

/// What the socket, the daemon's search for disks, and the watcher share.
pub struct Protected {
    origin: Origin,
    may_use_bpf: bool,
    client_idle: Duration,
    /// Whether the kernel's NFS server is running, and is the daemon's to look after.
    has_nfsd: AtomicBool,
    /// Whether readers are seen by the probe. Nothing else sees the NFS server's clients.
    has_probe: AtomicBool,
    /// With the number of times that they have been read again.
    settings: Mutex<(Settings, u64)>,
    plan: Mutex<Arc<Plan>>,
    wake: EventFd,
    /// The traffic that each binding on a link stands for.
    routes: Mutex<HashMap<BindingId, Route>>,
    /// Who is reading and is no viewer: each with its file and the reason.
    background: Mutex<Vec<(Process, String, &'static str)>>,
    /// The viewings that have a queue, as the watcher last saw them.
    served: Mutex<Vec<(BindingId, Served)>>,
    pub(super) subjects: Mutex<Vec<Subject>>,
    last_number: AtomicU64,
    pub played: played::Played,
}

impl Protected {
    pub fn new(
        origin: Origin,
        settings: Settings,
        may_use_bpf: bool,
        client_idle: Duration,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            origin,
            may_use_bpf,
            client_idle,
            has_nfsd: AtomicBool::new(false),
            has_probe: AtomicBool::new(false),
            settings: Mutex::new((settings, 0)),
            plan: Mutex::default(),
            wake: feed::event()?,
            routes: Mutex::default(),
            background: Mutex::default(),
            served: Mutex::default(),
            subjects: Mutex::default(),
            last_number: AtomicU64::new(0),
            played: played::Played::default(),
        })
    }

    pub fn settings(&self) -> (Settings, u64) {
        lock(&self.settings).clone()
    }

    /// Has the daemon look again at what lies under the folders.
    fn survey_again(&self) {
        lock(&self.settings).1 += 1;
    }

    /// As [`Part::volume`] has it, for a filesystem with this number.
    pub(super) fn volume(&self, filesystem: String) -> String {
        let plan = self.plan();
        plan.parts
            .iter()
            .find(|part| part.filesystem == filesystem)
            .map_or(filesystem, |part| part.volume.clone())
    }

    pub(super) fn routes(&self) -> HashMap<BindingId, Route> {
        lock(&self.routes).clone()
    }

    /// As the user `uid` may see them.
    pub(super) fn background(&self, uid: u32) -> Vec<BackgroundReader> {
        let describe = |(process, file, reason): (Process, String, &str)| {
            let owner = *process.users().first()?;
            let holder = process.holder(owner, acts_for(uid, owner).then_some(file));
            Some(BackgroundReader { holder, reason: reason.into() })
        };
        let readers = lock(&self.background).clone();
        readers.into_iter().filter_map(describe).collect()
    }

    /// Tells apart the bindings of one process's viewers of one file.
    fn next_number(&self) -> u64 {
        self.last_number.fetch_add(1, Ordering::Relaxed)
    }

    fn plan(&self) -> Arc<Plan> {
        lock(&self.plan).clone()
    }

    /// The file on a branch that a pool's file stands for.
    pub(super) fn on_branch(&self, file: &Passed) -> Option<Passed> {
        use xattr::FileExt;
        let number = format!("{}:{}", libc::major(file.id.0), libc::minor(file.id.0));
        self.plan().parts.iter().find(|part| part.is_pool && part.filesystem == number)?;
        let path =
            PathBuf::from(String::from_utf8(file.file.get_xattr("user.mergerfs.fullpath").ok()??).ok()?);
        Passed::new(-1, Some(std::fs::File::open(path).ok()?.into())).ok()
    }

    pub fn has_probe(&self) -> bool {
        self.has_probe.load(Ordering::Relaxed)
    }

    pub(super) fn devices(&self) -> Vec<Device> {
        self.plan().places.iter().filter_map(|place| place.device.clone()).collect()
    }

    pub fn set_has_nfsd(&self, has_nfsd: bool) {
        if self.has_nfsd.swap(has_nfsd, Ordering::Relaxed) != has_nfsd {
            // The watcher takes up any plan that is not the very one that it has.
            let mut plan = lock(&self.plan);
            *plan = Arc::new(Plan::clone(&plan));
            let _ = self.wake.write(1);
        }
    }

    pub fn set_plan(&self, plan: Plan) {
        if *self.plan() != plan {
            *lock(&self.plan) = Arc::new(plan);
            let _ = self.wake.write(1);
        }
    }
}

impl Brokers {
    /// Follows the protected folders for good.
    pub fn protect(self: Arc<Self>) {
        Watcher::new(self).run();
    }

    /// Reads the configuration's folders and readers again. The daemon takes them up within a second or so.
    pub(super) fn reload(&self, peer: Peer) -> Result<()> {
        self.engine.caller(peer).may_reload()?;
        let settings = self.protected.origin.protect_settings();
        let settings = settings.map_err(|error| ErrorKind::Failed.because(format!("{error:#}")))?;
        let mut known = lock(&self.protected.settings);
        *known = (settings, known.1 + 1);
        drop(known);
        self.reload_uplinks(&self.protected.origin)
    }

    fn disk_of_protected(&self, file: &Passed) -> Result<Id> {
        let plan = self.protected.plan();
        if plan.only_watches(file.name.as_ref()) {
            return Err(
                ErrorKind::Unenforceable.because("its folder is only watched; reserv protect changes that")
            );
        }
        let holding = plan.parts.iter().filter(|part| Path::new(&file.name).starts_with(&part.folder));
        let part = holding.max_by_key(|part| part.folder.as_os_str().len()).ok_or_else(|| {
            ErrorKind::Unenforceable.because(
                "it is in no protected folder, so only a program under the broker reserves for it; see reserv protect",
            )
        })?;
        if let Some(&disk) = lock(&self.enforcer).disks().get(&part.volume) {
            return Ok(disk);
        }
        let process = Process { pid: std::process::id() as i32, start: 0 };
        self.resource_of(file, Peer { process, uid: 0 })
    }

    /// Whether a viewer of this file would be protected now. The reply has its disk's `stat`, and its rate if it has one.
    pub(super) fn why(&self, peer: Peer, file: Passed) -> Result<Reply> {
        let file = self.protected.on_branch(&file).unwrap_or(file);
        let disk = self.disk_of_protected(&file)?;
        let rate = self.requirement(&file, file.extension())?;
        let pricing = lock(&self.enforcer).pricing(disk);
        let pricing = pricing.ok_or_else(|| ErrorKind::Unenforceable.because("its disk has gone"))?;
        let stat = self.engine.stat(peer.uid, disk)?;
        if let Some(rate) = rate {
            let source = Source { has_memory: true, ..pricing.source(&file.file, Access::Buffered, rate) };
            let room = self.engine.state().room_for(&source, |_, binding| binding.spare.is_some());
            if room < rate.0 && self.with_gap(source, &file).gap.is_none() {
                let message = format!("it needs {rate}, and its disk has room for {}", Rate(stat.available));
                return Err(ErrorKind::NoRoom.because(message).fitting(room));
            }
        }
        Ok(Reply { rate: rate.map(|rate| rate.0), reservations: vec![stat], ..Reply::default() })
    }
}
