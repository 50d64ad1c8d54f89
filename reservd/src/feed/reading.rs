//! The feeder's process. [`super::feeder`] describes its requests.

use super::feeder::{Answer, FeederSettings, LONGEST_MESSAGE, NAME, Request, SILENCE};
use super::keeping::Leads;
use super::waiters::Waiters;
use super::zfs;
use crate::host::sys;
use nix::fcntl::PosixFadviseAdvice::POSIX_FADV_DONTNEED;
use nix::fcntl::posix_fadvise;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::resource::{UsageWho, getrusage};
use reserv_client::packet;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::mpsc;

/// If this process was started as a feeder, serves until the daemon ends, and exits.
pub fn serve_if_asked() {
    if std::env::args_os().next().is_none_or(|name| name != NAME) {
        return;
    }
    let _ = nix::sys::prctl::set_name(c"reserv-feeder");
    sys::stay_responsive();
    let settings =
        std::env::var(NAME).ok().and_then(|text| serde_json::from_str::<FeederSettings>(&text).ok());
    if let Some(settings) = settings {
        let _ = serve(&settings);
        settings.lease.end();
    }
    std::process::exit(0);
}

fn answer(answer: &Answer) -> io::Result<()> {
    packet::send(io::stdin().as_fd(), &serde_json::to_vec(answer)?, &[])
}

/// This thread never waits for the disk, so that it can always end the lease.
fn serve(settings: &FeederSettings) -> io::Result<()> {
    let (to_disk, work) = mpsc::channel();
    let FeederSettings { largest_request, is_zfs, .. } = *settings;
    let (releases, released) = mpsc::channel();
    std::thread::spawn(move || release(released));
    let mut reader =
        Reader { largest_request, is_zfs, leads: Leads::default(), waiters: Waiters::default(), releases };
    std::thread::spawn(move || {
        for (request, file) in work {
            reader.begin(request, file);
        }
    });
    let stdin = io::stdin();
    let mut has_lapsed = false;
    loop {
        if poll(&mut [PollFd::new(stdin.as_fd(), PollFlags::POLLIN)], SILENCE.as_millis() as u16) == Ok(0) {
            if !std::mem::replace(&mut has_lapsed, true) {
                settings.lease.end();
            }
            continue;
        }
        has_lapsed = false;
        let mut message = [0; LONGEST_MESSAGE];
        let (length, mut descriptors) = packet::receive(stdin.as_fd(), &mut message)?;
        let request = serde_json::from_slice(&message[..length])?;
        if matches!(request, Request::Renew) {
            answer(&Answer::Renewed)?;
        }
        to_disk.send((request, descriptors.pop().map(File::from))).map_err(io::Error::other)?;
    }
}

struct Reader {
    largest_request: u64,
    is_zfs: bool,
    leads: Leads,
    waiters: Waiters,
    releases: mpsc::Sender<(File, Range<u64>)>,
}

/// When memory first runs short, gigabytes may have to be dropped. That takes seconds, for which no read can wait.
fn release(requests: mpsc::Receiver<(File, Range<u64>)>) {
    sys::lose_priority();
    for (file, bytes) in requests {
        let _ = posix_fadvise(&file, bytes.start as _, (bytes.end - bytes.start) as _, POSIX_FADV_DONTNEED);
    }
}

