//! What the engine keeps in memory. Nothing here calls the kernel.

use super::attached::Attachment;
use super::binding::{Anchor, Binding, BindingId};
use super::bookings::Calendar;
use super::incident::{Incident, Tally};
use super::leaves::Leaf;
use super::records::Records;
use super::streams::RangeEnds;
use crate::backend::{LeafId, Workload};
use crate::host::process::Process;
use reserv_client::protocol::Holder;
use reserv_model::ladder::Rung;
use reserv_model::{Domain, Id, ResourceKind, Result, Tree};
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::path::{Path, PathBuf};
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct HoldId(pub u64);

/// One reference to a reservation. Give it back with [`super::Engine::release`].
#[derive(Debug)]
#[must_use]
pub struct Hold {
    pub id: Id,
    pub(super) key: HoldId,
    pub(super) kind: ResourceKind,
}

pub struct State {
    /// A back end works on a clone of this pointer. The tree is copied only if it changes meanwhile.
    pub tree: Arc<Tree>,
    pub tally: Tally,
    pub(super) records: Records,
    mount: PathBuf,
    pub(super) holders: BTreeMap<(Id, HoldId), Holder>,
    pub(super) disciplines: HashMap<Id, String>,
    pub(super) leaves: BTreeMap<LeafId, Leaf>,
    /// The `rdom` of each process that has written its `crdom`. For all others it is their leaf's domain.
    pub(super) rdoms: HashMap<Process, (Domain, Vec<Hold>)>,
    pub(super) bindings: BTreeMap<BindingId, Binding>,
    pub(super) range_ends: RangeEnds,
    /// By the cgroup's path.
    pub(super) attachments: BTreeMap<String, Attachment>,
    pub(super) calendar: Calendar,
    /// As those who poll were last told.
    rungs: Vec<(Id, Rung)>,
    /// Those to tell when there may be room.
    pub(super) wakers: HashMap<HoldId, Box<dyn FnOnce() + Send>>,
    pub(super) incidents: VecDeque<Incident>,
    /// The last number that a hold, a leaf, a binding or a place in the line was given.
    pub(super) last_number: u64,
    /// Counts the times that room may have been freed.
    pub(super) vacancies: u64,
    pub(super) has_recovered: bool,
}

impl State {
    pub(super) fn new(tree: Tree, records: Records, mount: PathBuf) -> Self {
        Self {
            tree: Arc::new(tree),
            tally: Tally::default(),
            records,
            mount,
            holders: BTreeMap::new(),
            disciplines: HashMap::new(),
            leaves: BTreeMap::new(),
            rdoms: HashMap::new(),
            bindings: BTreeMap::new(),
            range_ends: RangeEnds::default(),
            attachments: BTreeMap::new(),
            calendar: Calendar::default(),
            rungs: Vec::new(),
            wakers: HashMap::new(),
            incidents: VecDeque::new(),
            last_number: 0,
            vacancies: 0,
            has_recovered: false,
        }
    }

    pub(super) fn tree_mut(&mut self) -> &mut Tree {
        Arc::make_mut(&mut self.tree)
    }

    pub(super) fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    /// Finds a reservation by its path, with or without the mount point.
    pub fn find(&self, path: &str) -> Result<Id> {
        let below = Path::new(path).strip_prefix(&self.mount).ok().and_then(Path::to_str);
        self.tree.find(below.unwrap_or(path))
    }

    pub fn full_path(&self, id: Id) -> String {
        self.mount.join(self.tree.path(id)).to_string_lossy().into()
    }

    pub fn kind_of(&self, id: Id) -> Result<ResourceKind> {
        self.tree.get(id).map(|_| self.tree.resource(id).kind)
    }

    pub fn discipline(&self, id: Id) -> &str {
        self.disciplines.get(&id).map_or("fifo", String::as_str)
    }

    pub fn has_disciplines(&self) -> bool {
        self.disciplines.values().any(|text| text != "fifo")
    }

    pub fn is_idle(&self) -> bool {
        self.leaves.is_empty() && self.bindings.is_empty() && self.attachments.is_empty()
    }

    pub(super) fn hold(&mut self, id: Id, holder: Holder) -> Hold {
        self.tree_mut().hold(id);
        self.adopt(id, holder)
    }

    /// Wraps the reference that the tree gives with a new reservation.
    pub(super) fn adopt(&mut self, id: Id, holder: Holder) -> Hold {
        let key = HoldId(self.next_number());
        self.holders.insert((id, key), holder);
        Hold { id, key, kind: self.tree.resource(id).kind }
    }

    /// It may remove reservations, so it belongs in a transaction.
    pub(super) fn release(&mut self, holds: impl IntoIterator<Item = Hold>) {
        for hold in holds {
            self.holders.remove(&(hold.id, hold.key));
            self.wakers.remove(&hold.key);
            self.tree_mut().release(hold.id);
        }
    }

    pub fn wake_on_room(&mut self, hold: &Hold, wake: Box<dyn FnOnce() + Send>) {
        self.wakers.insert(hold.key, wake);
    }

    pub(super) fn announce_room(&mut self) {
        self.vacancies += 1;
        for (_, wake) in self.wakers.drain() {
            wake();
        }
    }

    /// Wakes those who poll, if any reservation has changed its rung.
    pub(super) fn follow_rungs(&mut self) {
        let rungs = self.tree.rungs();
        if rungs != self.rungs {
            self.rungs = rungs;
            self.announce_room();
        }
    }

    /// The leaves as enforcement sees them.
    pub(super) fn workloads(&self) -> Vec<Workload> {
        let of_leaf = |(&leaf, Leaf { record, domain, .. }): (&LeafId, &Leaf)| Workload {
            domain: domain.clone(),
            ..Workload::new(leaf, record.uid, record.places.clone())
        };
        let all = self.leaves.iter().map(of_leaf).chain(self.attachments.values().map(Attachment::workload));
        let mut workloads: BTreeMap<LeafId, Workload> = all.map(|one| (one.leaf, one)).collect();
        for (&id, binding) in &self.bindings {
            let workload = match &binding.in_place {
                Some(in_place) => Some(workloads.entry(in_place.leaf).or_insert_with(|| Workload {
                    is_foreign: true,
                    ..Workload::new(in_place.leaf, binding.uid, in_place.places.clone())
                })),
                None => binding.leaf.and_then(|leaf| workloads.get_mut(&leaf)),
            };
            if let Some(workload) = workload {
                workload.queues.extend(binding.queues());
                workload.borrows |= matches!(binding.anchor, Anchor::Loan);
                workload.streams.extend(binding.workload_stream(id, &self.tree));
            }
        }
        workloads.into_values().collect()
    }
}
