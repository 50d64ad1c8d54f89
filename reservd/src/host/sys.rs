//! The system calls that nix does not wrap.

use std::ffi::CString;
use std::io::{Error, Result};
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

fn check(result: libc::c_long) -> Result<libc::c_long> {
    if result < 0 { Err(Error::last_os_error()) } else { Ok(result) }
}

fn descriptor(result: libc::c_long) -> Result<OwnedFd> {
    // SAFETY: callers pass the result of a call that makes a new descriptor, which nothing else owns.
    check(result).map(|fd| unsafe { OwnedFd::from_raw_fd(fd as i32) })
}

/// A descriptor that stays with one process, whoever gets its pid next.
pub fn pidfd(pid: i32) -> Result<OwnedFd> {
    // SAFETY: takes integers only.
    descriptor(unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) })
}

/// A copy of another process's descriptor.
pub fn copy_descriptor(pidfd: BorrowedFd, fd: i32) -> Result<OwnedFd> {
    // SAFETY: takes integers only.
    descriptor(unsafe { libc::syscall(libc::SYS_pidfd_getfd, pidfd.as_raw_fd(), fd, 0) })
}

/// Starts writing these bytes to the disk. It does not wait for them, so an error is left for the writer's `fsync`.
pub fn start_writeback(file: BorrowedFd, bytes: Range<u64>) -> Result<()> {
    let length = bytes.end - bytes.start;
    // SAFETY: takes integers only.
    let result = unsafe {
        libc::sync_file_range(file.as_raw_fd(), bytes.start as _, length as _, libc::SYNC_FILE_RANGE_WRITE)
    };
    check(result.into()).map(drop)
}

/// Whether two processes' descriptors are copies of one open file.
pub fn same_open_file((pid, fd): (i32, i32), (other_pid, other_fd): (i32, i32)) -> bool {
    const KCMP_FILE: i32 = 0;
    // SAFETY: takes integers only.
    unsafe {
        libc::syscall(libc::SYS_kcmp, pid, other_pid, KCMP_FILE, fd as libc::c_long, other_fd as libc::c_long)
            == 0
    }
}

/// The device and inode of `path` below `base`, or of `base` itself if that is empty. They come from the kernel's
/// cache, so a server that hangs cannot hold the caller.
pub fn cached_identity(base: BorrowedFd, path: &str) -> Result<(u64, u64)> {
    let path = CString::new(path)?;
    let flags = libc::AT_STATX_DONT_SYNC | libc::AT_EMPTY_PATH;
    // SAFETY: all zeroes is a valid statx, and both pointers outlive the call.
    let (result, found) = unsafe {
        let mut found: libc::statx = std::mem::zeroed();
        (libc::statx(base.as_raw_fd(), path.as_ptr(), flags, libc::STATX_INO, &mut found), found)
    };
    check(result.into()).map(|_| (libc::makedev(found.stx_dev_major, found.stx_dev_minor), found.stx_ino))
}

/// The BPF programs attached directly to a cgroup at one attachment point.
pub fn attached_programs(group: BorrowedFd, point: u32) -> Result<Vec<u32>> {
    const BPF_PROG_QUERY: i32 = 16;
    let mut ids = [0u32; 64];
    // Newer kernels write fields further on, so the whole of `bpf_attr` has to be there.
    #[repr(C)]
    struct Query([u32; 4], *mut u32, u32, [u32; 25]);
    let mut query =
        Query([group.as_raw_fd() as u32, point, 0, 0], ids.as_mut_ptr(), ids.len() as u32, [0; 25]);
    // SAFETY: `query` has the layout of `bpf_attr.query`, and `ids` has the room that it states.
    check(unsafe { libc::syscall(libc::SYS_bpf, BPF_PROG_QUERY, &raw mut query, size_of::<Query>()) })?;
    Ok(ids[..ids.len().min(query.2 as usize)].to_vec())
}

/// Attaches a loaded program to another cgroup, beside any that are there.
pub fn attach_program(group: BorrowedFd, point: u32, id: u32) -> Result<()> {
    const BPF_PROG_ATTACH: i32 = 8;
    const BPF_PROG_GET_FD_BY_ID: i32 = 13;
    const BPF_F_ALLOW_MULTI: u32 = 2;
    // SAFETY: these commands read the given number of bytes, all integers, and write nothing.
    let call = |command: i32, fields: &[u32]| unsafe {
        libc::syscall(libc::SYS_bpf, command, fields.as_ptr(), size_of_val(fields))
    };
    let program = descriptor(call(BPF_PROG_GET_FD_BY_ID, &[id]))?;
    let fields = [group.as_raw_fd() as u32, program.as_raw_fd() as u32, point, BPF_F_ALLOW_MULTI];
    check(call(BPF_PROG_ATTACH, &fields)).map(drop)
}

