//! The one way to change things: each step notes how to take it back, and any error takes all of them back.
//!
//! A step that cannot be taken back, such as a release, cannot fail either, and comes last.

use super::{Engine, State, failed};
use crate::backend::Backend;
use crate::host::lock;
use reserv_model::{Change, Id, ResourceKind, Result, Tree};
use reserv_text::inert;
use std::collections::BTreeMap;
use std::sync::MutexGuard;
use tracing::warn;

type Undo<'a> = Box<dyn FnOnce(&mut Transaction<'a>) + 'a>;

pub(super) struct Transaction<'a> {
    pub engine: &'a Engine,
    /// The back ends that it has to itself, by their place in the engine's list.
    backends: BTreeMap<usize, MutexGuard<'a, dyn Backend + 'static>>,
    /// What the stores and the back ends have not been told yet.
    changes: Vec<Change>,
    undo_log: Vec<Undo<'a>>,
    has_enforced: bool,
}

pub(super) fn log_failure(outcome: Result<()>) {
    if let Err(error) = outcome {
        warn!("{}", inert(&error.message));
    }
}

impl Engine {
    /// Runs a change to resources of these kinds, whole or not at all.
    pub(super) fn transact<'a, T>(
        &'a self,
        kinds: &[ResourceKind],
        change: impl FnOnce(&mut Transaction<'a>) -> Result<T>,
    ) -> Result<T> {
        let mut transaction = Transaction::begin(self, kinds);
        let outcome = change(&mut transaction).and_then(|value| transaction.apply().map(|()| value));
        if outcome.is_err() {
            transaction.roll_back();
        }
        outcome
    }

    /// Runs a change that only gives things up.
    pub(super) fn give_up<'a, T>(
        &'a self,
        kinds: &[ResourceKind],
        change: impl FnOnce(&mut Transaction<'a>) -> T,
    ) -> T {
        let mut transaction = Transaction::begin(self, kinds);
        let value = change(&mut transaction);
        log_failure(transaction.apply());
        value
    }
}

impl<'a> Transaction<'a> {
    fn begin(engine: &'a Engine, kinds: &[ResourceKind]) -> Self {
        let mut transaction = Self {
            engine,
            backends: BTreeMap::new(),
            changes: Vec::new(),
            undo_log: Vec::new(),
            has_enforced: false,
        };
        let is_concerned = |&index: &usize| kinds.iter().any(|kind| engine.kinds[index].contains(kind));
        transaction.lock_backends((0..engine.kinds.len()).filter(is_concerned));
        transaction
    }

    fn lock_backends(&mut self, indices: impl IntoIterator<Item = usize>) {
        let backends = &self.engine.world.backends;
        self.backends = indices.into_iter().map(|index| (index, lock(&backends[index]))).collect();
    }

    /// Changes the state. The stores and back ends learn of changes to the tree at the next [`Transaction::apply`].
    pub fn edit<T>(&mut self, change: impl FnOnce(&mut State) -> T) -> T {
        self.engine.edit(|state| {
            let outcome = change(state);
            if state.tree.has_changes() {
                self.changes.extend(state.tree_mut().take_changes());
            }
            outcome
        })
    }

    /// Notes how to take back the last step.
    pub fn on_failure(&mut self, undo: impl FnOnce(&mut Self) + 'a) {
        self.undo_log.push(Box::new(undo));
    }

    /// Calls the back end of a live reservation.
    pub fn backend<T>(&mut self, id: Id, call: impl FnOnce(&mut dyn Backend, &Tree) -> T) -> T {
        let tree = self.engine.state().tree.clone();
        let index = self.engine.backend_of(tree.resource(id).kind);
        let backend = self.backends.get_mut(&index).expect("a transaction on that kind of resource");
        call(&mut **backend, &tree)
    }

    /// Stores the tree's changes and gives them to the back ends. It goes on after an error, and returns the first.
    pub fn apply(&mut self) -> Result<()> {
        let mut outcome = Ok(());
        for change in std::mem::take(&mut self.changes) {
            match change {
                Change::Updated(id) => {
                    let saved = self.engine.edit(|state| state.tree.get(id).is_ok().then(|| state.save(id)));
                    if let Some(saved) = saved {
                        let updated = self.backend(id, |backend, tree| backend.update(tree, id));
                        outcome = outcome.and(saved).and(updated.map_err(failed));
                    }
                }
                Change::Removed { id, root, path } => {
                    self.engine.edit(|state| {
                        state.records.forget(root, &path);
                        state.disciplines.remove(&id);
                        state.announce_room();
                    });
                    self.backend(root, |backend, tree| backend.remove(tree, id, root));
                }
            }
        }
        outcome
    }

    /// Tells the back ends who works under what, without waiting for the next tick.
    pub fn enforce(&mut self) -> Result<()> {
        self.apply()?;
        self.has_enforced = true;
        let state = self.engine.state();
        let tree = state.tree.clone();
        let workloads = state.workloads();
        drop(state);
        let mut outcome = Ok(());
        for backend in self.backends.values_mut() {
            outcome = outcome.and(backend.set_workloads(&tree, &workloads));
        }
        drop(tree);
        for backend in self.backends.values() {
            self.engine.take_capacities(&**backend);
        }
        outcome.map_err(failed)
    }

    /// Runs something slow, and lets others at the back ends meanwhile. They may use whatever room they find, so all
    /// steps until now must be such that taking them back only frees room.
    pub fn unlocked<T>(&mut self, slow: impl FnOnce() -> T) -> T {
        log_failure(self.apply());
        let indices: Vec<usize> = std::mem::take(&mut self.backends).into_keys().collect();
        let value = slow();
        self.lock_backends(indices);
        value
    }

    fn roll_back(&mut self) {
        while let Some(undo) = self.undo_log.pop() {
            undo(self);
        }
        log_failure(if self.has_enforced { self.enforce() } else { self.apply() });
    }
}
