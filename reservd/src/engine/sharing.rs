//! Streams that follow another of the same file, and so have a queue with no minimum. `control` has the law.

use super::streams::{BoundStream, Supplied};
use super::{Anchor, Binding, BindingId, Need, State};
use crate::feed::Source;
use crate::host::process::FileId;
use reserv_control::sharing::{self, Supply, Viewer};
use reserv_control::{Report, StreamId, Tuning};
use reserv_model::{Caller, Domain, Id, Share};
use std::collections::HashMap;

/// A binding that is a viewer of a file.
struct Seat {
    id: BindingId,
    queue: Id,
    min: u64,
    viewer: Viewer,
}

impl Binding {
    fn viewed_file(&self) -> Option<FileId> {
        match self.anchor {
            Anchor::Descriptor { file, .. } | Anchor::Mapping { file } | Anchor::Seen { file, .. } => {
                self.stream.as_ref()?.source.has_memory.then_some(file)
            }
            Anchor::Process | Anchor::Manual { .. } | Anchor::Loan | Anchor::Held { .. } => None,
        }
    }

    pub(super) fn is_following(&self) -> bool {
        self.stream.as_ref().is_some_and(|stream| matches!(stream.supplied, Supplied::FromMemory { .. }))
    }
}

impl State {
    /// The position of the nearest stream that is being fed in `file`, at or beyond `position`.
    pub fn next_viewer(&self, file: FileId, position: u64) -> Option<u64> {
        let viewers = self.bindings.values().filter(|binding| binding.viewed_file() == Some(file));
        let supplied =
            viewers.flat_map(|binding| &binding.stream).filter(|one| one.supplied != Supplied::Stranded);
        let known = supplied.filter_map(|stream| stream.report).filter(|report| report.can_be_fed);
        known.filter_map(|report| report.position).filter(|&theirs| theirs >= position).min()
    }

    /// Whether a new stream is to be admitted on memory in place of the disk time for `need`.
    pub(super) fn would_follow(&self, source: &Source, need: &Need, domain: &Domain) -> bool {
        let Some(gap) = source.gap.filter(|_| source.has_memory && source.disk == need.resource) else {
            return false;
        };
        let streams = self.bindings.values().flat_map(|binding| &binding.stream);
        let kept = streams.map(|one| match one.supplied {
            Supplied::FromMemory { gap, .. } => gap,
            Supplied::FromDisk | Supplied::Stranded => 0,
        });
        let is_close = gap as f64 <= Tuning::default().close_behind * source.rate;
        let parent = domain.root(need.resource);
        let is_full = || {
            self.tree.get(parent).is_ok()
                && self.tree.available_at(parent, Some(source.cost_factor())) < need.min
        };
        (gap + kept.sum::<u64>()) as f64 <= self.memory_beyond_leads(source) && (is_close || is_full())
    }

    /// Whether any stream depends on another.
    pub(super) fn has_shared_reads(&self) -> bool {
        let has_no_disk_time = |queue| self.tree.share(queue).min == 0 && self.tree.is_disk_queue(queue);
        self.bindings.values().any(|binding| {
            let is_shared = |stream: &BoundStream| {
                stream.supplied != Supplied::FromDisk || binding.queues().any(has_no_disk_time)
            };
            binding.stream.as_ref().is_some_and(is_shared)
        })
    }

    pub(super) fn set_reports(&mut self, reports: Vec<(StreamId, Report)>) {
        for (StreamId(number), report) in reports {
            if let Some(stream) =
                self.bindings.get_mut(&BindingId(number)).and_then(|one| one.stream.as_mut())
            {
                stream.report = Some(report);
            }
        }
    }

    fn seat(&self, id: BindingId, binding: &Binding) -> Option<((Id, FileId), Seat)> {
        let stream = binding.stream.as_ref()?;
        let disk = stream.source.disk;
        let queue = binding.queues().find(|&queue| self.tree[queue].root == disk)?;
        let seen = stream.report.and_then(|report| Some((report.position?, report.can_be_fed)));
        let (position, can_be_fed) = seen.unwrap_or_else(|| (stream.source.position(), true));
        let viewer = Viewer {
            position,
            rate: stream.source.rate,
            has_disk: self.tree.share(queue).min > 0,
            can_be_fed,
        };
        let min = binding.needs.iter().find(|need| need.resource == disk)?.min;
        Some(((disk, binding.viewed_file()?), Seat { id, queue, min, viewer }))
    }

    /// Decides anew who follows whom, and reserves disk time for those who need it again. It belongs in a transaction.
    pub(super) fn regroup(&mut self) {
        let mut films: HashMap<(Id, FileId), Vec<Seat>> = HashMap::new();
        for (film, seat) in self.bindings().filter_map(|(id, binding)| self.seat(id, binding)) {
            films.entry(film).or_default().push(seat);
        }
        let mut films: Vec<_> = films.into_iter().collect();
        films.sort_by_key(|(_, seats)| seats[0].id);
        let mut memory = None;
        for (_, seats) in films {
            let Some(stream) = &self.bindings[&seats[0].id].stream else { continue };
            let memory = memory.get_or_insert_with(|| self.memory_beyond_leads(&stream.source));
            let admit = |index: usize| {
                let Seat { queue, min, .. } = seats[index];
                let owner = Caller { uid: self.tree[queue].owner, domain: Domain::default() };
                self.tree.check_share(&owner, queue, Share::of(min)).is_ok()
                    && self.tree_mut().set_share(&owner, queue, Share::of(min)).is_ok()
            };
            let viewers: Vec<Viewer> = seats.iter().map(|seat| seat.viewer).collect();
            for (seat, supply) in
                seats.iter().zip(sharing::supply(&viewers, memory, admit, &Tuning::default()))
            {
                let behind = |other: usize| viewers[other].position - seat.viewer.position;
                let supplied = match supply {
                    Supply::Disk => Supplied::FromDisk,
                    Supply::None => Supplied::Stranded,
                    Supply::Memory { head, ahead } => Supplied::FromMemory {
                        head: StreamId(seats[head].id.0),
                        ahead: seats[ahead].queue,
                        gap: behind(ahead),
                    },
                };
                if let Some(stream) = self.bindings.get_mut(&seat.id).and_then(|one| one.stream.as_mut()) {
                    stream.supplied = supplied;
                }
            }
        }
    }

    /// How the stream with this queue is supplied, and its rate in bytes a second.
    pub(super) fn supply_of(&self, queue: Id) -> Option<(Supplied, f64)> {
        let shared = |binding: &&Binding| {
            binding.stream.as_ref().is_some_and(|one| one.supplied != Supplied::FromDisk)
        };
        let binding =
            self.bindings.values().filter(shared).find(|one| one.queues().any(|own| own == queue))?;
        let stream = binding.stream.as_ref().filter(|stream| stream.source.disk == self.tree[queue].root)?;
        Some((stream.supplied, stream.source.rate))
    }
}
