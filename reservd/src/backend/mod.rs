//! What the engine asks of the world. The daemon gives it the kernel, and its tests give it imitations.

mod placement;
mod system;

pub use placement::Placement;
pub use system::{Clock, Host, Processes};

use crate::cgroup::Place;
use crate::feed::{self, Access, Source};
use anyhow::Result;
use reserv_client::protocol::Enforcement;
use reserv_control::{Report, StreamId};
use reserv_model::{Domain, ErrorKind, Id, Rate, ResourceKind, Tree};
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::fs::File;
use std::net::IpAddr;
use std::os::fd::BorrowedFd;

/// Names a leaf: the cgroup that a reserving process is moved into. A lower one is older.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LeafId(pub u64);

/// A leaf, as enforcement sees it.
#[derive(Clone)]
pub struct Workload {
    pub leaf: LeafId,
    /// Whether it is another manager's cgroup, which has reserving processes in it and may have any others.
    pub is_foreign: bool,
    pub uid: u32,
    pub domain: Domain,
    /// The queues bound to its descriptors, on any resource.
    pub queues: Vec<Id>,
    pub streams: Vec<WorkloadStream>,
    /// Whether it has been lent a disk queue, to write under.
    pub borrows: bool,
    pub places: Vec<Place>,
    /// Those of a pod, whose packets this machine forwards.
    pub addresses: Vec<IpAddr>,
}

/// A file that a leaf has open under a disk queue of its own.
#[derive(Clone)]
pub struct WorkloadStream {
    pub id: StreamId,
    pub queue: Id,
    pub wanted: feed::Wanted,
}

impl Workload {
    pub fn new(leaf: LeafId, uid: u32, places: Vec<Place>) -> Self {
        Self {
            leaf,
            is_foreign: false,
            uid,
            domain: Domain::default(),
            queues: Vec::new(),
            streams: Vec::new(),
            borrows: false,
            places,
            addresses: Vec::new(),
        }
    }

    /// Whether it is a pool that has too few threads for its clients.
    pub fn has_queued_viewer(&self) -> bool {
        self.streams
            .iter()
            .filter_map(|one| one.wanted.source.cursor.as_ref())
            .any(|one| one.was_lately_queued())
    }

    /// Leaves out the foreign groups that have no reservation on this resource, and so are ordinary work there.
    pub fn on<'a>(workloads: &'a [Self], tree: &Tree, root: Id) -> Cow<'a, [Self]> {
        let counts = |one: &&Self| {
            !one.is_foreign
                || one.domain.root(root) != root
                || one.queues.iter().any(|&queue| tree[queue].root == root)
        };
        match workloads.iter().all(|one| counts(&one)) {
            true => workloads.into(),
            false => workloads.iter().filter(counts).cloned().collect(),
        }
    }

    /// Its streams on the disk `root` that are open for writing.
    pub fn writers(&self, root: Id) -> impl Iterator<Item = &WorkloadStream> {
        let writes = move |source: &Source| source.disk == root && source.access == Access::Writing;
        self.streams.iter().filter(move |stream| writes(&stream.wanted.source))
    }

    /// Its `chosen` queues on one resource, or else the default queue of its domain.
    pub fn queues_on(&self, tree: &Tree, root: Id, chosen: impl Fn(Id) -> bool) -> Vec<Id> {
        let is_wanted = |&queue: &Id| tree[queue].root == root && chosen(queue);
        let bound: Vec<Id> = self.queues.iter().copied().filter(is_wanted).collect();
        if bound.is_empty() { vec![tree.default_queue(self.domain.root(root))] } else { bound }
    }
}

/// What enforcement knows about one reservation, for its `stat`. Amounts are in base units.
#[derive(Clone, Debug)]
pub struct Observed {
    pub rate: u64,
    pub shortfall: u64,
    pub enforcement: Enforcement,
    pub reason: Option<String>,
    pub more: serde_json::Map<String, serde_json::Value>,
}

impl Observed {
    pub fn unenforced(reason: Option<String>) -> Self {
        Self { rate: 0, shortfall: 0, enforcement: Enforcement::None, reason, more: serde_json::Map::new() }
    }
}

/// What measurement has found of a resource. See [`reserv_model::Resource`].
pub struct Capacity {
    pub root: Id,
    pub capacity: u64,
    pub overhead: u64,
}

/// Enforces the reservations of some kinds of resource. There are two: the cgroups and the links.
///
/// Each has a lock of its own, and is called with the engine unlocked. While that lock is held, its own resources
/// change only between calls. An error from any call takes the whole request back.
pub trait Backend: Send {
    fn kinds(&self) -> &'static [ResourceKind];

    /// Whether a process has to be in a leaf to get what these resources' queues promise.
    fn needs_leaf(&self) -> bool {
        false
    }

    /// A reservation is new, or has a new share. At start it is told of every one, parents first.
    fn update(&mut self, _: &Tree, _: Id) -> Result<()> {
        Ok(())
    }

    /// A reservation is gone from the resource `root`.
    fn remove(&mut self, _: &Tree, _: Id, _root: Id) {}

    /// Says who works under which reservations, oldest first.
    fn set_workloads(&mut self, tree: &Tree, workloads: &[Workload]) -> Result<()>;

    /// Sends a socket's traffic through a queue. The socket is known by its inode number from then on: a copy
    /// kept here would hold the connection open.
    fn bind(&mut self, _: &Tree, _: BorrowedFd, _inode: u64, _queue: Id) -> Result<()> {
        Ok(())
    }

    /// Ends that, before the queue is released. The socket is given if it is still open.
    fn unbind(&mut self, _: &Tree, _: Option<BorrowedFd>, _inode: u64, _queue: Id) {}

    /// Takes what was written to a queue's `discipline`, and returns what reading it will give.
    fn set_discipline(&mut self, _: &Tree, _queue: Id, _text: &str) -> reserv_model::Result<String> {
        Err(ErrorKind::Invalid.because("only a network queue has a discipline"))
    }

    /// An open file as a stream of this rate, if `root` is a disk's.
    fn stream(&self, _root: Id, _: &File, _: Access, _: Rate) -> Option<Source> {
        None
    }

    /// Measures what everyone gets, and adjusts. It is called between one and five times a second.
    ///
    /// Returns the queues that have begun to fall short, and by how much.
    fn tick(&mut self, tree: &Tree, workloads: &[Workload]) -> Vec<(Id, u64)>;

    /// What admission may count on now, for the resources where that changes.
    fn capacities(&self) -> Vec<Capacity> {
        Vec::new()
    }

    fn reports(&self) -> Vec<(StreamId, Report)> {
        Vec::new()
    }

    /// Only reads memory.
    fn observe(&self, tree: &Tree, id: Id) -> Observed;

    /// Puts back what was there before the daemon.
    fn stop(&mut self);
}
