//! The two ends of reading ahead: following a reader, and the process that reads for it into the page cache.
//!
//! That process is in a cgroup of its own, so that it is never held back with anyone else's.

mod cursor;
mod feeder;
mod follower;
mod frames;
mod keeping;
mod mapping;
mod reading;
mod source;
mod waiters;
mod zfs;

pub use cursor::{Cursor, Reading, Tap};
pub use feeder::{Answer, Feeder, FeederSettings, NAME as FEEDER, Request};
pub use follower::Follower;
pub use frames::Frames;
pub use reading::serve_if_asked;
pub use source::{Access, Source};

use crate::host::process::{FileId, Process};
use nix::sys::eventfd::{EfdFlags, EventFd};
use reserv_control::StreamId;
use std::sync::Arc;

/// A stream that is to be followed.
#[derive(Clone)]
pub struct Wanted {
    pub holder: Process,
    /// `None` if the holder has only a mapping of the file, or its descriptor is not known.
    pub fd: Option<i32>,
    pub file: FileId,
    pub source: Arc<Source>,
    pub may_be_fed: bool,
    /// The stream whose reads it lives on.
    pub follows: Option<StreamId>,
}

impl PartialEq for Wanted {
    fn eq(&self, other: &Self) -> bool {
        (self.holder, self.fd, self.may_be_fed, self.follows)
            == (other.holder, other.fd, other.may_be_fed, other.follows)
            && Arc::ptr_eq(&self.source, &other.source)
    }
}

pub fn event() -> nix::Result<EventFd> {
    EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)
}
