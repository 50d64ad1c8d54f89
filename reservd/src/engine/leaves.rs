//! Which process is in which leaf, and so in which domain.
//!
//! Children start in their parent's cgroup, so a leaf's domain passes to them with no moment in between. A process
//! that writes its `crdom` therefore moves into a leaf of that domain, and its `rdom` is remembered apart.

use super::{Engine, Hold, Peer, failed};
use crate::cgroup::Place;
use crate::cgroup::hierarchy::within;
use crate::enforce::{Tenant, Uncharged};
use crate::process::Process;
use crate::systemd::stand_in;
use reserv_model::{Caller, Domain, ErrorKind, Id, Result, Tree};
use reserv_text::inert;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};
use tracing::{debug, warn};

/// How long a leaf outlasts its last queue. Moving a process is slow, and players open one file after another.
const LINGER: Duration = Duration::from_secs(3);
/// How often a leaf's limits are compared with those of its origins.
const REFRESH: Duration = Duration::from_secs(3);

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

/// The leaves as enforcement sees them.
fn tenants<'a>(
    leaves: &'a BTreeMap<u64, Leaf>,
    bindings: &BTreeMap<u64, super::Binding>,
    tree: &Tree,
) -> Vec<Tenant<'a>> {
    let tenant = |(&number, leaf): (&u64, &'a Leaf)| {
        let LeafRecord { uid, places, .. } = &leaf.record;
        Tenant { number, uid: *uid, domain: &leaf.domain, queues: Vec::new(), streams: Vec::new(), places }
    };
    let mut tenants: Vec<Tenant> = leaves.iter().map(tenant).collect();
    for (&number, binding) in bindings {
        if let Ok(index) = tenants.binary_search_by_key(&binding.leaf, |tenant| Some(tenant.number)) {
            tenants[index].queues.extend(binding.queues());
            tenants[index].streams.extend(binding.tenant_stream(number, tree));
        }
    }
    tenants
}

impl Engine {
    fn leaf_at(&self, paths: &[String]) -> Option<u64> {
        let is_there =
            |leaf: &Leaf| leaf.record.places.iter().zip(paths).any(|(place, path)| place.path == *path);
        self.leaves.iter().find(|(_, leaf)| is_there(leaf)).map(|(&number, _)| number)
    }

    pub(super) fn leaf_of(&self, process: Process) -> Option<u64> {
        if self.leaves.is_empty() { None } else { self.leaf_at(&self.enforcer.groups.locate(process).ok()?) }
    }

    pub fn crdom(&self, process: Process) -> Domain {
        self.leaf_of(process).map_or_else(Domain::default, |leaf| self.leaves[&leaf].domain.clone())
    }

    pub fn rdom(&self, process: Process) -> Domain {
        self.rdoms.get(&process).map_or_else(|| self.crdom(process), |(rdom, _)| rdom.clone())
    }

    /// Makes `entries` the roots in which the peer's later children start. `asker` is the peer's user, or root.
    pub fn set_crdom(&mut self, asker: u32, peer: Peer, entries: &[Id]) -> Result<()> {
        let (rdom, before) = (self.rdom(peer.process), self.crdom(peer.process));
        let crdom = Caller { uid: asker, domain: rdom.clone() }.narrow(&self.tree, &before, entries)?;
        if crdom == before {
            return Ok(());
        }
        if !self.rdoms.contains_key(&peer.process) {
            self.remember_rdom(peer, rdom)?;
        }
        self.place(peer, &crdom).and_then(|_| self.enforce())
    }

    /// Makes `entries` the peer's own roots, and those of its later children.
    pub fn enter(&mut self, peer: Peer, entries: &[Id]) -> Result<()> {
        let caller = self.caller(peer);
        let domain = caller.narrow(&self.tree, &caller.domain, entries)?;
        if domain != self.crdom(peer.process) {
            self.place(peer, &domain)?;
        }
        self.forget_rdom(peer.process);
        self.enforce()
    }

