//! Processes, as /proc describes them.

use crate::host::sys;
use nix::fcntl::{AT_FDCWD, FcntlArg, OFlag, OpenHow, ResolveFlag, fcntl, openat2};
use nix::sys::socket::{getsockopt, sockopt};
use procfs::FromRead;
use procfs::process::{Schedstat, Stat, StatFlags, Status};
use reserv_client::protocol::Holder;
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::fs::{self, File};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

/// Identifies a process even after its pid is reused, because the new process has another start time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Process {
    pub pid: i32,
    pub start: u64,
}

/// The most sockets of one process that are examined.
const MAX_SOCKETS: usize = 512;

/// The seconds for which a thread has had a CPU, and has waited for one.
#[derive(Clone, Copy, Debug, Default)]
pub struct ThreadTimes {
    pub running: f64,
    pub waiting: f64,
}

/// A file or socket, by device and inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FileId(pub u64, pub u64);

impl FileId {
    pub fn of(descriptor: BorrowedFd) -> std::io::Result<Self> {
        let (device, inode) = sys::cached_identity(descriptor, "")?;
        Ok(Self(device, inode))
    }

    pub fn is_socket(self) -> bool {
        static SOCKETS: LazyLock<Option<u64>> =
            LazyLock::new(|| Some(FileId::of(UnixDatagram::unbound().ok()?.as_fd()).ok()?.0));
        Some(self.0) == *SOCKETS
    }
}

/// Opens for reading what is open for its path only.
pub fn reopen(object: &File) -> Option<File> {
    File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(format!("/proc/self/fd/{}", object.as_raw_fd()))
        .ok()
}

/// Opens the regular file at `path` below `folder` for reading. Reading it leaves its access time as it is.
pub fn open_regular(folder: impl AsFd, path: &Path) -> Option<File> {
    // Anyone may have put a link or a device in its place, or in that of a folder above it.
    let how =
        OpenHow::new().flags(OFlag::O_PATH | OFlag::O_CLOEXEC).resolve(ResolveFlag::RESOLVE_NO_SYMLINKS);
    let object = File::from(openat2(folder, path, how).ok()?);
    let file = reopen(Some(&object).filter(|object| object.metadata().is_ok_and(|about| about.is_file()))?)?;
    // An NFS server that maps root to nobody refuses this, and keeps the times itself.
    let _ = fcntl(&file, FcntlArg::F_SETFL(OFlag::O_NONBLOCK | OFlag::O_NOATIME));
    Some(file)
}

/// The same, if the file is still the one with this inode.
pub fn open_as_seen(path: &Path, inode: u64) -> Option<File> {
    open_regular(AT_FDCWD, path).filter(|file| file.metadata().is_ok_and(|about| about.ino() == inode))
}

/// A line of /proc/PID/maps. The procfs crate gives up on the whole list if one name in it is not UTF-8.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub addresses: Range<u64>,
    pub offset: u64,
    device: (u64, u64),
    inode: u64,
}

impl Mapping {
    fn parse(line: &str) -> Option<Self> {
        let hex = |text: &str| u64::from_str_radix(text, 16).ok();
        let mut fields = line.split(' ');
        let (start, end) = fields.next()?.split_once('-')?;
        let offset = hex(fields.nth(1)?)?;
        let (major, minor) = fields.next()?.split_once(':')?;
        let inode = fields.next()?.parse().ok()?;
        Some(Self { addresses: hex(start)?..hex(end)?, offset, device: (hex(major)?, hex(minor)?), inode })
    }

    pub fn is_of(&self, FileId(device, inode): FileId) -> bool {
        let number = (libc::major(device).into(), libc::minor(device).into());
        // For btrfs, whose major is 0, this list shows another minor than stat does.
        self.inode == inode && (self.device == number || self.device.0 == 0 && number.0 == 0)
    }
}

/// Reads a small file of /proc with one call, where `fs::read` would make six.
pub fn read_whole(path: &str) -> Option<Vec<u8>> {
    use std::io::Read;
    let mut file = fs::File::open(path).ok()?;
    let mut bytes = vec![0; 2048];
    let length = file.read(&mut bytes).ok()?;
    if length == bytes.len() {
        file.read_to_end(&mut bytes).ok()?;
    } else {
        bytes.truncate(length);
    }
    Some(bytes)
}

/// One line of what the kernel says about a descriptor. The process is named as in /proc.
pub fn descriptor_detail(process: impl std::fmt::Display, fd: i32, name: &str) -> Option<String> {
    let details = read_whole(&format!("/proc/{process}/fdinfo/{fd}"))?;
    let value = |line: &str| Some(line.strip_prefix(name)?.strip_prefix(":\t")?.to_owned());
    String::from_utf8_lossy(&details).lines().find_map(value)
}

