//! Resources that come and go while the daemon runs, as disks do, and the ticks that measure all of them.

use super::{Engine, State};
use crate::backend::{Backend, Capacity};
use reserv_model::{Id, Resource, ResourceKind, Result};

impl State {
    /// Takes `name` from the resource that has it, if that is one that has gone away.
    fn free_name(&mut self, name: &str, wanted_by: Option<Id>) -> Result<()> {
        let Some(&other) = self.tree.roots().get(name).filter(|&&other| Some(other) != wanted_by) else {
            return Ok(());
        };
        if self.records.stored_names.contains_key(&other) && self.tree.resource(other).unenforceable.is_some()
        {
            self.tree_mut().rename_resource(other, &format!("{name}.gone-{}", other.0))?;
        }
        Ok(())
    }
}

impl Engine {
    /// Adds a resource, whose reservations are stored under `stored_name` whatever it is called later.
    pub fn add_resource(&self, name: &str, stored_name: &str, resource: Resource) -> Result<Id> {
        self.transact(&[resource.kind], |change| {
            change.edit(|state| {
                state.free_name(name, None)?;
                let root = state.tree_mut().add_resource(name, resource)?;
                state.records.stored_names.insert(root, stored_name.into());
                Ok(root)
            })
        })
    }

    /// Says that a resource can be enforced, what it is now called, and what it is like. Its reservations stay.
    pub fn enable_resource(&self, root: Id, name: &str, resource: Resource, cost_factor: f64) -> Result<()> {
        self.transact(&[resource.kind], |change| {
            change.edit(|state| {
                state.free_name(name, Some(root))?;
                state.tree_mut().rename_resource(root, name)?;
                state.tree_mut().revise(root, |old| *old = resource);
                state.tree_mut().set_default_cost_factor(root, cost_factor);
                state.announce_room();
                Result::Ok(())
            })?;
            if self.state().has_recovered {
                let restored = change.restore_reservations(|resource| resource == root);
                change.release_restored(restored);
            }
            Ok(())
        })
    }

    /// Refuses new minimums on a resource, for this reason.
    pub fn disable_resource(&self, root: Id, reason: String) {
        self.edit(|state| state.tree_mut().revise(root, |resource| resource.unenforceable = Some(reason)));
    }

    /// Has the back end of this kind of resource measure what everyone gets, and adjust.
    pub fn tick(&self, kind: ResourceKind) {
        let mut backend = crate::host::lock(&self.world.backends[self.backend_of(kind)]);
        let state = self.state();
        let tree = state.tree.clone();
        let workloads = state.workloads();
        drop(state);
        let shortfalls = backend.tick(&tree, &workloads);
        drop(tree);
        self.take_capacities(&*backend);
        let reports = backend.reports();
        drop(backend);
        let has_shared_reads = self.edit(|state| {
            state.set_reports(reports);
            kind == ResourceKind::Disk && state.has_shared_reads()
        });
        if has_shared_reads {
            self.give_up(&[kind], |change| change.edit(State::regroup));
        }
        for (queue, shortfall) in shortfalls {
            self.log_shortfall(queue, shortfall);
        }
    }

    /// Tells admission what a back end has measured.
    pub(super) fn take_capacities(&self, backend: &dyn Backend) {
        for Capacity { root, capacity, overhead } in backend.capacities() {
            self.edit(|state| {
                let known = state.tree.resource(root);
                if (known.capacity, known.overhead) == (capacity, overhead) {
                    return;
                }
                let before = state.tree.admissible(root);
                state.tree_mut().revise(root, |resource| {
                    resource.capacity = capacity;
                    resource.overhead = overhead;
                });
                if state.tree.admissible(root) > before {
                    state.announce_room();
                }
            });
        }
    }
}
