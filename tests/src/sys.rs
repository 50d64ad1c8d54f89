//! The system calls that need `unsafe`.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sched::{CloneFlags, setns};
use nix::sys::mman::{MapFlags, ProtFlags, mmap};
use nix::unistd::{Gid, Uid, setgid, setgroups, setuid};

use crate::load::Counters;

/// Has the child write itself into each of these `cgroup.procs` files before it runs the program.
pub fn join_cgroups(command: &mut Command, procs: Vec<File>) {
    // SAFETY: the closure only calls write(2), which is safe between fork and exec.
    unsafe { command.pre_exec(move || procs.iter().try_for_each(|mut file| file.write_all(b"0"))) };
}

pub fn join_netns(command: &mut Command, namespace: File) {
    // SAFETY: the closure only calls setns(2), which is safe between fork and exec.
    unsafe { command.pre_exec(move || Ok(setns(&namespace, CloneFlags::CLONE_NEWNET)?)) };
}

/// Unlike `CommandExt::uid`, this takes effect after the steps above, which need root.
pub fn become_user(command: &mut Command, id: u32) {
    let change = move || Ok(setgroups(&[]).and(setgid(Gid::from_raw(id))).and(setuid(Uid::from_raw(id)))?);
    // SAFETY: the closure makes three system calls and allocates nothing.
    unsafe { command.pre_exec(change) };
}

/// Maps `file` as counters shared with other processes, for the rest of this one's life.
pub fn map_counters(file: &File) -> io::Result<&'static Counters> {
    let size = std::num::NonZero::new(size_of::<Counters>()).unwrap();
    file.set_len(size.get() as u64)?;
    let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    // SAFETY: the mapping is new, page-aligned, long enough and never unmapped, and `Counters` holds
    // only atomic integers, for which all contents are valid.
    Ok(unsafe { mmap(None, size, access, MapFlags::MAP_SHARED, file, 0)?.cast().as_ref() })
}

/// Maps a file that nobody changes, for the rest of this process's life.
pub fn map_file(file: &File) -> io::Result<&'static [u8]> {
    let size = std::num::NonZero::new(file.metadata()?.len() as usize).ok_or(io::ErrorKind::InvalidInput)?;
    // SAFETY: the mapping is new, as long as stated, read-only and never unmapped.
    Ok(unsafe {
        let start = mmap(None, size, ProtFlags::PROT_READ, MapFlags::MAP_SHARED, file, 0)?;
        std::slice::from_raw_parts(start.cast().as_ptr(), size.get())
    })
}
