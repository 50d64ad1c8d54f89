//! Bindings that are streams on a disk: their price, their memory, and servers that open a file again for each range.

use super::transaction::Transaction;
use super::{Anchor, BindRequest, Binding, BindingId, State};
use crate::backend::WorkloadStream;
use crate::feed::{Access, Cursor, Source, Wanted};
use crate::host::process::{FileId, Process};
use reserv_control::{Report, StreamId, ranges};
use reserv_model::{Id, Rate, Tree};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How long a server may leave a file closed between two ranges, and keep its queue and its lead.
const BETWEEN_RANGES: Duration = Duration::from_secs(ranges::BETWEEN as u64);
const MAX_REMEMBERED: usize = 1024;

/// How a stream gets its data.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Supplied {
    #[default]
    FromDisk,
    /// `gap` is the bytes to the stream that has the queue `ahead`.
    FromMemory { head: StreamId, ahead: Id, gap: u64 },
    /// It was admitted on memory and has left the others, and the disk has no room.
    Stranded,
}

pub struct BoundStream {
    pub source: Arc<Source>,
    /// Since when its file has been closed, if the next range is waited for.
    closed: Option<Instant>,
    pub(super) report: Option<Report>,
    pub(super) supplied: Supplied,
}

/// What a restart cannot find out again.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct StreamRecord {
    access: Access,
    has_memory: bool,
    cursor: Option<u64>,
    /// In kbit/s. The queue of one that follows another does not tell.
    pub rate: u64,
}

/// Where each process stopped reading a file that it has lately closed before the end.
#[derive(Default)]
pub(super) struct RangeEnds(HashMap<(Process, FileId), (u64, Instant)>);

impl RangeEnds {
    /// Notes a close, and returns whether that open went on where the one before it had stopped.
    fn close(&mut self, holder: Process, file: FileId, source: &Source, now: Instant) -> bool {
        self.0.retain(|_, (_, when)| now.duration_since(*when) < BETWEEN_RANGES);
        let reading = source.cursor.as_ref().and_then(|cursor| cursor.read()).unwrap_or_default();
        let end = reading.position.filter(|&end| reading.transferred > 0 && end < source.size);
        let Some(end) = end.filter(|_| source.has_memory && self.0.len() < MAX_REMEMBERED) else {
            return false;
        };
        let start = end.saturating_sub(reading.transferred);
        let before = self.0.insert((holder, file), (end, now));
        before.is_some_and(|(last_end, _)| ranges::goes_on(last_end, start))
    }
}

/// A lock or a lease lasts as long as any copy of its descriptor.
fn is_locked(file: &File) -> bool {
    let details = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", file.as_raw_fd()));
    details.map_or(true, |details| details.contains("\nlock:"))
}

impl BoundStream {
    pub(super) fn new(source: Source) -> Self {
        Self { source: Arc::new(source), closed: None, report: None, supplied: Supplied::default() }
    }

    pub(super) fn is_between_ranges(&self) -> bool {
        self.closed.is_some()
    }

    pub(super) fn record(&self) -> StreamRecord {
        let Source { access, has_memory, cursor, .. } = &*self.source;
        StreamRecord {
            access: *access,
            has_memory: *has_memory,
            rate: Rate::from_bytes_per_second(self.source.rate).0,
            cursor: cursor.as_ref().and_then(|cursor| cursor.address()),
        }
    }
}

impl Binding {
    pub fn source(&self) -> Option<&Source> {
        self.stream.as_ref().map(|stream| &*stream.source)
    }

    /// The binding as the feeder is to follow it.
    pub(super) fn workload_stream(&self, id: BindingId, tree: &Tree) -> Option<WorkloadStream> {
        let BoundStream { source, supplied, .. } = self.stream.as_ref()?;
        let queue = self.queues().find(|&queue| tree[queue].root == source.disk)?;
        let (fd, file) = match self.anchor {
            Anchor::Descriptor { fd, file } => (Some(fd), file),
            Anchor::Mapping { file } | Anchor::Seen { file, .. } => (None, file),
            Anchor::Process | Anchor::Manual { .. } | Anchor::Loan | Anchor::Held { .. } => return None,
        };
        let follows = if let Supplied::FromMemory { head, .. } = supplied { Some(*head) } else { None };
        let may_be_fed = source.has_memory && *supplied != Supplied::Stranded;
        let wanted = Wanted { holder: self.holder, fd, file, may_be_fed, follows, source: source.clone() };
        Some(WorkloadStream { id: StreamId(id.0), queue, wanted })
    }
}

