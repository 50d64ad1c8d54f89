//! What a disk has done since boot, for everyone.

use crate::Device;
use anyhow::{Result, ensure};

#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    pub operations: u64,
    pub bytes: u64,
    /// The time that finished requests spent at the device, added up.
    pub waited_millis: u64,
    /// Requests at the device now.
    pub in_flight: u64,
}

impl Counters {
    pub fn plus(self, other: Self) -> Self {
        Self {
            operations: self.operations + other.operations,
            bytes: self.bytes + other.bytes,
            waited_millis: self.waited_millis + other.waited_millis,
            in_flight: self.in_flight + other.in_flight,
        }
    }
}

impl Device {
    pub fn counters(&self) -> Result<Counters> {
        if self.stands_in_for().is_some() {
            return Ok(Counters::default());
        }
        let fields =
            self.attribute("stat")?.split_whitespace().map(str::parse).collect::<Result<Vec<u64>, _>>()?;
        ensure!(fields.len() > 8, "the statistics of {} are too short", self.name);
        // Reads come first and writes next, each as requests, merges, sectors and milliseconds.
        let both = |field: usize| fields[field] + fields[field + 4];
        Ok(Counters {
            operations: both(0),
            bytes: both(2) * 512,
            waited_millis: both(3),
            in_flight: fields[8],
        })
    }
}
