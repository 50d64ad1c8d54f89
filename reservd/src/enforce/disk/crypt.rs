//! Keeps a writer from piling up work in dm-crypt while there are streams.
//!
//! dm-crypt decrypts reads in the same queue in which it encrypts writes. Once the encrypted writes take 2% of the
//! machine's memory, that queue stands still until the disk has written some, and a read then waits behind all the
//! writeback that came before it. No limit on the disk beneath can help that, so the volume's dirty pages are limited.

use super::Disk;
use crate::cgroup::file;
use crate::cgroup::undo::Undo;
use anyhow::Result;
use procfs::{Current, Meminfo};
use reserv_control::Seconds;
use reserv_disk::Device;
use std::path::PathBuf;

/// They are held to one of so many parts of the memory, but to no less than this much of the disk's writing. The kernel
/// has a writer sleep for up to a fifth of a second, and with a smaller backlog the disk runs out of work meanwhile.
const PARTS: u64 = 100;
const BACKLOG: Seconds = 0.9;

/// The queue stands still at one of so many parts of the memory.
const PARTS_AT_A_STANDSTILL: u64 = 50;

pub(super) struct DirtyLimit {
    undo: Undo,
    /// The disk's encrypted volumes, while there are streams.
    volumes: Option<Vec<Device>>,
    /// Whether there are writes enough for that queue to stand still.
    pub is_backed_up: bool,
    /// The limit in bytes, and when it was last revised.
    in_force: Option<(f64, Seconds)>,
    is_lowest: bool,
}

impl DirtyLimit {
    pub fn new(undo: Undo) -> Self {
        Self { undo, volumes: None, is_backed_up: false, in_force: None, is_lowest: false }
    }

    /// The kernel writes all that is over a new limit at once, and reads would wait for that. So the limit starts at
    /// what is dirty, and falls as that is written.
    ///
    /// With `verify` it mends what others, or the end of a lease, have changed.
    pub fn follow(&mut self, now: Seconds, disk: &Disk, has_streams: bool, verify: bool) -> Result<()> {
        let known = self.volumes.take().filter(|_| !verify);
        self.volumes = has_streams.then(|| known.unwrap_or_else(|| disk.device.encrypted_volumes()));
        let Some(volumes) = self.volumes.as_ref().filter(|volumes| !volumes.is_empty()) else {
            self.is_backed_up = false;
            if self.in_force.take().is_some() {
                self.undo.restore();
            }
            return Ok(());
        };
        let memory = Meminfo::current()?;
        self.is_backed_up = memory.dirty + memory.writeback > memory.mem_total / PARTS_AT_A_STANDSTILL;
        if self.in_force.is_some() && self.is_lowest && !verify {
            return Ok(());
        }
        let rate = disk.model.write_rate;
        let lowest = (BACKLOG * rate).max((memory.mem_total / PARTS) as f64);
        let fallen = self.in_force.map_or(f64::INFINITY, |(bytes, then)| bytes - rate / 2.0 * (now - then));
        let bytes = fallen.min((memory.dirty + memory.writeback) as f64).max(lowest);
        (self.in_force, self.is_lowest) = (Some((bytes, now)), bytes == lowest);
        volumes.iter().try_for_each(|volume| self.limit(volume, bytes as u64))
    }

    fn limit(&self, volume: &Device, bytes: u64) -> Result<()> {
        let control = |name| PathBuf::from(format!("/sys/class/bdi/{}/{name}", volume.number));
        // Linux has these since 6.2. A strict limit that is not ours is the administrator's.
        let is_ours = self.undo.original(&control("strict_limit"), "").is_some();
        if !is_ours && !file::read(&control("strict_limit")).is_ok_and(|flag| flag.trim() == "0") {
            return Ok(());
        }
        for name in ["max_ratio_fine", "strict_limit"] {
            self.undo.record(&control(name), "", || Ok(file::read(&control(name))?.trim().into()))?;
        }
        // The kernel keeps it as a part of the memory that is free for writes, so it drifts. It is only ever lowered.
        if bytes < file::read(&control("max_bytes"))?.trim().parse()? {
            file::write(&control("max_bytes"), &bytes.to_string())?;
        }
        file::write(&control("strict_limit"), "1")
    }
}
