//! The daemon's end of the socket to the feeder: the process that reads ahead for one disk, and that lifts the disk's
//! limits if the daemon falls silent.

use super::Frames;
use crate::cgroup::file;
use crate::cgroup::undo::Lease;
use anyhow::{Context, Result};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::socket::{AddressFamily, MsgFlags, SockFlag, SockType, recv, socketpair};
use reserv_client::packet;
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

/// The name that the daemon's own program is run under to be a feeder.
pub const NAME: &str = "reserv-feeder";
/// Each side gives the other up after this long a silence. The daemon speaks five times as often.
pub(super) const SILENCE: Duration = Duration::from_secs(Lease::SECONDS as u64);
pub(super) const LONGEST_MESSAGE: usize = 2048;

#[derive(Clone, Serialize, Deserialize)]
pub struct FeederSettings {
    /// The most that the kernel reads ahead at one request.
    pub largest_request: u64,
    pub is_zfs: bool,
    /// The `cgroup.procs` files that the process joins.
    pub groups: Vec<PathBuf>,
    pub lease: Lease,
}

/// All but the last two come with a descriptor.
#[derive(Serialize, Deserialize)]
pub enum Request {
    /// It is answered when the bytes are in memory.
    Read {
        number: u64,
        bytes: Range<u64>,
        /// Whether it is made in the real-time I/O class.
        is_urgent: bool,
        /// The stream for which they are to be kept mapped.
        kept_for: Option<u64>,
    },
    /// The same for the files of an image sequence. The descriptor is their folder.
    ReadFrames { number: u64, bytes: Range<u64>, is_urgent: bool, frames: Frames },
    /// Drops a stream's bytes from the page cache.
    Release(u64, Range<u64>),
    /// On ZFS: it is answered if a stream's bytes are not in memory any more.
    Check(u64, Range<u64>),
    /// Of what is kept mapped for a stream, only what lies beyond this byte is still needed. It is due every second.
    Keep(u64, u64),
    /// Keeps the limits in force for another [`SILENCE`].
    Renew,
}

#[derive(Serialize, Deserialize)]
pub enum Answer {
    /// Only `own` bytes of a read were new to the page cache. Its end is still to come.
    Overlaps {
        number: u64,
        own: u64,
    },
    Arrived(u64),
    Failed {
        number: u64,
        at: u64,
    },
    Lost {
        stream: u64,
        at: u64,
    },
    Renewed,
}

pub struct Feeder {
    socket: OwnedFd,
    child: Option<Child>,
    renewed: Instant,
    /// The renewals since its last answer.
    unanswered: u32,
}

impl Feeder {
    pub fn spawn(settings: &FeederSettings) -> Result<Self> {
        let (socket, theirs) =
            socketpair(AddressFamily::Unix, SockType::SeqPacket, None, SockFlag::SOCK_CLOEXEC)?;
        // The disk's thread must not wait for a process that waits for a disk.
        fcntl(&socket, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        let mut command = Command::new("/proc/self/exe");
        command
            .arg0(NAME)
            .env_clear()
            .env(NAME, serde_json::to_string(settings)?)
            .stdin(theirs)
            .process_group(0);
        let child = command.spawn().context("cannot start the feeder")?;
        let pid = child.id().to_string();
        let feeder = Self { socket, child: Some(child), renewed: Instant::now(), unanswered: 0 };
        settings.groups.iter().try_for_each(|procs| file::write(procs, &pid))?;
        Ok(feeder)
    }

    pub fn socket(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }

    pub fn ask(&self, request: &Request, file: Option<&File>) -> io::Result<()> {
        packet::send(self.socket(), &serde_json::to_vec(request)?, file.map(File::as_fd).as_slice())
    }

    /// Renews the lease if that is due. It fails if the process has stopped answering.
    pub fn renew(&mut self) -> io::Result<()> {
        if self.renewed.elapsed() < SILENCE / 5 {
            return Ok(());
        }
        self.renewed = Instant::now();
        self.unanswered += 1;
        // A socket that is full counts as a renewal that was not answered.
        let _ = self.ask(&Request::Renew, None);
        if self.unanswered > 5 {
            Err(io::Error::other("the feeder's process has stopped answering"))
        } else {
            Ok(())
        }
    }

    pub fn answer(&mut self) -> io::Result<Option<Answer>> {
        let mut message = [0; LONGEST_MESSAGE];
        let length = match recv(self.socket.as_raw_fd(), &mut message, MsgFlags::MSG_DONTWAIT) {
            Ok(0) => return Err(io::Error::other("the feeder's process has ended")),
            Err(nix::Error::EAGAIN | nix::Error::EINTR) => return Ok(None),
            received => received?,
        };
        self.unanswered = 0;
        Ok(Some(serde_json::from_slice(&message[..length])?))
    }
}

impl Drop for Feeder {
    /// It may be waiting for a disk that no longer answers, so nobody waits for it but a thread.
    fn drop(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = std::thread::Builder::new().spawn(move || child.wait());
        }
    }
}
