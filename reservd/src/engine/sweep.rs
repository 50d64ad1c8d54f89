//! Notices closes. Programs close descriptors in ways that no hook sees, so /proc is the authority.
//!
//! The looking is done with the engine unlocked.

use super::{Anchor, Shared};
use crate::process::{FileId, Process};
use crate::sys;
use std::collections::HashMap;

#[derive(Clone, Copy)]
struct Seen {
    number: u64,
    version: u64,
    holder: Process,
    anchor: Anchor,
    leaf: Option<u64>,
    is_socket: bool,
}

impl Seen {
    fn file(&self) -> Option<FileId> {
        match self.anchor {
            Anchor::Descriptor { file, .. } | Anchor::Mapping { file } => Some(file),
            Anchor::Process | Anchor::Manual { .. } | Anchor::Loan => None,
        }
    }

    fn holds(&self, alive: bool) -> bool {
        match self.anchor {
            Anchor::Descriptor { fd, file } => alive && self.holder.file(fd) == Some(file),
            Anchor::Mapping { file } => alive && self.holder.maps(file),
            Anchor::Process | Anchor::Loan => alive,
            Anchor::Manual { .. } => true,
        }
    }

    /// Another descriptor or mapping of its file among `heirs`, which none of the `others` accounts for.
    fn successor(&self, heirs: &[Process], others: &[Seen]) -> Option<(Process, Anchor)> {
        let file = self.file()?;
        // A socket may have several bindings, on different links.
        let rivals: Vec<&Seen> =
            others.iter().filter(|other| !self.is_socket && other.file() == Some(file)).collect();
        let is_taken = |heir: Process, fd: i32| {
            let mut taken =
                rivals.iter().filter_map(|rival| Some((rival.holder.pid, rival.anchor.descriptor()?.0)));
            taken.any(|theirs| theirs == (heir.pid, fd) || sys::same_open_file(theirs, (heir.pid, fd)))
        };
        let copy = |&heir: &Process| {
            let (fd, _) = heir.files().into_iter().find(|&(fd, open)| open == file && !is_taken(heir, fd))?;
            Some((heir, Anchor::Descriptor { fd, file }))
        };
        let mapping = |&heir: &Process| {
            let free = !self.is_socket && rivals.iter().all(|rival| rival.holder != heir);
            (free && heir.maps(file)).then_some((heir, Anchor::Mapping { file }))
        };
        heirs.iter().find_map(copy).or_else(|| heirs.iter().find_map(mapping))
    }
}

impl Shared {
    /// Ends every binding and domain that nothing refers to any more.
    pub fn sweep(&self) {
        self.sweep_where(|_| true);
        self.change(|engine| engine.tidy_leaves());
    }

    /// The same for the bindings of one process.
    pub fn sweep_process(&self, process: Process) {
        self.sweep_where(|holder| holder == process);
    }

    /// Hands the bindings that were made ahead of a process's opens to the descriptors that have appeared since.
    pub fn match_expected(&self, process: Process) {
        if self.lock().bindings().any(|(_, binding)| binding.holder == process && binding.grace().is_some()) {
            self.sweep_process(process);
        }
    }

    fn sweep_where(&self, chosen: impl Fn(Process) -> bool) {
        let engine = self.lock();
        let seen = engine.bindings().map(|(number, binding)| {
            let &super::Binding { version, holder, anchor, leaf, is_socket, .. } = binding;
            Seen { number, version, holder, anchor, leaf, is_socket }
        });
        let seen: Vec<Seen> = seen.collect();
        drop(engine);

        let mut alive: HashMap<Process, bool> = HashMap::new();
        let holds = |seen: &Seen| {
            !chosen(seen.holder)
                || seen.holds(*alive.entry(seen.holder).or_insert_with(|| seen.holder.is_alive()))
        };
        let (mut standing, lost): (Vec<Seen>, Vec<Seen>) = seen.into_iter().partition(holds);
        for seen in lost {
            let successor = seen.successor(&self.heirs(&seen), &standing);
            standing.extend(successor.map(|(holder, anchor)| Seen { holder, anchor, ..seen }));
            self.change(|engine| match successor {
                _ if engine.bindings.get(&seen.number).is_none_or(|now| now.version != seen.version) => {}
                // Another thread has opened the file meanwhile. The next sweep will not mistake that for a copy.
                Some((holder, Anchor::Descriptor { fd, file }))
                    if !seen.is_socket
                        && engine.bindings_of(holder, fd, file).iter().any(|&other| other != seen.number) => {
                }
                Some((holder, anchor)) => engine.reanchor(seen.number, holder, anchor),
                None if engine.bindings[&seen.number].grace().is_some_and(|left| !left.is_zero()) => {}
                None => engine.close(seen.number),
            });
        }
    }

    /// The processes that may have a copy of a descriptor: its holder, that one's children, and all in its leaf.
    fn heirs(&self, seen: &Seen) -> Vec<Process> {
        let engine = self.lock();
        let leaf = seen.leaf.and_then(|leaf| engine.leaves.get(&leaf));
        let members =
            leaf.map(|leaf| engine.enforcer.groups.members(&leaf.record.places)).unwrap_or_default();
        drop(engine);
        let mut heirs = if seen.holder.is_alive() {
            [vec![seen.holder], seen.holder.children()].concat()
        } else {
            Vec::new()
        };
        let others: Vec<i32> =
            members.into_iter().filter(|&pid| heirs.iter().all(|heir| heir.pid != pid)).collect();
        heirs.extend(others.into_iter().filter_map(Process::of));
        heirs
    }
}
