//! A file to be laid out, and which of its bytes are not yet where the plan wants them.

use super::volume::Volume;
use anyhow::{Context, Result, ensure};
use reserv_model::Rate;
use std::fs::{File, Metadata};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

pub struct Target {
    pub path: PathBuf,
    pub bytes: u64,
    pub rate: Rate,
    identity: (u64, u64),
    /// Consecutive ranges of the file: where each ends, and its planned zone.
    runs: Vec<(u64, usize)>,
}

/// Bytes of a file that lie in one zone and are planned for another.
pub struct Stray {
    pub range: Range<u64>,
    pub from: usize,
    pub to: usize,
}

impl Target {
    pub fn new(path: PathBuf, about: &Metadata, rate: Rate) -> Self {
        Self { path, bytes: about.len(), rate, identity: (about.dev(), about.ino()), runs: Vec::new() }
    }

    /// Takes each block's size and zone, in file order.
    pub fn plan(&mut self, blocks: impl Iterator<Item = (u64, usize)>, unit: u64) {
        let mut offset = 0;
        for (bytes, zone) in blocks {
            offset += bytes;
            let end = if offset >= self.bytes { self.bytes } else { offset / unit * unit };
            match self.runs.last_mut() {
                Some(run) if run.1 == zone || run.0 == end => run.0 = end,
                _ => self.runs.push((end, zone)),
            }
        }
    }

    /// Runs `work` on the open file, and names the file in any error. Files are opened anew each time
    /// because a library can have more of them than a process may hold open.
    pub fn with<T>(&self, write: bool, work: impl FnOnce(&File) -> Result<T>) -> Result<T> {
        let open_and_work = || {
            let file = File::options().read(true).write(write).open(&self.path)?;
            let about = file.metadata()?;
            let same = (about.dev(), about.ino()) == self.identity && about.len() == self.bytes;
            ensure!(same, "it has changed since it was read: apply again when nothing is writing it");
            work(&file)
        };
        open_and_work().with_context(|| self.path.display().to_string())
    }

    /// Asks FIEMAP, so the answer is the filesystem's and not our own bookkeeping.
    pub fn strays(&self, volume: &Volume) -> Result<Vec<Stray>> {
        let mut strays = Vec::new();
        for (from, mut part) in self.with(false, |file| volume.locate(file, 0..self.bytes))? {
            let first = self.runs.partition_point(|&(end, _)| end <= part.start);
            for &(end, to) in &self.runs[first..] {
                let range = part.start..end.min(part.end);
                if range.is_empty() {
                    break;
                }
                part.start = range.end;
                if from != to {
                    strays.push(Stray { range, from, to });
                }
            }
        }
        Ok(strays)
    }
}

impl Stray {
    pub fn bytes(&self) -> u64 {
        self.range.end - self.range.start
    }
}
