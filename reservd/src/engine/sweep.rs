//! Notices closes. Programs close descriptors in ways that no hook sees, so /proc is the authority.
//!
//! The looking is done with the engine unlocked.

use super::{Anchor, Binding, BindingId, Engine};
use crate::backend::{LeafId, Processes};
use crate::host::process::{FileId, Process};
use std::collections::HashMap;

/// A copy of a binding, which is checked against /proc with the engine unlocked.
#[derive(Clone, Copy)]
struct Snapshot {
    id: BindingId,
    version: u64,
    holder: Process,
    anchor: Anchor,
    leaf: Option<LeafId>,
    is_socket: bool,
    has_expired: bool,
}

impl Snapshot {
    fn file(&self) -> Option<FileId> {
        match self.anchor {
            Anchor::Descriptor { file, .. } | Anchor::Mapping { file } => Some(file),
            Anchor::Process
            | Anchor::Manual { .. }
            | Anchor::Loan
            | Anchor::Seen { .. }
            | Anchor::Held { .. } => None,
        }
    }

    fn holds(&self, alive: bool, processes: &dyn Processes) -> bool {
        match self.anchor {
            Anchor::Descriptor { fd, file } => alive && processes.file(self.holder, fd) == Some(file),
            Anchor::Mapping { file } => alive && processes.maps(self.holder, file),
            Anchor::Process | Anchor::Loan | Anchor::Seen { .. } => alive,
            Anchor::Manual { .. } => true,
            Anchor::Held { .. } => !self.has_expired,
        }
    }

    /// Another descriptor or mapping of its file among `heirs`, which none of the `others` accounts for.
    fn successor(
        &self,
        heirs: &[Process],
        others: &[Snapshot],
        processes: &dyn Processes,
    ) -> Option<(Process, Anchor)> {
        let file = self.file()?;
        // A socket may have several bindings, on different links.
        let rivals: Vec<&Snapshot> =
            others.iter().filter(|other| !self.is_socket && other.file() == Some(file)).collect();
        let is_taken = |heir: Process, fd: i32| {
            let mut taken =
                rivals.iter().filter_map(|rival| Some((rival.holder.pid, rival.anchor.descriptor()?.0)));
            taken.any(|theirs| theirs == (heir.pid, fd) || processes.same_open_file(theirs, (heir.pid, fd)))
        };
        let copy = |&heir: &Process| {
            let (fd, _) =
                processes.files(heir).into_iter().find(|&(fd, open)| open == file && !is_taken(heir, fd))?;
            Some((heir, Anchor::Descriptor { fd, file }))
        };
        let mapping = |&heir: &Process| {
            let free = !self.is_socket && rivals.iter().all(|rival| rival.holder != heir);
            (free && processes.maps(heir, file)).then_some((heir, Anchor::Mapping { file }))
        };
        heirs.iter().find_map(copy).or_else(|| heirs.iter().find_map(mapping))
    }
}

impl Engine {
    /// Ends every binding and domain that nothing refers to any more.
    pub fn sweep(&self) {
        self.sweep_bindings(|_| true);
        self.tidy_leaves();
        self.forget_removed_cgroups();
        self.follow_in_place();
        self.move_unfed();
    }

    /// The same for the bindings of one process.
    pub fn sweep_process(&self, process: Process) {
        self.sweep_bindings(|holder| holder == process);
    }

    /// Hands the bindings that were made ahead of a process's opens to the descriptors that have appeared since.
    pub fn match_expected(&self, process: Process) {
        let now = self.world.clock.now();
        let is_expected = |binding: &Binding| binding.holder == process && binding.grace(now).is_some();
        let has_any = self.state().bindings.values().any(is_expected);
        if has_any {
            self.sweep_process(process);
        }
    }

