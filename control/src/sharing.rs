//! Viewers of one film share one read: one who follows another is served from memory, and needs no disk time.

use crate::{BytesPerSecond, Tuning};

#[derive(Clone, Copy, Debug)]
pub struct Viewer {
    pub position: u64,
    pub rate: BytesPerSecond,
    /// Whether disk time is reserved for it.
    pub has_disk: bool,
    /// False for one that the feeder will not read for, such as a copy.
    pub can_be_fed: bool,
}

/// Viewers are named by their place in the list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Supply {
    /// The disk is read for it.
    Disk,
    /// All between it and `head` is kept in memory. `ahead` is the next viewer on the way there.
    Memory { head: usize, ahead: usize },
    /// It has no disk time, and nobody to follow.
    None,
}

/// Decides how the viewers of one file are supplied. What they keep in memory is taken from `memory`.
///
/// Those who are close together need disk time for one of them, no matter which. Where none has any, `admit` is
/// asked to reserve some. Failing that they follow from afar, if there is memory for it.
pub fn supply(
    viewers: &[Viewer],
    memory: &mut f64,
    mut admit: impl FnMut(usize) -> bool,
    tuning: &Tuning,
) -> Vec<Supply> {
    let mut supplies = vec![Supply::Disk; viewers.len()];
    let mut order: Vec<usize> = (0..viewers.len()).collect();
    order.sort_by_key(|&index| (std::cmp::Reverse(viewers[index].position), !viewers[index].has_disk));
    for index in order.extract_if(.., |index| !viewers[*index].can_be_fed) {
        if !viewers[index].has_disk && !admit(index) {
            supplies[index] = Supply::None;
        }
    }
    let gap = |ahead: usize, behind: usize| (viewers[ahead].position - viewers[behind].position) as f64;
    // The head and the tail of the last group that is supplied.
    let mut last: Option<(usize, usize)> = None;
    let mut rest = &order[..];
    while let [front, ..] = *rest {
        let is_close = |pair: &&[usize]| {
            gap(pair[0], pair[1]) <= tuning.close_behind * viewers[pair[1]].rate
                && gap(front, pair[1]) <= *memory
        };
        let (group, others) = rest.split_at(1 + rest.windows(2).take_while(is_close).count());
        rest = others;
        let tail = group[group.len() - 1];
        if group.iter().all(|&index| viewers[index].has_disk) {
            last = Some((tail, tail));
            continue;
        }
        let (head, mut ahead) = if group.iter().any(|&index| viewers[index].has_disk) || admit(front) {
            (front, front)
        } else if let Some(last) = last.filter(|&(_, ahead)| gap(ahead, tail) <= *memory) {
            last
        } else {
            group.iter().for_each(|&index| supplies[index] = Supply::None);
            continue;
        };
        *memory -= gap(ahead, tail);
        for &index in group.iter().filter(|&&index| index != head) {
            supplies[index] = Supply::Memory { head, ahead };
            ahead = index;
        }
        last = Some((head, tail));
    }
    supplies
}

#[cfg(test)]
mod tests {
    use super::Supply::{Disk, Memory};
    use super::*;

    /// Each viewer is given by its second of the film, and whether it has disk time.
    fn supplied(viewers: &[(u64, bool)], mut memory: f64, has_room: bool) -> Vec<Supply> {
        let viewer =
            |&(position, has_disk): &(u64, bool)| Viewer { position, rate: 1.0, has_disk, can_be_fed: true };
        supply(&viewers.iter().map(viewer).collect::<Vec<_>>(), &mut memory, |_| has_room, &Tuning::default())
    }

    #[test]
    fn close_viewers_live_on_the_disk_time_of_one_even_when_that_one_is_overtaken() {
        let behind = |head, ahead| Memory { head, ahead };
        assert_eq!(
            supplied(&[(9, true), (8, false), (7, false)], 100.0, true),
            [Disk, behind(0, 0), behind(0, 1)]
        );
        assert_eq!(supplied(&[(9, true), (12, false)], 100.0, false), [behind(1, 1), Disk]);
        assert_eq!(supplied(&[(9, true), (8, true)], 100.0, false), [Disk, Disk]);
    }

    #[test]
    fn one_who_falls_behind_gets_disk_time_or_else_memory_or_else_nothing() {
        let apart = [(90, true), (10, false)];
        assert_eq!(supplied(&apart, 100.0, true)[1], Disk);
        assert_eq!(supplied(&apart, 100.0, false)[1], Memory { head: 0, ahead: 0 });
        assert_eq!(supplied(&apart, 50.0, false)[1], Supply::None);
        assert_eq!(supplied(&[(10, true), (90, false)], 100.0, false), [Disk, Supply::None]);
    }
}
