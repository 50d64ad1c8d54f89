//! Moves stray ranges to their zones. The blocks that one file leaves become the room for the next, so a
//! nearly full disk can be rearranged through a little free space.

use super::donor::{Donor, Piece};
use super::ext4;
use super::target::{Stray, Target};
use super::volume::Volume;
use crate::plan::progress::Progress;
use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use reserv_planner::human_bytes;
use std::fs::File;
use std::ops::Range;

/// The kernel locks the file for one exchange, so this bounds how long a viewer can be held up.
const EXCHANGE_BYTES: u64 = 2 << 20;
/// Bounds the unwritten data in memory.
const BATCH_BYTES: u64 = 64 << 20;
/// Held in each zone beyond its net gain, so that titles can trade places.
const MOST_ELBOW_ROOM: u64 = 1 << 30;
/// A round ends when the held blocks run out. One that gains nothing may only have been unlucky.
const IDLE_ROUNDS: usize = 3;

struct Mover<'a> {
    volume: &'a Volume,
    donor: Donor<'a>,
    elbow_room: u64,
    /// For each zone, the bytes still to come and still to go.
    arriving: Vec<u64>,
    leaving: Vec<u64>,
    total: u64,
    progress: Progress,
}

/// Moves as much as it can. The caller checks the result.
pub fn arrange(volume: &Volume, targets: &[Target]) -> Result<()> {
    let mut mover = Mover {
        volume,
        donor: Donor::new(volume)?,
        elbow_room: (volume.available()? / 2 / volume.zones() as u64).min(MOST_ELBOW_ROOM),
        arriving: vec![0; volume.zones()],
        leaving: vec![0; volume.zones()],
        total: 0,
        progress: Progress::new(),
    };
    let mut least = u64::MAX;
    let mut idle = 0;
    loop {
        let mut strays: Vec<_> = targets.iter().map(|target| target.strays(volume)).collect::<Result<_>>()?;
        let left = mover.count(strays.iter().flatten());
        idle = if left < least { 0 } else { idle + 1 };
        least = least.min(left);
        if left == 0 || idle == IDLE_ROUNDS {
            return Ok(());
        }
        mover.donor.gather(&mover.wanted())?;
        let mut moved = true;
        while std::mem::take(&mut moved) {
            for (target, strays) in targets.iter().zip(&mut strays).filter(|(_, strays)| !strays.is_empty()) {
                moved |= target.with(true, |file| mover.visit(file, strays))?;
            }
        }
    }
}

impl Mover<'_> {
    fn count<'a>(&mut self, strays: impl Iterator<Item = &'a Stray>) -> u64 {
        self.arriving.fill(0);
        self.leaving.fill(0);
        for stray in strays {
            self.arriving[stray.to] += stray.bytes();
            self.leaving[stray.from] += stray.bytes();
        }
        let left = self.arriving.iter().sum();
        self.total = self.total.max(left);
        left
    }

    /// The free bytes worth holding in each zone.
    fn wanted(&self) -> Vec<u64> {
        let wanted = |(&arriving, &leaving): (&u64, &u64)| {
            (arriving.saturating_sub(leaving) + self.elbow_room)
                .min(arriving)
                .next_multiple_of(self.volume.unit)
        };
        self.arriving.iter().zip(&self.leaving).map(wanted).collect()
    }

    /// Moves the strays for which blocks are held, and says whether there were any.
    fn visit(&mut self, file: &File, strays: &mut Vec<Stray>) -> Result<bool> {
        let mut batch = Vec::new();
        let mut batch_bytes = 0;
        let mut moved = false;
        for stray in strays.iter_mut() {
            while !stray.range.is_empty() {
                let start = stray.range.start / self.volume.unit * self.volume.unit;
                let bytes = (stray.range.end - start).min(EXCHANGE_BYTES);
                let Some(piece) = self.donor.take(stray.to, bytes) else { break };
                if !moved {
                    // Large pages that are already cached cannot be exchanged piecemeal.
                    forget(file)?;
                }
                let end = stray.range.end.min(start + piece.bytes());
                self.exchange(file, start..start + piece.bytes(), &piece)?;
                self.arriving[stray.to] -= end - stray.range.start;
                self.leaving[stray.from] -= end - stray.range.start;
                stray.range.start = end;
                moved = true;
                batch_bytes += piece.bytes();
                batch.push(piece);
                if batch_bytes >= BATCH_BYTES {
                    batch_bytes = 0;
                    self.settle(file, &mut batch)?;
                }
            }
        }
        strays.retain(|stray| !stray.range.is_empty());
        if !batch.is_empty() {
            self.settle(file, &mut batch)?;
        }
        Ok(moved)
    }

    fn exchange(&self, file: &File, range: Range<u64>, piece: &Piece) -> Result<()> {
        // Left to itself the kernel reads one page at a time.
        posix_fadvise(
            file,
            range.start as i64,
            piece.bytes() as i64,
            PosixFadviseAdvice::POSIX_FADV_WILLNEED,
        )?;
        match ext4::exchange(file, range, &piece.file, piece.range.start, self.volume.block) {
            // Pages in use stay where they are, and the next round finds them.
            Ok(()) | Err(Errno::EBUSY) => Ok(()),
            Err(Errno::EOPNOTSUPP) => {
                bail!("ext4 cannot move blocks with bigalloc, data=journal, DAX or encryption")
            }
            Err(Errno::ENOSPC) => bail!("the disk is full; the file's content is intact"),
            Err(errno) => Err(errno).context("cannot move its blocks; its content is intact"),
        }
    }

    /// The old blocks may be reused only once the exchange is on disk, or a power cut could leave the file
    /// pointing at another's data.
    fn settle(&mut self, file: &File, batch: &mut Vec<Piece>) -> Result<()> {
        forget(file)?;
        batch.drain(..).try_for_each(|piece| self.donor.keep(piece))?;
        self.donor.release(&self.wanted())?;
        let done = self.total - self.arriving.iter().sum::<u64>();
        self.progress.show(format_args!("moved {} of {}", human_bytes(done), human_bytes(self.total)));
        Ok(())
    }
}

/// Writes the file out and drops it from the page cache.
fn forget(file: &File) -> Result<()> {
    file.sync_all().context("cannot write it out")?;
    Ok(posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?)
}
