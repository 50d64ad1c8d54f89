//! Queues that belong to a descriptor, or to a process.

use super::in_place::InPlace;
use super::streams::{BoundStream, StreamRecord};
use super::transaction::{Transaction, log_failure};
use super::{Engine, Hold, Peer, State, failed};
use crate::backend::LeafId;
use crate::feed::Source;
use crate::host::process::{FileId, Process};
use reserv_model::{Caller, Domain, ErrorKind, Id, Kind, ResourceKind, Result};
use serde::{Deserialize, Serialize};
use std::collections::HashSet;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

/// How long a binding that was made ahead of its open waits for the descriptor.
const GRACE: Duration = Duration::from_millis(150);
/// How long [`Anchor::Held`] lasts.
const HELD_FOR: Duration = Duration::from_secs(5);

/// A lower one is older.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BindingId(pub(super) u64);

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
    /// The same, for a file that `reader` was seen to use for the holder. The next daemon sees that again.
    Seen { reader: Process, file: FileId, number: u64 },
    /// A few seconds, or until anyone reserves for the file. Nobody works under it, and it is not stored.
    Held { file: FileId },
}

impl Anchor {
    pub fn descriptor(self) -> Option<(i32, FileId)> {
        match self {
            Self::Descriptor { fd, file } | Self::Manual { fd, file } => Some((fd, file)),
            Self::Mapping { .. } | Self::Process | Self::Loan | Self::Seen { .. } | Self::Held { .. } => None,
        }
    }

    fn file(self) -> Option<FileId> {
        match self {
            Self::Mapping { file } | Self::Seen { file, .. } | Self::Held { file } => Some(file),
            _ => self.descriptor().map(|(_, file)| file),
        }
    }
}

#[derive(Clone)]
pub struct BindRequest<'a> {
    pub peer: Peer,
    pub anchor: Anchor,
    /// What it is for: a file's path, say.
    pub label: Option<String>,
    /// The anchor's descriptor, if that is a socket whose traffic the link queues are to carry.
    pub socket: Option<BorrowedFd<'a>>,
    /// The anchor's file, if that is to be a stream on a managed disk.
    pub stream: Option<&'a Source>,
    pub standing: Standing<'a>,
}

/// Who comes first.
#[derive(Clone, Copy, Debug, Default)]
pub struct Standing<'a> {
    /// The name of a reservation below each resource's root, which its queues go under where there is one.
    pub under: Option<&'a str>,
    /// How readily it would give way itself. It takes the room only of bindings that do so more readily.
    pub spare: Option<u32>,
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
    /// The leaf whose weight its queues make up. `None` if none of them needs one, or it is `in_place`.
    pub(super) leaf: Option<LeafId>,
    pub(super) in_place: Option<InPlace>,
    /// The machine that a file server has it for.
    pub(super) client: Option<std::net::IpAddr>,
    /// Set while it would give way to a request that finds no room. The highest goes first.
    pub spare: Option<u32>,
    /// Raised whenever its holder confirms it, which overrules a sweep that is under way.
    pub(super) version: u64,
    /// `None` while its holder is still being moved.
    pub(super) made: Option<Instant>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct BindingRecord {
    pub holder: Process,
    pub uid: u32,
    pub anchor: Anchor,
    pub label: Option<String>,
    pub is_socket: bool,
    pub leaf: Option<LeafId>,
    pub queues: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stream: Option<StreamRecord>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_in_place: bool,
}

pub(super) fn binding_key(id: BindingId) -> String {
    format!("binding/{}", id.0)
}

impl Binding {
    fn new(request: &BindRequest, needs: &[Need], holds: Vec<Hold>, stream: Option<BoundStream>) -> Self {
        Self {
            holder: request.peer.process,
            uid: request.peer.uid,
            anchor: request.anchor,
            label: request.label.clone(),
            is_socket: request.socket.is_some(),
            needs: needs.into(),
            holds,
            stream,
            leaf: None,
            in_place: None,
            client: None,
            spare: request.standing.spare,
            version: 0,
            made: None,
        }
    }

