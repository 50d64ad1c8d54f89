//! Places whole blocks by their titles' deadlines.

use crate::room::{Room, Speeds};
use crate::scheme::{Block, Zones};
use crate::{DoesNotFit, Problem};

/// Blocks with the fewest zones to choose from go first, each to the fastest zone with room.
/// Also returns, for each speed rank, by how many bytes the zones up to it were too small.
pub fn pack(
    problem: &Problem,
    speeds: &Speeds,
    sorted: &[Vec<Block>],
    deadlines: &[f64],
) -> (Result<Zones, DoesNotFit>, Vec<u64>) {
    let mut room = Room::new(problem);
    let mut placed: Zones = sorted.iter().map(|blocks| vec![0; blocks.len()]).collect();
    let mut waiting: Vec<&[Block]> = sorted.iter().map(Vec::as_slice).collect();
    let mut spilled = Vec::new();
    let order = problem.by_popularity();
    for rank in 0..speeds.zones.len() {
        let rate = |zone: u8| problem.disk.zones()[usize::from(zone)].bytes_per_second as f64;
        let mut late = vec![0; problem.disks];
        for &title in &order {
            let needs_this_rank = |block: &Block| {
                speeds.rates.get(rank + 1).is_none_or(|&next| block.seconds(next) > deadlines[title])
            };
            let (now, later) = waiting[title].split_at(waiting[title].partition_point(needs_this_rank));
            waiting[title] = later;
            for block in now {
                let disk = problem.disk_of(title, block.number());
                let zone = room.take(disk, block.bytes(), &speeds.zones);
                placed[title][block.number()] = zone;
                if rate(zone) < speeds.rates[rank] {
                    late[disk] += block.bytes();
                }
            }
        }
        spilled.push(late.into_iter().max().unwrap_or(0) * problem.disks as u64);
    }
    (room.finish(placed), spilled)
}
