//! Bindings whose process is not moved: one in a container, one that is protected without asking, or one that is only fed.
//!
//! The process's own cgroup is used as its leaf, and all the bindings in that cgroup share it.

use super::transaction::log_failure;
use super::{Anchor, BindRequest, Binding, BindingId, Engine, Peer, State, failed};
use crate::backend::LeafId;
use crate::cgroup::Place;
use crate::host::lock;
use crate::host::process::Process;
use crate::host::unit::Unit;
use reserv_model::{Id, ResourceKind, Result};
use std::collections::HashMap;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct InPlace {
    pub leaf: LeafId,
    pub places: Vec<Place>,
    pub unit: Option<Unit>,
}

/// Where a binding's work is done.
pub(super) enum Location {
    Leaf(LeafId),
    Foreign(Vec<Place>, Option<Unit>),
}

impl State {
    /// The number that a foreign group has as a leaf, or a new one.
    pub(super) fn leaf_at(&mut self, places: &[Place]) -> LeafId {
        let bound = self.bindings.values().flat_map(|one| &one.in_place).map(|one| (one.leaf, &one.places));
        let attached = self.attachments.values().map(|one| (one.leaf, &one.places));
        let known = attached.chain(bound).find(|(_, theirs)| *theirs == places).map(|(leaf, _)| leaf);
        known.unwrap_or_else(|| LeafId(self.next_number()))
    }

    pub(super) fn set_location(&mut self, id: BindingId, location: Location) {
        let (leaf, in_place) = match location {
            Location::Leaf(leaf) => (Some(leaf), None),
            Location::Foreign(places, unit) => {
                (None, Some(InPlace { leaf: self.leaf_at(&places), places, unit }))
            }
        };
        if let Some(binding) = self.bindings.get_mut(&id) {
            binding.leaf = leaf;
            binding.in_place = in_place;
        }
    }

    /// The binding that uses this queue, if its process has not been moved.
    pub(super) fn bound_in_place(&self, queue: Id) -> Option<&Binding> {
        self.bindings
            .values()
            .find(|binding| binding.in_place.is_some() && binding.queues().any(|own| own == queue))
    }
}

impl Anchor {
    /// The process that does a binding's I/O.
    fn worker(self, holder: Process) -> Process {
        if let Self::Seen { reader, .. } = self { reader } else { holder }
    }
}

impl Engine {
    /// Moves the process into a leaf of its own, unless it is to stay where it is.
    pub(super) fn locate_work(&self, id: BindingId, request: &BindRequest) -> Result<Location> {
        let holder = request.peer.process;
        let is_only_fed = |binding: &Binding| {
            let needs_no_leaf =
                |kind: &ResourceKind| *kind == ResourceKind::Disk || !self.leaf_kinds.contains(kind);
            binding.source().is_some_and(|source| source.has_memory)
                && binding.kinds().iter().all(needs_no_leaf)
        };
        let is_only_fed = self.state().binding(id).is_some_and(is_only_fed);
        let stays = matches!(request.anchor, Anchor::Seen { .. })
            || is_only_fed && self.leaf_of(holder).is_none()
            || self.container_of(holder).is_some();
        match stays {
            true => self.find_work(holder, request.anchor),
            false => self.place(request.peer, None).map(Location::Leaf),
        }
    }

    pub(super) fn container_of(&self, process: Process) -> Option<String> {
        if let Some(cgroup) = self.read_attachment(process, |attachment| attachment.places[0].path.clone()) {
            return Some(cgroup);
        }
        match self.world.processes.unit(process)? {
            Unit::Container(name) if self.leaf_of(process).is_none() => Some(name),
            _ => None,
        }
    }

    pub(super) fn find_work(&self, holder: Process, anchor: Anchor) -> Result<Location> {
        let worker = anchor.worker(holder);
        if let Some(leaf) = self.leaf_of(worker) {
            return Ok(Location::Leaf(leaf));
        }
        let places = self.foreign_places(worker)?;
        Ok(Location::Foreign(places, self.world.processes.unit(holder)))
    }

    fn foreign_places(&self, process: Process) -> Result<Vec<Place>> {
        let attached = self.read_attachment(process, |attachment| attachment.places.clone());
        attached.map_or_else(|| self.world.placement.places_of(process).map_err(failed), Ok)
    }

    /// Moves those that were left in place to be fed, and turn out to read for themselves.
    pub(super) fn move_unfed(&self) {
        let has_to_move = |binding: &&Binding| {
            let may_move = |at: &InPlace| !matches!(at.unit, Some(Unit::Container(_)));
            binding.in_place.as_ref().is_some_and(may_move)
                && !matches!(binding.anchor, Anchor::Seen { .. })
                && binding
                    .stream
                    .as_ref()
                    .and_then(|stream| stream.report)
                    .is_some_and(|it| it.reads_for_itself)
        };
        let peer = |binding: &Binding| Peer { process: binding.holder, uid: binding.uid };
        let peers: Vec<Peer> = self.state().bindings.values().filter(has_to_move).map(peer).collect();
        for peer in peers.into_iter().filter(|peer| self.container_of(peer.process).is_none()) {
            self.bring_back(&lock(&self.placing), peer, &self.crdom(peer.process));
        }
    }

    /// Follows the processes that others have moved, and the groups that have gained or lost a controller.
    pub(super) fn follow_in_place(&self) {
        let mut groups: HashMap<(Process, LeafId), Vec<BindingId>> = HashMap::new();
        for (id, binding) in self.state().bindings() {
            if let Some(in_place) = &binding.in_place {
                groups.entry((binding.anchor.worker(binding.holder), in_place.leaf)).or_default().push(id);
            }
        }
        for ((worker, _), ids) in groups {
            let Ok(places) = self.foreign_places(worker) else { continue };
            for id in ids {
                let state = self.state();
                let has_moved = |one: &InPlace| one.places != places;
                let moved =
                    state.binding(id).filter(|binding| binding.in_place.as_ref().is_some_and(has_moved));
                let moved = moved.map(|binding| (binding.holder, binding.anchor));
                drop(state);
                if let Some(Ok(location)) = moved.map(|(holder, anchor)| self.find_work(holder, anchor)) {
                    self.give_up(&self.leaf_kinds, |change| {
                        change.edit(|state| state.set_location(id, location));
                        log_failure(change.enforce());
                    });
                }
            }
        }
    }
}
