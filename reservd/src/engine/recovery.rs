//! Starting where the last daemon stopped, however it stopped, and leaving things so that the next one can.

use super::binding::BindingRecord;
use super::leaves::LeafRecord;
use super::records::{RESERVATIONS, Record};
use super::{Anchor, Binding, Engine, Peer};
use crate::cgroup::Groups;
use crate::cgroup::undo::Undo;
use crate::process::Process;
use crate::store::Store;
use reserv_model::{Change, Domain, Id, Kind};
use reserv_text::inert;
use std::os::fd::AsFd;
use tracing::{info, warn};

/// Returns every process to its origin and removes the daemon's groups. The records stay, with who was in each leaf.
pub fn retire(groups: &Groups) {
    for (number, mut leaf) in groups.live.under::<LeafRecord>("leaf/") {
        if leaf.evacuated.is_none() {
            let members: Vec<Process> =
                groups.members(&leaf.places).into_iter().filter_map(Process::of).collect();
            groups.remove_leaf(&leaf.places);
            leaf.evacuated = Some(members);
            groups.live.put(&format!("leaf/{number}"), &leaf).unwrap_or_else(|error| warn!("{error:#}"));
        }
    }
    Undo::restore_all_but(&groups.live, |scope| scope == crate::cgroup::HOME_SCOPE);
    groups.close();
}

/// The records under `prefix`, by the numbers in their keys, oldest first.
fn numbered<T: serde::de::DeserializeOwned>(live: &Store, prefix: &str) -> Vec<(u64, T)> {
    let records =
        live.under(prefix).into_iter().filter_map(|(key, record)| Some((key.parse().ok()?, record)));
    let mut records: Vec<(u64, T)> = records.collect();
    records.sort_by_key(|&(number, _)| number);
    records
}

impl Engine {
    /// Brings back the reservations, domains and bindings in the stores.
    pub fn recover(&mut self) -> anyhow::Result<()> {
        let live = self.records.live.clone();
        let (leaves, bindings) =
            (numbered::<LeafRecord>(&live, "leaf/"), numbered::<BindingRecord>(&live, "binding/"));
        self.last_number =
            leaves.iter().map(|leaf| leaf.0).chain(bindings.iter().map(|one| one.0)).max().unwrap_or(0);
        let restored = self.restore_reservations()?;
        for (number, leaf) in leaves {
            self.restore_leaf(number, leaf);
        }
        let places: Vec<_> = self.leaves.values().map(|leaf| &leaf.record.places[..]).collect();
        self.enforcer.groups.remove_orphans(&places);
        for (key, (process, uid, paths)) in live.under::<(Process, u32, Vec<String>)>("rdom/") {
            match process.is_alive() {
                true => self.remember_rdom(Peer { process, uid }, self.domain_of(&paths))?,
                false => live.remove(&format!("rdom/{key}")),
            }
        }
        for (number, binding) in bindings {
            self.restore_binding(number, binding);
        }
        restored.into_iter().for_each(|id| self.tree.release(id));
        self.settle();
        self.classify_domains()?;
        if !self.is_idle() {
            info!("took over {} bindings in {} leaves", self.bindings.len(), self.leaves.len());
        }
        Ok(())
    }

    /// Returns them with one reference each.
    fn restore_reservations(&mut self) -> anyhow::Result<Vec<Id>> {
        let (mut restored, mut disciplines) = (Vec::new(), Vec::new());
        for (store, kept) in [(self.records.state.clone(), true), (self.records.live.clone(), false)] {
            for (path, Record { saved, discipline, cost_factor }) in store.under(RESERVATIONS) {
                match self.tree.restore_at(&path, &saved, cost_factor) {
                    Ok(id) => {
                        restored.push(id);
                        disciplines.extend(discipline.map(|text| (id, text)));
                    }
                    Err(error) if kept => {
                        warn!(
                            "{} is not restored, and stays in the state file: {}",
                            inert(&path),
                            inert(&error.message)
                        );
                        self.records.dormant.insert(path);
                    }
                    Err(_) => store.remove(&format!("{RESERVATIONS}{path}")),
                }
            }
        }
        self.tree.take_changes();
        for id in self.all().filter(|&id| self.tree.resource(id).kind.is_link()).collect::<Vec<_>>() {
            self.shaper.apply(&self.tree, &Change::Updated(id))?;
        }
        for (id, text) in disciplines {
            if let Err(error) = self.shaper.set_discipline(&self.tree, id, &text) {
                warn!("{} runs without its discipline: {error}", self.tree.path(id));
            }
            self.disciplines.insert(id, text);
        }
        Ok(restored)
    }

