//! The daemon's end of the socket to the process that does the feeder's reading.
//!
//! A request is a descriptor and a range. The answer, a byte and the request's lane, comes when the range is in memory.
//! A request that also names a stream is to keep the range there, and is answered only if that fails.

use super::{Backing, Site};
use crate::cgroup::file;
use anyhow::{Context, Result};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::socket::{AddressFamily, MsgFlags, SockFlag, SockType, recv, socketpair};
use reserv_client::packet;
use reserv_control::{Ending, Read, StreamId};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};

/// The name that the daemon's own program is run under to be a reader.
pub(super) const NAME: &str = "reserv-feeder";

/// Each lane has a thread.
pub const MAX_LANES: usize = 8;

/// An answer is an index into these, or says that a range is not kept.
pub(super) const ENDINGS: [Ending; 3] = [Ending::Failed, Ending::Arrived, Ending::LeftToOthers];
pub(super) const NOT_KEPT: u8 = u8::MAX;

pub struct Reader {
    socket: OwnedFd,
    child: Option<Child>,
    largest_request: u64,
    is_on_a_device: bool,
    /// Whether a range could not be kept in memory.
    pub has_lost_a_pin: bool,
}

impl Reader {
    pub fn spawn(&Site { ref groups, largest_request, backing, .. }: &Site) -> Result<Self> {
        let (socket, theirs) =
            socketpair(AddressFamily::Unix, SockType::SeqPacket, None, SockFlag::SOCK_CLOEXEC)?;
        // The feeder's thread must not wait for a process that waits for a disk.
        fcntl(&socket, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        let mut command = Command::new("/proc/self/exe");
        let child = command
            .arg0(NAME)
            .env_clear()
            .stdin(theirs)
            .process_group(0)
            .spawn()
            .context("cannot start the feeder")?;
        let pid = child.id().to_string();
        let reader = Self {
            socket,
            child: Some(child),
            largest_request,
            is_on_a_device: backing == Backing::Device,
            has_lost_a_pin: false,
        };
        groups.iter().try_for_each(|procs| file::write(procs, &pid))?;
        Ok(reader)
    }

    pub fn socket(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }

    pub fn ask(&self, file: &File, Read { bytes, lane, .. }: &Read) -> io::Result<()> {
        let words =
            [bytes.start, bytes.end, self.largest_request, 0, *lane as u64, self.is_on_a_device.into()]
                .map(u64::to_ne_bytes);
        packet::send(self.socket(), words.as_flattened(), &[file.as_fd()])
    }

    /// Makes `kept` all that stays in memory for the followers of a stream.
    pub fn pin(&self, StreamId(stream): StreamId, kept: Option<(&File, &Range<u64>)>) -> io::Result<()> {
        let bytes = kept.map_or(0..0, |(_, bytes)| bytes.clone());
        let words = [bytes.start, bytes.end, 0, stream, 0, 0].map(u64::to_ne_bytes);
        packet::send(self.socket(), words.as_flattened(), kept.map(|(file, _)| file.as_fd()).as_slice())
    }

    /// A lane whose oldest read has been answered, and how.
    pub fn answer(&mut self) -> io::Result<Option<(usize, Ending)>> {
        let mut answer = [0; 2];
        match recv(self.socket.as_raw_fd(), &mut answer, MsgFlags::MSG_DONTWAIT) {
            Ok(0) => Err(io::Error::other("the feeder's process has ended")),
            Ok(_) if answer[0] == NOT_KEPT => {
                self.has_lost_a_pin = true;
                self.answer()
            }
            Ok(_) => Ok(Some((answer[1].into(), ENDINGS[usize::from(answer[0])]))),
            Err(nix::Error::EAGAIN | nix::Error::EINTR) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}

impl Drop for Reader {
    /// It may be waiting for a disk that no longer answers, so nobody waits for it but a thread.
    fn drop(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = std::thread::Builder::new().spawn(move || child.wait());
        }
    }
}
