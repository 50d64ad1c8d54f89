//! The filesystems and devices under a folder, in words.

use anyhow::{Result, anyhow};
use reserv_disk::presence::{self, Presence};
use reserv_disk::volume::{self, Part};
use reserv_disk::{Array, Device, Span};
use std::fmt;
use std::path::Path;

/// A part of a folder, and the device on which its streams are admitted.
pub struct Holding {
    pub part: Part,
    pub device: Device,
    /// The disks of a filesystem that has several.
    pub span: Option<Span>,
}

pub fn under(folder: &Path) -> Result<Vec<Holding>> {
    let parts = volume::parts(folder)?;
    let holding = |part: Part| {
        let find = || match presence::locate(&part.anchor, None)? {
            Presence::Present { device, .. } => Ok(device),
            Presence::Absent(why) => Err(anyhow!(why)),
        };
        let device = part.stand_in().map_or_else(find, Ok)?;
        Ok(Holding { part, span: device.span(), device })
    };
    parts.into_iter().filter(|part| !part.is_pool).map(holding).collect()
}

impl fmt::Display for Holding {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { part, device, span } = self;
        write!(f, "{} is {}", part.folder.display(), part.kind)?;
        if let Some(span) = span {
            let disks: Vec<&str> = span.disks.iter().map(|disk| disk.name.as_str()).collect();
            write!(f, " over {}", disks.join(", "))?;
            if device.zfs_pool().is_none() {
                return write!(f, ".");
            }
        }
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
