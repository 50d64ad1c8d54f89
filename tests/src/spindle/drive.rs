//! The timing of a drive with one head, a command queue and a small read cache. Times are in seconds.

use std::collections::VecDeque;
use std::ops::Range;

use reserv_planner::Disk;

/// The drive reads this far past a request, into one of its cache's segments.
const READ_AHEAD: u64 = 256 << 10;
const SEGMENTS: usize = 32;
/// The nearest request is served first, unless one has waited this long.
const OLDEST: f64 = 0.25;
/// The drive's buffer bridges a gap this long between consecutive requests. After a longer one the sector has passed.
const BRIDGED: f64 = 0.002;

#[derive(Clone, Debug)]
pub struct Command {
    pub bytes: Range<u64>,
    pub is_write: bool,
    pub arrived: f64,
}

pub struct Drive {
    disk: Disk,
    /// The byte after the last one that passed under the head, and when it did.
    head: u64,
    free_at: f64,
    cache: VecDeque<Range<u64>>,
    random: fastrand::Rng,
}

impl Drive {
    pub fn new(disk: Disk) -> Self {
        Self { disk, head: 0, free_at: 0.0, cache: VecDeque::new(), random: fastrand::Rng::with_seed(1) }
    }

    pub fn free_at(&self) -> f64 {
        self.free_at
    }

    /// The first byte of a command that has to come from the platter.
    fn first_uncached(&self, command: &Command) -> u64 {
        let start = command.bytes.start;
        let segment = self.cache.iter().find(|segment| !command.is_write && segment.contains(&start));
        segment.map_or(start, |segment| segment.end.min(command.bytes.end))
    }

    pub fn is_cached(&self, command: &Command) -> bool {
        self.first_uncached(command) == command.bytes.end
    }

    /// Which of the waiting commands, given oldest first, the head goes to next.
    pub fn choose<'a>(&self, waiting: impl Iterator<Item = &'a Command>, now: f64) -> Option<usize> {
        let distance =
            |(index, command): &(usize, &Command)| match *index == 0 && now - command.arrived > OLDEST {
                true => 0,
                false => 1 + self.first_uncached(command).abs_diff(self.head),
            };
        waiting.enumerate().min_by_key(distance).map(|(index, _)| index)
    }

    /// Serves a command, and returns when it is done. The drive may stay busy after that, reading ahead.
    pub fn serve(&mut self, command: &Command) -> f64 {
        let from = self.first_uncached(command);
        let start = self.free_at.max(command.arrived);
        let done = start + self.positioning(from, start) + self.transfer(from..command.bytes.end);
        self.head = command.bytes.end;
        self.free_at = done;
        self.cache.retain(|segment| segment.end < command.bytes.start || segment.start > command.bytes.end);
        if !command.is_write {
            self.cache.push_front(command.bytes.end..command.bytes.end);
            self.cache.truncate(SEGMENTS);
            self.read_ahead(command.bytes.end, done);
        }
        done
    }

    /// Carries the newest segment on past a read that ended at `end`, if the head is still there.
    pub fn read_ahead(&mut self, end: u64, now: f64) {
        let until = (end + READ_AHEAD).min(self.disk.bytes());
        if self.cache.front().is_some_and(|segment| segment.end == self.head && segment.start <= end)
            && (end..until).contains(&self.head)
        {
            self.free_at = self.free_at.max(now) + self.transfer(self.head..until);
            self.head = until;
            self.cache[0] = end..until;
        }
    }

    fn positioning(&mut self, to: u64, now: f64) -> f64 {
        let rotation = self.disk.rotation_ms() / 1e3;
        if to == self.head {
            let gap = now - self.free_at;
            return if gap < BRIDGED { 0.0 } else { rotation - gap % rotation };
        }
        let distance = to.abs_diff(self.head) as f64 / self.disk.bytes() as f64;
        self.disk.seek_ms(distance) / 1e3 + self.random.f64() * rotation
    }

    fn transfer(&self, bytes: Range<u64>) -> f64 {
        (bytes.end - bytes.start) as f64 / self.disk.rate_at(bytes.start)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::spindle::Profile;

    /// Bytes a second for readers that take turns, each asking for `size` bytes as soon as the last are there.
    fn rate(starts: &[u64], size: u64) -> f64 {
        let mut drive = Drive::new(Profile::Classic.disk());
        let mut now = 0.0;
        for round in 0..200 {
            for start in starts {
                let from = start + round * size;
                let command = Command { bytes: from..from + size, is_write: false, arrived: now };
                match drive.is_cached(&command) {
                    true => drive.read_ahead(command.bytes.end, now),
                    false => now = drive.serve(&command),
                }
            }
        }
        (200 * size * starts.len() as u64) as f64 / now.max(drive.free_at())
    }

    #[test]
    fn the_outer_zone_is_twice_as_fast_as_the_inner() {
        assert!((78e6..81e6).contains(&rate(&[0], 1 << 20)));
        assert!((39e6..41e6).contains(&rate(&[63 << 30], 1 << 20)));
    }

    #[test]
    fn readers_that_take_turns_pay_for_seeks_unless_their_reads_are_large() {
        let places = [0, 16 << 30];
        assert!(rate(&places, 128 << 10) < 35e6);
        assert!(rate(&places, 16 << 20) > 66e6);
    }
}