    pub(super) fn remember_rdom(&mut self, peer: Peer, rdom: Domain) -> Result<()> {
        let record = (peer.process, peer.uid, self.paths(&rdom));
        self.records.live.put(&format!("rdom/{}", peer.process.pid), &record).map_err(failed)?;
        let holds = self.hold_domain(peer, &rdom);
        self.rdoms.insert(peer.process, (rdom, holds));
        Ok(())
    }

    fn forget_rdom(&mut self, process: Process) {
        if let Some((_, holds)) = self.rdoms.remove(&process) {
            self.records.live.remove(&format!("rdom/{}", process.pid));
            holds.into_iter().for_each(|hold| self.release(hold));
        }
    }

    fn paths(&self, domain: &Domain) -> Vec<String> {
        domain.entries().map(|id| self.tree.path(id)).collect()
    }

    fn hold_domain(&mut self, peer: Peer, domain: &Domain) -> Vec<Hold> {
        domain.entries().map(|id| self.hold(id, peer.process.holder(peer.uid, None))).collect()
    }

    /// Puts a process in a leaf of its own in `domain`, with its bindings, unless it is in one.
    pub(super) fn place(&mut self, peer: Peer, domain: &Domain) -> Result<u64> {
        let cannot = |error: anyhow::Error| {
            ErrorKind::Unenforceable.because(format!("cannot move the process: {error:#}"))
        };
        let paths = self.enforcer.groups.locate(peer.process).map_err(cannot)?;
        if paths.is_empty() {
            return Err(ErrorKind::Unenforceable.because("no cgroup hierarchy can be written here"));
        }
        let mut origins = paths.clone();
        if let Some((number, leaf)) =
            self.leaf_at(&paths).and_then(|at| Some((at, self.leaves.get_mut(&at)?)))
        {
            let whole = leaf.record.places.iter().map(|place| &place.path).eq(&paths);
            if whole && leaf.record.leader == Some(peer.process) && leaf.domain == *domain {
                leaf.used = Instant::now();
                return Ok(number);
            }
            for (origin, place) in origins.iter_mut().zip(&leaf.record.places) {
                if *origin == place.path {
                    origin.clone_from(&place.origin);
                }
            }
        }
        let number = self.number();
        let name = format!("p{}-{number}", peer.process.pid);
        let places = self.enforcer.groups.make_leaf(&name, origins).map_err(cannot)?;
        let mut each = self.enforcer.groups.hierarchies.iter().zip(&places);
        let _arrival = each.find_map(|(hierarchy, place)| stand_in::post(hierarchy, place, peer.uid));
        let (uid, leader) = (peer.uid, Some(peer.process));
        let record = LeafRecord { name, uid, leader, domain: self.paths(domain), places, evacuated: None };
        self.add_leaf(number, peer, record, domain.clone());
        let moved =
            self.save_leaf(number).and_then(|()| self.classify_domains().map_err(failed)).and_then(|()| {
                self.enforcer
                    .groups
                    .admit(peer.process, &paths, &self.leaves[&number].record.places)
                    .map_err(cannot)
            });
        moved.inspect_err(|_| self.remove_leaf(number))?;
        for leaf in self.leaves.range_mut(..number).map(|(_, leaf)| &mut leaf.record) {
            leaf.leader.take_if(|leader| *leader == peer.process);
        }
        let own = self.bindings.values_mut().filter(|binding| binding.holder == peer.process);
        own.for_each(|binding| binding.leaf = binding.leaf.and(Some(number)));
        Ok(number)
    }

    pub(super) fn add_leaf(&mut self, number: u64, peer: Peer, record: LeafRecord, domain: Domain) {
        let (holds, now) = (self.hold_domain(peer, &domain), Instant::now());
        self.leaves.insert(number, Leaf { record, domain, holds, used: now, refreshed: now });
    }

    pub(super) fn save_leaf(&self, number: u64) -> Result<()> {
        self.records.live.put(&format!("leaf/{number}"), &self.leaves[&number].record).map_err(failed)
    }