impl State {
    /// The stream that is asked for, with memory for its lead if there is some.
    pub(super) fn source_for(&self, request: &BindRequest, now: Instant) -> Option<Source> {
        let mut source = request.stream?.clone();
        source.has_memory =
            source.access == Access::Buffered && source.least_lead <= self.memory_beyond_leads(&source);
        if !self.reads_in_ranges(request, now) && !matches!(request.anchor, Anchor::Seen { .. }) {
            source.kept = None;
        }
        Some(source)
    }

    /// The bytes of the memory for leads that no stream on any disk has been promised.
    pub(super) fn memory_beyond_leads(&self, like: &Source) -> f64 {
        let leading =
            self.bindings.values().filter(|binding| !binding.is_following()).flat_map(|one| &one.stream);
        like.lead_memory
            - leading.filter(|one| one.source.has_memory).map(|one| one.source.least_lead).sum::<f64>()
    }

    /// The highest rate that a stream like this one could have, once the `leaving` bindings had ended.
    pub fn room_for(&self, source: &Source, leaving: impl Fn(BindingId, &Binding) -> bool) -> u64 {
        let leaving = self.bindings().filter(|&(id, binding)| leaving(id, binding));
        let theirs = leaving
            .filter_map(|(_, binding)| binding.stream.as_ref())
            .filter(|one| one.source.disk == source.disk);
        let freed: f64 = theirs.map(|one| one.source.price()).sum();
        let more = Rate::from_bytes_per_second(freed / source.price() * source.rate);
        self.tree.available_at(source.disk, Some(source.cost_factor())) + more.0
    }

    fn reads_in_ranges(&self, request: &BindRequest, now: Instant) -> bool {
        let key = request.anchor.descriptor().map(|(_, file)| (request.peer.process, file));
        let end = key.and_then(|key| self.range_ends.0.get(&key));
        end.is_some_and(|&(_, when)| now.duration_since(when) < BETWEEN_RANGES)
    }

    /// Hands a binding to a new open of its file. False for a request with no cursor of its own, which is a repetition.
    pub(super) fn reopen(
        &mut self,
        id: BindingId,
        request: &BindRequest,
        program: &str,
        now: Instant,
    ) -> bool {
        let Some((new, (_, file))) = request.stream.zip(request.anchor.descriptor()) else { return false };
        let Some(stream) = self.bindings.get_mut(&id).and_then(|binding| binding.stream.as_mut()) else {
            return false;
        };
        let address = |source: &Source| source.cursor.as_ref().and_then(|cursor| cursor.address());
        if !stream.is_between_ranges() {
            if address(new).is_none() || address(new) == address(&stream.source) {
                return false;
            }
            self.range_ends.close(request.peer.process, file, &stream.source, now);
        }
        let old = stream.source.clone();
        let kept = new.kept.clone().filter(|_| self.reads_in_ranges(request, now));
        let source = Source { cursor: new.cursor.clone(), kept, size: new.size, ..Source::clone(&old) };
        if let Some(stream) = self.bindings.get_mut(&id).and_then(|binding| binding.stream.as_mut()) {
            stream.source = Arc::new(source);
            stream.closed = None;
        }
        self.reanchor(id, request.peer.process, program, None, request.anchor);
        true
    }

    /// Notes that a binding's file is closed. Returns whether its holder is likely to open it for the next range.
    pub(super) fn awaits_next_range(&mut self, id: BindingId, now: Instant) -> bool {
        let Some(Binding { holder, anchor, stream, .. }) = self.bindings.get_mut(&id) else { return false };
        let Some((stream, (_, file))) = stream.as_mut().zip(anchor.descriptor()) else { return false };
        if stream.closed.is_none()
            && self.range_ends.close(*holder, file, &stream.source, now)
            && stream.source.kept.as_ref().is_some_and(|kept| !is_locked(kept))
        {
            stream.closed = Some(now);
        }
        stream.closed.is_some_and(|since| now.duration_since(since) < BETWEEN_RANGES)
    }
}

impl Transaction<'_> {
    /// Finds again what was known of a stream before a restart.
    pub(super) fn restore_stream(
        &mut self,
        holder: Process,
        anchor: Anchor,
        queues: &[Id],
        record: StreamRecord,
    ) -> Option<BoundStream> {
        let file = match anchor {
            Anchor::Mapping { file } => holder.open_mapped(file)?,
            _ => {
                let (fd, file) = anchor.descriptor()?;
                self.engine.world.processes.borrow(holder, fd, file)?.into()
            }
        };
        let source = queues.iter().find_map(|&queue| {
            self.backend(queue, |backend, tree| {
                backend.stream(tree[queue].root, &file, record.access, Rate(record.rate))
            })
        })?;
        let cursor = record.cursor.and_then(|address| Cursor::open(holder, address)).map(Arc::new);
        Some(BoundStream::new(Source { has_memory: record.has_memory, cursor, ..source }))
    }
}
