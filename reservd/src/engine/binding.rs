//! Queues that belong to a descriptor, or to a process.

use super::streams::{BoundStream, StreamRecord};
use super::{Engine, Hold, Peer, failed};
use crate::feed::Source;
use crate::process::{FileId, Process};
use crate::sys;
use reserv_client::protocol::Holder;
use reserv_model::{ErrorKind, Id, Kind, ResourceKind, Result};
use serde::{Deserialize, Serialize};
use std::collections::HashSet;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};
use tracing::warn;

/// How long a binding that was made ahead of its open waits for the descriptor.
const GRACE: Duration = Duration::from_millis(150);

/// A minimum on one resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Need {
    /// The resource's root.
    pub resource: Id,
    pub min: u64,
}

/// What a binding lasts as long as.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Anchor {
    /// The descriptor, or a copy of it in the holder or its children. A negative `fd` is the thread that is about
    /// to open it.
    Descriptor { fd: i32, file: FileId },
    /// The holder's mapping of a file that it has closed.
    Mapping { file: FileId },
    /// The holder itself.
    Process,
    /// Until [`Engine::unbind`]. After a restart it counts as a descriptor.
    Manual { fd: i32, file: FileId },
    /// The holder, or until [`Engine::unbind`]. It is not stored, since its lender's connection ends with the daemon.
    Loan,
}

impl Anchor {
    pub fn descriptor(self) -> Option<(i32, FileId)> {
        match self {
            Self::Descriptor { fd, file } | Self::Manual { fd, file } => Some((fd, file)),
            Self::Mapping { .. } | Self::Process | Self::Loan => None,
        }
    }
}

/// A request for a binding.
#[derive(Clone)]
pub struct Ask<'a> {
    pub peer: Peer,
    pub anchor: Anchor,
    /// What it is for: a file's path, say.
    pub label: Option<String>,
    /// The anchor's descriptor, if that is a socket whose traffic the link queues are to carry.
    pub socket: Option<BorrowedFd<'a>>,
    /// The anchor's file, if that is to be a stream on a managed disk.
    pub stream: Option<&'a Source>,
}

impl Ask<'_> {
    pub fn holder(&self) -> Holder {
        self.peer.process.holder(self.peer.uid, self.label.clone())
    }
}

pub struct Binding {
    pub holder: Process,
    pub uid: u32,
    pub anchor: Anchor,
    pub label: Option<String>,
    pub is_socket: bool,
    /// What was asked for. Empty if it was bound to a queue that existed.
    pub needs: Vec<Need>,
    pub(super) holds: Vec<Hold>,
    pub(super) stream: Option<BoundStream>,
    /// The leaf whose weight its queues make up. `None` if all are on links.
    pub(super) leaf: Option<u64>,
    /// Raised whenever its holder confirms it, which overrules a sweep that is under way.
    pub(super) version: u64,
    pub(super) made: Instant,
}

#[derive(Serialize, Deserialize)]
pub(super) struct BindingRecord {
    pub holder: Process,
    pub uid: u32,
    pub anchor: Anchor,
    pub label: Option<String>,
    pub is_socket: bool,
    pub leaf: Option<u64>,
    pub queues: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stream: Option<StreamRecord>,
}

impl Binding {
    pub fn queues(&self) -> impl Iterator<Item = Id> {
        self.holds.iter().map(|hold| hold.id)
    }

    /// If its open is yet to be seen, how much longer that may take.
    pub fn grace(&self) -> Option<Duration> {
        self.anchor.descriptor().filter(|(fd, _)| *fd < 0).map(|_| GRACE.saturating_sub(self.made.elapsed()))
    }
}

impl Engine {
    pub fn bindings(&self) -> impl Iterator<Item = (u64, &Binding)> {
        self.bindings.iter().map(|(&number, binding)| (number, binding))
    }

    /// The bindings of one open file or socket, under this descriptor or a copy of it.
    pub fn bindings_of(&self, process: Process, fd: i32, file: FileId) -> Vec<u64> {
        let is_copy = |binding: &Binding| {
            let (theirs, ours) = (binding.anchor.descriptor().filter(|at| at.1 == file), (process.pid, fd));
            let theirs = theirs.map(|(fd, _)| (binding.holder.pid, fd));
            theirs.is_some_and(|theirs| {
                binding.is_socket || theirs == ours || sys::same_open_file(theirs, ours)
            })
        };
        self.bindings().filter(|(_, binding)| is_copy(binding)).map(|(number, _)| number).collect()
    }

