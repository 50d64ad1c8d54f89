//! What is known of a stream from its open on.

use super::{Cursor, Frames};
use reserv_control::{BytesPerSecond, Layout, TimeShare};
use reserv_model::Id;
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Access {
    Buffered,
    Direct,
    /// Open for writing, whether or not it reads too.
    Writing,
}

impl Access {
    pub fn of(open_flags: i32) -> Self {
        if open_flags & libc::O_ACCMODE != libc::O_RDONLY {
            Self::Writing
        } else if open_flags & (libc::O_DIRECT | libc::O_PATH) != 0 {
            Self::Direct
        } else {
            Self::Buffered
        }
    }
}

#[derive(Clone)]
pub struct Source {
    /// The root of its disk.
    pub disk: Id,
    pub rate: BytesPerSecond,
    pub size: u64,
    pub access: Access,
    pub layout: Arc<Layout>,
    /// The disk time that it takes if it is fed, and if it reads for itself.
    pub price_fed: TimeShare,
    pub price_unfed: TimeShare,
    pub disk_rate: BytesPerSecond,
    /// In bytes: the memory for the leads of all disks, and what its own lead needs of that on a full disk.
    pub lead_memory: f64,
    pub least_lead: f64,
    /// At its open: the bytes to the next viewer of the file, if those are all in memory.
    pub gap: Option<u64>,
    /// Whether it may be fed: it is a buffered reader, and there was memory for its lead.
    pub has_memory: bool,
    pub cursor: Option<Arc<Cursor>>,
    /// A copy of the reader's descriptor, for a server that closes the file between ranges. In a protected folder it
    /// is the daemon's own open of the file that the reader was seen to read.
    pub kept: Option<Arc<File>>,
    /// Set if it is an image sequence. Then `kept` is the folder.
    pub frames: Option<Frames>,
    /// As in [`reserv_control::Terms`].
    pub is_on_trial: bool,
    /// Whether its reader is a pool, which may drop the file from the page cache.
    pub is_pooled: bool,
}

impl Source {
    /// Where its cursor says that it is, or else the start.
    pub fn position(&self) -> u64 {
        self.cursor.as_ref().and_then(|cursor| cursor.read()?.position).unwrap_or(0)
    }

    /// What each unit of its rate takes of the disk's capacity.
    pub fn cost_factor(&self) -> f64 {
        self.price() * self.disk_rate / self.rate
    }

    pub fn price(&self) -> TimeShare {
        if self.has_memory { self.price_fed } else { self.price_unfed }
    }
}
