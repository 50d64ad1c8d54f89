//! The clock and the process table.

use crate::host::process::{FileId, Process};
use crate::host::sys;
use crate::host::unit::Unit;
use reserv_client::protocol::Holder;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

pub trait Clock: Send + Sync {
    fn now(&self) -> Instant;
    /// Seconds since 1970.
    fn unix_time(&self) -> u64;
    fn sleep(&self, time: Duration);
}

/// Each of these is as the function of [`Process`] with that name.
pub trait Processes: Send + Sync {
    fn of(&self, pid: i32) -> Option<Process>;
    fn program(&self, process: Process) -> String;
    fn unit(&self, process: Process) -> Option<Unit>;
    /// Whether a user has started it, and not the system.
    fn is_of_a_login(&self, process: Process) -> bool;
    fn runs_as(&self, process: Process, uid: u32) -> bool;
    fn children(&self, process: Process) -> Vec<Process>;
    fn file(&self, process: Process, fd: i32) -> Option<FileId>;
    fn files(&self, process: Process) -> Vec<(i32, FileId)>;
    fn maps(&self, process: Process, file: FileId) -> bool;
    fn borrow(&self, process: Process, fd: i32, file: FileId) -> Option<OwnedFd>;
    /// Whether two descriptors, each given with its process's pid, are copies of one open file.
    fn same_open_file(&self, one: (i32, i32), other: (i32, i32)) -> bool;

    fn is_alive(&self, process: Process) -> bool {
        self.of(process.pid) == Some(process)
    }

    fn holder(&self, process: Process, uid: u32, file: Option<String>) -> Holder {
        Holder { pid: process.pid, uid, program: self.program(process), file }
    }
}

/// The real ones.
pub struct Host;

impl Clock for Host {
    fn now(&self) -> Instant {
        Instant::now()
    }

    fn unix_time(&self) -> u64 {
        crate::host::unix_time()
    }

    fn sleep(&self, time: Duration) {
        std::thread::sleep(time);
    }
}

impl Processes for Host {
    fn is_of_a_login(&self, process: Process) -> bool {
        crate::host::unit::is_of_a_login(process)
    }

    fn runs_as(&self, process: Process, uid: u32) -> bool {
        process.users().contains(&uid)
    }

    fn of(&self, pid: i32) -> Option<Process> {
        Process::of(pid)
    }

    fn program(&self, process: Process) -> String {
        process.program()
    }

    fn unit(&self, process: Process) -> Option<Unit> {
        Unit::of(process)
    }

    fn children(&self, process: Process) -> Vec<Process> {
        process.children()
    }

    fn file(&self, process: Process, fd: i32) -> Option<FileId> {
        process.file(fd)
    }

    fn files(&self, process: Process) -> Vec<(i32, FileId)> {
        process.files()
    }

    fn maps(&self, process: Process, file: FileId) -> bool {
        process.maps(file)
    }

    fn borrow(&self, process: Process, fd: i32, file: FileId) -> Option<OwnedFd> {
        process.borrow(fd, file)
    }

    fn same_open_file(&self, one: (i32, i32), other: (i32, i32)) -> bool {
        sys::same_open_file(one, other)
    }
}