    /// Makes a queue for each need under the peer's roots, all or none, and returns the binding's number.
    ///
    /// Asking again for the same changes nothing. Other queues of that descriptor on those resources are given up.
    pub fn bind(&mut self, ask: &Ask, needs: &[Need]) -> Result<u64> {
        let file = |anchor: Anchor| anchor.descriptor().map(|(_, file)| file);
        let awaits_it = |binding: &Binding| {
            file(binding.anchor) == file(ask.anchor)
                && binding.stream.as_ref().is_some_and(BoundStream::is_between_ranges)
        };
        let own = self
            .bindings
            .iter_mut()
            .filter(|(_, binding)| binding.holder == ask.peer.process && binding.needs == needs);
        let matching = own.filter(|(_, binding)| binding.anchor == ask.anchor || awaits_it(binding));
        if let Some((&number, binding)) = matching.min_by_key(|(_, binding)| binding.anchor != ask.anchor) {
            binding.version += 1;
            self.reopen(number, ask);
            return self.steer(number, ask.socket).map(|()| number);
        }
        needs.iter().for_each(|need| self.detach(ask, need.resource));
        let caller = self.caller(ask.peer);
        let priced = self.price(ask);
        let mut queues = Vec::new();
        for need in needs {
            let cost_factor =
                priced.as_ref().filter(|(source, _)| source.disk == need.resource).map(|&(_, factor)| factor);
            match self.tree.reserve_at(&caller, need.resource, need.min, cost_factor) {
                Ok(queue) => queues.push(queue),
                Err(error) => {
                    queues.into_iter().for_each(|queue| self.tree.release(queue));
                    self.tree.take_changes();
                    return Err(error);
                }
            }
        }
        let holder = ask.holder();
        let holds = queues.iter().map(|&queue| self.adopt(queue, holder.clone())).collect();
        let number =
            self.attach(ask, needs.into(), holds, priced.map(|(source, _)| BoundStream::new(source)))?;
        self.admitted(&holder, &queues);
        Ok(number)
    }

    /// Binds to a queue that exists. The default queue of the peer's own domain only ends the present binding.
    pub fn bind_to(&mut self, ask: &Ask, queue: Id) -> Result<()> {
        let (caller, resource) = (self.caller(ask.peer), self.tree.get(queue)?.root);
        if queue == self.tree.default_queue(caller.domain.root(resource)) {
            self.detach(ask, resource);
            return Ok(());
        }
        caller.may_use(&self.tree, queue)?;
        if self.tree[queue].kind == Kind::Internal {
            return Err(
                ErrorKind::Invalid.because(format!("{} is not a queue; its q0 is", self.tree.path(queue)))
            );
        }
        let hold = self.hold(queue, ask.holder());
        self.detach(ask, resource);
        self.attach(ask, Vec::new(), vec![hold], None).map(drop)
    }

    /// The disk queues at `paths`, if `lender` may have another process work under them.
    pub fn lendable(&self, lender: Peer, paths: &[String]) -> Result<HashSet<Id>> {
        if lender.uid != 0 {
            return Err(ErrorKind::NotYours.because("only root may lend a queue"));
        }
        if !self.enforcer.follows_writers() {
            return Err(ErrorKind::Unenforceable.because("lending a queue needs cgroup v2"));
        }
        let queue = |path: &String| {
            let id = self.find(path)?;
            let suits =
                self.tree.resource(id).kind == ResourceKind::Disk && self.tree[id].kind == Kind::Queue;
            suits
                .then_some(id)
                .ok_or_else(|| ErrorKind::Invalid.because(format!("{path} is not a disk queue")))
        };
        paths.iter().map(queue).collect()
    }

    /// Binds to one of the [`Engine::lendable`] queues, and returns the binding's number.
    pub fn lend(&mut self, ask: &Ask, queue: Id) -> Result<u64> {
        self.tree.get(queue)?;
        let hold = self.hold(queue, ask.holder());
        self.attach(ask, Vec::new(), vec![hold], None)
    }

    pub fn is_bound(&self, number: u64) -> bool {
        self.bindings.contains_key(&number)
    }

