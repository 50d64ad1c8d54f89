//! The filesystems and devices under a folder, in words.

use anyhow::{Result, anyhow};
use reserv_disk::presence::{self, Presence};
use reserv_disk::volume::{self, Part};
use reserv_disk::{Array, Device};
use std::fmt;
use std::path::Path;

/// More than the copies that a pool is likely to serve at once.
const ENOUGH_THREADS: usize = 16;

/// A part of a folder, and the device on which its streams are admitted.
pub struct Holding {
    pub part: Part,
    pub device: Device,
    /// The threads of the folder's pool, if it has one. Only the first part has them.
    pool_threads: Option<usize>,
}

pub fn under(folder: &Path) -> Result<Vec<Holding>> {
    let parts = volume::parts(folder)?;
    let mut pool_threads = parts.iter().filter(|part| part.is_pool()).filter_map(Part::pool_threads).min();
    let holding = |part: Part| {
        let find = || match presence::locate(&part.anchor, None)? {
            Presence::Present { device, .. } => Ok(device),
            Presence::Absent(why) => Err(anyhow!(why)),
        };
        let device = part.stand_in().map_or_else(find, Ok)?;
        Ok(Holding { part, device, pool_threads: pool_threads.take() })
    };
    parts.into_iter().filter(|part| !part.is_pool()).map(holding).collect()
}

impl fmt::Display for Holding {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { part, device, pool_threads } = self;
        if let Some(threads @ ..ENOUGH_THREADS) = pool_threads {
            write!(
                f,
                "The pool has threads={threads}, and that many copies hold up all its viewers: mount it with threads=32. "
            )?;
        }
        write!(f, "{} is {}", part.folder.display(), part.kind)?;
        if device.stands_in_for().is_some() {
            return write!(f, ": it can be read ahead, but other work on it cannot be held back.");
        }
        write!(f, " on {}", device.name)?;
        let members: Vec<String> = device.members().into_iter().map(|member| member.name).collect();
        if !members.is_empty() {
            let level = device.attribute("md/level").unwrap_or_else(|_| "a volume".into());
            write!(f, ", {level} over {}", members.join(", "))?;
        }
        let Array { is_degraded, is_checking, is_rebuilding, .. } = device.array().unwrap_or_default();
        let states =
            [(is_degraded, "degraded"), (is_checking, "being checked"), (is_rebuilding, "being rebuilt")];
        for (_, state) in states.into_iter().filter(|(applies, _)| *applies) {
            write!(f, ", {state}")?;
        }
        write!(f, ".")
    }
}
