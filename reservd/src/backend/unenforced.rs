//! A back end that is never told who has reserved. `make test-unenforced` uses it to show that tests can fail.
//!
//! It is not in release builds.

use super::{Backend, Observed, Workload};
use crate::host::lock;
use anyhow::Result;
use reserv_model::{Id, ResourceKind, Tree};
use std::sync::{Arc, Mutex};

struct Unenforced(Arc<Mutex<dyn Backend>>);

pub fn unless_turned_off(backend: Arc<Mutex<dyn Backend>>) -> Arc<Mutex<dyn Backend>> {
    if is_turned_off() { Arc::new(Mutex::new(Unenforced(backend))) } else { backend }
}

pub fn is_turned_off() -> bool {
    std::env::var_os("RESERV_ENFORCE_NOTHING").is_some()
}

impl Backend for Unenforced {
    fn kinds(&self) -> &'static [ResourceKind] {
        lock(&self.0).kinds()
    }

    fn set_workloads(&mut self, _: &Tree, _: &[Workload]) -> Result<()> {
        Ok(())
    }

    fn tick(&mut self, tree: &Tree, _: &[Workload]) -> Vec<(Id, u64)> {
        lock(&self.0).tick(tree, &[])
    }

    fn observe(&self, tree: &Tree, id: Id) -> Observed {
        lock(&self.0).observe(tree, id)
    }

    fn stop(&mut self) {
        lock(&self.0).stop();
    }
}
