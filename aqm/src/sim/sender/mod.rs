//! The senders. One that reacts to the network also plays its own receiver, on the packets echoed to it.

mod open_loop;
mod quality;
mod rap;
mod tcp;

use super::scenario::{Class, Source};
use crate::{Random, Time};

/// A packet that a sender wants sent now.
#[derive(Clone, Copy)]
pub struct Segment {
    pub size: u32,
    /// The sender's own number for it.
    pub number: u32,
    /// Whether it carries DARED's request for better quality.
    pub request: bool,
}

impl Segment {
    fn plain(size: u32, number: u32) -> Segment {
        Segment { size, number, request: false }
    }
}

/// News of a packet that arrived.
pub struct Echo {
    pub number: u32,
    pub sent: Time,
    pub marked: bool,
}

pub trait Sender {
    /// Sends what is due, and returns when to wake next.
    fn wake(&mut self, now: Time, out: &mut Vec<Segment>) -> Time;

    fn echo(&mut self, _echo: Echo, _now: Time, _out: &mut Vec<Segment>) {}

    /// Smoothed picture quality in dB, if it has a picture.
    fn quality(&self) -> Option<f64> {
        None
    }
}

pub fn build(class: &Class, random: Random) -> Box<dyn Sender> {
    match class.source {
        Source::Cbr | Source::OnOff => Box::new(open_loop::Paced::new(class, random)),
        Source::Video => Box::new(open_loop::Frames::new(class, random)),
        Source::Tcp => Box::new(tcp::Reno::new(class, random)),
        Source::Rap => Box::new(rap::Rap::new(class, random)),
    }
}