    pub fn queues(&self) -> impl Iterator<Item = Id> {
        self.holds.iter().map(|hold| hold.id)
    }

    pub(super) fn kinds(&self) -> Vec<ResourceKind> {
        self.holds.iter().map(|hold| hold.kind).collect()
    }

    pub(super) fn has_expired(&self, now: Instant) -> bool {
        matches!(self.anchor, Anchor::Held { .. })
            && self.made.is_some_and(|made| now.duration_since(made) > HELD_FOR)
    }

    /// If its open is yet to be seen, how much longer that may take.
    pub(super) fn grace(&self, now: Instant) -> Option<Duration> {
        let age = self.made.map_or(Duration::ZERO, |made| now.duration_since(made));
        self.anchor.descriptor().filter(|(fd, _)| *fd < 0).map(|_| GRACE.saturating_sub(age))
    }
}

impl State {
    pub fn bindings(&self) -> impl Iterator<Item = (BindingId, &Binding)> {
        self.bindings.iter().map(|(&id, binding)| (id, binding))
    }

    pub fn binding(&self, id: BindingId) -> Option<&Binding> {
        self.bindings.get(&id)
    }

    /// Whether a process has asked for a queue for this file.
    pub fn is_brokered(&self, process: Process, file: FileId) -> bool {
        let is_of_it = |anchor: Anchor| {
            anchor == Anchor::Mapping { file } || anchor.descriptor().is_some_and(|at| at.1 == file)
        };
        self.bindings.values().any(|binding| binding.holder == process && is_of_it(binding.anchor))
    }

    /// Whether there would be room in this domain if nothing else were reserved.
    pub fn could_ever_fit(&self, domain: &Domain, needs: &[Need]) -> bool {
        needs.iter().all(|need| {
            let parent = domain.root(need.resource);
            self.tree.get(parent).is_ok() && need.min <= self.tree.admissible(parent)
        })
    }

    fn add_binding(&mut self, binding: Binding) -> BindingId {
        let id = BindingId(self.next_number());
        self.bindings.insert(id, binding);
        id
    }

    /// The binding that was made for the same request, or that waits for the next range of its file.
    fn confirm_repeated(&mut self, request: &BindRequest, needs: &[Need]) -> Option<BindingId> {
        let file = |anchor: Anchor| anchor.descriptor().map(|(_, file)| file);
        let awaits_it = |binding: &Binding| {
            file(binding.anchor) == file(request.anchor)
                && binding.stream.as_ref().is_some_and(BoundStream::is_between_ranges)
        };
        let is_same = |binding: &Binding| {
            binding.holder == request.peer.process
                && binding.needs == needs
                && (binding.anchor == request.anchor || awaits_it(binding))
        };
        let matching = self.bindings.iter_mut().filter(|(_, binding)| is_same(binding));
        let (&id, binding) = matching.min_by_key(|(_, binding)| binding.anchor != request.anchor)?;
        binding.version += 1;
        Some(id)
    }

    pub(super) fn save_binding(&self, id: BindingId) -> Result<()> {
        let is_stored = |binding: &&Binding| {
            !matches!(binding.anchor, Anchor::Loan | Anchor::Seen { .. } | Anchor::Held { .. })
        };
        let Some(binding) = self.bindings.get(&id).filter(is_stored) else {
            return Ok(());
        };
        let record = BindingRecord {
            holder: binding.holder,
            uid: binding.uid,
            anchor: binding.anchor,
            label: binding.label.clone(),
            is_socket: binding.is_socket,
            leaf: binding.leaf,
            queues: self.stored_paths(binding.queues()),
            stream: binding.stream.as_ref().map(BoundStream::record),
            is_in_place: binding.in_place.is_some(),
        };
        self.records.live.put(&binding_key(id), &record).map_err(failed)
    }

