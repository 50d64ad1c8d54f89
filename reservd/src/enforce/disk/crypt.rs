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
/// A new limit has all that is over it written at once. That waits until the first stream has had time to get its lead.
const FIRST_LEAD: Seconds = 2.0;

pub(super) struct DirtyLimit {
    undo: Undo,
    /// Since when there have been streams.
    since: Option<Seconds>,
    is_on: bool,
}

impl DirtyLimit {
    pub fn new(undo: Undo) -> Self {
        Self { undo, since: None, is_on: false }
    }

    /// With `verify` it mends what others, or the end of a lease, have changed.
    pub fn follow(&mut self, now: Seconds, disk: &Disk, has_streams: bool, verify: bool) -> Result<()> {
        self.since = has_streams.then(|| self.since.unwrap_or(now));
        let is_on = self.since.is_some_and(|since| now - since >= FIRST_LEAD);
        let was_on = std::mem::replace(&mut self.is_on, is_on);
        if was_on && !is_on {
            self.undo.restore();
        } else if is_on && (verify || !was_on) {
            let least = (BACKLOG * disk.model.write_rate) as u64;
            disk.device.encrypted_volumes().iter().try_for_each(|volume| self.limit(volume, least))?;
        }
        Ok(())
    }

    fn limit(&self, volume: &Device, least: u64) -> Result<()> {
        let control = |name| PathBuf::from(format!("/sys/class/bdi/{}/{name}", volume.number));
        let most = least.max(Meminfo::current()?.mem_total / PARTS);
        // Linux has these since 6.2. A strict limit is ours or the administrator's.
        if !file::read(&control("strict_limit")).is_ok_and(|flag| flag.trim() == "0") {
            return Ok(());
        }
        let present: u64 = file::read(&control("max_bytes"))?.trim().parse()?;
        for name in ["max_ratio_fine", "strict_limit"] {
            self.undo.record(&control(name), "", || Ok(file::read(&control(name))?.trim().into()))?;
        }
        if most < present {
            file::write(&control("max_bytes"), &most.to_string())?;
        }
        file::write(&control("strict_limit"), "1")
    }
}