    /// Returns a leaf's processes to where they came from. If some will not leave, it stays for another try.
    fn remove_leaf(&mut self, number: u64) {
        if self.enforcer.groups.remove_leaf(&self.leaves[&number].record.places)
            && let Some(leaf) = self.leaves.remove(&number)
        {
            self.records.live.remove(&format!("leaf/{number}"));
            self.classify_domains().unwrap_or_else(|error| warn!("{error:#}"));
            leaf.holds.into_iter().for_each(|hold| self.release(hold));
        }
    }

    /// Tells the links whose sockets belong to which domain's default queue.
    pub(super) fn classify_domains(&mut self) -> anyhow::Result<()> {
        let Some(unified) = self.enforcer.groups.unified() else { return Ok(()) };
        let mut domains = Vec::new();
        for leaf in self.leaves.values() {
            let links = leaf.domain.entries().filter(|&id| self.tree.resource(id).kind.is_link());
            domains.extend(
                links.map(|id| (leaf.record.places[unified].path.clone(), self.tree.default_queue(id))),
            );
        }
        if domains != self.classified {
            self.shaper.set_domains(&self.tree, &domains)?;
            self.classified = domains;
        }
        Ok(())
    }

    /// Whether some leaf draws on `id` or on a reservation below it.
    pub(super) fn is_worked_under(&self, id: Id) -> bool {
        let bound = self
            .bindings
            .values()
            .filter(|binding| binding.leaf.is_some())
            .flat_map(|binding| binding.queues());
        let mut used = bound.chain(self.leaves.values().flat_map(|leaf| leaf.domain.entries()));
        used.any(|used| self.tree.lineage(used).any(|ancestor| ancestor == id))
    }

    /// Writes the cgroups' settings now, without waiting for the next tick.
    pub(super) fn enforce(&mut self) -> Result<()> {
        self.enforcer.apply(&self.tree, &tenants(&self.leaves, &self.bindings, &self.tree)).map_err(failed)
    }

    /// [`Engine::enforce`] for the disks alone.
    pub fn restrain(&mut self) {
        self.enforcer.restrain(&self.tree, &tenants(&self.leaves, &self.bindings, &self.tree));
    }

    /// Keeps `rate` of a disk free for writes that the peer causes outside every cgroup.
    pub fn set_aside(&mut self, peer: Peer, disk: &str, rate: u64, reserved: u64) -> Result<()> {
        if peer.uid != 0 {
            return Err(ErrorKind::NotYours.because("only root may set a part of a disk aside"));
        }
        let root = self.find(disk)?;
        // Otherwise the peer's flushes are its own I/O, for which its queues are still needed.
        let leaf = self.leaf_of(peer.process).filter(|_| self.enforcer.follows_writers());
        let uncharged =
            Uncharged { rate: rate as f64, reserved: reserved.min(rate) as f64, leaf, told: Instant::now() };
        self.enforcer.set_aside(root, peer.process, uncharged)
    }

    pub fn is_idle(&self) -> bool {
        self.leaves.is_empty() && self.bindings.is_empty()
    }

    /// Measures what everyone gets, and adjusts.
    pub fn tick(&mut self) {
        let room = |engine: &Self| {
            engine.tree.roots().values().map(|&root| engine.tree.admissible(root)).sum::<u64>()
        };
        let (before, mut starving) = (room(self), Vec::new());
        let tenants = tenants(&self.leaves, &self.bindings, &self.tree);
        self.enforcer.tick(&mut self.tree, &tenants, |queue, shortfall| starving.push((queue, shortfall)));
        starving.into_iter().for_each(|(queue, shortfall)| self.fell_short(queue, shortfall));
        self.shaper.tick(&self.tree);
        if room(self) > before {
            self.announce_room();
        }
    }

