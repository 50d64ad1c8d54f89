//! Makes SWIFT's labels for packets that have no room for them, from their marks and the queue's reservation.

use crate::{Bitrate, Label, Packet, RateMeter, Spec, Time};

/// Flows are told apart by hash, so that their number costs nothing.
const SLOTS: usize = 64;
/// How long an edge router remembers a flow's rate.
pub(crate) const MEMORY: Time = Time::from_millis(1000);
const RECOUNT: Time = Time::from_millis(50);

/// Reserved flows share the reservation max-min fairly: while they fit it together, all conform.
pub struct Labeller {
    flows: [RateMeter; SLOTS],
    /// The most that one flow may send, and when to work that out again.
    allowance: (Bitrate, Time),
}

impl Default for Labeller {
    fn default() -> Labeller {
        Labeller { flows: [RateMeter::new(MEMORY); SLOTS], allowance: Default::default() }
    }
}

impl Labeller {
    /// `flow` is a hash of the packet's addresses and ports.
    pub fn label<T>(
        &mut self,
        packet: &Packet<T>,
        flow: u64,
        now: Time,
        reserved: Bitrate,
        spec: &Spec,
    ) -> Label {
        if packet.dscp.is_best_effort() || reserved.0 <= 0.0 {
            return Label::default();
        }
        let rate = self.flows[flow as usize % SLOTS].add(now, packet.size);
        if now >= self.allowance.1 {
            self.allowance = (self.fair_share(now, reserved), now + RECOUNT);
        }
        let (delay, hops) = spec.delay_bound();
        Label::at_ingress(
            rate,
            self.allowance.0,
            if packet.dscp.is_urgent() { delay } else { Time::ZERO },
            hops,
        )
    }

    fn fair_share(&self, now: Time, reserved: Bitrate) -> Bitrate {
        let mut rates = self.flows.map(|meter| meter.rate(now).0);
        rates.sort_by(f64::total_cmp);
        let mut left = reserved.0;
        for (rate, sharers) in rates.into_iter().zip((2..=SLOTS).rev()) {
            if rate * sharers as f64 > left {
                return Bitrate(left / sharers as f64);
            }
            left -= rate;
        }
        Bitrate(left)
    }
}

#[test]
fn only_the_flow_that_overruns_the_reservation_is_labelled_so() {
    use crate::{Dscp, Ecn};
    let mut labeller = Labeller::default();
    let spec = Spec::default();
    let mut labels = [Label::default(); 3];
    for tick in 0..1000 {
        // 100, 1800 and 800 kbit/s.
        labels = [(0, 125, Dscp::EF), (1, 2250, Dscp::AF11), (2, 1000, Dscp::DEFAULT)].map(
            |(flow, size, dscp)| {
                let packet = Packet { size, dscp, ecn: Ecn::NotCapable, label: Label::default(), tag: () };
                labeller.label(&packet, flow, Time::from_millis(10 * tick), Bitrate::from_kbit(1000.0), &spec)
            },
        );
    }
    let [voice, video, bulk] = labels;
    assert!(voice.load < 0.2 && voice.remaining == Time::from_millis(75), "{voice:?}");
    assert!((video.load - 2.0).abs() < 0.05 && video.remaining == Time::ZERO, "{video:?}");
    assert_eq!(bulk, Label::default());
}
