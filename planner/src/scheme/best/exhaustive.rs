//! Tries every placement of a tiny library, where how whole blocks pack matters more than any price.

use super::Leader;
use crate::room::{Room, Speeds};
use crate::scheme::{Block, Zones};

const MAX_BLOCKS: usize = 32;
const MAX_STEPS: usize = 3_000_000;

struct Search<'a, 'b> {
    leader: &'a mut Leader<'b>,
    speeds: &'a Speeds,
    room: Room,
    zones: Zones,
    /// Each title's worst transfer so far, in milliseconds.
    worst: Vec<f64>,
    steps: usize,
}

/// Whether every placement was covered, which makes the leader optimal.
pub fn search(leader: &mut Leader, speeds: &Speeds, sorted: &[Vec<Block>]) -> bool {
    if sorted.iter().map(Vec::len).sum::<usize>() > MAX_BLOCKS {
        return false;
    }
    let mut blocks: Vec<_> = sorted
        .iter()
        .enumerate()
        .flat_map(|(title, blocks)| blocks.iter().map(move |&block| (block, title)))
        .collect();
    blocks.sort_by(|a, b| b.cmp(a));
    let at_best =
        |blocks: &Vec<Block>| blocks.first().map_or(0.0, |block| block.seconds(speeds.rates[0]) * 1e3);
    let mut search = Search {
        room: Room::new(leader.problem),
        zones: sorted.iter().map(|blocks| vec![0; blocks.len()]).collect(),
        worst: sorted.iter().map(at_best).collect(),
        steps: 0,
        leader,
        speeds,
    };
    search.place(&blocks);
    search.steps <= MAX_STEPS
}

impl Search<'_, '_> {
    fn place(&mut self, blocks: &[(Block, usize)]) {
        let problem = self.leader.problem;
        self.steps += 1;
        if self.steps > MAX_STEPS || problem.weighted(self.worst.iter().copied()) >= self.leader.cost_ms {
            return;
        }
        let Some((&(block, title), rest)) = blocks.split_first() else {
            return self.leader.offer(Ok(self.zones.clone()));
        };
        let disk = problem.disk_of(title, block.number());
        let before = self.worst[title];
        for (zone, &rate) in self.speeds.zones.iter().zip(&self.speeds.rates) {
            if self.room.fits(disk, block.bytes(), *zone) {
                self.zones[title][block.number()] = self.room.take(disk, block.bytes(), [zone]);
                self.worst[title] = before.max(block.seconds(rate) * 1e3);
                self.place(rest);
                self.room.give_back(disk, block.bytes(), *zone);
            }
        }
        self.worst[title] = before;
    }
}
