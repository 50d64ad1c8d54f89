//! The one model, with everything that has to change when it does: the stores, the cgroups and the links.
//!
//! The filesystem and the socket both reach it through [`Shared`].

mod binding;
mod leaves;
mod records;
mod recovery;
mod shared;
mod stat;
mod streams;
mod sweep;

pub use binding::{Anchor, Ask, Binding, Need};
pub use records::Records;
pub use recovery::retire;
pub use shared::Shared;
pub use stat::{Cause, Incident, STRANGER, Tally};

use crate::enforce::Enforcer;
use crate::process::Process;
use crate::shaper::Shaper;
use leaves::Leaf;
use reserv_client::protocol::Holder;
use reserv_model::{Caller, Change, Domain, Error, ErrorKind, Id, Kind, Result, Share, Tree};
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::path::PathBuf;
use tracing::warn;

/// A process that asks, as the kernel identified it.
#[derive(Clone, Copy, Debug)]
pub struct Peer {
    pub process: Process,
    pub uid: u32,
}

/// One reference to a reservation. Give it back with [`Engine::release`].
#[derive(Debug)]
#[must_use]
pub struct Hold {
    pub id: Id,
    key: u64,
}

pub struct Engine {
    pub tree: Tree,
    pub shaper: Box<dyn Shaper>,
    pub enforcer: Enforcer,
    pub records: Records,
    pub tally: Tally,
    mount: PathBuf,
    holders: BTreeMap<(Id, u64), Holder>,
    disciplines: HashMap<Id, String>,
    leaves: BTreeMap<u64, Leaf>,
    /// The `rdom` of each process that has written its `crdom`. For all others it is their leaf's domain.
    rdoms: HashMap<Process, (Domain, Vec<Hold>)>,
    /// What the links were last told of domains.
    classified: Vec<(String, Id)>,
    bindings: BTreeMap<u64, Binding>,
    range_ends: streams::RangeEnds,
    /// Those to tell when there may be room, by the key of their hold.
    wakers: HashMap<u64, Box<dyn FnOnce() + Send>>,
    incidents: VecDeque<Incident>,
    /// Numbers holds, leaves and bindings.
    last_number: u64,
    /// Counts the times that room may have been freed.
    vacancies: u64,
}

/// The kernel or a store would not take a change.
pub fn failed(error: anyhow::Error) -> Error {
    error.downcast_ref::<Error>().cloned().unwrap_or_else(|| ErrorKind::Failed.because(format!("{error:#}")))
}

impl Engine {
    pub fn new(
        tree: Tree,
        enforcer: Enforcer,
        shaper: Box<dyn Shaper>,
        records: Records,
        mount: PathBuf,
    ) -> Self {
        Self {
            tree,
            shaper,
            enforcer,
            records,
            tally: Tally::default(),
            mount,
            holders: BTreeMap::new(),
            disciplines: HashMap::new(),
            leaves: BTreeMap::new(),
            rdoms: HashMap::new(),
            classified: Vec::new(),
            bindings: BTreeMap::new(),
            range_ends: Default::default(),
            wakers: HashMap::new(),
            incidents: VecDeque::new(),
            last_number: 0,
            vacancies: 0,
        }
    }

    fn number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    /// Finds a reservation by its path, with or without the mount point.
    pub fn find(&self, path: &str) -> Result<Id> {
        let below =
            std::path::Path::new(path).strip_prefix(&self.mount).ok().and_then(|below| below.to_str());
        self.tree.find(below.unwrap_or(path))
    }

    pub fn full_path(&self, id: Id) -> String {
        self.mount.join(self.tree.path(id)).to_string_lossy().into()
    }

    pub fn caller(&self, peer: Peer) -> Caller {
        Caller { uid: peer.uid, domain: self.rdom(peer.process) }
    }

    pub fn hold(&mut self, id: Id, holder: Holder) -> Hold {
        self.tree.hold(id);
        self.adopt(id, holder)
    }

    /// Wraps the reference that the tree gives with a new reservation.
    fn adopt(&mut self, id: Id, holder: Holder) -> Hold {
        let key = self.number();
        self.holders.insert((id, key), holder);
        Hold { id, key }
    }

    pub fn release(&mut self, hold: Hold) {
        self.holders.remove(&(hold.id, hold.key));
        self.wakers.remove(&hold.key);
        self.tree.release(hold.id);
        self.settle();
    }