    /// Changes what a binding lasts as long as, and who holds it. `leaf` is the one that the new holder is in.
    pub(super) fn reanchor(
        &mut self,
        id: BindingId,
        holder: Process,
        program: &str,
        leaf: Option<LeafId>,
        anchor: Anchor,
    ) {
        let Some(binding) = self.bindings.get_mut(&id) else { return };
        binding.holder = holder;
        binding.anchor = anchor;
        binding.leaf = binding.leaf.map(|old| leaf.unwrap_or(old));
        binding.version += 1;
        for hold in &binding.holds {
            self.holders.entry((hold.id, hold.key)).and_modify(|named| {
                named.pid = holder.pid;
                named.program = program.into();
            });
        }
        log_failure(self.save_binding(id));
    }
}

impl Engine {
    /// The bindings of one open file or socket, under this descriptor or a copy of it.
    pub fn bindings_of(&self, process: Process, fd: i32, file: FileId) -> Vec<BindingId> {
        let of_the_file = |(id, binding): (BindingId, &Binding)| {
            let (theirs, _) = binding.anchor.descriptor().filter(|&(_, open)| open == file)?;
            Some((id, binding.is_socket, (binding.holder.pid, theirs)))
        };
        let candidates: Vec<_> = self.state().bindings().filter_map(of_the_file).collect();
        let ours = (process.pid, fd);
        let is_copy = |&(_, is_socket, theirs): &(BindingId, bool, (i32, i32))| {
            is_socket || theirs == ours || self.world.processes.same_open_file(theirs, ours)
        };
        candidates.into_iter().filter(is_copy).map(|(id, ..)| id).collect()
    }

    /// The reservations under which a request's queues go.
    pub(super) fn domain_for(&self, request: &BindRequest) -> Domain {
        let mut domain = self.rdom(request.peer.process);
        if let Some(name) = request.standing.under {
            let tree = &self.state().tree;
            let named = tree.roots().keys().filter_map(|root| tree.find(&format!("{root}/{name}")).ok());
            named.filter(|&id| tree[id].kind == Kind::Internal).for_each(|id| domain.set(tree, id));
        }
        domain
    }

    /// Makes a queue for each need under the peer's roots, all or none.
    ///
    /// Asking again for the same changes nothing. Other queues of that descriptor on those resources are given up.
    pub fn bind(&self, request: &BindRequest, needs: &[Need]) -> Result<BindingId> {
        let mut caller = Caller { uid: request.peer.uid, domain: self.domain_for(request) };
        // The administrator chose to protect the folder, so a service's viewers count against no user's quota.
        if matches!(request.anchor, Anchor::Seen { .. })
            && !self.world.processes.is_of_a_login(request.peer.process)
        {
            caller.uid = 0;
        }
        let holder = self.holder(request.peer, request.label.clone());
        let kinds =
            needs.iter().map(|need| self.state().kind_of(need.resource)).collect::<Result<Vec<_>>>()?;
        // Such work is a backup or the like. There is no rate to give it, and it has not been refused any.
        let is_only_capped = |need: &Need| {
            let (tree, parent) = (&self.state().tree, caller.domain.root(need.resource));
            tree.get(parent).is_ok() && tree.share(parent).min == 0 && tree.is_under_a_ceiling(parent)
        };
        if request.label.is_some() && needs.first().is_some_and(is_only_capped) {
            return Err(ErrorKind::NoRequirement.because("it works under a ceiling with no minimum"));
        }
        let mut admitted = Vec::new();
        let mut follows = false;
        let bound = self.transact(&kinds, |change| {
            if let Some(id) = change.edit(|state| state.confirm_repeated(request, needs)) {
                let now = self.world.clock.now();
                if change.edit(|state| state.reopen(id, request, &holder.program, now)) {
                    log_failure(change.enforce());
                }
                return change.steer(id, request.socket).map(|()| id);
            }
            for need in needs {
                change.detach(request, need.resource);
                change.take_held(request, need.resource);
            }
            let now = self.world.clock.now();
            let id = change.edit(|state| {
                let source = state.source_for(request, now);
                let is_on_memory = |need: &Need| {
                    source.as_ref().is_some_and(|source| state.would_follow(source, need, &caller.domain))
                };
                follows = needs.iter().any(is_on_memory);
                let priced = |need: &Need| {
                    let on_its_disk = source.as_ref().filter(|source| source.disk == need.resource);
                    let min = if follows && on_its_disk.is_some() { 0 } else { need.min };
                    (need.resource, min, on_its_disk.map(Source::cost_factor))
                };
                admitted = state.tree_mut().reserve_all(&caller, needs.iter().map(priced))?;
                let holds = admitted.iter().map(|&queue| state.adopt(queue, holder.clone())).collect();
                Result::Ok(state.add_binding(Binding::new(
                    request,
                    needs,
                    holds,
                    source.map(BoundStream::new),
                )))
            })?;
            if follows {
                change.edit(State::regroup);
            }
            change.attach(id, request, &kinds)
        })?;
        self.log_admission(&holder, &admitted, follows);
        Ok(bound)
    }

