//! Selective pushout with RED (Hou et al.).
//!
//! The paper threads a list of less-assured packets through a list of all packets. Here each class has its
//! own ring and every packet an arrival number, which gives the same order and the same constant cost.

use super::{
    Arrival, Discipline, Verdict,
    line::{Candidate, Policy},
    red::Red,
};
use crate::{Cause, Limit, Packet, Random, Spec};
use std::collections::VecDeque;

pub struct Spred<T> {
    reliable: VecDeque<(u64, Packet<T>)>,
    less_assured: VecDeque<(u64, Packet<T>)>,
    arrivals: u64,
    limit: Limit,
    free: u32,
    /// The room that pushing out every less-assured packet would free.
    reclaimable: u32,
    red: Red,
}

impl<T> Spred<T> {
    pub fn new(spec: &Spec) -> Self {
        Spred {
            reliable: VecDeque::new(),
            less_assured: VecDeque::new(),
            arrivals: 0,
            limit: spec.limit,
            free: spec.limit.amount(),
            reclaimable: 0,
            red: Red::new(spec),
        }
    }

    fn pop_less_assured(&mut self) -> Option<Packet<T>> {
        let (_, packet) = self.less_assured.pop_front()?;
        let cost = self.limit.cost(packet.size);
        self.free += cost;
        self.reclaimable -= cost;
        Some(packet)
    }
}

impl<T> Discipline<T> for Spred<T> {
    fn classes(&self) -> &'static [&'static str] {
        Red::CLASSES
    }

    fn class_of(&self, packet: &Packet<T>) -> usize {
        Red::class_of(packet.dscp)
    }

    fn enqueue(
        &mut self,
        packet: Packet<T>,
        arrival: &Arrival,
        random: &mut Random,
        dropped: &mut Vec<(Packet<T>, Cause)>,
    ) -> Verdict {
        let cost = self.limit.cost(packet.size);
        let reliable = packet.dscp.is_protected();
        let probability = self.red.observe(arrival);
        let verdict = if !reliable {
            let candidate = Candidate { dscp: packet.dscp, ecn: packet.ecn, room: self.free / cost };
            self.red.decide(probability, candidate, random)
        } else if self.free + self.reclaimable < cost {
            Verdict::Drop(Cause::Overflow)
        } else {
            while self.free < cost
                && let Some(victim) = self.pop_less_assured()
            {
                dropped.push((victim, Cause::PushedOut));
            }
            Verdict::Keep
        };
        if let Some(packet) = verdict.apply(packet, dropped) {
            self.free -= cost;
            self.arrivals += 1;
            if reliable {
                self.reliable.push_back((self.arrivals, packet));
            } else {
                self.reclaimable += cost;
                self.less_assured.push_back((self.arrivals, packet));
            }
        }
        verdict
    }

    fn dequeue(&mut self) -> Option<Packet<T>> {
        let oldest = |ring: &VecDeque<(u64, _)>| ring.front().map_or(u64::MAX, |(number, _)| *number);
        if oldest(&self.less_assured) < oldest(&self.reliable) {
            return self.pop_less_assured();
        }
        let (_, packet) = self.reliable.pop_front()?;
        self.free += self.limit.cost(packet.size);
        Some(packet)
    }

    fn state(&self) -> Vec<(&'static str, f64)> {
        self.red.state()
    }
}
