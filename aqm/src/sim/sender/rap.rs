//! DARED's video source: RAP finds the bandwidth, a smoother steadies it, and the encoder follows.

use super::{Echo, Segment, Sender, quality::QualityController};
use crate::{Bitrate, Random, Time, sim::scenario::Class};

/// The smoother's α, which the paper leaves open.
const SMOOTHING: f64 = 0.02;
const FIRST_RATE: f64 = 2e6;
const FIRST_ROUND_TRIP: f64 = 0.1;
const SHORTEST_ROUND_TRIP: f64 = 0.001;

pub struct Rap {
    size: u32,
    /// RAP's estimate and the smoother's output, in bit/s.
    estimate: f64,
    smoothed: f64,
    smoothing: f64,
    round_trip: Option<f64>,
    next_step: Time,
    last_echo: Time,
    /// Congestion met by a packet sent before this has been answered already.
    halved: Time,
    next: u32,
    expected: u32,
    quality: QualityController,
    random: Random,
}

impl Rap {
    pub fn new(class: &Class, random: Random) -> Rap {
        Rap {
            size: class.size,
            estimate: FIRST_RATE,
            smoothed: FIRST_RATE,
            smoothing: class.smoothing.unwrap_or(SMOOTHING),
            round_trip: None,
            next_step: class.start + Time::from_secs(FIRST_ROUND_TRIP),
            last_echo: class.start,
            halved: Time::ZERO,
            next: 0,
            expected: 0,
            quality: QualityController::new(class),
            random,
        }
    }

    fn round_trip(&self) -> f64 {
        self.round_trip.unwrap_or(FIRST_ROUND_TRIP).max(SHORTEST_ROUND_TRIP)
    }

    fn change_rate(&mut self, now: Time, estimate: f64) {
        // Never below a packet a second, or nothing would come back to raise it.
        self.estimate = estimate.max(f64::from(self.size) * 8.0);
        self.smoothed += self.smoothing * (self.estimate - self.smoothed);
        self.next_step = now + Time::from_secs(self.round_trip());
    }

    fn halve(&mut self, now: Time) {
        self.change_rate(now, self.estimate / 2.0);
        self.halved = now;
    }
}

impl Sender for Rap {
    fn wake(&mut self, now: Time, out: &mut Vec<Segment>) -> Time {
        let bits = f64::from(self.size) * 8.0;
        let round_trip = self.round_trip();
        if now >= self.next_step {
            if (now - self.last_echo).secs() > 4.0 * round_trip.max(bits / self.smoothed) {
                self.halve(now);
            } else {
                self.change_rate(now, self.estimate + bits / round_trip);
            }
        }
        self.quality.encode(now, Bitrate(self.smoothed), &mut self.random);
        out.push(Segment {
            size: self.size,
            number: self.next,
            request: self.quality.requests(now, round_trip),
        });
        self.next += 1;
        now + Time::from_secs(bits / self.smoothed * self.random.around_one(0.1)).max(Time(1))
    }

    fn echo(&mut self, echo: Echo, now: Time, _: &mut Vec<Segment>) {
        let sample = (now - echo.sent).secs();
        self.round_trip = Some(self.round_trip.map_or(sample, |mean| mean + (sample - mean) / 8.0));
        self.last_echo = now;
        if (echo.marked || echo.number > self.expected) && echo.sent > self.halved {
            self.halve(now);
        }
        self.expected = self.expected.max(echo.number + 1);
    }

    fn quality(&self) -> Option<f64> {
        self.quality.smoothed
    }
}
