//! Which reservations are stored where.
//!
//! The state file has those with `collect` 0 and their ancestors, and outlives a reboot. The live file has all
//! else that a restart needs, beside the socket, where writing it never waits for a busy disk.

use crate::store::Store;
use anyhow::Result;
use reserv_model::{Id, Kind, Saved, Tree};
use serde::{Deserialize, Serialize};
use std::collections::{HashMap, HashSet};

pub const RESERVATIONS: &str = "reservation/";

#[derive(Serialize, Deserialize)]
pub struct Record {
    #[serde(flatten)]
    pub saved: Saved,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub discipline: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cost_factor: Option<f64>,
}

pub struct Records {
    pub state: Store,
    pub live: Store,
    /// Kept reservations that could not be restored. They stay in the state file for another day.
    pub(super) dormant: HashSet<String>,
}

impl Records {
    pub fn new(state: Store, live: Store) -> Self {
        Self { state, live, dormant: HashSet::new() }
    }

    fn is_kept(&self, tree: &Tree, id: Id) -> bool {
        let path = tree.path(id);
        match tree[id].parent {
            Some(parent) if tree[id].kind == Kind::DefaultQueue => self.is_kept(tree, parent),
            _ => !tree[id].collect || !self.dormant.contains(&path) && self.state.contains(&key(&path)),
        }
    }

    pub(super) fn save(&mut self, tree: &Tree, disciplines: &HashMap<Id, String>, id: Id) -> Result<()> {
        let kept = self.is_kept(tree, id);
        let lineage: Vec<Id> = tree.lineage(id).take(if kept { usize::MAX } else { 1 }).collect();
        let with_q0 = |id: Id| std::iter::once(id).chain(tree[id].children.get("q0").copied());
        for id in lineage.into_iter().rev().flat_map(with_q0) {
            let discipline = disciplines.get(&id).cloned();
            let bare = || Saved { kind: tree[id].kind, owner: tree[id].owner, collect: true, share: None };
            let Some(saved) = tree.save(id).or(discipline.is_some().then(bare)) else { continue };
            let path = tree.path(id);
            let record = Record { saved, discipline, cost_factor: tree.cost_factor(id) };
            if kept {
                self.state.put(&key(&path), &record)?;
                self.dormant.remove(&path);
                self.live.remove(&key(&path));
            } else {
                self.live.put(&key(&path), &record)?;
            }
        }
        Ok(())
    }

    pub(super) fn forget(&self, path: &str) {
        self.live.remove(&key(path));
        if !self.dormant.contains(path) {
            self.state.remove(&key(path));
        }
    }
}

fn key(path: &str) -> String {
    format!("{RESERVATIONS}{path}")
}
