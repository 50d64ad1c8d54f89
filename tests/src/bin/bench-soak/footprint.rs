//! How much of the machine a process holds.

use std::{fmt, fs};

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Footprint {
    /// Its own resident memory, without the pages of its program and libraries.
    pub kibibytes: u64,
    pub descriptors: usize,
    pub threads: usize,
}

impl Footprint {
    pub fn of(pid: u32) -> Self {
        let count =
            |folder| fs::read_dir(format!("/proc/{pid}/{folder}")).expect("the process is gone").count();
        let status = fs::read_to_string(format!("/proc/{pid}/status")).expect("the process is gone");
        let resident =
            status.lines().find_map(|line| line.strip_prefix("RssAnon:")?.split_whitespace().next());
        let kibibytes = resident.expect("the process has died").parse().unwrap();
        Self { kibibytes, descriptors: count("fd"), threads: count("task") }
    }
}

impl fmt::Display for Footprint {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} KiB, {} descriptors, {} threads", self.kibibytes, self.descriptors, self.threads)
    }
}