/// A connection's `tcp_info`. What an older kernel lacks of it is 0.
pub fn tcp_info(socket: BorrowedFd) -> Result<[u8; 232]> {
    let mut info = [0; 232];
    let mut length = info.len() as libc::socklen_t;
    // SAFETY: `info` has the length that is given.
    let result = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_TCP,
            libc::TCP_INFO,
            info.as_mut_ptr().cast(),
            &mut length,
        )
    };
    check(result.into()).map(|_| info)
}

/// All the bytes that a TCP connection's program has given it, sent or not.
pub fn written_to(socket: BorrowedFd) -> Result<u64> {
    /// The word of `tcp_info` that is `tcpi_bytes_acked`.
    const ACKNOWLEDGED: usize = 15;
    let acknowledged = u64::from_ne_bytes(tcp_info(socket)?.as_chunks().0[ACKNOWLEDGED]);
    let mut waiting: libc::c_int = 0;
    // SAFETY: the request writes one integer.
    check(unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut waiting) }.into())?;
    Ok(acknowledged + waiting as u64)
}

/// Has a program start without the daemon's priority, and without its blocked signals.
pub fn as_ordinary_work(command: &mut std::process::Command) -> &mut std::process::Command {
    use std::os::unix::process::CommandExt;
    // SAFETY: both calls are safe between a fork and an exec.
    unsafe {
        command.pre_exec(|| {
            lose_priority();
            Ok(nix::sys::signal::SigSet::empty().thread_set_mask()?)
        })
    }
}

/// The argument of `ioprio_get` and `ioprio_set` that names one thread.
const OF_THREAD: i32 = 1;

fn io_priority(tid: i32) -> libc::c_long {
    // SAFETY: takes integers only.
    unsafe { libc::syscall(libc::SYS_ioprio_get, OF_THREAD, tid) }
}

fn set_io_priority(priority: libc::c_long) {
    // SAFETY: takes integers only.
    unsafe { libc::syscall(libc::SYS_ioprio_set, OF_THREAD, 0, priority) };
}

/// Whether a thread is served by the disks only when nobody else wants them.
pub fn has_idle_io_class(tid: i32) -> bool {
    const IDLE: libc::c_long = 3;
    io_priority(tid) >> 13 == IDLE
}

/// Meanwhile this thread's reads are in the real-time I/O class, which the disk's scheduler serves first. That may be
/// denied. Threads that it starts stay in the class.
pub fn reading_first<T>(work: impl FnOnce() -> T) -> T {
    const REAL_TIME: libc::c_long = 1 << 13 | 4;
    let before = io_priority(0);
    set_io_priority(REAL_TIME);
    let outcome = work();
    set_io_priority(before);
    outcome
}

/// How the CPU's scheduler treats an ordinary thread.
#[derive(Clone, Copy, Debug)]
pub struct Priority {
    pub policy: u32,
    pub nice: i32,
    pub resets_on_fork: bool,
}

const RESET_ON_FORK: u64 = libc::SCHED_FLAG_RESET_ON_FORK as u64;

fn scheduling(Priority { policy, nice, resets_on_fork }: Priority) -> libc::sched_attr {
    libc::sched_attr {
        size: size_of::<libc::sched_attr>() as u32,
        sched_policy: policy,
        sched_flags: if resets_on_fork { RESET_ON_FORK } else { 0 },
        sched_nice: nice,
        sched_priority: 0,
        sched_runtime: 0,
        sched_deadline: 0,
        sched_period: 0,
    }
}

/// `None` for a thread that has ended, or is in a real-time class or the idle one.
pub fn priority(tid: i32) -> Option<Priority> {
    let mut found = scheduling(Priority { policy: 0, nice: 0, resets_on_fork: false });
    // SAFETY: `found` has the size that is given.
    check(unsafe { libc::syscall(libc::SYS_sched_getattr, tid, &raw mut found, found.size, 0) }).ok()?;
    matches!(found.sched_policy as i32, libc::SCHED_OTHER | libc::SCHED_BATCH).then_some(Priority {
        policy: found.sched_policy,
        nice: found.sched_nice,
        resets_on_fork: found.sched_flags & RESET_ON_FORK != 0,
    })
}

pub fn set_priority(tid: i32, priority: Priority) -> Result<()> {
    let wanted = scheduling(priority);
    // SAFETY: `wanted` states its own size.
    check(unsafe { libc::syscall(libc::SYS_sched_setattr, tid, &raw const wanted, 0) }).map(drop)
}

const LOCK_ALL: libc::c_int = libc::MCL_CURRENT | libc::MCL_FUTURE | libc::MCL_ONFAULT;