    pub(super) fn sweep_bindings(&self, chosen: impl Fn(Process) -> bool) {
        let processes = &*self.world.processes;
        let now = self.world.clock.now();
        let see = |(id, binding): (BindingId, &Binding)| {
            let &Binding { version, holder, anchor, leaf, is_socket, .. } = binding;
            Snapshot { id, version, holder, anchor, leaf, is_socket, has_expired: binding.has_expired(now) }
        };
        let seen: Vec<Snapshot> = self.state().bindings().map(see).collect();
        let mut alive: HashMap<Process, bool> = HashMap::new();
        let holds = |seen: &Snapshot| {
            let is_alive = || processes.is_alive(seen.holder);
            !chosen(seen.holder) || seen.holds(*alive.entry(seen.holder).or_insert_with(is_alive), processes)
        };
        let (mut standing, lost): (Vec<Snapshot>, Vec<Snapshot>) = seen.into_iter().partition(holds);
        for seen in lost {
            match seen.successor(&self.heirs(&seen), &standing, processes) {
                Some((holder, anchor)) => {
                    standing.push(Snapshot { holder, anchor, ..seen });
                    self.hand_on(&seen, holder, anchor);
                }
                None => self.end(&seen),
            }
        }
    }

    /// The binding, unless it has changed since it was seen, or is still being made.
    fn if_unchanged<T>(&self, seen: &Snapshot, read: impl FnOnce(&Binding) -> T) -> Option<T> {
        let state = self.state();
        state.binding(seen.id).filter(|now| now.version == seen.version && now.made.is_some()).map(read)
    }

    fn hand_on(&self, seen: &Snapshot, holder: Process, anchor: Anchor) {
        let Some(kinds) = self.if_unchanged(seen, Binding::kinds) else { return };
        let leaf = self.leaf_of(holder);
        let program = self.world.processes.program(holder);
        self.give_up(&kinds, |change| {
            // Another thread has opened the file meanwhile. The next sweep will not mistake that for a copy.
            let is_anothers = |(fd, file)| self.bindings_of(holder, fd, file).iter().any(|&id| id != seen.id);
            let is_free = seen.is_socket || !anchor.descriptor().is_some_and(is_anothers);
            if is_free && self.if_unchanged(seen, |_| ()).is_some() {
                change.edit(|state| state.reanchor(seen.id, holder, &program, leaf, anchor));
            }
        });
    }

    fn end(&self, seen: &Snapshot) {
        let Some(kinds) = self.if_unchanged(seen, Binding::kinds) else { return };
        let is_alive = self.world.processes.is_alive(seen.holder);
        self.give_up(&kinds, |change| {
            let now = self.world.clock.now();
            let is_due =
                self.if_unchanged(seen, |binding| binding.grace(now).is_none_or(|left| left.is_zero()));
            if is_due == Some(true)
                && !(is_alive && change.edit(|state| state.awaits_next_range(seen.id, now)))
            {
                change.unbind(seen.id);
            }
        });
    }

    /// The processes that may have a copy of a descriptor: its holder, that one's children, and all in its leaf. The
    /// children of a holder that has ended outside a leaf are among its user's younger processes in its cgroup.
    fn heirs(&self, seen: &Snapshot) -> Vec<Process> {
        let processes = &self.world.processes;
        let places = seen.leaf.and_then(|leaf| Some(self.state().leaves.get(&leaf)?.record.places.clone()));
        let mut members = places.map(|places| self.world.placement.members(&places)).unwrap_or_default();
        let mut heirs = Vec::new();
        if processes.is_alive(seen.holder) {
            heirs.push(seen.holder);
            heirs.extend(processes.children(seen.holder));
        } else if seen.file().is_some() {
            let in_place =
                self.state().binding(seen.id).and_then(|one| Some((one.in_place.clone()?, one.uid)));
            if let Some((at, uid)) = in_place {
                let beside =
                    self.world.placement.members(&at.places).into_iter().filter_map(|pid| processes.of(pid));
                heirs.extend(
                    beside.filter(|&one| one.start >= seen.holder.start && processes.runs_as(one, uid)),
                );
            }
        }
        members.retain(|&pid| heirs.iter().all(|heir| heir.pid != pid));
        heirs.extend(members.into_iter().filter_map(|pid| processes.of(pid)));
        heirs
    }
}