    fn domain_of(&self, paths: &[String]) -> Domain {
        let mut domain = Domain::default();
        let found = paths.iter().filter_map(|path| self.tree.find(path).ok());
        found.filter(|&id| self.tree[id].kind == Kind::Internal).for_each(|id| domain.set(&self.tree, id));
        domain
    }

    fn restore_leaf(&mut self, number: u64, mut record: LeafRecord) {
        let (domain, uid) = (self.domain_of(&record.domain), record.uid);
        if let Some(mut members) = record.evacuated.take() {
            members.retain(|member| member.is_alive());
            members.sort_by_key(|&member| Some(member) != record.leader);
            self.gather(&members, uid, &domain);
        } else if let Some(process) =
            self.enforcer.groups.members(&record.places).into_iter().find_map(Process::of)
        {
            return self.add_leaf(number, Peer { process, uid }, record, domain);
        }
        self.records.live.remove(&format!("leaf/{number}"));
    }

    /// Makes a leaf for the first process, and moves in the others that are still where it is.
    fn gather(&mut self, members: &[Process], uid: u32, domain: &Domain) {
        let Some((&process, others)) = members.split_first() else { return };
        let origins = self.enforcer.groups.locate(process).unwrap_or_default();
        match self.place(Peer { process, uid }, domain) {
            Ok(leaf) => {
                let (groups, places) = (&self.enforcer.groups, &self.leaves[&leaf].record.places);
                let beside =
                    others.iter().filter(|&&other| groups.locate(other).is_ok_and(|paths| paths == origins));
                beside.for_each(|&other| drop(groups.admit(other, &origins, places)));
            }
            Err(error) => warn!("process {} is not taken back: {}", process.pid, inert(&error.message)),
        }
    }

    fn restore_binding(&mut self, number: u64, record: BindingRecord) {
        let BindingRecord { holder, uid, anchor, label, is_socket, leaf, queues, stream } = record;
        let queues: Vec<Id> = queues.iter().filter_map(|path| self.tree.find(path).ok()).collect();
        if queues.is_empty() {
            return self.records.live.remove(&format!("binding/{number}"));
        }
        let stream = stream.and_then(|record| self.restore_stream(holder, anchor, &queues, record));
        let need =
            |&queue: &Id| super::Need { resource: self.tree[queue].root, min: self.tree.share(queue).min };
        let needs = queues.iter().map(need).collect();
        let holds =
            queues.into_iter().map(|queue| self.hold(queue, holder.holder(uid, label.clone()))).collect();
        let anchor = anchor.descriptor().map_or(anchor, |(fd, file)| Anchor::Descriptor { fd, file });
        let leaf =
            leaf.map(|recorded| self.leaf_of(holder).filter(|_| holder.is_alive()).unwrap_or(recorded));
        self.bindings.insert(
            number,
            Binding {
                holder,
                uid,
                anchor,
                label,
                is_socket,
                needs,
                holds,
                stream,
                leaf,
                version: 0,
                made: std::time::Instant::now(),
            },
        );
        let socket = anchor
            .descriptor()
            .filter(|_| is_socket && holder.is_alive())
            .and_then(|(fd, file)| holder.borrow(fd, file));
        self.steer(number, socket.as_ref().map(AsFd::as_fd)).unwrap_or_else(|error| warn!("{error}"));
    }

    /// Undoes everything in the kernel. Who held what stays on record, so that a restart takes them back.
    pub fn stop(&mut self) {
        self.shaper.stop();
        self.enforcer.stop();
        retire(&self.enforcer.groups);
        let in_use = !self.bindings.is_empty() || self.leaves.values().any(|leaf| !leaf.domain.is_default());
        self.records.live.clear(if in_use { "probe/" } else { "" });
        self.records.live.close();
        self.records.state.close();
    }
}
