//! Who may do what: ownership and domains.

use crate::{ErrorKind, Id, Kind, Result, Tree};
use std::collections::BTreeMap;

/// A process's root reservation for each resource. A resource that is left out has its own root.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Domain(BTreeMap<Id, Id>);

impl Domain {
    pub fn root(&self, resource: Id) -> Id {
        self.0.get(&resource).copied().unwrap_or(resource)
    }

    /// The roots that lie below their resource's own.
    pub fn entries(&self) -> impl Iterator<Item = Id> {
        self.0.values().copied()
    }

    pub fn is_default(&self) -> bool {
        self.0.is_empty()
    }

    /// Makes `id` the root for its resource.
    pub fn set(&mut self, tree: &Tree, id: Id) {
        match tree[id].root {
            root if root == id => self.0.remove(&root),
            root => self.0.insert(root, id),
        };
    }

    fn contains(&self, tree: &Tree, id: Id) -> bool {
        let root = self.root(tree[id].root);
        tree.lineage(id).any(|ancestor| ancestor == root)
    }
}

/// The process that asks, as the kernel identified it.
#[derive(Clone, Debug)]
pub struct Caller {
    pub uid: u32,
    pub domain: Domain,
}

impl Caller {
    pub fn root() -> Self {
        Self { uid: 0, domain: Domain::default() }
    }

    /// Whether the caller may bind a descriptor to `id`, add to it or run in it.
    pub fn may_use(&self, tree: &Tree, id: Id) -> Result<()> {
        let reservation = tree.get(id)?;
        let refuse = |why: &str| Err(ErrorKind::NotYours.because(format!("{} {why}", tree.path(id))));
        if self.uid == 0 {
            Ok(())
        } else if !self.domain.contains(tree, id) {
            refuse("is outside the process's domain")
        } else if reservation.parent.is_some() && reservation.owner != self.uid {
            refuse(&format!("belongs to user {}", reservation.owner))
        } else {
            Ok(())
        }
    }

    /// Whether the caller may write the share of `id` or its other settings.
    pub fn may_change(&self, tree: &Tree, id: Id) -> Result<()> {
        self.may_use(tree, id)?;
        if tree[id].parent.is_none() || (self.uid != 0 && id == self.domain.root(tree[id].root)) {
            let message =
                format!("{} is a root of the process's domain; only what is below can change", tree.path(id));
            return Err(ErrorKind::NotYours.because(message));
        }
        Ok(())
    }

    /// The `crdom` that results from writing `entries` for a process whose `rdom` is the caller's domain.
    pub fn narrow(&self, tree: &Tree, crdom: &Domain, entries: &[Id]) -> Result<Domain> {
        let mut narrowed = crdom.clone();
        for (index, &id) in entries.iter().enumerate() {
            let entry = tree.get(id)?;
            if entry.kind != Kind::Internal {
                let message =
                    format!("{} is a queue; a domain is made of internal reservations", tree.path(id));
                return Err(ErrorKind::Invalid.because(message));
            }
            if entries[..index].iter().any(|&other| other != id && tree[other].root == entry.root) {
                let message = format!("a domain has one root for {}, not two", tree[entry.root].name);
                return Err(ErrorKind::Invalid.because(message));
            }
            if id != self.domain.root(entry.root) {
                self.may_use(tree, id)?;
            }
            narrowed.set(tree, id);
        }
        Ok(narrowed)
    }
}
