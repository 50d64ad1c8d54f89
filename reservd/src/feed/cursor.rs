//! Where a reader is, as its broker says in two words of shared memory, or as it has been seen.

use crate::host::lock;
use crate::host::process::{self, FileId, Process};
use nix::sys::memfd::{MFdFlags, memfd_create};
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Instant;

/// The device of the kernel's own filesystem for shared memory, which no user can make wait.
static SHARED_MEMORY: LazyLock<Option<u64>> = LazyLock::new(|| {
    let probe = File::from(memfd_create("probe", MFdFlags::MFD_CLOEXEC).ok()?);
    Some(probe.metadata().ok()?.dev())
});

pub enum Cursor {
    Shared { address: u64, memory: File, offset: u64 },
    Seen(Mutex<Seen>),
}

#[derive(Clone, Default)]
pub struct Seen {
    last: Reading,
    /// A way to see what is newer without waiting for whoever saw that.
    tap: Option<Tap>,
    /// When its viewer last waited for a pool to take up its request.
    queued: Option<Instant>,
}

/// Gives the present reading of one open file, for as long as that is open.
pub type Tap = Arc<dyn Fn() -> Option<Reading> + Send + Sync>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reading {
    pub position: Option<u64>,
    pub transferred: u64,
    /// As in [`reserv_control::Progress`].
    pub pending: u64,
    /// The one that made the last request, if that is known.
    pub thread: Option<i32>,
}

impl Cursor {
    pub fn open(process: Process, address: u64) -> Option<Self> {
        let mapping = process.mappings().into_iter().find(|mapping| mapping.addresses.contains(&address))?;
        let object = process.mapped_object(&mapping)?;
        if Some(FileId::of(object.as_fd()).ok()?.0) != *SHARED_MEMORY {
            return None;
        }
        let offset = mapping.offset + (address - mapping.addresses.start);
        Some(Self::Shared { address, memory: process::reopen(&object)?, offset })
    }

    /// In the client.
    pub fn address(&self) -> Option<u64> {
        if let Self::Shared { address, .. } = self { Some(*address) } else { None }
    }

    pub fn set(&self, reading: Reading) {
        if let Self::Seen(seen) = self {
            lock(seen).last = reading;
        }
    }

    pub fn set_tap(&self, tap: Option<Tap>) {
        if let Self::Seen(seen) = self {
            lock(seen).tap = tap;
        }
    }

    pub fn note_queued(&self) {
        if let Self::Seen(seen) = self {
            lock(seen).queued = Some(Instant::now());
        }
    }

    pub fn was_lately_queued(&self) -> bool {
        matches!(self, Self::Seen(seen) if lock(seen).queued.is_some_and(|then| then.elapsed().as_secs() < 5))
    }

    pub fn read(&self) -> Option<Reading> {
        let (memory, offset) = match self {
            Self::Shared { memory, offset, .. } => (memory, *offset),
            Self::Seen(seen) => {
                let Seen { last, tap, .. } = lock(seen).clone();
                return Some(tap.and_then(|tap| tap()).unwrap_or(last));
            }
        };
        let mut words = [[0; 8]; 2];
        memory.read_exact_at(words.as_flattened_mut(), offset).ok()?;
        // The client may write anything here. No file is as large as these limits, and no sum of them overflows.
        let [position, transferred] = words.map(|word| u64::from_ne_bytes(word).min(1 << 60));
        Some(Reading { position: position.checked_sub(1), transferred, ..Reading::default() })
    }
}
