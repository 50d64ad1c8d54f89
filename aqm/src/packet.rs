//! What a discipline sees of a packet, and the meaning of its marks.

use crate::{Bitrate, Time};

/// A packet in a queue. `tag` is the caller's way to recognise it.
#[derive(Clone, Debug)]
pub struct Packet<T> {
    /// Bytes on the link.
    pub size: u32,
    pub dscp: Dscp,
    pub ecn: Ecn,
    pub label: Label,
    pub tag: T,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ecn {
    NotCapable,
    Capable,
    Congested,
}

/// A differentiated-services code point. Its methods are the whole mapping from marks to classes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Dscp(pub u8);

impl Dscp {
    pub const DEFAULT: Dscp = Dscp(0);
    pub const LE: Dscp = Dscp(1);
    pub const CS1: Dscp = Dscp(8);
    pub const AF11: Dscp = Dscp(10);
    pub const AF12: Dscp = Dscp(12);
    pub const AF13: Dscp = Dscp(14);
    pub const AF21: Dscp = Dscp(18);
    pub const AF22: Dscp = Dscp(20);
    pub const AF41: Dscp = Dscp(34);
    pub const AF42: Dscp = Dscp(36);
    pub const AF43: Dscp = Dscp(38);
    pub const EF: Dscp = Dscp(46);

    /// High reliability for SPRED, and in profile for RIO.
    pub fn is_protected(self) -> bool {
        matches!(self, Dscp::AF11 | Dscp::AF41 | Dscp::EF)
    }

    /// DiffRED's +1, 0 or -1.
    pub fn preference(self) -> i8 {
        match self {
            Dscp::AF11 | Dscp::AF41 => 1,
            Dscp::AF13 | Dscp::AF43 => -1,
            _ => 0,
        }
    }

    /// DARED's class 1. All else is class 2.
    pub fn is_first_class(self) -> bool {
        matches!(self, Dscp::AF11 | Dscp::AF12)
    }

    /// Whether the packet carries DARED's request for better quality.
    pub fn asks_for_more(self) -> bool {
        matches!(self, Dscp::AF12 | Dscp::AF22)
    }

    /// Whether a live SWIFT queue leaves the packet outside its reservation.
    pub fn is_best_effort(self) -> bool {
        matches!(self, Dscp::DEFAULT | Dscp::LE | Dscp::CS1)
    }

    /// Whether a live SWIFT queue gives the packet a delay bound.
    pub fn is_urgent(self) -> bool {
        matches!(self, Dscp::EF | Dscp::AF41 | Dscp::AF42 | Dscp::AF43)
    }
}

/// SWIFT's packet state. The default is best effort.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Label {
    /// The flow's average rate over its reservation, or 0 without one.
    pub load: f32,
    /// Hops still to cross, this one included.
    pub hops: u8,
    /// The delay that the packet may still suffer, or 0 for no bound.
    pub remaining: Time,
}

impl Label {
    /// The label that the first hop gives a packet of a flow now sending at `rate`.
    pub fn at_ingress(rate: Bitrate, reserved: Bitrate, remaining: Time, hops: u8) -> Label {
        let load = if reserved.0 > 0.0 { (rate.0 / reserved.0).max(1e-6) as f32 } else { 0.0 };
        Label { load, hops, remaining }
    }

    pub fn is_reserved(&self) -> bool {
        self.load > 0.0
    }

    /// Accounts for a hop that took `spent`. A packet that is now late goes on without a bound.
    pub fn cross_hop(&mut self, spent: Time) {
        self.remaining = self.remaining - spent;
        self.hops = self.hops.saturating_sub(1);
    }
}
