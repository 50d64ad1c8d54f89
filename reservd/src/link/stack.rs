//! The devices above and below a managed interface: bridges and their ports, bonds, VLANs and the like.
//!
//! What those above it send passes its queues. Those below it may carry traffic that never does.

use super::Direction;
use super::device::{self, Count, Device};
use crate::host::netlink::{self, Socket};
use std::collections::{BTreeSet, HashMap};
use std::time::Instant;

/// The kinds of port that usually lead to a guest and not to the network.
const GUEST_PORTS: [&str; 2] = ["veth", "tun"];

#[derive(Default)]
pub struct Stack {
    /// The interface, and every device that sends through it.
    pub senders: BTreeSet<u32>,
    /// The bridge that it is a port of.
    pub bridge: Option<u32>,
    /// When the counters were last read, and the bytes of the interface and of each device at the bottom.
    counted: Option<(Instant, HashMap<u32, u64>)>,
    /// The device at the bottom that carried most beyond the interface's own traffic, and that in bytes a second.
    pub bypass: Option<(String, f64)>,
}

impl Stack {
    pub fn new(index: u32) -> Self {
        Self { senders: [index].into(), ..Self::default() }
    }

    pub fn update(&mut self, route: &mut Socket, index: u32, direction: Direction) -> netlink::Result<()> {
        let all = device::all(route)?;
        let now = Instant::now();
        let Some(interface) = all.iter().find(|device| device.index == index) else { return Ok(()) };
        // A bond spreads its packets over its members, so none of those can stand for it.
        let is_bridge_of =
            |upper: &Device, lower: &Device| upper.is_bridge() && lower.master == Some(upper.index);
        let above = reach(&all, interface, |lower, upper| {
            upper.parent == Some(lower.index) || is_bridge_of(upper, lower)
        });
        self.senders = above.iter().map(|device| device.index).collect();
        self.bridge = above.iter().find(|upper| is_bridge_of(upper, interface)).map(|bridge| bridge.index);

        let bytes = |device: &Device| {
            let Count { bytes, .. } = if direction == Direction::Out { device.sent } else { device.received };
            bytes
        };
        let bottom = bottom(&all, interface);
        self.bypass = self.counted.as_ref().and_then(|(then, before)| {
            let rate = |device: &Device| {
                let carried = bytes(device).checked_sub(*before.get(&device.index)?)?;
                Some(carried as f64 / (now - *then).as_secs_f64())
            };
            let own = rate(interface)?;
            let excesses = bottom.iter().filter_map(|port| Some((port.name.clone(), rate(port)? - own)));
            excesses.max_by(|a, b| a.1.total_cmp(&b.1))
        });
        let counted = bottom.into_iter().chain([interface]).map(|device| (device.index, bytes(device)));
        self.counted = Some((now, counted.collect()));
        Ok(())
    }
}

fn stands_on(upper: &Device, lower: &Device) -> bool {
    upper.parent == Some(lower.index) || (lower.master == Some(upper.index) && !upper.is("vrf"))
}

/// The devices through which the interface reaches the network.
fn bottom<'a>(all: &'a [Device], interface: &'a Device) -> Vec<&'a Device> {
    let mut below = reach(all, interface, stands_on).split_off(1);
    below.retain(|upper| !all.iter().any(|lower| stands_on(upper, lower)));
    let leads_to_guest = |port: &Device| GUEST_PORTS.iter().any(|kind| port.is(kind));
    if !below.iter().all(|port| leads_to_guest(port)) {
        below.retain(|port| !leads_to_guest(port));
    }
    below
}

/// `start`, and then every device that `leads` to from there.
fn reach<'a>(
    all: &'a [Device],
    start: &'a Device,
    leads: impl Fn(&Device, &Device) -> bool,
) -> Vec<&'a Device> {
    let mut found = vec![start];
    let mut seen = BTreeSet::from([start.index]);
    let mut next = 0;
    while let Some(&from) = found.get(next) {
        found.extend(all.iter().filter(|to| leads(from, to) && seen.insert(to.index)));
        next += 1;
    }
    found
}

#[test]
fn a_vlan_on_a_bridge_reaches_the_network_by_the_members_of_its_bond() {
    let device = |index, kind: Option<&str>, master, parent| Device {
        index,
        kind: kind.map(String::from),
        master,
        parent,
        ..Device::default()
    };
    let all = [
        device(1, Some("vlan"), None, Some(2)),
        device(2, Some("bridge"), None, None),
        device(3, Some("bond"), Some(2), None),
        device(4, None, Some(3), None),
        device(5, None, Some(3), None),
        device(6, Some("tun"), Some(2), None),
        device(7, None, None, None),
    ];
    let bottom_of = |at: usize| bottom(&all, &all[at]).iter().map(|port| port.index).collect::<Vec<_>>();
    assert_eq!(bottom_of(0), [4, 5]);
    assert!(bottom_of(6).is_empty());
}