    /// Removes the leaves that are empty or no longer needed, and fetches back processes that others moved out.
    pub(super) fn tidy_leaves(&mut self) {
        let dead: Vec<Process> = self.rdoms.keys().copied().filter(|process| !process.is_alive()).collect();
        dead.into_iter().for_each(|process| self.forget_rdom(process));
        let mut holders: HashMap<u64, Vec<Peer>> = HashMap::new();
        for binding in self.bindings.values() {
            let peer = Peer { process: binding.holder, uid: binding.uid };
            binding.leaf.into_iter().for_each(|leaf| holders.entry(leaf).or_default().push(peer));
        }
        for number in self.leaves.keys().copied().collect::<Vec<_>>() {
            self.tidy_leaf(number, holders.remove(&number).unwrap_or_default());
        }
        self.enforcer.groups.remove_spent_mirrors();
        // These lost their leaf to a restart, or were inherited by a process that has none.
        for peer in holders.into_values().flatten().filter(|peer| peer.process.is_alive()) {
            self.fetch(peer, &self.crdom(peer.process));
        }
    }

    fn tidy_leaf(&mut self, number: u64, holders: Vec<Peer>) {
        let (groups, leaf) = (&self.enforcer.groups, &self.leaves[&number]);
        let (members, domain, LeafRecord { uid, leader, places, .. }) =
            (groups.members(&leaf.record.places), leaf.domain.clone(), &leaf.record);
        // A service manager that reloads puts its processes back where it started them.
        let put_back = |process: &Process| {
            let at_origin = |paths: Vec<String>| {
                paths.iter().zip(places).all(|(path, place)| within(path, &place.origin))
            };
            !domain.is_default()
                && !members.contains(&process.pid)
                && groups.locate(*process).is_ok_and(at_origin)
        };
        let mut strays: Vec<Peer> =
            leader.filter(put_back).map(|process| Peer { process, uid: *uid }).into_iter().collect();
        strays.extend(holders.iter().filter(|peer| !members.contains(&peer.process.pid)));
        strays.retain(|peer| peer.process.is_alive());
        // Returning to a group that is gone would shed its limits.
        let unneeded = holders.is_empty()
            && domain.is_default()
            && leaf.used.elapsed() > LINGER
            && groups.origins_exist(places);
        for peer in strays {
            let domain =
                if self.leaf_of(peer.process).is_some() { self.crdom(peer.process) } else { domain.clone() };
            self.fetch(peer, &domain);
        }
        if members.is_empty() || unneeded {
            return self.remove_leaf(number);
        }
        let Some(leaf) = self.leaves.get_mut(&number) else { return };
        if let Err(error) = self.enforcer.groups.follow_freezer(&leaf.record.places) {
            debug!("{error:#}");
        }
        if !holders.is_empty() {
            leaf.used = Instant::now();
        }
        if leaf.refreshed.elapsed() > REFRESH {
            leaf.refreshed = Instant::now();
            self.refresh_leaf(number, &members);
        }
    }

    fn fetch(&mut self, peer: Peer, domain: &Domain) {
        let placed = self.place(peer, domain);
        placed.iter().for_each(|_| self.enforce().unwrap_or_default());
        let own = self
            .bindings
            .iter()
            .filter(|(_, binding)| binding.holder == peer.process && binding.leaf.is_some());
        for number in own.map(|(&number, _)| number).collect::<Vec<_>>() {
            match &placed {
                Ok(leaf) => self.bindings.entry(number).and_modify(|binding| binding.leaf = Some(*leaf)),
                Err(error) => {
                    warn!("process {} loses its reservation: {}", peer.process.pid, inert(&error.message));
                    self.unbind(number);
                    continue;
                }
            };
        }
    }

    fn refresh_leaf(&mut self, number: u64, members: &[i32]) {
        let Some(leaf) = self.leaves.get_mut(&number) else { return };
        let LeafRecord { name, uid, places, .. } = &mut leaf.record;
        let refreshed = self
            .enforcer
            .groups
            .refresh(name, places, |hierarchy, place| stand_in::post(hierarchy, place, *uid));
        for hold in &leaf.holds {
            let stale =
                self.holders.get_mut(&(hold.id, hold.key)).filter(|holder| !members.contains(&holder.pid));
            if let Some((holder, heir)) = stale.zip(Process::of(members[0])) {
                *holder = heir.holder(holder.uid, None);
            }
        }
        let saved =
            refreshed.and_then(|()| self.classify_domains()).map_err(failed).and(self.save_leaf(number));
        saved.unwrap_or_else(|error| warn!("{}", inert(&error.message)));
    }
}
