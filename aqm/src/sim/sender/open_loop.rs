//! Senders that take no notice of the network.

use super::{Segment, Sender};
use crate::{
    Random, Time,
    sim::scenario::{Class, Periods},
};

/// Evenly spaced packets, either without a break or in bursts.
pub struct Paced {
    size: u32,
    gap: f64,
    jitter: f64,
    bursts: Option<Bursts>,
    started: bool,
    random: Random,
}

struct Bursts {
    on: f64,
    off: f64,
    periods: Periods,
    shape: f64,
    /// Seconds left of the present burst.
    left: f64,
}

impl Bursts {
    fn period(&self, mean: f64, random: &mut Random) -> f64 {
        mean * match self.periods {
            Periods::Fixed => 1.0,
            Periods::Exponential => random.exponential(),
            Periods::Pareto => random.pareto(self.shape),
        }
    }

    /// The time that passes while the source is on for `sending` seconds.
    fn stretch(&mut self, sending: f64, random: &mut Random) -> f64 {
        let mut passed = sending;
        self.left -= sending;
        while self.left < 0.0 {
            passed += self.period(self.off, random);
            self.left += self.period(self.on, random);
        }
        passed
    }
}

impl Paced {
    pub fn new(class: &Class, mut random: Random) -> Paced {
        let bursts = class.on.zip(class.off).map(|(on, off)| {
            let periods = class.periods.unwrap_or(Periods::Exponential);
            let shape = class.shape.unwrap_or(1.5);
            let mut bursts = Bursts { on: on.secs(), off: off.secs(), periods, shape, left: 0.0 };
            bursts.left = bursts.period(bursts.on, &mut random);
            bursts
        });
        let gap = f64::from(class.size) * 8.0 / class.rate.unwrap_or_default().0;
        Paced { size: class.size, gap, jitter: class.jitter.unwrap_or(0.05), bursts, started: false, random }
    }
}

impl Sender for Paced {
    fn wake(&mut self, now: Time, out: &mut Vec<Segment>) -> Time {
        let mut gap = self.gap;
        if self.started {
            out.push(Segment::plain(self.size, 0));
            gap *= self.random.around_one(self.jitter);
        } else {
            self.started = true;
            gap *= self.random.unit();
        }
        if let Some(bursts) = &mut self.bursts {
            gap = bursts.stretch(gap, &mut self.random);
        }
        now + Time::from_secs(gap).max(Time(1))
    }
}

/// Video frames of log-normal size, each sent at once.
pub struct Frames {
    size: u32,
    interval: f64,
    mean_bytes: f64,
    variation: f64,
    random: Random,
}

impl Frames {
    pub fn new(class: &Class, random: Random) -> Frames {
        let interval = class.fps.unwrap_or(25.0).recip();
        let mean_bytes = class.rate.unwrap_or_default().bytes_in(Time::from_secs(interval));
        Frames { size: class.size, interval, mean_bytes, variation: class.variation.unwrap_or(0.5), random }
    }
}

impl Sender for Frames {
    fn wake(&mut self, now: Time, out: &mut Vec<Segment>) -> Time {
        let scale = (self.variation * self.random.normal() - self.variation.powi(2) / 2.0).exp();
        let bytes = (self.mean_bytes * scale).round() as u32;
        out.extend(
            (0..bytes).step_by(self.size as usize).map(|at| Segment::plain(self.size.min(bytes - at), 0)),
        );
        // Cameras drift, so that two of them do not collide on every frame.
        now + Time::from_secs(self.interval * self.random.around_one(0.1))
    }
}
