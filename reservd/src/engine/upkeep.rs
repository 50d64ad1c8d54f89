//! Removes the leaves that are no longer needed, brings back processes that others moved out, and follows limits.

use super::leaves::{LeafRecord, Placing};
use super::transaction::log_failure;
use super::{BindingId, Engine, Peer, State, failed};
use crate::backend::LeafId;
use crate::cgroup::hierarchy::within;
use crate::host::lock;
use crate::host::process::Process;
use reserv_model::{Domain, Result};
use reserv_text::inert;
use std::collections::HashMap;
use std::time::Duration;
use tracing::{debug, warn};

/// How long a leaf outlasts its last queue. Moving a process is slow, and players open one file after another.
pub(super) const LINGER: Duration = Duration::from_secs(3);
/// How often a leaf's limits are compared with those of its origins.
const REFRESH: Duration = Duration::from_secs(3);

impl Engine {
    pub(super) fn tidy_leaves(&self) {
        let processes = &self.world.processes;
        let remembered: Vec<Process> = self.state().rdoms.keys().copied().collect();
        for process in remembered.into_iter().filter(|&process| !processes.is_alive(process)) {
            self.forget_rdom(process);
        }
        let leaves: Vec<LeafId> = self.state().leaves.keys().copied().collect();
        let mut holders = self.state().holders_by_leaf();
        for id in leaves {
            self.tidy_leaf(&lock(&self.placing), id, &holders.remove(&id).unwrap_or_default());
        }
        let placing = lock(&self.placing);
        self.world.placement.remove_spent_mirrors();
        // These lost their leaf to a restart, or were inherited by a process that has none.
        for peer in holders.into_values().flatten().filter(|peer| processes.is_alive(peer.process)) {
            self.bring_back(&placing, peer, &self.crdom(peer.process));
        }
    }

    fn tidy_leaf(&self, placing: &Placing, id: LeafId, holders: &[Peer]) {
        let placement = &self.world.placement;
        let found = self.state().leaves.get(&id).map(|leaf| (leaf.record.clone(), leaf.domain.clone()));
        let Some((record, domain)) = found else { return };
        let members = placement.members(&record.places);
        for peer in self.strays(&record, &domain, &members, holders) {
            let present = self.read_leaf(peer.process, |_, leaf| leaf.domain.clone());
            self.bring_back(placing, peer, present.as_ref().unwrap_or(&domain));
        }

        let now = self.world.clock.now();
        let has_lingered = |state: &State| {
            now.duration_since(state.leaves[&id].used) > LINGER
                && state.bindings.values().all(|binding| binding.leaf != Some(id))
        };
        // If the original cgroup is gone, moving the process out of the leaf would free it from that cgroup's limits.
        let is_unneeded = holders.is_empty()
            && domain.is_default()
            && has_lingered(&self.state())
            && placement.origins_exist(&record.places);
        if members.is_empty() || is_unneeded {
            let is_still_so = |state: &State| members.is_empty() || has_lingered(state);
            return self.give_up(&self.kinds_of_leaf(&domain), |change| change.remove_leaf(id, is_still_so));
        }
        if let Err(error) = placement.follow_freezer(&record.places) {
            debug!("{error:#}");
        }
        let mut state = self.state();
        let Some(leaf) = state.leaves.get_mut(&id) else { return };
        if !holders.is_empty() {
            leaf.used = leaf.used.max(now);
        }
        if now.duration_since(leaf.refreshed) > REFRESH {
            leaf.refreshed = now;
            drop(state);
            self.rename_holders(id, record.uid, &members);
            log_failure(self.follow_limits(placing, id, &record, &domain));
        }
    }

    /// The living processes that belong in a leaf and are not there.
    fn strays(&self, record: &LeafRecord, domain: &Domain, members: &[i32], holders: &[Peer]) -> Vec<Peer> {
        // A service manager that reloads puts its processes back where it started them.
        let is_at_origin = |paths: Vec<String>| {
            paths.iter().zip(record.places.iter()).all(|(path, place)| within(path, &place.origin))
        };
        let was_put_back = |process: &Process| {
            !domain.is_default()
                && !members.contains(&process.pid)
                && self.world.placement.locate(*process).is_ok_and(is_at_origin)
        };
        let leader = record.leader.filter(was_put_back).map(|process| Peer { process, uid: record.uid });
        let absent = holders.iter().copied().filter(|peer| !members.contains(&peer.process.pid));
        leader.into_iter().chain(absent).filter(|peer| self.world.processes.is_alive(peer.process)).collect()
    }

    pub(super) fn bring_back(&self, placing: &Placing, peer: Peer, domain: &Domain) {
        let placed = self.place_alone(placing, peer, domain);
        let own = |state: &State| -> Vec<BindingId> {
            let bindings =
                state.bindings().filter(|(_, one)| one.holder == peer.process && one.leaf.is_some());
            bindings.map(|(id, _)| id).collect()
        };
        match placed {
            Ok(leaf) => self.give_up(&self.leaf_kinds, |change| {
                change.edit(|state| {
                    for id in own(state) {
                        state.bindings.entry(id).and_modify(|binding| binding.leaf = Some(leaf));
                        log_failure(state.save_binding(id));
                    }
                });
                log_failure(change.enforce());
            }),
            Err(error) => {
                let lost = own(&self.state());
                for id in lost {
                    warn!("process {} loses its reservation: {}", peer.process.pid, inert(&error.message));
                    self.unbind(id);
                }
            }
        }
    }

    /// Has `stat` name a member of the leaf as the holder of its domain, once the first has ended.
    fn rename_holders(&self, id: LeafId, uid: u32, members: &[i32]) {
        let Some(process) = members.iter().find_map(|&pid| self.world.processes.of(pid)) else { return };
        let successor = self.holder(Peer { process, uid }, None);
        let state = &mut *self.state();
        for hold in &state.leaves[&id].holds {
            let holder = state.holders.get_mut(&(hold.id, hold.key));
            if let Some(holder) = holder.filter(|holder| !members.contains(&holder.pid)) {
                *holder = successor.clone();
            }
        }
    }

    /// An origin that gains or loses a limit moves the leaf below another mirror.
    fn follow_limits(&self, _: &Placing, id: LeafId, record: &LeafRecord, domain: &Domain) -> Result<()> {
        let placement = &self.world.placement;
        let places = placement.copy_limits(&record.name, &record.places).map_err(failed)?;
        if places[..] == record.places[..] {
            return self.state().save_leaf(id);
        }
        self.give_up(&self.kinds_of_leaf(domain), |change| {
            let saved = change.edit(|state| {
                state.leaves.entry(id).and_modify(|leaf| leaf.record.places = places.clone());
                state.save_leaf(id)
            });
            let enforced = change.enforce();
            change.unlocked(|| placement.relocate(record.uid, &record.places, &places));
            saved.and(enforced)
        })
    }
}

impl State {
    fn holders_by_leaf(&self) -> HashMap<LeafId, Vec<Peer>> {
        let mut holders: HashMap<LeafId, Vec<Peer>> = HashMap::new();
        for binding in self.bindings.values() {
            if let Some(leaf) = binding.leaf {
                holders.entry(leaf).or_default().push(Peer { process: binding.holder, uid: binding.uid });
            }
        }
        holders
    }
}