/// Keeps the daemon answering on a loaded machine, and out of swap, where it could wait behind its own limits.
/// Either step may be denied, and neither is essential.
pub fn stay_responsive() {
    // SAFETY: both take integers only.
    unsafe {
        libc::setpriority(libc::PRIO_PROCESS, 0, -10);
        libc::mlockall(LOCK_ALL);
    }
}

/// Runs work that needs much memory for a moment, and gives that back to the kernel, which takes no locked page.
pub fn with_passing_memory<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: these take integers only.
    unsafe {
        libc::munlockall();
        // Otherwise glibc keeps twice the largest block that has been freed.
        #[cfg(target_env = "gnu")]
        libc::mallopt(libc::M_TRIM_THRESHOLD, 128 << 10);
        let result = work();
        #[cfg(target_env = "gnu")]
        libc::malloc_trim(0);
        libc::mlockall(LOCK_ALL);
        result
    }
}

/// Makes this thread ordinary work for the CPU.
pub fn lose_priority() {
    // SAFETY: it takes integers only.
    unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, 0) };
}

/// Gives up the daemon's priority, groups and user for good.
pub fn demote(uid: u32) -> nix::Result<()> {
    use nix::unistd::{Gid, Uid, setgid, setgroups, setuid};
    const NO_GROUP: Gid = Gid::from_raw(65534);
    lose_priority();
    setgroups(&[])?;
    setgid(NO_GROUP)?;
    setuid(Uid::from_raw(uid))
}

/// Starts reading these bytes into the page cache. The kernel cuts each piece of advice to the device's largest
/// request, so it is given in pieces. A filesystem that takes no advice reads nothing.
pub fn read_ahead(file: &std::fs::File, bytes: Range<u64>, piece: u64) {
    use nix::fcntl::{PosixFadviseAdvice::POSIX_FADV_WILLNEED, posix_fadvise};
    for start in bytes.clone().step_by(piece as usize) {
        let _ = posix_fadvise(file, start as _, piece.min(bytes.end - start) as _, POSIX_FADV_WILLNEED);
    }
}

/// A mapping of a part of a file. It is never touched, so a file that shrinks can do no harm.
pub struct Mapped {
    address: usize,
    /// From the start of a page.
    bytes: Range<u64>,
}

impl Mapped {
    pub fn new(file: &std::fs::File, bytes: Range<u64>) -> Result<Self> {
        let page = procfs::page_size();
        let bytes = bytes.start / page * page..bytes.end;
        let length = bytes.end.saturating_sub(bytes.start) as usize;
        // SAFETY: the kernel chooses the address, and the other calls are given that very mapping.
        unsafe {
            let (fd, offset) = (file.as_raw_fd(), bytes.start as libc::off_t);
            let address =
                libc::mmap(std::ptr::null_mut(), length, libc::PROT_READ, libc::MAP_SHARED, fd, offset);
            if address == libc::MAP_FAILED {
                return Err(Error::last_os_error());
            }
            // The daemon locks all its own memory. These pages must stay evictable, and bring in no others.
            libc::munlock(address, length);
            libc::madvise(address, length, libc::MADV_RANDOM);
            Ok(Self { address: address.expose_provenance(), bytes })
        }
    }

    fn place(&self) -> (*mut libc::c_void, usize) {
        (std::ptr::with_exposed_provenance_mut(self.address), (self.bytes.end - self.bytes.start) as usize)
    }

    /// Maps all its pages, and reads those that are not in the page cache. Linux can since 5.14.
    pub fn populate(&self) -> Result<()> {
        let (address, length) = self.place();
        // SAFETY: it changes no content.
        check(unsafe { libc::madvise(address, length, libc::MADV_POPULATE_READ) }.into()).map(drop)
    }
}

impl Drop for Mapped {
    fn drop(&mut self) {
        let (address, length) = self.place();
        // SAFETY: nothing refers to it.
        unsafe { libc::munmap(address, length) };
    }
}

/// The end of the part of `bytes` that is in the page cache from their start on.
pub fn resident_until(file: &std::fs::File, bytes: Range<u64>) -> Result<u64> {
    let mapped = Mapped::new(file, bytes)?;
    let (address, length) = mapped.place();
    let page = procfs::page_size();
    let mut pages = vec![0u8; length.div_ceil(page as usize)];
    // SAFETY: `pages` has a byte for each page of the mapping.
    check(unsafe { libc::mincore(address, length, pages.as_mut_ptr()) }.into())?;
    let resident = pages.iter().take_while(|&&state| state & 1 == 1).count() as u64;
    Ok((mapped.bytes.start + resident * page).min(mapped.bytes.end))
}
