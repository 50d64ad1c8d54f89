//! How an evening went, for the viewers and for the other work.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::load::Watched;

/// What one kind of work got, each a second.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Done {
    pub name: String,
    /// From the disk or to it.
    pub bytes: f64,
    pub operations: f64,
}

/// The seconds for which the worst-off viewer has been frozen so far, and the bytes of all the other work.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Moment {
    pub frozen: f64,
    pub work: f64,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Outcome {
    pub viewers: Vec<Watched>,
    pub work: Vec<Done>,
    /// The seconds that lay in memory ahead of each viewer at the end.
    pub leads: Vec<f64>,
    /// The part of the disk's time that the viewers' own bytes would take with no seek, where their films lie. Those
    /// are the bytes that they have played, and the leads that they are about to.
    pub viewers_time: f64,
    /// For each second.
    pub timeline: Vec<Moment>,
    /// For each second, the tenths of it in which any limit was in force.
    pub limited: Vec<u8>,
    /// For each viewer.
    pub was_refused: Vec<bool>,
    /// Of viewers, and of the other work.
    pub refusals: usize,
}

impl Outcome {
    /// The seconds for which the worst-off viewer's picture stood still.
    pub fn frozen(&self) -> f64 {
        self.viewers.iter().map(|viewer| viewer.frozen).fold(0.0, f64::max)
    }

    /// The same of those who were never refused.
    pub fn frozen_if_admitted(&self) -> f64 {
        let admitted = self.viewers.iter().zip(&self.was_refused).filter(|(_, was_refused)| !**was_refused);
        admitted.map(|(viewer, _)| viewer.frozen).fold(0.0, f64::max)
    }

    /// The longest wait for first data.
    pub fn longest_wait(&self) -> f64 {
        self.viewers.iter().flat_map(|viewer| viewer.waits.iter().copied()).fold(0.0, f64::max)
    }

    /// The part of the time, from this second on, in which limits were in force.
    pub fn limited_from(&self, second: usize) -> f64 {
        let samples = &self.limited[second..];
        samples.iter().map(|&tenths| f64::from(tenths) / 10.0).sum::<f64>() / samples.len() as f64
    }

    /// What the other work kept of what it got `without` the daemon, as the geometric mean of its kinds. The time for the
    /// bytes that the viewers got beyond theirs is allowed for.
    pub fn kept(&self, without: &Self) -> f64 {
        let part = |(with, without): (&Done, &Done)| with.bytes / without.bytes;
        let mean =
            self.work.iter().zip(&without.work).map(part).product::<f64>().powf(1.0 / self.work.len() as f64);
        mean * (1.0 - without.viewers_time) / (1.0 - self.viewers_time)
    }
}

impl fmt::Debug for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let frozen: Vec<f64> = self.viewers.iter().map(|viewer| viewer.frozen).collect();
        match frozen.len() {
            ..=4 => write!(f, "frozen {frozen:.1?} s")?,
            count => {
                let stalled = frozen.iter().filter(|&&seconds| seconds > 0.0).count();
                write!(f, "{stalled} of {count} frozen, for up to {:.1} s", self.frozen())?;
            }
        }
        let least_lead = self.leads.iter().copied().fold(f64::INFINITY, f64::min);
        write!(f, ", first data in {:.2} s, least lead {least_lead:.0} s", self.longest_wait())?;
        for Done { name, bytes, operations } in &self.work {
            write!(f, "; {name} {:.2} MB/s, {operations:.0}/s", bytes / 1e6)?;
        }
        write!(f, "; limited {:.0}% of the time, {} refused", 100.0 * self.limited_from(0), self.refusals)
    }
}
