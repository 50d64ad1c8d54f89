//! How times, rates, marks and disciplines are written in a scenario.

use crate::{Bitrate, Dscp, Spec, Time};
use serde::{Deserialize, Deserializer, de};
use std::fmt;

const MARKS: [(&str, Dscp); 9] = [
    ("hr", Dscp::AF11),
    ("la", Dscp::AF21),
    ("in", Dscp::AF11),
    ("out", Dscp::AF21),
    ("+1", Dscp::AF11),
    ("0", Dscp::DEFAULT),
    ("-1", Dscp::AF13),
    ("class1", Dscp::AF11),
    ("class2", Dscp::AF21),
];

/// Reads a rate as a share file would, but keeps fractions of a kbit/s.
pub fn parse_rate(text: &str) -> Result<Bitrate, String> {
    let bits = reserv_model::units::parse_bits_per_second(text).map_err(|error| error.to_string())? as f64;
    if bits <= 1e12 { Ok(Bitrate(bits)) } else { Err("expected a rate of at most 1000 Gbit/s".into()) }
}

fn parse_mark(text: &str) -> Result<Dscp, String> {
    let known = MARKS.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
    known.map(|(_, dscp)| *dscp).ok_or_else(|| {
        format!("unknown mark `{text}`; choose one of {}", MARKS.map(|(name, _)| name).join(", "))
    })
}

/// Hands text to a parser, and a number too, so that the parser words every complaint.
struct Parsed<T>(&'static str, fn(&str) -> Result<T, String>);

impl<T> de::Visitor<'_> for Parsed<T> {
    type Value = T;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.0)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        (self.1)(text).map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<T, E> {
        // A TOML number's point is never a thousands separator, and six places leave no doubt of it.
        self.visit_str(&format!("{number:.6}"))
    }
}

macro_rules! read_with {
    ($type:ty, $expected:literal, $parse:expr) => {
        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                from.deserialize_any(Parsed($expected, $parse))
            }
        }
    };
}

read_with!(Time, "a time such as \"75ms\"", Time::parse);
read_with!(Bitrate, "a rate such as 13.2 or \"10 Mbit/s\"", parse_rate);
read_with!(Dscp, "a mark such as \"hr\"", parse_mark);
read_with!(Spec, "a discipline such as \"red min=5\"", |text| text
    .parse()
    .map_err(|error| format!("{error}")));
