//! Lowers a thread's claim on the CPU and the disks. The threads and processes that it starts inherit that.

use anyhow::{Context, Result};
use nix::errno::Errno;

const LOWEST_NICENESS: libc::c_int = 19;
const IOPRIO_WHO_PROCESS: libc::c_int = 1;
const IOPRIO_CLASS_SHIFT: u32 = 13;

#[derive(Clone, Copy)]
pub enum Priority {
    /// The lowest that a busy disk still serves.
    Low,
    Idle,
}

pub fn lower(priority: Priority) -> Result<()> {
    let (class, level): (libc::c_int, libc::c_int) = match priority {
        Priority::Low => (2, 7),
        Priority::Idle => (3, 0),
    };
    // SAFETY: the call takes no pointers. The id 0 is the calling thread.
    let niced = unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, LOWEST_NICENESS) };
    Errno::result(niced).context("cannot lower the CPU priority")?;
    // SAFETY: the same.
    let set = unsafe {
        libc::syscall(libc::SYS_ioprio_set, IOPRIO_WHO_PROCESS, 0, class << IOPRIO_CLASS_SHIFT | level)
    };
    Errno::result(set).map(drop).context("cannot lower the I/O priority")
}
