//! Putting a process in a leaf of its own, and removing leaves.

use super::transaction::{Transaction, log_failure};
use super::{Engine, Hold, Peer, State, failed};
use crate::backend::LeafId;
use crate::cgroup::Place;
use crate::host::lock;
use crate::host::process::Process;
use reserv_client::protocol::Holder;
use reserv_model::{Domain, Error, ErrorKind, ResourceKind, Result};
use serde::{Deserialize, Serialize};
use std::sync::MutexGuard;
use std::time::Instant;

/// Proof that no other thread is moving processes.
pub(super) type Placing<'a> = MutexGuard<'a, ()>;

pub(super) struct Leaf {
    pub record: LeafRecord,
    pub domain: Domain,
    pub holds: Vec<Hold>,
    pub used: Instant,
    pub refreshed: Instant,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct LeafRecord {
    pub name: String,
    pub uid: u32,
    /// The process that it was made for. Any other that reserves gets a leaf of its own.
    pub leader: Option<Process>,
    pub domain: Vec<String>,
    pub places: Vec<Place>,
    /// Who was in it when the daemon stopped and removed it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub evacuated: Option<Vec<Process>>,
}

pub(super) fn leaf_key(id: LeafId) -> String {
    format!("leaf/{}", id.0)
}

fn cannot_move(error: anyhow::Error) -> Error {
    ErrorKind::Unenforceable.because(format!("cannot move the process: {error:#}"))
}

impl State {
    fn leaf_named(&self, name: &str) -> Option<LeafId> {
        self.leaves.iter().find(|(_, leaf)| leaf.record.name == name).map(|(&id, _)| id)
    }

    pub(super) fn hold_domain(&mut self, domain: &Domain, holder: &Holder) -> Vec<Hold> {
        domain.entries().map(|id| self.hold(id, holder.clone())).collect()
    }

    pub(super) fn add_leaf(
        &mut self,
        id: LeafId,
        record: LeafRecord,
        domain: Domain,
        holder: &Holder,
        now: Instant,
    ) {
        let holds = self.hold_domain(&domain, holder);
        self.leaves.insert(id, Leaf { record, domain, holds, used: now, refreshed: now });
    }

    pub(super) fn save_leaf(&self, id: LeafId) -> Result<()> {
        self.records.live.put(&leaf_key(id), &self.leaves[&id].record).map_err(failed)
    }

    /// Follows a process that has moved into the leaf that was made for it.
    fn note_arrival(&mut self, process: Process, id: LeafId) {
        for (_, older) in self.leaves.range_mut(..id) {
            older.record.leader.take_if(|leader| *leader == process);
        }
        for binding in self.bindings.values_mut().filter(|binding| binding.holder == process) {
            let was_located = binding.in_place.take().is_some() || binding.leaf.is_some();
            binding.leaf = was_located.then_some(id);
        }
    }
}

impl Engine {
    /// The kinds of resource that a change to a leaf in this domain concerns.
    pub(super) fn kinds_of_leaf(&self, domain: &Domain) -> Vec<ResourceKind> {
        let state = self.state();
        let of_domain = domain.entries().filter_map(|id| state.kind_of(id).ok());
        of_domain.chain(self.leaf_kinds.iter().copied()).collect()
    }

    /// Reads the leaf that a process is in.
    pub(super) fn read_leaf<T>(&self, process: Process, read: impl Fn(LeafId, &Leaf) -> T) -> Option<T> {
        // It may leave a leaf between the two looks, and that leaf be removed.
        for _ in 0..3 {
            if self.state().leaves.is_empty() {
                return None;
            }
            let paths = self.world.placement.locate(process).ok()?;
            let name = self.world.placement.leaf_name(&paths)?;
            let state = self.state();
            if let Some(id) = state.leaf_named(name) {
                return Some(read(id, &state.leaves[&id]));
            }
        }
        None
    }

    pub fn leaf_of(&self, process: Process) -> Option<LeafId> {
        self.read_leaf(process, |id, _| id)
    }

    /// The leaf at `paths` if that is the process's own and in `domain`. It is then kept for a while.
    fn own_leaf(&self, process: Process, paths: &[String], domain: &Domain) -> Option<LeafId> {
        let name = self.world.placement.leaf_name(paths)?;
        let mut state = self.state();
        let id = state.leaf_named(name)?;
        let leaf = state.leaves.get_mut(&id)?;
        let is_wholly_there = leaf.record.places.iter().map(|place| &place.path).eq(paths);
        (is_wholly_there && leaf.record.leader == Some(process) && leaf.domain == *domain).then(|| {
            leaf.used = self.world.clock.now();
            id
        })
    }

