//! Slows a ZFS pool's scrub while its streams need the disks.
//!
//! That is done by the module's settings. Unlike a paused scrub, they do not outlast a loss of power. They hold for all
//! pools and for resilvers too, so they are left alone while any pool is resilvering.

use crate::cgroup::file;
use crate::cgroup::undo::Undo;
use anyhow::Result;
use reserv_control::Seconds;
use reserv_disk::zfs::Scans;
use std::path::Path;
use std::thread::JoinHandle;

const SETTINGS: &str = "/sys/module/zfs/parameters";
/// The requests that a scrub may have at a disk, those that it may start while others wait, and the bytes of its queue.
const SLOWED: [(&str, u64); 3] =
    [("zfs_vdev_scrub_max_active", 1), ("zfs_vdev_nia_credit", 1), ("zfs_scan_vdev_limit", 1 << 20)];
/// The time between questions to `zpool`, while there are streams.
const ASK: Seconds = 2.0;

pub(super) struct ScrubWatch {
    pool: String,
    undo: Undo,
    scans: Scans,
    /// `zpool` can wait for a pool that has failed, so it is asked on a thread of its own.
    question: Option<JoinHandle<Scans>>,
    asked: Seconds,
    is_slowed: bool,
}

impl ScrubWatch {
    pub fn new(pool: &str, undo: Undo) -> Self {
        let asked = f64::NEG_INFINITY;
        Self { pool: pool.into(), undo, scans: Scans::default(), question: None, asked, is_slowed: false }
    }

    pub fn follow(&mut self, now: Seconds, has_streams: bool, has_low_lead: bool) -> Result<()> {
        if let Some(question) = self.question.take_if(|question| question.is_finished()) {
            self.scans = question.join().unwrap_or_default();
        }
        let is_of_interest = has_low_lead || self.is_resilvering() || self.is_scrubbing();
        if !has_streams {
            self.scans = Scans::default();
        } else if is_of_interest && self.question.is_none() && now - self.asked >= ASK {
            self.asked = now;
            self.question = std::thread::Builder::new().name("zpool".into()).spawn(Scans::read).ok();
        }
        let is_slowed = has_low_lead && self.is_scrubbing() && self.scans.resilvering.is_empty();
        if std::mem::replace(&mut self.is_slowed, is_slowed) && !is_slowed {
            self.undo.restore();
        }
        for (name, slowed) in SLOWED.into_iter().filter(|_| is_slowed) {
            let control = Path::new(SETTINGS).join(name);
            let present = file::read(&control)?;
            // One that is as low is the administrator's, or another pool's.
            if present.parse::<u64>()? > slowed {
                self.undo.replace(&control, present)?;
                file::write(&control, &slowed.to_string())?;
            }
        }
        Ok(())
    }

    pub fn is_scrubbing(&self) -> bool {
        self.scans.scrubbing.contains(&self.pool)
    }

    pub fn is_resilvering(&self) -> bool {
        self.scans.resilvering.contains(&self.pool)
    }
}
