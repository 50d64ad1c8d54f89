//! Flushes the first writes of each reserved writer, as [`Handover`] asks.

use crate::backend::{LeafId, Workload};
use crate::feed::Wanted;
use crate::host::sys;
use anyhow::Result;
use reserv_control::{Handover, StreamId};
use reserv_model::Id;
use std::collections::HashMap;
use std::fs::File;
use std::io::Seek;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};

type Writers = HashMap<(LeafId, StreamId), Wanted>;

/// A flush can wait for the disk, so it has a thread of its own, which ends after this is dropped.
pub struct Recorders(SyncSender<Writers>);

impl Recorders {
    pub fn start() -> Result<Self> {
        let (sender, writers) = mpsc::sync_channel(0);
        std::thread::Builder::new().name("recorders".into()).spawn(move || serve(&writers))?;
        Ok(Self(sender))
    }

    /// Has the writers on the disk `root` looked at, unless the last look is still under way.
    pub fn follow(&self, root: Id, workloads: &[Workload]) {
        let writers: Writers = workloads
            .iter()
            .flat_map(|one| one.writers(root).map(|stream| ((one.leaf, stream.id), stream.wanted.clone())))
            .collect();
        if !writers.is_empty() {
            let _ = self.0.try_send(writers);
        }
    }
}

fn serve(looks: &Receiver<Writers>) {
    let mut handovers: HashMap<(LeafId, StreamId), Handover> = HashMap::new();
    for writers in looks {
        handovers.retain(|key, _| writers.contains_key(key));
        for (key, writer) in &writers {
            let handover = handovers.entry(*key).or_default();
            if !handover.is_over() {
                flush(writer, handover);
            }
        }
    }
}

/// `None` if the file has been closed, or cannot be flushed.
fn flush(writer: &Wanted, handover: &mut Handover) -> Option<()> {
    let mut file: Arc<File> = match writer.fd {
        Some(fd) => Arc::new(writer.holder.borrow(fd, writer.file)?.into()),
        None => writer.source.kept.clone()?,
    };
    // A writer that names its offsets, or whose descriptor is not known, is taken to append.
    let position = match file.stream_position().ok()? {
        0 => file.metadata().ok()?.len(),
        position => position,
    };
    handover.follow(position).into_iter().try_for_each(|piece| sys::start_writeback(file.as_fd(), piece)).ok()
}