    /// Makes a reservation, or nothing if its share is refused.
    pub fn create(&mut self, caller: &Caller, holder: Holder, parent: Id, new: New) -> Result<Hold> {
        if new.kind == Kind::DefaultQueue {
            return Err(ErrorKind::Invalid.because("q0 comes with its parent"));
        }
        let id = self.tree.create(caller, parent, new.kind, new.name)?;
        let shared = new.share.map_or(Ok(None), |share| self.tree.set_share(caller, id, share));
        if let Err(error) = shared {
            self.tree.release(id);
            self.tree.take_changes();
            return Err(error);
        }
        let hold = self.adopt(id, holder.clone());
        if let Err(error) = self.tree.set_collect(caller, id, !new.keep).and_then(|()| self.commit()) {
            self.tree.set_collect(&Caller::root(), id, true)?;
            self.release(hold);
            return Err(error);
        }
        self.admitted(&holder, &[id]);
        Ok(hold)
    }

    pub fn set_share(&mut self, caller: &Caller, holder: &Holder, id: Id, share: Share) -> Result<()> {
        let before = self.tree.set_share(caller, id, share)?;
        // The shares of those that merely compete with it follow at the next tick.
        let applied =
            self.commit().and_then(|()| if self.is_worked_under(id) { self.enforce() } else { Ok(()) });
        match applied {
            Ok(()) => self.admitted(holder, &[id]),
            Err(_) => self.tree.write_share(id, before),
        }
        self.settle();
        self.announce_room();
        applied
    }

    pub fn set_collect(&mut self, caller: &Caller, id: Id, collect: bool) -> Result<()> {
        self.tree.set_collect(caller, id, collect)?;
        self.commit().inspect_err(|_| {
            let _ = self.tree.set_collect(caller, id, !collect);
            self.settle();
        })
    }

    pub fn set_owner(&mut self, caller: &Caller, id: Id, owner: u32) -> Result<()> {
        self.tree.set_owner(caller, id, owner)?;
        self.announce_room();
        self.commit()
    }

    pub fn remove(&mut self, caller: &Caller, id: Id) -> Result<()> {
        self.tree.remove(caller, id)?;
        self.settle();
        Ok(())
    }

    pub fn discipline(&self, id: Id) -> &str {
        self.disciplines.get(&id).map_or("fifo", String::as_str)
    }

    pub fn set_discipline(&mut self, caller: &Caller, id: Id, text: &str) -> Result<()> {
        caller.may_change(&self.tree, id)?;
        if !self.tree.resource(id).kind.is_link() || self.tree[id].kind == Kind::Internal {
            return Err(ErrorKind::Invalid.because("only a network queue has a discipline"));
        }
        let text = self.shaper.set_discipline(&self.tree, id, text)?;
        self.disciplines.insert(id, text);
        self.records.save(&self.tree, &self.disciplines, id).map_err(failed)
    }

    pub fn wake_on_room(&mut self, hold: &Hold, wake: Box<dyn FnOnce() + Send>) {
        self.wakers.insert(hold.key, wake);
    }

    fn announce_room(&mut self) {
        self.vacancies += 1;
        self.wakers.drain().for_each(|(_, wake)| wake());
    }

    /// Stores the tree's changes and gives them to the links. On an error the caller takes its change back.
    fn commit(&mut self) -> Result<()> {
        let mut outcome = Ok(());
        for change in self.tree.take_changes() {
            let root = match &change {
                Change::Updated(id) if self.tree.get(*id).is_err() => continue,
                Change::Updated(id) => {
                    outcome = outcome.and(self.records.save(&self.tree, &self.disciplines, *id));
                    self.tree[*id].root
                }
                Change::Removed { id, root, path } => {
                    self.records.forget(path);
                    self.disciplines.remove(id);
                    self.announce_room();
                    *root
                }
            };
            if self.tree.resource(root).kind.is_link() {
                outcome = outcome.and(self.shaper.apply(&self.tree, &change));
            }
        }
        outcome.map_err(failed)
    }

    /// [`Engine::commit`] for a change that cannot be taken back.
    fn settle(&mut self) {
        self.commit().unwrap_or_else(|error| warn!("{error}"));
    }
}

/// A reservation to be made.
#[derive(Clone, Copy)]
pub struct New<'a> {
    pub kind: Kind,
    pub name: Option<&'a str>,
    pub share: Option<Share>,
    /// Sets `collect` to 0.
    pub keep: bool,
}
