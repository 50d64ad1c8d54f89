//! Bindings that are streams on a disk: their price, their memory, and servers that open a file again for each range.

use super::{Anchor, Ask, Binding, Engine};
use crate::enforce::TenantStream;
use crate::feed::{Access, Cursor, Source, Wanted};
use crate::process::{FileId, Process};
use reserv_control::StreamId;
use reserv_model::{Id, Rate, Tree};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How long a server may leave a file closed between two ranges, and keep its queue and its lead.
const BETWEEN_RANGES: Duration = Duration::from_secs(10);
/// How far a range may start from the end of the last one.
const RANGE_GAP: u64 = 1 << 20;
const MAX_REMEMBERED: usize = 1024;

pub struct BoundStream {
    pub source: Arc<Source>,
    /// Since when its file has been closed, if the next range is waited for.
    closed: Option<Instant>,
}

/// What a restart cannot find out again.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct StreamRecord {
    access: Access,
    has_memory: bool,
    cursor: Option<u64>,
}

/// Where each process stopped reading a file that it has lately closed before the end.
#[derive(Default)]
pub(super) struct RangeEnds(HashMap<(Process, FileId), (u64, Instant)>);

impl RangeEnds {
    /// Notes a close, and returns whether that open went on where the one before it had stopped.
    fn close(&mut self, holder: Process, file: FileId, source: &Source) -> bool {
        self.0.retain(|_, (_, when)| when.elapsed() < BETWEEN_RANGES);
        let reading = source.cursor.as_ref().and_then(|cursor| cursor.read()).unwrap_or_default();
        let end = reading.position.filter(|&end| reading.transferred > 0 && end < source.size);
        let Some(end) = end.filter(|_| source.has_memory && self.0.len() < MAX_REMEMBERED) else {
            return false;
        };
        let start = end.saturating_sub(reading.transferred);
        let before = self.0.insert((holder, file), (end, Instant::now()));
        before.is_some_and(|(last_end, _)| start > 0 && start.abs_diff(last_end) <= RANGE_GAP)
    }
}

/// A lock or a lease lasts as long as any copy of its descriptor.
fn is_locked(file: &File) -> bool {
    let details = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", file.as_raw_fd()));
    details.map_or(true, |details| details.contains("\nlock:"))
}

impl BoundStream {
    pub(super) fn new(source: Source) -> Self {
        Self { source: Arc::new(source), closed: None }
    }

    pub(super) fn is_between_ranges(&self) -> bool {
        self.closed.is_some()
    }

    pub(super) fn record(&self) -> StreamRecord {
        let Source { access, has_memory, cursor, .. } = &*self.source;
        StreamRecord {
            access: *access,
            has_memory: *has_memory,
            cursor: cursor.as_ref().map(|cursor| cursor.address),
        }
    }
}

impl Binding {
    /// The binding as the feeder is to follow it.
    pub(super) fn tenant_stream(&self, number: u64, tree: &Tree) -> Option<TenantStream> {
        let source = self.stream.as_ref()?.source.clone();
        let queue = self.queues().find(|&queue| tree[queue].root == source.disk)?;
        let (fd, file) = match self.anchor {
            Anchor::Descriptor { fd, file } => (Some(fd), file),
            Anchor::Mapping { file } => (None, file),
            Anchor::Process | Anchor::Manual { .. } | Anchor::Loan => return None,
        };
        let wanted = Wanted { holder: self.holder, fd, file, may_be_fed: source.has_memory, source };
        Some(TenantStream { id: StreamId(number), queue, wanted })
    }
}

impl Engine {
    /// The stream that is asked for, with memory for its lead if there is some, and the cost factor of its queue.
    pub(super) fn price(&self, ask: &Ask) -> Option<(Source, f64)> {
        let mut source = ask.stream?.clone();
        let pricing = self.enforcer.pricing(source.disk)?;
        let streams = self.bindings.values().filter_map(|binding| binding.stream.as_ref());
        let fed = streams
            .map(|stream| &stream.source)
            .filter(|other| other.disk == source.disk && other.has_memory);
        let rates = source.rate + fed.map(|other| other.rate).sum::<f64>();
        source.has_memory = source.access == Access::Buffered && pricing.has_memory_for(rates);
        if !self.reads_in_ranges(ask) {
            source.kept = None;
        }
        let cost_factor = pricing.cost_factor(&source);
        Some((source, cost_factor))
    }

    fn reads_in_ranges(&self, ask: &Ask) -> bool {
        let end =
            ask.anchor.descriptor().and_then(|(_, file)| self.range_ends.0.get(&(ask.peer.process, file)));
        end.is_some_and(|(_, when)| when.elapsed() < BETWEEN_RANGES)
    }

    /// Hands a binding to a new open of its file. A request with no cursor of its own is only a repetition.
    pub(super) fn reopen(&mut self, number: u64, ask: &Ask) {
        let Some((new, (_, file))) = ask.stream.zip(ask.anchor.descriptor()) else { return };
        let Some(stream) = self.bindings.get_mut(&number).and_then(|binding| binding.stream.as_mut()) else {
            return;
        };
        let address = |source: &Source| source.cursor.as_ref().map(|cursor| cursor.address);
        let was_closed = stream.closed.take().is_some();
        if !was_closed {
            if address(new).is_none() || address(new) == address(&stream.source) {
                return;
            }
            self.range_ends.close(ask.peer.process, file, &stream.source);
        }
        let old = stream.source.clone();
        let kept = new.kept.clone().filter(|_| self.reads_in_ranges(ask));
        let source = Source { cursor: new.cursor.clone(), kept, size: new.size, ..Source::clone(&old) };
        self.bindings.entry(number).and_modify(|binding| binding.stream = Some(BoundStream::new(source)));
        self.reanchor(number, ask.peer.process, ask.anchor);
        self.restrain();
    }

    /// Ends a binding whose file is closed, unless its holder is likely to open it again for the next range.
    pub(super) fn close(&mut self, number: u64) {
        let Some(Binding { holder, anchor, stream, .. }) = self.bindings.get_mut(&number) else { return };
        let waits = stream.as_mut().zip(anchor.descriptor()).is_some_and(|(stream, (_, file))| {
            if stream.closed.is_none()
                && self.range_ends.close(*holder, file, &stream.source)
                && stream.source.kept.as_ref().is_some_and(|kept| !is_locked(kept))
            {
                stream.closed = Some(Instant::now());
            }
            stream.closed.is_some_and(|since| since.elapsed() < BETWEEN_RANGES) && holder.is_alive()
        });
        if !waits {
            self.unbind(number);
        }
    }

    /// Finds again what was known of a stream before a restart.
    pub(super) fn restore_stream(
        &self,
        holder: Process,
        anchor: Anchor,
        queues: &[Id],
        record: StreamRecord,
    ) -> Option<BoundStream> {
        let priced = |&queue: &Id| Some((queue, self.enforcer.pricing(self.tree[queue].root)?));
        let (queue, pricing) = queues.iter().find_map(priced)?;
        let file = match anchor {
            Anchor::Mapping { file } => holder.open_mapped(file)?,
            _ => anchor.descriptor().and_then(|(fd, file)| holder.borrow(fd, file))?.into(),
        };
        let source = pricing.source(&file, record.access, Rate(self.tree.share(queue).min));
        let cursor = record.cursor.and_then(|address| Cursor::open(holder, address)).map(Arc::new);
        Some(BoundStream::new(Source { has_memory: record.has_memory, cursor, ..source }))
    }
}
