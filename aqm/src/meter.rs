//! A moving average of a rate, for SWIFT's labels and its view of the aggregate.

use crate::{Bitrate, Time};

/// Bytes seen, each fading exponentially with the meter's memory.
#[derive(Clone, Copy, Debug)]
pub struct RateMeter {
    /// The inverse of its memory.
    per_second: f64,
    bytes: f64,
    at: Time,
}

impl RateMeter {
    pub fn new(memory: Time) -> RateMeter {
        RateMeter { per_second: memory.secs().recip(), bytes: 0.0, at: Time::ZERO }
    }

    /// Counts a packet and returns the rate with it.
    pub fn add(&mut self, now: Time, size: u32) -> Bitrate {
        self.bytes = self.faded(now) + f64::from(size);
        self.at = now;
        // Sampled just after a packet, the sum reads half a packet too high.
        Bitrate((self.bytes - f64::from(size) / 2.0) * 8.0 * self.per_second)
    }

    pub fn rate(&self, now: Time) -> Bitrate {
        Bitrate(self.faded(now) * 8.0 * self.per_second)
    }

    fn faded(&self, now: Time) -> f64 {
        let age = (now - self.at).secs() * self.per_second;
        // Between packets the series is good to seven places, and much cheaper.
        self.bytes * if age < 0.005 { 1.0 - age + age * age / 2.0 } else { (-age).exp() }
    }
}

#[test]
fn a_steady_flow_reads_as_its_rate_and_fades_when_it_stops() {
    let mut meter = RateMeter::new(Time::from_millis(100));
    let rate = (0..100).fold(Bitrate(0.0), |_, n| meter.add(Time::from_millis(n * 20), 200));
    assert!((rate.kbit() - 80.0).abs() < 0.5, "{rate:?}");
    assert!(meter.rate(Time::from_millis(3000)).kbit() < 0.1);
}
