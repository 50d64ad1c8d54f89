//! The system calls with which one process holds up another's opens: seccomp's user notification.

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::unistd::{ForkResult, Pid};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};

/// The calls that open a file, with the places of their folder, path and flags among the arguments.
const OPENS: &[(libc::c_long, Option<usize>, usize, Option<usize>)] = &[
    (libc::SYS_openat, Some(0), 1, Some(2)),
    (libc::SYS_openat2, Some(0), 1, None),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_open, None, 0, Some(1)),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_creat, None, 0, None),
];

/// An open relative to this impossible descriptor asks whether a listener is there, which fails it with [`PRESENT`].
const PROBE: RawFd = -0x7265;
const PRESENT: Errno = Errno::EALREADY;

nix::ioctl_readwrite!(receive, b'!', 0, libc::seccomp_notif);
nix::ioctl_readwrite!(respond, b'!', 1, libc::seccomp_notif_resp);
nix::ioctl_write_ptr!(is_valid, b'!', 2, u64);

/// An open that waits for an answer.
#[derive(Clone, Copy)]
pub struct Open {
    id: u64,
    pub thread: i32,
    /// The descriptor that a relative path starts from, or `AT_FDCWD`.
    pub folder: RawFd,
    /// Where the path is in the thread's memory.
    pub path: u64,
    pub flags: i32,
}

pub struct Listener(pub OwnedFd);

impl Listener {
    /// Whether this process's opens already wait for one. The kernel allows no second.
    pub fn is_installed() -> bool {
        // SAFETY: the path is a C string, and the call cannot succeed.
        Errno::result(unsafe { libc::openat(PROBE, c".".as_ptr(), libc::O_PATH) }) == Err(PRESENT)
    }

    /// From now on, every open by this process and its descendants waits for the listener.
    ///
    /// This is no sandbox, so it ignores the architecture: a foreign call with the same number is let through too.
    pub fn install() -> nix::Result<Self> {
        let step = |code: u32, jt: usize, k| libc::sock_filter { code: code as u16, jt: jt as u8, jf: 0, k };
        let mut steps = vec![step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0)];
        for (index, open) in OPENS.iter().enumerate() {
            steps.push(step(libc::BPF_JMP | libc::BPF_JEQ, OPENS.len() - index, open.0 as u32));
        }
        steps.extend(
            [libc::SECCOMP_RET_ALLOW, libc::SECCOMP_RET_USER_NOTIF].map(|k| step(libc::BPF_RET, 0, k)),
        );
        let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
        let flags = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
        let install = || {
            // SAFETY: `program` and its steps outlive the call, which copies them.
            Errno::result(unsafe {
                libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &raw const program)
            })
        };
        let fd = match install() {
            Err(Errno::EACCES) => nix::sys::prctl::set_no_new_privs().and_then(|()| install()),
            outcome => outcome,
        }?;
        // SAFETY: the call just made this descriptor, so nothing else owns it.
        Ok(Self(unsafe { OwnedFd::from_raw_fd(fd as RawFd) }))
    }

    /// Waits for the next open. `None` once every process under the filter has ended.
    pub fn next(&self) -> Option<Open> {
        loop {
            let mut ready = [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)];
            let _ = poll(&mut ready, PollTimeout::NONE);
            if ready[0].revents().is_some_and(|events| events.contains(PollFlags::POLLHUP)) {
                return None;
            }
            let data = libc::seccomp_data { nr: 0, arch: 0, instruction_pointer: 0, args: [0; 6] };
            let mut notice = libc::seccomp_notif { id: 0, pid: 0, flags: 0, data };
            // SAFETY: `notice` is the zeroed structure that the request fills.
            if unsafe { receive(self.0.as_raw_fd(), &raw mut notice) }.is_ok()
                && let Some(&(_, folder, path, flags)) =
                    OPENS.iter().find(|open| open.0 as i32 == notice.data.nr)
            {
                let number = |place: usize| notice.data.args[place] as i32;
                let open = Open {
                    id: notice.id,
                    thread: notice.pid as i32,
                    folder: folder.map_or(libc::AT_FDCWD, number),
                    path: notice.data.args[path],
                    flags: flags.map_or(0, number),
                };
                if open.folder != PROBE {
                    return Some(open);
                }
                self.answer(&open, Some(PRESENT as i32));
            }
        }
    }

    /// False once a signal has ended the open.
    pub fn still_waits(&self, open: &Open) -> bool {
        // SAFETY: the request reads one `u64`.
        unsafe { is_valid(self.0.as_raw_fd(), &raw const open.id) }.is_ok()
    }

    /// Fails the open with `errno`, or lets the kernel carry it out.
    pub fn answer(&self, open: &Open, errno: Option<i32>) {
        let flags = if errno.is_none() { libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32 } else { 0 };
        let mut answer = libc::seccomp_notif_resp { id: open.id, val: 0, error: -errno.unwrap_or(0), flags };
        // SAFETY: `answer` is the structure that the request reads. It fails only if the open has ended.
        let _ = unsafe { respond(self.0.as_raw_fd(), &raw mut answer) };
    }
}

/// Runs `work` in a process that is no child of this one, and has no terminal and no descriptor but `kept`.
/// Call it before starting any thread.
pub fn detach(kept: OwnedFd, work: impl FnOnce(OwnedFd)) -> nix::Result<()> {
    // SAFETY: there is no other thread. The new process closes only descriptors whose owners it never returns to.
    unsafe {
        if let ForkResult::Parent { child } = nix::unistd::fork()? {
            // This fails, once the child has ended, if SIGCHLD is ignored.
            let _ = nix::sys::wait::waitpid(child, None);
            return Ok(());
        }
        if nix::unistd::setsid().and_then(|_| nix::unistd::fork()).is_ok_and(ForkResult::is_child) {
            let kept_number = kept.as_raw_fd() as u32;
            libc::syscall(libc::SYS_close_range, 0, kept_number - 1, 0);
            libc::syscall(libc::SYS_close_range, kept_number + 1, u32::MAX, 0);
            work(kept);
        }
        libc::_exit(0)
    }
}

/// Lets `reader` see this process's memory where Yama keeps that to its ancestors.
pub fn trust(reader: Pid) {
    // SAFETY: the call takes no pointers. It fails only where there is no Yama.
    unsafe { libc::prctl(libc::PR_SET_PTRACER, reader.as_raw() as libc::c_ulong, 0, 0, 0) };
}