    /// Where a process at `paths` came from, if it is in a leaf already.
    fn origins(&self, paths: &[String]) -> Vec<String> {
        let state = self.state();
        let leaf = self.world.placement.leaf_name(paths).and_then(|name| state.leaf_named(name));
        let places = leaf.map_or(&[][..], |leaf| &state.leaves[&leaf].record.places);
        let origin = |(index, path): (usize, &String)| {
            places.get(index).filter(|place| place.path == *path).map_or(path, |place| &place.origin).clone()
        };
        paths.iter().enumerate().map(origin).collect()
    }

    /// Puts a process in a leaf of its own, with its bindings, unless it is in one. `None` is the domain that it is in.
    pub(super) fn place(&self, peer: Peer, domain: Option<&Domain>) -> Result<LeafId> {
        let wanted = || domain.cloned().unwrap_or_else(|| self.crdom(peer.process));
        let paths = self.world.placement.locate(peer.process).map_err(cannot_move)?;
        match self.own_leaf(peer.process, &paths, &wanted()) {
            Some(leaf) => Ok(leaf),
            None => self.place_alone(&lock(&self.placing), peer, &wanted()),
        }
    }

    pub(super) fn place_alone(&self, _: &Placing, peer: Peer, domain: &Domain) -> Result<LeafId> {
        let placement = &self.world.placement;
        let paths = placement.locate(peer.process).map_err(cannot_move)?;
        if paths.is_empty() {
            return Err(ErrorKind::Unenforceable.because("no cgroup hierarchy can be written here"));
        }
        if let Some(leaf) = self.own_leaf(peer.process, &paths, domain) {
            return Ok(leaf);
        }
        if let Some(name) = self.container_of(peer.process) {
            let message =
                format!("the process would have to leave its container, {name}, for a cgroup of its own");
            return Err(ErrorKind::Unenforceable.because(message));
        }
        let id = LeafId(self.state().next_number());
        let name = format!("p{}-{}", peer.process.pid, id.0);
        let holder = self.holder(peer, None);
        let places: Vec<Place> = placement.make_leaf(&name, self.origins(&paths)).map_err(cannot_move)?;
        self.transact(&self.kinds_of_leaf(domain), |change| {
            let added = change.edit(|state| {
                domain.entries().try_for_each(|id| state.tree.get(id).map(drop))?;
                let record = LeafRecord {
                    name,
                    uid: peer.uid,
                    leader: Some(peer.process),
                    domain: state.stored_paths(domain.entries()),
                    places: places.clone(),
                    evacuated: None,
                };
                state.add_leaf(id, record, domain.clone(), &holder, self.world.clock.now());
                Result::Ok(())
            });
            added.inspect_err(|_| _ = change.unlocked(|| placement.remove_leaf(&places)))?;
            change.on_failure(move |change| change.remove_leaf(id, |_| true));
            self.state().save_leaf(id)?;
            if !domain.is_default() {
                change.enforce()?;
            }
            change
                .unlocked(|| placement.move_in(peer.process, peer.uid, &paths, &places))
                .map_err(cannot_move)?;
            change.edit(|state| state.note_arrival(peer.process, id));
            Ok(id)
        })
    }
}

impl Transaction<'_> {
    /// Returns a leaf's processes to where they came from, if it `is_unneeded`. If some will not leave, it stays.
    pub(super) fn remove_leaf(&mut self, id: LeafId, is_unneeded: impl FnOnce(&State) -> bool) {
        // From here on no back end writes to it, and no new binding is given to it.
        let taken = self.edit(|state| is_unneeded(state).then(|| state.leaves.remove(&id)));
        let Some(leaf) = taken.flatten() else { return };
        let placement = &self.engine.world.placement;
        if !self.unlocked(|| placement.remove_leaf(&leaf.record.places)) {
            self.edit(|state| state.leaves.insert(id, leaf));
            return;
        }
        if !leaf.domain.is_default() {
            log_failure(self.enforce());
        }
        self.edit(|state| {
            state.records.live.remove(&leaf_key(id));
            state.release(leaf.holds);
        });
    }
}