impl Reader {
    /// One thread starts all reads, so that they reach the disk in order. Each is waited for by a thread of its own,
    /// since some of its pages may be on their way for a reader that is held back.
    fn begin(&mut self, request: Request, file: Option<File>) {
        let wait = if self.is_zfs { zfs::fetch } else { first_bad_byte };
        match (request, file) {
            (Request::Read { number, bytes, is_urgent, kept_for }, Some(file)) => {
                let before = bytes_read();
                self.advise(&file, bytes.clone(), is_urgent);
                // The count stays at 0 on ZFS, and in a kernel that does not keep it.
                let own = bytes_read() - before;
                let is_all_new = own + procfs::page_size() >= bytes.end - bytes.start;
                if before > 0 && !is_all_new {
                    let _ = answer(&Answer::Overlaps { number, own });
                }
                let kept_for = kept_for.filter(|_| !self.is_zfs);
                let mapped = kept_for.and_then(|stream| self.leads.extend(stream, &file, bytes.clone()));
                let piece = self.largest_request;
                self.answer_later(number, bytes.start, is_urgent, move || {
                    let has_arrived = before > 0 && is_all_new && ends_arrive(&file, &bytes, piece);
                    let bad = if has_arrived { None } else { wait(&file, bytes) };
                    mapped.filter(|_| bad.is_none()).iter().for_each(|mapped| drop(mapped.populate()));
                    bad
                });
            }
            (Request::ReadFrames { number, bytes, is_urgent, frames }, Some(folder)) => {
                let mut pieces = Vec::new();
                let mut missing = None;
                for frame in frames.within(&bytes) {
                    let Some((file, size)) = frames.open(&folder, frame) else {
                        missing = Some(frames.offset(frame));
                        break;
                    };
                    self.advise(&file, 0..size, is_urgent);
                    pieces.push((file, size, frames.offset(frame)));
                }
                self.answer_later(number, bytes.start, is_urgent, move || {
                    let is_bad = |(file, size, _): &&(File, u64, u64)| wait(file, 0..*size).is_some();
                    pieces.iter().find(is_bad).map(|piece| piece.2).or(missing)
                });
            }
            (Request::Release(stream, bytes), Some(file)) => {
                self.leads.release(stream, &bytes);
                let _ = self.releases.send((file, bytes));
            }
            (Request::Check(stream, bytes), Some(file)) => {
                let lost =
                    move || zfs::first_lost(&file, bytes).map(|at| answer(&Answer::Lost { stream, at }));
                let _ = self.waiters.run(Box::new(move || drop(lost())));
            }
            (Request::Keep(stream, from), _) => self.leads.keep(stream, from),
            _ => self.leads.forget_ended(),
        }
    }

    fn advise(&self, file: &File, bytes: Range<u64>, is_urgent: bool) {
        if !self.is_zfs {
            in_class(is_urgent, || sys::read_ahead(file, bytes, self.largest_request));
        }
    }

    /// `wait` returns the first byte that cannot be read, of those that were asked for from `start` on.
    fn answer_later(
        &self,
        number: u64,
        start: u64,
        is_urgent: bool,
        wait: impl FnOnce() -> Option<u64> + Send + 'static,
    ) {
        let ending = move || {
            in_class(is_urgent, wait).map_or(Answer::Arrived(number), |at| Answer::Failed { number, at })
        };
        if self.waiters.run(Box::new(move || drop(answer(&ending())))).is_err() {
            let _ = answer(&Answer::Failed { number, at: start });
        }
    }
}

fn in_class<T>(is_urgent: bool, work: impl FnOnce() -> T) -> T {
    if is_urgent { sys::reading_first(work) } else { work() }
}

/// What this thread has asked of the disks.
fn bytes_read() -> u64 {
    getrusage(UsageWho::RUSAGE_THREAD).map_or(0, |usage| 512 * usage.block_reads() as u64)
}

/// Waits for the end of each `piece` that was asked for, and says whether none had to be read again. Unlike a look at every
/// page, that needs no memory. A hole within a piece is found by a check of the lead, and the read that mends it is not all new.
fn ends_arrive(file: &File, bytes: &Range<u64>, piece: u64) -> bool {
    let before = bytes_read();
    let mut ends = bytes.clone().step_by(piece as usize).map(|start| bytes.end.min(start + piece));
    ends.all(|end| file.read_at(&mut [0], end - 1).is_ok()) && bytes_read() == before
}

/// Waits until the bytes are in memory. The kernel reports no error of its reading ahead, and the pieces may arrive in
/// any order, so each page that is still missing is read.
fn first_bad_byte(file: &File, bytes: Range<u64>) -> Option<u64> {
    let is_readable = |offset| file.read_at(&mut [0], offset).is_ok();
    let mut suspect = Some(bytes.end - 1).filter(|&last| !is_readable(last));
    let mut reached = None;
    while let Ok(missing) = sys::resident_until(file, reached.unwrap_or(bytes.start)..bytes.end) {
        // A page that is read and does not stay is not cached at all, as on some FUSE filesystems.
        if missing >= bytes.end || reached.replace(missing) == Some(missing) {
            break;
        }
        if !is_readable(missing) {
            suspect = Some(missing);
            break;
        }
    }
    suspect
}
