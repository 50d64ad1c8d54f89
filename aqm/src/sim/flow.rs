//! One flow: its sender, and the edge router that marks and labels what it sends.

use super::{
    scenario::{Class, Scenario, Source},
    sender::{self, Echo, Segment, Sender},
};
use crate::{Dscp, Ecn, Label, Packet, Random, RateMeter, Time, labeller};
use std::{collections::VecDeque, ops::Range};

/// The depth of the token bucket that tells in-profile packets for RIO.
const BUCKET: Time = Time::from_millis(100);

/// What the simulator knows a packet by.
#[derive(Clone, Copy)]
pub struct Tag {
    pub flow: u32,
    /// Its place among the flow's packets.
    pub serial: u32,
    pub number: u32,
    pub sent: Time,
    /// When it reached its present link.
    pub queued: Time,
}

pub struct Flow<'a> {
    class: &'a Class,
    pub sender: Box<dyn Sender>,
    /// The index of its class in the report.
    pub row: usize,
    pub path: Range<usize>,
    pub stop: Time,
    /// From the receiver back to the sender, if that listens.
    pub echo_delay: Option<Time>,
    pub echoes: VecDeque<(Time, Echo)>,
    serial: u32,
    meter: RateMeter,
    tokens: f64,
    last_sent: Time,
}

impl<'a> Flow<'a> {
    pub fn new(scenario: &Scenario, class: &'a Class, row: usize, random: Random) -> Flow<'a> {
        let path = scenario.path(class);
        let access = class.access_delay.unwrap_or_default();
        let back = scenario.links[path.clone()].iter().fold(access + access, |sum, link| sum + link.delay);
        Flow {
            class,
            sender: sender::build(class, random),
            row,
            path,
            stop: class.stop.unwrap_or(scenario.end()).min(scenario.end()),
            echo_delay: matches!(class.source, Source::Tcp | Source::Rap).then_some(back),
            echoes: VecDeque::new(),
            serial: 0,
            meter: RateMeter::new(labeller::MEMORY),
            tokens: 0.0,
            last_sent: Time::ZERO,
        }
    }

    /// Makes a packet of `segment`, for the flow numbered `flow`.
    #[inline]
    pub fn pack(&mut self, flow: usize, segment: Segment, now: Time) -> Packet<Tag> {
        let class = self.class;
        let mut dscp = Dscp::DEFAULT;
        let mut label = Label::default();
        if class.reserved.0 > 0.0 {
            let hops = class.hops.unwrap_or(self.path.len() as u8);
            label =
                Label::at_ingress(self.meter.add(now, segment.size), class.reserved, class.max_delay, hops);
            if self.is_in_profile(segment.size, now) {
                dscp = Dscp::AF11;
            }
        }
        if !class.marks.is_empty() {
            dscp = class.marks[self.serial as usize % class.marks.len()];
        }
        if segment.request {
            dscp = if dscp.is_first_class() { Dscp::AF12 } else { Dscp::AF22 };
        }
        let ecn =
            if class.ecn.unwrap_or(class.source == Source::Rap) { Ecn::Capable } else { Ecn::NotCapable };
        let tag =
            Tag { flow: flow as u32, serial: self.serial, number: segment.number, sent: now, queued: now };
        self.serial += 1;
        Packet { size: segment.size, dscp, ecn, label, tag }
    }

    fn is_in_profile(&mut self, size: u32, now: Time) -> bool {
        let depth = self.class.reserved.bytes_in(BUCKET).max(2.0 * f64::from(self.class.size));
        self.tokens = depth.min(self.tokens + self.class.reserved.bytes_in(now - self.last_sent));
        self.last_sent = now;
        let conforms = self.tokens >= f64::from(size);
        if conforms {
            self.tokens -= f64::from(size);
        }
        conforms
    }
}
