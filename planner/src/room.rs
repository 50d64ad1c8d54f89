//! The space left in each zone of each disk while a scheme places blocks.

use crate::{DoesNotFit, Problem};

/// Zones ordered by speed. A measured disk's zones do not always slow down from the outside in.
pub struct Speeds {
    /// The zones' numbers, fastest first.
    pub zones: Vec<u8>,
    /// Their bytes per second, in that order.
    pub rates: Vec<f64>,
}

impl Speeds {
    pub fn of(problem: &Problem) -> Self {
        let rate = |zone: u8| problem.disk.zones()[usize::from(zone)].bytes_per_second;
        let mut zones: Vec<u8> = (0..=u8::MAX).take(problem.room.len()).collect();
        zones.retain(|&zone| problem.room[usize::from(zone)] > 0);
        zones.sort_by_key(|&zone| std::cmp::Reverse(rate(zone)));
        Self { rates: zones.iter().map(|&zone| rate(zone) as f64).collect(), zones }
    }
}

pub struct Room {
    free: Vec<Vec<u64>>,
    left_over: u64,
}

impl Room {
    pub fn new(problem: &Problem) -> Self {
        Self { free: vec![problem.room.clone(); problem.disks], left_over: 0 }
    }

    /// Puts a block in the first of `zones` that has room. If none has, [`Room::finish`] will fail.
    pub fn take<'a>(&mut self, disk: usize, bytes: u64, zones: impl IntoIterator<Item = &'a u8>) -> u8 {
        let free = &mut self.free[disk];
        let Some(&zone) = zones.into_iter().find(|&&zone| free[usize::from(zone)] >= bytes) else {
            self.left_over += bytes;
            return 0;
        };
        free[usize::from(zone)] -= bytes;
        zone
    }

    /// Tries the zone of speed rank `rank`, then ever faster ones, then ever slower ones.
    pub fn take_near(&mut self, disk: usize, bytes: u64, speeds: &Speeds, rank: usize) -> u8 {
        let (fast_enough, slower) = speeds.zones.split_at(rank + 1);
        self.take(disk, bytes, fast_enough.iter().rev().chain(slower))
    }

    /// What is free in a zone, over all disks.
    pub fn free(&self, zone: u8) -> u64 {
        self.free.iter().map(|disk| disk[usize::from(zone)]).sum()
    }

    pub fn give_back(&mut self, disk: usize, bytes: u64, zone: u8) {
        self.free[disk][usize::from(zone)] += bytes;
    }

    pub fn fits(&self, disk: usize, bytes: u64, zone: u8) -> bool {
        self.free[disk][usize::from(zone)] >= bytes
    }

    pub fn finish<T>(self, placed: T) -> Result<T, DoesNotFit> {
        if self.left_over == 0 { Ok(placed) } else { Err(DoesNotFit::LeftOver(self.left_over)) }
    }
}
