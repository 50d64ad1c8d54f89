//! An md array that is degraded or at work on itself has less room, and its check makes way for streams.

use crate::cgroup::file;
use crate::cgroup::undo::Undo;
use anyhow::Result;
use reserv_control::{TimeShare, Tuning};
use reserv_disk::{Array, Device};

/// KiB a second for each disk: what md itself keeps for a check when it makes way.
const SLOWED_CHECK: u64 = 1000;

pub struct ArrayWatch {
    state: Array,
    undo: Undo,
    is_slowed: bool,
    /// As in the disk's model.
    lanes: usize,
}

impl ArrayWatch {
    pub fn new(undo: Undo, lanes: usize) -> Self {
        Self { state: Array { readable_disks: lanes, ..Array::default() }, undo, is_slowed: false, lanes }
    }

    pub fn follow(&mut self, device: &Device, has_streams: bool) -> Result<()> {
        self.state = device.array().unwrap_or_default();
        let is_slowed = has_streams && self.state.is_checking;
        if is_slowed && !self.is_slowed {
            let control = device.check_speed_file();
            // It reads `200000 (system)`, or `5000 (local)`.
            let present = file::read(&control)?;
            self.undo.replace(&control, present.strip_suffix(" (local)").unwrap_or("system").into())?;
            file::write(&control, &SLOWED_CHECK.to_string())?;
        } else if self.is_slowed && !is_slowed {
            self.undo.restore();
        }
        self.is_slowed = is_slowed;
        Ok(())
    }

    /// The lanes that have a disk. While a mirror is synchronised, md reads all that lies ahead from the first.
    pub fn open_lanes(&self) -> usize {
        let Array { is_degraded, is_rebuilding, readable_disks, .. } = self.state;
        if is_rebuilding && !is_degraded { 1 } else { readable_disks.clamp(1, self.lanes) }
    }

    /// The part of the disk's speed that those lanes have.
    pub fn speed(&self) -> f64 {
        self.open_lanes() as f64 / self.lanes as f64
    }

    pub fn overhead(&self, tuning: &Tuning) -> TimeShare {
        let Array { is_degraded, is_checking, is_rebuilding, .. } = self.state;
        let costs = [
            (is_degraded && self.lanes == 1, tuning.degraded_cost),
            (is_checking, tuning.check_cost),
            (is_rebuilding, tuning.rebuild_cost),
        ];
        costs.into_iter().filter(|(applies, _)| *applies).map(|(_, cost)| cost).sum()
    }

    pub fn degraded_reason(&self) -> Option<String> {
        let reason = "the array is restoring its redundancy, which is not held back";
        self.state.is_rebuilding.then(|| reason.into())
    }
}