    /// Binds to a queue that exists. The default queue of the peer's own domain only ends the present binding.
    pub fn bind_to(&self, request: &BindRequest, queue: Id) -> Result<()> {
        let caller = self.caller(request.peer);
        let holder = self.holder(request.peer, request.label.clone());
        let kind = self.state().kind_of(queue)?;
        self.transact(&[kind], |change| {
            let (resource, hold) = change.edit(|state| {
                let resource = state.tree.get(queue)?.root;
                if caller.default_queue(&state.tree, resource)? == queue {
                    return Ok((resource, None));
                }
                caller.may_bind(&state.tree, queue)?;
                Result::Ok((resource, Some(state.hold(queue, holder))))
            })?;
            change.detach(request, resource);
            let Some(hold) = hold else { return Ok(()) };
            let id = change.edit(|state| state.add_binding(Binding::new(request, &[], vec![hold], None)));
            change.attach(id, request, &[kind]).map(drop)
        })
    }

    /// The disk queues at `paths`, if `lender` may have another process work under them.
    pub fn lendable(&self, lender: Peer, paths: &[String]) -> Result<HashSet<Id>> {
        let caller = self.caller(lender);
        caller.may_lend()?;
        if !self.world.placement.follows_writers() {
            return Err(ErrorKind::Unenforceable.because("lending a queue needs cgroup v2"));
        }
        let state = self.state();
        let queue = |path: &String| {
            let id = state.find(path)?;
            match state.tree.is_disk_queue(id) {
                true => Ok(id),
                false => Err(ErrorKind::Invalid.because(format!("{path} is not a disk queue"))),
            }
        };
        paths.iter().map(queue).collect()
    }

    /// Binds to one of the [`Engine::lendable`] queues.
    pub fn lend(&self, request: &BindRequest, queue: Id) -> Result<BindingId> {
        let hold = self.hold(queue, self.holder(request.peer, request.label.clone()))?;
        let kinds = [hold.kind];
        self.transact(&kinds, |change| {
            let id = change.edit(|state| state.add_binding(Binding::new(request, &[], vec![hold], None)));
            change.attach(id, request, &kinds)
        })
    }

    pub fn set_client(&self, id: BindingId, client: std::net::IpAddr) {
        self.state().bindings.entry(id).and_modify(|binding| binding.client = Some(client));
    }

    pub fn unbind(&self, id: BindingId) {
        let kinds = self.state().binding(id).map(Binding::kinds);
        self.give_up(&kinds.unwrap_or_default(), |change| change.unbind(id));
    }
}

