//! Differential RED: a flow's -1 packets take the drops of its +1 packets, so its losses come singly.
//!
//! The paper's curves say nothing of a full buffer, where bursts lose most of their packets. The same trade
//! is made there: the last `spare` places are kept for +1 packets, and each use costs a later -1 packet.

use super::{
    Arrival, Verdict,
    line::{Candidate, Policy},
    red::{Average, Spacing},
};
use crate::{Cause, Dscp, Random, Spec, spec::Curve};

/// Older debts are forgiven, so that -1 packets do not pay for congestion long past.
const MOST_OWED: u32 = 32;

pub struct DiffRed {
    curve: Curve,
    /// Sampled at every arrival.
    average: Average,
    /// Sampled only when a +1 or -1 packet arrives.
    marked_average: Average,
    /// The average of the marks themselves: the share of +1 arrivals less the share of -1.
    balance: Average,
    spacings: [Spacing; 3],
    spare: u32,
    owed: u32,
}

impl DiffRed {
    pub fn new(spec: &Spec) -> DiffRed {
        DiffRed {
            curve: spec.curve,
            average: Average::new(spec.weight),
            marked_average: Average::new(spec.marked_weight),
            balance: Average::new(spec.balance_weight),
            spacings: Default::default(),
            spare: spec.spare,
            owed: 0,
        }
    }

    /// The chance that a +1 packet is denied a spare place. Squared, so that the ripple of honest
    /// alternation costs nothing, while a sender of only +1 still gets none.
    fn surplus(&self) -> f64 {
        self.balance.value.max(0.0).powi(2)
    }

    fn probability(&mut self, preference: i8, arrival: &Arrival) -> f64 {
        let average = self.average.update(arrival.queued, arrival.idle_slots);
        if preference == 0 {
            return self.curve.probability(average, false);
        }
        let average = self.marked_average.update(arrival.queued, arrival.idle_slots);
        let mismatch = self.balance.sample(f64::from(preference)).abs();
        let plain = self.curve.probability(average, false);
        if average >= self.curve.max {
            return 1.0;
        }
        // The more the marks are out of balance, the closer both come to plain RED.
        plain * if preference > 0 { mismatch } else { 2.0 - mismatch }
    }
}

impl Policy for DiffRed {
    const CLASSES: &'static [&'static str] = &["+1", "0", "-1"];

    fn class_of(dscp: Dscp) -> usize {
        (1 - dscp.preference()) as usize
    }

    fn judge(&mut self, candidate: Candidate, arrival: &Arrival, random: &mut Random) -> Verdict {
        let preference = candidate.dscp.preference();
        let probability = self.probability(preference, arrival);
        // An empty queue takes any packet that fits, however large `spare` is.
        let crowded = candidate.room <= self.spare && arrival.queued > 0;
        if candidate.room == 0 || crowded && (preference <= 0 || random.chance(self.surplus())) {
            return Verdict::Drop(Cause::Overflow);
        }
        if self.spacings[Self::class_of(candidate.dscp)].chooses(probability, random) {
            return Verdict::Drop(Cause::Early);
        }
        if crowded {
            self.owed = MOST_OWED.min(self.owed + 1);
        } else if preference < 0 && self.owed > 0 {
            self.owed -= 1;
            return Verdict::Drop(Cause::Early);
        }
        Verdict::Keep
    }

    fn state(&self) -> Vec<(&'static str, f64)> {
        vec![
            ("average", self.average.value),
            ("average_marked", self.marked_average.value),
            ("balance", self.balance.value),
        ]
    }
}