fn stat(tid: i32) -> Option<Stat> {
    Stat::from_read(&read_whole(&format!("/proc/{tid}/stat"))?[..]).ok()
}

/// `R` for a thread that wants a CPU, `D` for one that waits for a disk, and so on.
pub fn state(tid: i32) -> Option<char> {
    Some(stat(tid)?.state)
}

/// Whether a thread is niced, or in the idle class of the CPU or the disks.
pub fn has_low_priority(tid: i32) -> bool {
    let is_low = |stat: Stat| stat.nice > 0 || stat.policy == Some(libc::SCHED_IDLE as u32);
    stat(tid).is_some_and(is_low) || sys::has_idle_io_class(tid)
}

/// The numbers that name a folder's entries, such as the pids in /proc.
pub fn numbered(folder: &str) -> Vec<i32> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

/// The procfs crate would give up on a program whose name is not UTF-8.
fn status(tid: i32) -> Option<Status> {
    let bytes = read_whole(&format!("/proc/{tid}/status"))?;
    Status::from_read(String::from_utf8_lossy(&bytes).as_bytes()).ok()
}

impl Process {
    pub fn of(pid: i32) -> Option<Self> {
        let stat = stat(pid)?;
        // The first thread is a zombie from its own exit on, while the others may still be at work.
        let has_ended = matches!(stat.state, 'Z' | 'X') && stat.num_threads == 1;
        (!has_ended).then_some(Self { pid, start: stat.starttime })
    }

    pub fn of_thread(tid: i32) -> Option<Self> {
        Self::of(status(tid)?.tgid)
    }

    pub fn parent(self) -> Option<Self> {
        Self::of(stat(self.pid)?.ppid)
    }

    pub fn is_alive(self) -> bool {
        Self::of(self.pid) == Some(self)
    }

    /// Its real, effective, saved and filesystem user ids.
    pub fn users(self) -> Vec<u32> {
        status(self.pid).map_or_else(Vec::new, |ids| vec![ids.ruid, ids.euid, ids.suid, ids.fuid])
    }

    /// Its real group id, and its supplementary groups.
    pub fn groups(self) -> Option<(u32, Vec<u32>)> {
        status(self.pid).map(|status| (status.rgid, status.groups))
    }

    pub fn program(self) -> String {
        let name = read_whole(&format!("/proc/{}/comm", self.pid)).unwrap_or_default();
        String::from_utf8_lossy(name.strip_suffix(b"\n").unwrap_or(&name)).into()
    }

    /// The words of its command line, joined by spaces.
    pub fn command(self) -> String {
        let words = read_whole(&format!("/proc/{}/cmdline", self.pid)).unwrap_or_default();
        String::from_utf8_lossy(&words).replace('\0', " ")
    }

    pub fn is_kernel_thread(self) -> bool {
        stat(self.pid).is_some_and(|stat| stat.flags & StatFlags::PF_KTHREAD.bits() != 0)
    }

    pub fn holder(self, uid: u32, file: Option<String>) -> Holder {
        Holder { pid: self.pid, uid, program: self.program(), file }
    }

    pub fn threads(self) -> Vec<i32> {
        numbered(&format!("/proc/{}/task", self.pid))
    }

    pub fn children(self) -> Vec<Self> {
        let threads = procfs::process::Process::new(self.pid).and_then(|process| process.tasks());
        let lists = threads.into_iter().flatten().flatten().filter_map(|thread| thread.children().ok());
        lists.flatten().filter_map(|pid| Self::of(pid as i32)).collect()
    }

    /// What its descriptor `fd` is open on.
    pub fn file(self, fd: i32) -> Option<FileId> {
        let (device, inode) = sys::cached_identity(AT_FDCWD, &format!("/proc/{}/fd/{fd}", self.pid)).ok()?;
        Some(FileId(device, inode))
    }

    /// Its descriptors, and what each is open on.
    pub fn files(self) -> Vec<(i32, FileId)> {
        let numbers = numbered(&format!("/proc/{}/fd", self.pid));
        numbers.into_iter().filter_map(|fd| Some((fd, self.file(fd)?))).collect()
    }

    /// The descriptors of its sockets, up to a number that a look at all of them can afford.
    pub fn socket_files(self) -> impl Iterator<Item = (i32, FileId)> {
        self.files().into_iter().filter(|(_, file)| file.is_socket()).take(MAX_SOCKETS)
    }

    /// Copies of those.
    pub fn sockets(self) -> impl Iterator<Item = (FileId, OwnedFd)> {
        let sockets = self.socket_files();
        let lender = self.lender();
        sockets.filter_map(move |(fd, file)| Some((file, lender.as_ref()?.borrow(fd, file)?)))
    }

    /// Whether it takes connections, as a server does and a player or a transcoder does not.
    pub fn is_listening(self) -> bool {
        self.sockets().any(|(_, socket)| getsockopt(&socket, sockopt::AcceptConn) == Ok(true))
    }

