//! Time and rate, finer than a reservation needs them.

use std::ops::{Add, Sub};

/// An instant since some start, or a span, in nanoseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl Time {
    pub const ZERO: Time = Time(0);

    pub const fn from_millis(millis: u64) -> Time {
        Time(millis * 1_000_000)
    }

    pub fn from_secs(secs: f64) -> Time {
        Time((secs * 1e9 + 0.5) as i64 as u64)
    }

    pub fn secs(self) -> f64 {
        self.0 as f64 * 1e-9
    }

    pub fn millis(self) -> f64 {
        self.0 as f64 / 1e6
    }

    /// Reads a span with its unit, such as `75ms` or `1.5 s`.
    pub fn parse(text: &str) -> Result<Time, String> {
        let (number, unit) = split_unit(text);
        let scale = match unit.to_lowercase().as_str() {
            "us" | "µs" | "μs" => 1e-6,
            "ms" => 1e-3,
            "s" | "sec" => 1.0,
            "min" => 60.0,
            "h" => 3600.0,
            _ => return Err("expected a time with its unit (us, ms, s, min or h), such as 75ms".into()),
        };
        match number.parse::<f64>().map(|number| number * scale) {
            Ok(secs) if (0.0..=1e6).contains(&secs) => Ok(Time::from_secs(secs)),
            _ => Err("expected a time from 0 to 1000000 s, with a point for decimals".into()),
        }
    }
}

/// Splits `1.5 ms` into its number and its unit.
pub(crate) fn split_unit(text: &str) -> (&str, &str) {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    (number.trim(), unit)
}

impl Add for Time {
    type Output = Time;
    fn add(self, other: Time) -> Time {
        Time(self.0.saturating_add(other.0))
    }
}

/// Stops at zero.
impl Sub for Time {
    type Output = Time;
    fn sub(self, other: Time) -> Time {
        Time(self.0.saturating_sub(other.0))
    }
}

/// Bits per second.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Bitrate(pub f64);

impl Bitrate {
    pub fn from_kbit(kbit: f64) -> Bitrate {
        Bitrate(kbit * 1e3)
    }

    pub fn kbit(self) -> f64 {
        self.0 / 1e3
    }

    /// How long `bytes` take to send.
    pub fn time_for(self, bytes: u32) -> Time {
        Time::from_secs(f64::from(bytes) * 8.0 / self.0)
    }

    /// How many bytes are sent in `span`.
    pub fn bytes_in(self, span: Time) -> f64 {
        self.0 * span.secs() / 8.0
    }
}