    fn attach(
        &mut self,
        ask: &Ask,
        needs: Vec<Need>,
        holds: Vec<Hold>,
        stream: Option<BoundStream>,
    ) -> Result<u64> {
        let (number, Peer { process: holder, uid }) = (self.number(), ask.peer);
        let needs_leaf = holds.iter().any(|hold| !self.tree.resource(hold.id).kind.is_link());
        let (anchor, label, is_socket) = (ask.anchor, ask.label.clone(), ask.socket.is_some());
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
                leaf: None,
                version: 0,
                made: Instant::now(),
            },
        );
        let mut apply = || {
            self.commit()?;
            if needs_leaf {
                let leaf = self.place(ask.peer, &self.crdom(holder))?;
                let placed =
                    |binding: &mut Binding| (binding.leaf, binding.made) = (Some(leaf), Instant::now());
                self.bindings.entry(number).and_modify(placed);
                self.enforce()?;
            }
            self.save_binding(number)?;
            self.steer(number, ask.socket)
        };
        apply().inspect_err(|_| self.unbind(number)).map(|()| number)
    }

    /// Sends a socket's traffic through a binding's link queues.
    pub(super) fn steer(&mut self, number: u64, socket: Option<BorrowedFd>) -> Result<()> {
        let binding = &self.bindings[&number];
        let Some((socket, (_, FileId(_, inode)))) = socket.zip(binding.anchor.descriptor()) else {
            return Ok(());
        };
        let mut links = binding.queues().filter(|&queue| self.tree.resource(queue).kind.is_link());
        links.try_for_each(|queue| self.shaper.bind(&self.tree, socket, inode, queue)).map_err(failed)
    }

    pub(super) fn save_binding(&self, number: u64) -> Result<()> {
        let binding @ &Binding { holder, uid, anchor, is_socket, leaf, .. } = &self.bindings[&number];
        if anchor == Anchor::Loan {
            return Ok(());
        }
        let queues = binding.queues().map(|queue| self.tree.path(queue)).collect();
        let stream = binding.stream.as_ref().map(BoundStream::record);
        let record = BindingRecord {
            holder,
            uid,
            anchor,
            label: binding.label.clone(),
            is_socket,
            leaf,
            queues,
            stream,
        };
        self.records.live.put(&format!("binding/{number}"), &record).map_err(failed)
    }

    /// Changes what a binding lasts as long as, and who holds it.
    pub fn reanchor(&mut self, number: u64, holder: Process, anchor: Anchor) {
        let leaf = self.leaf_of(holder);
        let Some(binding) = self.bindings.get_mut(&number) else { return };
        (binding.holder, binding.anchor, binding.leaf) =
            (holder, anchor, binding.leaf.map(|old| leaf.unwrap_or(old)));
        binding.version += 1;
        for hold in &binding.holds {
            self.holders.insert((hold.id, hold.key), holder.holder(binding.uid, binding.label.clone()));
        }
        self.save_binding(number).unwrap_or_else(|error| warn!("{error}"));
    }

    pub fn unbind(&mut self, number: u64) {
        self.give_up(number, |_| true);
    }

    /// Takes a descriptor out of its queue on one resource.
    fn detach(&mut self, ask: &Ask, resource: Id) {
        let Some((fd, file)) = ask.anchor.descriptor() else { return };
        for number in self.bindings_of(ask.peer.process, fd, file) {
            self.give_up(number, |root| root == resource);
        }
    }

    /// Releases a binding's queues on the chosen resources, and ends it if none is left.
    fn give_up(&mut self, number: u64, chosen: impl Fn(Id) -> bool) {
        let Some(binding) = self.bindings.get_mut(&number) else { return };
        let holds: Vec<Hold> = binding.holds.extract_if(.., |hold| chosen(self.tree[hold.id].root)).collect();
        binding.needs.retain(|need| !chosen(need.resource));
        if let Some((fd, file)) = binding.anchor.descriptor().filter(|_| binding.is_socket) {
            let socket = binding.holder.borrow(fd, file);
            for hold in holds.iter().filter(|hold| self.tree.resource(hold.id).kind.is_link()) {
                self.shaper.unbind(&self.tree, socket.as_ref().map(AsFd::as_fd), file.1, hold.id);
            }
        }
        if binding.holds.is_empty() {
            self.bindings.remove(&number);
            self.records.live.remove(&format!("binding/{number}"));
        } else {
            self.save_binding(number).unwrap_or_else(|error| warn!("{error}"));
        }
        holds.into_iter().for_each(|hold| self.release(hold));
    }
}