    /// Its descriptors that are open on something with a path, and that path.
    fn named_files(self) -> impl Iterator<Item = (i32, PathBuf)> {
        let named = move |fd| Some((fd, fs::read_link(format!("/proc/{}/fd/{fd}", self.pid)).ok()?));
        numbered(&format!("/proc/{}/fd", self.pid)).into_iter().filter_map(named).filter(|it| it.1.has_root())
    }

    /// The files that it has opened only to write them, without logs: those that it appends to or was given as output.
    pub fn outputs(self) -> Vec<FileId> {
        let is_output = |(fd, path): &(i32, PathBuf)| {
            let flags = || i32::from_str_radix(&descriptor_detail(self.pid, *fd, "flags")?, 8).ok();
            *fd > libc::STDERR_FILENO
                && path.parent() != Some(Path::new("/dev"))
                && flags().is_some_and(|flags| flags & (libc::O_ACCMODE | libc::O_APPEND) == libc::O_WRONLY)
        };
        self.named_files().filter(is_output).filter_map(|(fd, _)| self.file(fd)).collect()
    }

    /// Whether it is the program behind a tun device of this thread's network namespace.
    pub fn has_tun(self, interface: &str) -> bool {
        let namespace = |process: &str| fs::read_link(format!("/proc/{process}/ns/net")).ok();
        let mut tuns = self.named_files().filter(|(_, path)| path.ends_with("net/tun"));
        namespace(&self.pid.to_string()) == namespace("thread-self")
            && tuns
                .any(|(fd, _)| descriptor_detail(self.pid, fd, "iff").is_some_and(|name| name == interface))
    }

    /// By thread. There are none where the kernel does not count them.
    pub fn thread_times(self) -> HashMap<i32, ThreadTimes> {
        let times = |thread| {
            let line = read_whole(&format!("/proc/{}/task/{thread}/schedstat", self.pid))?;
            let counted = Schedstat::from_read(&line[..]).ok()?;
            let [running, waiting] = [counted.sum_exec_runtime, counted.run_delay].map(|it| it as f64 / 1e9);
            Some((thread, ThreadTimes { running, waiting }))
        };
        self.threads().into_iter().filter_map(times).collect()
    }

    /// Its mappings of files and of shared memory.
    pub fn mappings(self) -> Vec<Mapping> {
        let maps = fs::read(format!("/proc/{}/maps", self.pid)).unwrap_or_default();
        String::from_utf8_lossy(&maps)
            .lines()
            .filter_map(Mapping::parse)
            .filter(|mapping| mapping.inode != 0)
            .collect()
    }

    pub fn maps(self, file: FileId) -> bool {
        self.mappings().iter().any(|mapping| mapping.is_of(file))
    }

    /// What a mapping is of. It is opened for its path only, since opening it for more could wait for anyone.
    pub fn mapped_object(self, mapping: &Mapping) -> Option<File> {
        let path =
            format!("/proc/{}/map_files/{:x}-{:x}", self.pid, mapping.addresses.start, mapping.addresses.end);
        File::options().read(true).custom_flags(libc::O_PATH).open(path).ok()
    }

    /// Opens `file` for reading, if this mapping is still of it.
    pub fn open_mapping(self, mapping: &Mapping, file: FileId) -> Option<File> {
        let object = self.mapped_object(mapping)?;
        (FileId::of(object.as_fd()).ok()? == file).then(|| reopen(&object))?
    }

    /// The same for any of its mappings of `file`.
    pub fn open_mapped(self, file: FileId) -> Option<File> {
        self.open_mapping(self.mappings().iter().find(|mapping| mapping.is_of(file))?, file)
    }

    /// The CPU time of all its threads.
    pub fn cpu_seconds(self) -> Option<f64> {
        let stat = stat(self.pid)?;
        Some((stat.utime + stat.stime) as f64 / procfs::ticks_per_second() as f64)
    }

    /// The page faults of all its threads.
    pub fn page_faults(self) -> Option<u64> {
        let stat = stat(self.pid)?;
        Some(stat.minflt + stat.majflt)
    }

    /// A copy of its descriptor `fd`, if that is still open on `file`.
    pub fn borrow(self, fd: i32, file: FileId) -> Option<OwnedFd> {
        self.lender()?.borrow(fd, file)
    }

    pub fn lender(self) -> Option<Lender> {
        sys::pidfd(self.pid).ok().map(Lender)
    }
}

/// A handle for copying a process's descriptors repeatedly.
pub struct Lender(OwnedFd);

impl Lender {
    /// See [`Process::borrow`].
    pub fn borrow(&self, fd: i32, file: FileId) -> Option<OwnedFd> {
        let copy = sys::copy_descriptor(self.0.as_fd(), fd).ok()?;
        (FileId::of(copy.as_fd()).ok()? == file).then_some(copy)
    }
}
