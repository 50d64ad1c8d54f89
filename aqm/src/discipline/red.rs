//! Random early detection (Floyd and Jacobson), its gentle and adaptive forms, and the parts that the
//! other disciplines build on.

use super::{
    Arrival, Verdict,
    line::{Candidate, Policy},
};
use crate::{Cause, Ecn, Kind, Random, Spec, Time, spec::Curve};

/// An exponentially weighted average of a queue's length, in packets.
pub struct Average {
    weight: f64,
    pub value: f64,
}

impl Average {
    pub fn new(weight: f64) -> Average {
        Average { weight, value: 0.0 }
    }

    pub fn sample(&mut self, sample: f64) -> f64 {
        self.value += self.weight * (sample - self.value);
        // Left to fade into subnormal numbers, it would slow every later sample.
        if self.value.abs() < 1e-12 {
            self.value = 0.0;
        }
        self.value
    }

    /// Samples a length, after a zero for each packet that an idle link could have sent.
    pub fn update(&mut self, queued: usize, idle_slots: f64) -> f64 {
        if idle_slots > 0.0 && self.value > 0.0 {
            self.value *= (1.0 - self.weight).powf(idle_slots);
        }
        self.sample(queued as f64)
    }
}

impl Curve {
    pub(super) fn probability(&self, average: f64, gentle: bool) -> f64 {
        if average < self.min {
            0.0
        } else if average < self.max {
            self.p * (average - self.min) / (self.max - self.min)
        } else if gentle && average < 2.0 * self.max {
            self.p + (1.0 - self.p) * (average - self.max) / self.max
        } else {
            1.0
        }
    }
}

/// Spaces the chosen packets evenly: the chance grows with each packet passed over.
#[derive(Default)]
pub struct Spacing {
    passed: f64,
}

impl Spacing {
    pub fn chooses(&mut self, probability: f64, random: &mut Random) -> bool {
        let chosen = probability > 0.0 && random.unit() * (1.0 - self.passed * probability) < probability;
        self.passed = if chosen || probability <= 0.0 { 0.0 } else { self.passed + 1.0 };
        chosen
    }
}

pub struct Red {
    curve: Curve,
    average: Average,
    spacing: Spacing,
    gentle: bool,
    ecn: bool,
    /// For adaptive RED, the interval and when the next one ends.
    adaptation: Option<(Time, Time)>,
}

impl Red {
    pub fn new(spec: &Spec) -> Red {
        let adaptive = matches!(spec.kind(), Kind::Ared | Kind::Dared);
        Red {
            curve: spec.curve,
            average: Average::new(spec.weight),
            spacing: Spacing::default(),
            gentle: spec.gentle,
            ecn: spec.ecn,
            adaptation: adaptive.then_some((spec.interval, Time::ZERO)),
        }
    }

    /// Takes an arrival into the average, and returns the probability of a congestion signal.
    pub fn observe(&mut self, arrival: &Arrival) -> f64 {
        let average = self.average.update(arrival.queued, arrival.idle_slots);
        if let Some((interval, due)) = &mut self.adaptation
            && arrival.now >= *due
        {
            *due = arrival.now + *interval;
            // Steer the average into the middle fifth between the thresholds.
            let Curve { min, max, p } = &mut self.curve;
            if average > *min + 0.6 * (*max - *min) && *p <= 0.5 {
                *p += (*p / 4.0).min(0.01);
            } else if average < *min + 0.4 * (*max - *min) && *p >= 0.01 {
                *p *= 0.9;
            }
        }
        self.curve.probability(average, self.gentle)
    }

    /// Decides with a `probability` from [`Red::observe`].
    pub fn decide(&mut self, probability: f64, candidate: Candidate, random: &mut Random) -> Verdict {
        if candidate.room == 0 {
            Verdict::Drop(Cause::Overflow)
        } else if !self.spacing.chooses(probability, random) {
            Verdict::Keep
        } else if self.ecn && candidate.ecn != Ecn::NotCapable && self.average.value < self.curve.max {
            Verdict::Mark
        } else {
            Verdict::Drop(Cause::Early)
        }
    }
}

impl Policy for Red {
    fn judge(&mut self, candidate: Candidate, arrival: &Arrival, random: &mut Random) -> Verdict {
        let probability = self.observe(arrival);
        self.decide(probability, candidate, random)
    }

    fn state(&self) -> Vec<(&'static str, f64)> {
        vec![("average", self.average.value), ("p", self.curve.p)]
    }
}
