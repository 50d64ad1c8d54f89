//! The state of an md array.

use crate::Device;
use std::path::PathBuf;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Array {
    pub is_degraded: bool,
    /// It is comparing its copies, which can wait.
    pub is_checking: bool,
    /// It is restoring its redundancy or changing its shape, which should not.
    pub is_rebuilding: bool,
}

impl Device {
    /// `None` unless it is an array with redundancy.
    pub fn array(&self) -> Option<Array> {
        let action = self.attribute("md/sync_action").ok()?;
        Some(Array {
            is_degraded: self.attribute("md/degraded").is_ok_and(|missing| missing != "0"),
            is_checking: matches!(action.as_str(), "check" | "repair"),
            is_rebuilding: matches!(action.as_str(), "resync" | "recover" | "reshape"),
        })
    }

    /// The file that limits an array's check, in KiB a second for each disk.
    pub fn check_speed_file(&self) -> PathBuf {
        format!("/sys/dev/block/{}/md/sync_speed_max", self.number).into()
    }
}
