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
        // The daemon opens files for a moment at each tick, and one look may catch that.
        let look = |_| {
            std::thread::sleep(std::time::Duration::from_millis(70));
            count("fd")
        };
        Self { kibibytes, descriptors: (0..3).map(look).fold(usize::MAX, usize::min), threads: count("task") }
    }
}

impl fmt::Display for Footprint {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} KiB, {} descriptors, {} threads", self.kibibytes, self.descriptors, self.threads)
    }
}
