//! The process that does the feeder's reading, and the daemon's end of the socket to it.
//!
//! A request is a descriptor and a range. The answer, one byte, comes when the range is in memory. A request that also
//! names a stream is to keep the range there, and is answered only if that fails.

use super::pins::Pins;
use crate::cgroup::file;
use anyhow::{Context, Result};
use nix::fcntl::{FcntlArg, OFlag, PosixFadviseAdvice, fcntl, posix_fadvise};
use nix::sys::socket::{AddressFamily, MsgFlags, SockFlag, SockType, recv, socketpair};
use reserv_client::packet;
use reserv_control::StreamId;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::mpsc;

/// The name that the daemon's own program is run under to be a reader.
const NAME: &str = "reserv-feeder";

/// The answers.
const FAILED: u8 = 0;
const ARRIVED: u8 = 1;
const NOT_KEPT: u8 = 2;

pub struct Reader {
    socket: OwnedFd,
    child: Option<Child>,
    largest_request: u64,
    /// Whether a range could not be kept in memory.
    pub has_lost_a_pin: bool,
}

impl Reader {
    pub fn spawn(groups: &[PathBuf], largest_request: u64) -> Result<Self> {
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
        let reader = Self { socket, child: Some(child), largest_request, has_lost_a_pin: false };
        groups.iter().try_for_each(|procs| file::write(procs, &pid))?;
        Ok(reader)
    }

    pub fn socket(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }

    pub fn ask(&self, file: &File, bytes: &Range<u64>) -> io::Result<()> {
        let words = [bytes.start, bytes.end, self.largest_request, 0].map(u64::to_ne_bytes);
        packet::send(self.socket(), words.as_flattened(), &[file.as_fd()])
    }

    /// Makes `kept` all that stays in memory for the followers of a stream.
    pub fn pin(&self, StreamId(stream): StreamId, kept: Option<(&File, &Range<u64>)>) -> io::Result<()> {
        let bytes = kept.map_or(0..0, |(_, bytes)| bytes.clone());
        let words = [bytes.start, bytes.end, 0, stream].map(u64::to_ne_bytes);
        packet::send(self.socket(), words.as_flattened(), kept.map(|(file, _)| file.as_fd()).as_slice())
    }

    /// Whether the oldest read has succeeded, if it has been answered.
    pub fn answer(&mut self) -> io::Result<Option<bool>> {
        let mut byte = [0];
        match recv(self.socket.as_raw_fd(), &mut byte, MsgFlags::MSG_DONTWAIT) {
            Ok(0) => Err(io::Error::other("the feeder's process has ended")),
            Ok(_) if byte == [NOT_KEPT] => {
                self.has_lost_a_pin = true;
                self.answer()
            }
            Ok(_) => Ok(Some(byte == [ARRIVED])),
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

/// If this process was started as a reader, serves until the daemon ends, and exits.
pub fn serve_if_asked() {
    if std::env::args_os().next().is_some_and(|name| name == NAME) {
        let _ = nix::sys::prctl::set_name(c"reserv-feeder");
        std::process::exit(serve().is_err().into());
    }
}

/// One thread starts the reads, so that they reach the disk in order, and another waits for them. A third pins.
fn serve() -> io::Result<()> {
    let (started, under_way) = mpsc::channel::<io::Result<(File, u64)>>();
    std::thread::spawn(move || {
        for read in under_way {
            let has_arrived = read.and_then(|(file, end)| file.read_at(&mut [0], end - 1)).is_ok();
            packet::send(io::stdin().as_fd(), &[if has_arrived { ARRIVED } else { FAILED }], &[])?;
        }
        io::Result::Ok(())
    });
    let (to_pin, pin_requests) = mpsc::channel();
    std::thread::spawn(move || {
        let mut pins = Pins::default();
        for (stream, file, bytes) in pin_requests {
            if pins.set(stream, file, bytes).is_err() {
                packet::send(io::stdin().as_fd(), &[NOT_KEPT], &[])?;
            }
        }
        io::Result::Ok(())
    });
    loop {
        let mut words = [[0; 8]; 4];
        let (_, mut descriptors) = packet::receive(io::stdin().as_fd(), words.as_flattened_mut())?;
        let file = descriptors.pop().map(File::from);
        let [start, end, piece, stream] = words.map(u64::from_ne_bytes);
        if stream != 0 {
            to_pin.send((stream, file, start..end)).map_err(io::Error::other)?;
            continue;
        }
        let Some(file) = file else { return Ok(()) };
        // The kernel cuts each piece of advice to the device's largest request.
        let advised = (start..end).step_by(piece as usize).try_for_each(|offset| {
            posix_fadvise(
                &file,
                offset as libc::off_t,
                piece.min(end - offset) as libc::off_t,
                PosixFadviseAdvice::POSIX_FADV_WILLNEED,
            )
        });
        started.send(advised.map(|()| (file, end)).map_err(Into::into)).map_err(io::Error::other)?;
    }
}
