//! Linear and SH: whole titles, most popular first, fill the zones in a fixed order.

use super::Zones;
use crate::{DoesNotFit, Problem, room::Room};

/// From the outside in.
pub fn linear(problem: &Problem) -> Result<Zones, DoesNotFit> {
    fill(problem, &(0..=u8::MAX).take(problem.room.len()).collect::<Vec<_>>())
}

/// Outwards in both directions from the middle of the stroke, which a sweeping head is nearest on average.
pub fn around_the_head(problem: &Problem) -> Result<Zones, DoesNotFit> {
    // A track holds what passes the head in one rotation, so a zone's width is its time to read.
    let widths = problem.disk.zones().iter().map(|zone| zone.bytes as f64 / zone.bytes_per_second as f64);
    let mut edge = -widths.clone().sum::<f64>() / 2.0;
    let mut from_middle = Vec::new();
    for (zone, width) in (0..=u8::MAX).zip(widths) {
        from_middle.push(((edge + width / 2.0).abs(), zone));
        edge += width;
    }
    from_middle.sort_by(|a, b| a.0.total_cmp(&b.0));
    fill(problem, &from_middle.into_iter().map(|(_, zone)| zone).collect::<Vec<_>>())
}

fn fill(problem: &Problem, order: &[u8]) -> Result<Zones, DoesNotFit> {
    let mut room = Room::new(problem);
    let mut placed = vec![Vec::new(); problem.titles.len()];
    let mut filling = vec![0; problem.disks];
    for title in problem.by_popularity() {
        for (block, &bytes) in problem.titles[title].blocks.iter().enumerate() {
            let disk = problem.disk_of(title, block);
            let at = &mut filling[disk];
            while *at + 1 < order.len() && !room.fits(disk, bytes, order[*at]) {
                *at += 1;
            }
            // The gaps at the ends of earlier zones are used only once the last zone is full.
            placed[title].push(room.take(disk, bytes, order[*at..].iter().chain(order)));
        }
    }
    room.finish(placed)
}
