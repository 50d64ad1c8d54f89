//! Sees who reads and writes where on some filesystems, in any container and with no help from the programs.
//!
//! Everything is learnt after the fact, so no program ever waits for the daemon.

mod calls;
mod opens;
mod probe;
mod track;

use crate::feed::Access;
use crate::host::sys::with_passing_memory;
use anyhow::Result;
use reserv_client::protocol::SeenBy;
use reserv_disk::volume::Part;
use std::net::IpAddr;
use std::os::fd::BorrowedFd;
use std::path::PathBuf;
use std::time::Duration;

/// A smaller file is read before it could be protected.
const SMALLEST_FILE: u64 = 1 << 20;

/// Names one open of a file while it lasts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct OpenId(pub u64);

/// How far an open file has got.
#[derive(Clone, Copy, Debug, Default)]
pub struct Look {
    pub pid: i32,
    /// The one that last used the file, or the process if that cannot be seen.
    pub thread: i32,
    /// `None` if that cannot be seen.
    pub position: Option<u64>,
    /// Where it was before its last jump.
    pub left: Option<u64>,
    pub transferred: u64,
    /// As in [`reserv_control::Progress`].
    pub pending: u64,
}

#[derive(Debug)]
pub struct Opened {
    pub id: OpenId,
    /// As `MAJOR:MINOR` in the mount table.
    pub filesystem: String,
    pub inode: u64,
    /// From the root of the filesystem, and so the same in every container. `None` if the kernel could not tell.
    pub path: Option<PathBuf>,
    pub access: Access,
    pub look: Look,
    /// Set if the kernel's NFS server reads for it. Such an open ends after a silence.
    pub client: Option<IpAddr>,
}

#[derive(Debug)]
pub enum Event {
    Opened(Opened),
    Moved(OpenId, Look),
    Closed(OpenId),
}

pub trait Sight: Send {
    /// Replaces the filesystems that are watched. With `nfs_idle`, the clients of the kernel's NFS server are too.
    fn watch(&mut self, parts: &[Part], nfs_idle: Option<Duration>) -> Result<()>;
    /// Readable when a file has been opened.
    fn descriptor(&self) -> BorrowedFd<'_>;
    /// A way for any thread to see where an open file is, if this sight has one.
    fn tap(&self, _: OpenId, _inode: u64) -> Option<Box<dyn Fn() -> Option<Look> + Send + Sync>> {
        None
    }
    /// Has an open file reported as new when it is next used, if this sight can.
    fn forget(&mut self, _: OpenId) {}
    /// What has happened, with where each of the `followed` files now is.
    fn events(&mut self, followed: &[OpenId]) -> Vec<Event>;
}

/// The best way that this kernel allows, and why there is no better one.
pub fn start(may_use_bpf: bool) -> Result<(Box<dyn Sight>, SeenBy, String)> {
    // A verifier's log has many lines.
    let brief = |error: anyhow::Error| format!("{error:#}").lines().next().unwrap_or_default().to_owned();
    // The kernel's types take tens of megabytes.
    let (calls, why) = match may_use_bpf.then(|| with_passing_memory(probe::Probe::start)) {
        Some(Ok(probe)) => return Ok((Box::new(probe), SeenBy::Probe, String::new())),
        Some(Err(error)) => match with_passing_memory(calls::Calls::start) {
            Ok(calls) => (Some(calls), brief(error)),
            Err(error) => (None, brief(error)),
        },
        None => (None, "the configuration turns it off".into()),
    };
    let way = if calls.is_some() { SeenBy::SystemCalls } else { SeenBy::Offsets };
    Ok((Box::new(opens::Opens::start(calls)?), way, why))
}