impl Transaction<'_> {
    /// Puts a binding that has just been added into force.
    fn attach(&mut self, id: BindingId, request: &BindRequest, kinds: &[ResourceKind]) -> Result<BindingId> {
        let engine = self.engine;
        self.on_failure(move |change| change.unbind(id));
        self.apply()?;
        let needs_leaf = !matches!(request.anchor, Anchor::Held { .. })
            && kinds.iter().any(|kind| engine.leaf_kinds.contains(kind));
        let location = needs_leaf.then(|| self.unlocked(|| engine.locate_work(id, request))).transpose()?;
        self.edit(|state| {
            if let Some(location) = location {
                state.set_location(id, location);
            }
            state.bindings.entry(id).and_modify(|binding| binding.made = Some(engine.world.clock.now()));
            state.save_binding(id)
        })?;
        if needs_leaf {
            self.enforce()?;
        }
        self.steer(id, request.socket).map(|()| id)
    }

    /// Sends a socket's traffic through a binding's queues.
    pub(super) fn steer(&mut self, id: BindingId, socket: Option<BorrowedFd>) -> Result<()> {
        let Some(socket) = socket else { return Ok(()) };
        let read =
            |binding: &Binding| Some((binding.anchor.descriptor()?, binding.queues().collect::<Vec<_>>()));
        let found = self.engine.state().binding(id).and_then(read);
        let Some(((_, FileId(_, inode)), queues)) = found else { return Ok(()) };
        for queue in queues {
            self.backend(queue, |backend, tree| backend.bind(tree, socket, inode, queue)).map_err(failed)?;
        }
        Ok(())
    }

    pub(super) fn unbind(&mut self, id: BindingId) {
        self.release_queues(id, |_| true);
    }

    /// Takes a descriptor out of its queue on one resource.
    fn detach(&mut self, request: &BindRequest, resource: Id) {
        let Some((fd, file)) = request.anchor.descriptor() else { return };
        for id in self.engine.bindings_of(request.peer.process, fd, file) {
            self.release_queues(id, |root| root == resource);
        }
    }

    /// Frees the room that is held on one resource for the file that is now reserved for.
    fn take_held(&mut self, request: &BindRequest, resource: Id) {
        let is_for_it = |(_, binding): &(BindingId, &Binding)| {
            let Anchor::Held { file } = binding.anchor else { return false };
            let is_same_file = request.anchor.file() == Some(file) || request.label == binding.label;
            is_same_file && binding.needs.iter().any(|need| need.resource == resource)
        };
        let held = self.engine.state().bindings().find(is_for_it).map(|(id, _)| id);
        if let Some(id) = held.filter(|_| !matches!(request.anchor, Anchor::Held { .. })) {
            self.release_queues(id, |root| root == resource);
        }
    }

    /// Releases a binding's queues on the chosen resources, and ends it if none is left.
    fn release_queues(&mut self, id: BindingId, chosen: impl Fn(Id) -> bool) {
        let taken = self.edit(|state| {
            let binding = state.bindings.get_mut(&id)?;
            let holds: Vec<Hold> =
                binding.holds.extract_if(.., |hold| chosen(state.tree[hold.id].root)).collect();
            binding.needs.retain(|need| !chosen(need.resource));
            let socket =
                binding.anchor.descriptor().filter(|_| binding.is_socket).map(|at| (binding.holder, at));
            // The last copy of a file may be in it, and closing that can wait for the disk.
            let mut ended = None;
            if binding.holds.is_empty() {
                ended = state.bindings.remove(&id);
                state.records.live.remove(&binding_key(id));
            } else {
                log_failure(state.save_binding(id));
            }
            Some((holds, socket, ended))
        });
        let Some((holds, socket, _ended)) = taken else { return };
        if let Some((holder, (fd, file))) = socket {
            let socket = self.engine.world.processes.borrow(holder, fd, file);
            for hold in &holds {
                let socket = socket.as_ref().map(AsFd::as_fd);
                self.backend(hold.id, |backend, tree| backend.unbind(tree, socket, file.1, hold.id));
            }
        }
        self.edit(|state| {
            let frees_a_disk = holds.iter().any(|hold| hold.kind == ResourceKind::Disk);
            state.release(holds);
            // Those who followed it have the first claim on its disk time.
            if frees_a_disk && state.has_shared_reads() {
                state.regroup();
            }
        });
    }
}
