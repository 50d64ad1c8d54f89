//! Sight without BTF: fanotify reports each open, and /proc has the offset of a descriptor that `read` moves. The
//! offsets that other calls name come from [`Calls`], where the kernel has BPF at all.

use super::calls::{Calls, Followed};
use super::{Event, Look, OpenId, Opened, SMALLEST_FILE, Sight};
use crate::feed::Access;
use crate::host::process::{FileId, Process, descriptor_detail};
use anyhow::{Context, Result};
use nix::fcntl::AT_FDCWD;
use nix::sys::fanotify::{EventFFlags, Fanotify, FanotifyEvent, InitFlags, MarkFlags, MaskFlags};
use reserv_disk::presence::Mounts;
use reserv_disk::volume::Part;
use std::collections::HashMap;
use std::fs;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::path::PathBuf;
use std::time::{Duration, Instant};

/// An open is reported before its descriptor exists, which is looked for this much later.
const DELAY: Duration = Duration::from_millis(5);
/// A longer step of the offset between two looks is a seek.
const LONGEST_STEP: u64 = 8 << 20;
/// How often the descriptors that nobody follows are checked.
const SWEEP: Duration = Duration::from_secs(1);

struct Descriptor {
    process: Process,
    /// `None` if the process has only a mapping.
    fd: Option<i32>,
    file: FileId,
    look: Look,
    calls: Option<Followed>,
    /// Its offset, and what its calls showed, at the last look.
    offset: u64,
    called: Option<Look>,
}

pub struct Opens {
    reports: Fanotify,
    calls: Option<Calls>,
    open: HashMap<OpenId, Descriptor>,
    last_id: u64,
    swept: Instant,
}

/// One figure of a descriptor, in the given base.
fn detail(process: &str, fd: i32, key: &str, base: u32) -> Option<u64> {
    u64::from_str_radix(&descriptor_detail(process, fd, key)?, base).ok()
}

/// The filesystem of a reported file, and its path there.
fn locate(file: BorrowedFd, pid: i32) -> Option<(String, PathBuf)> {
    let mount = detail("self", file.as_raw_fd(), "mnt_id", 10)? as i32;
    let path = fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd())).ok()?;
    ["self".into(), pid.to_string()].iter().find_map(|process: &String| {
        let mounts = Mounts::of(process).ok()?;
        let mount = mounts.all().iter().find(|one| one.id == mount)?;
        Some((mount.filesystem.clone(), mount.root.join(path.strip_prefix(&mount.point).ok()?)))
    })
}

impl Descriptor {
    /// `None` once it is closed.
    fn look(&mut self) -> Option<Look> {
        let Some(fd) = self.fd.filter(|&fd| self.process.file(fd) == Some(self.file)) else {
            (self.fd, self.calls) = (None, None);
            return self.process.maps(self.file).then_some(self.look);
        };
        let called = self.calls.as_mut().and_then(Followed::look);
        let before = std::mem::replace(&mut self.called, called).unwrap_or_default();
        let offset = detail(&self.process.pid.to_string(), fd, "pos", 10).unwrap_or(self.offset);
        if let Some(called) = called.filter(|called| called.position != before.position) {
            let transferred = self.look.transferred + called.transferred.saturating_sub(before.transferred);
            self.look = Look { transferred, ..called };
        } else if offset != self.offset {
            let step = offset.checked_sub(self.look.position.unwrap_or(0));
            self.look.transferred += step.filter(|&step| step <= LONGEST_STEP).unwrap_or(0);
            self.look.position = Some(offset.min(1 << 60));
        }
        self.offset = offset;
        Some(self.look)
    }
}

impl Opens {
    pub fn start(calls: Option<Calls>) -> Result<Self> {
        let opening = EventFFlags::O_RDONLY | EventFFlags::O_CLOEXEC | EventFFlags::O_NONBLOCK;
        let reports = Fanotify::init(InitFlags::FAN_CLOEXEC | InitFlags::FAN_NONBLOCK, opening);
        let reports = reports.context("cannot watch for opens with fanotify")?;
        Ok(Self { reports, calls, open: HashMap::new(), last_id: 0, swept: Instant::now() })
    }

    fn opened(&mut self, report: &FanotifyEvent) -> Option<Opened> {
        let reported = report.fd().filter(|_| report.pid() as u32 != std::process::id())?;
        nix::sys::stat::fstat(reported).ok().filter(|about| about.st_size as u64 >= SMALLEST_FILE)?;
        let file = FileId::of(reported).ok()?;
        let process = Process::of(report.pid())?;
        let is_known =
            |fd| self.open.values().any(|one| (one.process, one.fd, one.file) == (process, fd, file));
        let descriptors = process.files().into_iter().filter(|&(_, open)| open == file);
        let fd = descriptors.map(|(fd, _)| fd).find(|&fd| !is_known(Some(fd)));
        if fd.is_none() && (is_known(None) || !process.maps(file)) {
            return None;
        }
        let (filesystem, path) = locate(reported, process.pid)?;
        let flags = fd.and_then(|fd| detail(&process.pid.to_string(), fd, "flags", 8)).unwrap_or(0);
        let look = Look { pid: process.pid, thread: process.pid, ..Look::default() };
        self.last_id += 1;
        let id = OpenId(self.last_id);
        // The number may have been that of a file whose close has not been noticed.
        let earlier =
            self.open.values_mut().filter(|one| fd.is_some() && (one.process, one.fd) == (process, fd));
        earlier.for_each(|one| one.calls = None);
        let calls = self.calls.as_ref().zip(fd).map(|(calls, fd)| calls.follow(process, fd));
        self.open.insert(id, Descriptor { process, fd, file, look, calls, offset: 0, called: None });
        let access = Access::of(flags as i32);
        Some(Opened { id, filesystem, inode: file.1, path: Some(path), access, look, client: None })
    }
}

impl Sight for Opens {
    fn watch(&mut self, parts: &[Part], _: Option<Duration>) -> Result<()> {
        let mark = |how, mask, path| {
            self.reports.mark(how | MarkFlags::FAN_MARK_FILESYSTEM, mask, AT_FDCWD, Some(path))
        };
        mark(MarkFlags::FAN_MARK_FLUSH, MaskFlags::empty(), std::path::Path::new("/"))?;
        parts.iter().try_for_each(|part| {
            let marked = mark(MarkFlags::FAN_MARK_ADD, MaskFlags::FAN_OPEN, &part.mount_point);
            marked.with_context(|| format!("cannot watch {} with fanotify", part.mount_point.display()))
        })
    }

    fn descriptor(&self) -> BorrowedFd<'_> {
        self.reports.as_fd()
    }

    fn events(&mut self, followed: &[OpenId]) -> Vec<Event> {
        let reports = self.reports.read_events().unwrap_or_default();
        if !reports.is_empty() {
            std::thread::sleep(DELAY);
        }
        let is_sweep = self.swept.elapsed() > SWEEP;
        if is_sweep {
            self.swept = Instant::now();
        }
        let mut events = Vec::new();
        self.open.retain(|&id, descriptor| {
            if !is_sweep && !followed.contains(&id) {
                return true;
            }
            let look = descriptor.look();
            events.push(look.map_or(Event::Closed(id), |look| Event::Moved(id, look)));
            look.is_some()
        });
        events.extend(reports.iter().filter_map(|report| self.opened(report)).map(Event::Opened));
        events
    }
}
