//! The events to come: at most one of each kind for each link or flow.

use crate::Time;
use std::hint::select_unpredictable;

/// Simultaneous events run in this order, so a departure makes room for an arrival.
#[derive(Clone, Copy)]
pub enum Event {
    LinkFree,
    Crossed,
    Echo,
    Wake,
    Sample,
}

const EVENTS: [Event; 5] = [Event::LinkFree, Event::Crossed, Event::Echo, Event::Wake, Event::Sample];
const NEVER: u64 = u64::MAX;

/// Finds the earliest of many times. Unlike a heap's, its updates take no unpredictable branch.
struct Tournament {
    /// Each node holds the earlier of its two children: a time and its index.
    nodes: Vec<(u64, usize)>,
}

impl Tournament {
    fn new(count: usize) -> Tournament {
        Tournament { nodes: vec![(NEVER, 0); 2 * count] }
    }

    fn set(&mut self, mut index: usize, mut time: u64) {
        let mut node = self.nodes.len() / 2 + index;
        self.nodes[node] = (time, index);
        while node > 1 {
            let other = self.nodes[node ^ 1];
            index = select_unpredictable(other.0 < time, other.1, index);
            time = select_unpredictable(other.0 < time, other.0, time);
            node /= 2;
            self.nodes[node] = (time, index);
        }
    }
}

pub struct Agenda {
    kinds: [Tournament; EVENTS.len()],
    /// The kind and index of the event being handled. It is usually set again, which saves clearing it.
    spent: Option<(usize, usize)>,
}

impl Agenda {
    pub fn new(links: usize, flows: usize) -> Agenda {
        Agenda { kinds: [links, links, flows, flows, 1].map(Tournament::new), spent: None }
    }

    #[inline]
    pub fn add(&mut self, at: Time, event: Event, index: usize) {
        self.spent.take_if(|spent| *spent == (event as usize, index));
        self.kinds[event as usize].set(index, at.0);
    }

    #[inline]
    pub fn next(&mut self) -> Option<(Time, Event, usize)> {
        if let Some((kind, index)) = self.spent {
            self.kinds[kind].set(index, NEVER);
        }
        let mut time = NEVER;
        let mut kind = 0;
        for (other, tournament) in self.kinds.iter().enumerate() {
            kind = select_unpredictable(tournament.nodes[1].0 < time, other, kind);
            time = time.min(tournament.nodes[1].0);
        }
        let index = self.kinds[kind].nodes[1].1;
        self.spent = Some((kind, index));
        (time != NEVER).then_some((Time(time), EVENTS[kind], index))
    }
}
