//! An md array or a ZFS pool that is degraded or at work on itself has less room, and its check makes way for streams.

use super::Disk;
use super::scrub::ScrubWatch;
use crate::cgroup::file;
use crate::cgroup::undo::Undo;
use anyhow::Result;
use reserv_control::{ArrayState, Seconds, TimeShare};
use reserv_disk::{Array, Device};

/// KiB a second for each disk: what md itself keeps for a check when it makes way.
const SLOWED_CHECK: u64 = 1000;
/// The part of an array that is not counted on while a disk is missing, during a slowed check, and in a rebuild.
const DEGRADED: TimeShare = 0.35;
const CHECK: TimeShare = 0.08;
const REBUILD: TimeShare = 0.3;

pub struct ArrayWatch {
    state: Array,
    undo: Undo,
    is_slowed: bool,
    /// As in the disk's model.
    lanes: usize,
    scrub: Option<ScrubWatch>,
}

impl ArrayWatch {
    pub fn new(undo: Undo, disk: &Disk) -> Self {
        let lanes = disk.model.lanes;
        let scrub = disk.device.zfs_pool().map(|pool| ScrubWatch::new(pool, undo.clone()));
        Self {
            state: Array { readable_disks: lanes, ..Array::default() },
            undo,
            is_slowed: false,
            lanes,
            scrub,
        }
    }

    pub fn follow(
        &mut self,
        now: Seconds,
        device: &Device,
        has_streams: bool,
        has_low_lead: bool,
    ) -> Result<()> {
        if let Some(scrub) = &mut self.scrub {
            self.state.is_checking = scrub.is_scrubbing();
            self.state.is_rebuilding = scrub.is_resilvering();
            return scrub.follow(now, has_streams, has_low_lead);
        }
        self.state = device.array().unwrap_or_default();
        let is_slowed = has_streams && self.state.is_checking;
        if is_slowed {
            // md takes no notice of the upper limit while it is below the lower one.
            for control in device.check_speed_files() {
                // It reads `200000 (system)`, or `5000 (local)`.
                let present = file::read(&control)?;
                if present.split(' ').next().and_then(|speed| speed.parse().ok()) > Some(SLOWED_CHECK) {
                    self.undo
                        .replace(&control, present.strip_suffix(" (local)").unwrap_or("system").into())?;
                    file::write(&control, &SLOWED_CHECK.to_string())?;
                }
            }
        } else if self.is_slowed && !is_slowed {
            self.undo.restore();
        }
        self.is_slowed = is_slowed;
        Ok(())
    }

    pub fn state(&self) -> ArrayState {
        let Array { is_degraded, is_checking, is_rebuilding, readable_disks } = self.state;
        let costs =
            [(is_degraded && self.lanes == 1, DEGRADED), (is_checking, CHECK), (is_rebuilding, REBUILD)];
        ArrayState {
            // While a mirror is synchronised, md reads all that lies ahead from the first disk.
            open_lanes: if is_rebuilding && !is_degraded { 1 } else { readable_disks.clamp(1, self.lanes) },
            overhead: costs.into_iter().filter(|(applies, _)| *applies).map(|(_, cost)| cost).sum(),
        }
    }

    pub fn degraded_reason(&self) -> Option<String> {
        let reason = "the array is restoring its redundancy, which is not held back";
        self.state.is_rebuilding.then(|| reason.into())
    }
}
