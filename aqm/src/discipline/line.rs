//! One first-in, first-out line whose policy decides only who may join it.

use super::{Arrival, Discipline, Verdict};
use crate::{Cause, Dscp, Ecn, Limit, Packet, Random, Spec};
use std::collections::VecDeque;

/// A packet that asks to join.
#[derive(Clone, Copy)]
pub struct Candidate {
    pub dscp: Dscp,
    pub ecn: Ecn,
    /// How many packets of its size still fit.
    pub room: u32,
}

pub trait Policy {
    /// Policies that ignore marks still count SPRED's classes apart, to be compared with it.
    const CLASSES: &'static [&'static str] = &["hr", "la"];

    fn class_of(dscp: Dscp) -> usize {
        usize::from(!dscp.is_protected())
    }

    /// Must drop a candidate that has no room.
    fn judge(&mut self, candidate: Candidate, arrival: &Arrival, random: &mut Random) -> Verdict;

    fn departed(&mut self, _dscp: Dscp) {}

    fn state(&self) -> Vec<(&'static str, f64)> {
        Vec::new()
    }
}

pub struct TailDrop;

impl Policy for TailDrop {
    fn judge(&mut self, candidate: Candidate, _: &Arrival, _: &mut Random) -> Verdict {
        if candidate.room == 0 { Verdict::Drop(Cause::Overflow) } else { Verdict::Keep }
    }
}

pub struct Line<T, P> {
    packets: VecDeque<Packet<T>>,
    limit: Limit,
    free: u32,
    policy: P,
}

impl<T, P> Line<T, P> {
    pub fn new(spec: &Spec, policy: P) -> Self {
        Line { packets: VecDeque::new(), limit: spec.limit, free: spec.limit.amount(), policy }
    }
}

impl<T, P: Policy> Discipline<T> for Line<T, P> {
    fn classes(&self) -> &'static [&'static str] {
        P::CLASSES
    }

    fn class_of(&self, packet: &Packet<T>) -> usize {
        P::class_of(packet.dscp)
    }

    fn enqueue(
        &mut self,
        packet: Packet<T>,
        arrival: &Arrival,
        random: &mut Random,
        dropped: &mut Vec<(Packet<T>, Cause)>,
    ) -> Verdict {
        let cost = self.limit.cost(packet.size);
        let candidate = Candidate { dscp: packet.dscp, ecn: packet.ecn, room: self.free / cost };
        let verdict = self.policy.judge(candidate, arrival, random);
        if let Some(packet) = verdict.apply(packet, dropped) {
            self.free -= cost;
            self.packets.push_back(packet);
        }
        verdict
    }

    fn dequeue(&mut self) -> Option<Packet<T>> {
        let packet = self.packets.pop_front()?;
        self.free += self.limit.cost(packet.size);
        self.policy.departed(packet.dscp);
        Some(packet)
    }

    fn state(&self) -> Vec<(&'static str, f64)> {
        self.policy.state()
    }
}
