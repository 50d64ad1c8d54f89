//! The threads of the kernel's NFS server.

use super::process::{self, Process};
use super::store::Store;
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

/// A container's own /proc has nothing mounted there.
const COUNT: &str = "/proc/1/root/proc/fs/nfsd/threads";
const KEY: &str = "nfsd-threads";

/// The number of threads that the administrator chose, and the one that the daemon made of it.
#[derive(Serialize, Deserialize)]
struct Raised {
    theirs: usize,
    ours: usize,
}

/// It is 0 while the server is stopped.
pub fn count() -> usize {
    std::fs::read_to_string(COUNT).ok().and_then(|text| text.trim().parse().ok()).unwrap_or(0)
}

pub fn threads() -> Vec<Process> {
    let is_one = |process: &Process| process.program() == "nfsd" && process.is_kernel_thread();
    process::numbered("/proc").into_iter().filter_map(Process::of).filter(is_one).collect()
}

/// Changes the number of a running server's threads from `present`.
pub fn raise(live: &Store, present: usize, ours: usize) -> Result<()> {
    let earlier = live.get::<Raised>(KEY).filter(|raised| raised.ours == present);
    live.put(KEY, &Raised { theirs: earlier.map_or(present, |raised| raised.theirs), ours })?;
    // A write would start a server that has been stopped meanwhile.
    if count() == present {
        std::fs::write(COUNT, format!("{ours}\n")).with_context(|| format!("cannot write {COUNT}"))?;
    }
    Ok(())
}

/// Puts the administrator's number back, unless that has been changed or the server stopped since.
pub fn restore(live: &Store) {
    if let Some(Raised { theirs, .. }) = live.get(KEY).filter(|raised: &Raised| raised.ours == count()) {
        let _ = std::fs::write(COUNT, format!("{theirs}\n"));
    }
    live.remove(KEY);
}
