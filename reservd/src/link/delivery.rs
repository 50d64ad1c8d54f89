//! What a link's reserved streams receive, by the account of their TCP connections.
//!
//! The queues see only the link's own part of the path. A stream can pass them freely and starve further on.

use super::Direction;
use super::flow::{Connection, TcpCounters};
use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

/// A stream is held up if it was so between each of this many looks and the one before.
const INTERVALS: usize = 2;
/// The part of an interval for which a sender that is held up had data out, and room at its receiver.
const WAITING: f64 = 0.8;
/// A program that leaves more than this unread is itself what slows its stream.
const UNREAD: u32 = 32 << 10;
/// So few bytes in an interval can all be retransmissions, which arrive in order however much is lost.
const TRICKLE: u64 = 32 << 10;
/// A connection that has received nothing for longer than this is taken to be idle.
const SILENCE: Duration = Duration::from_secs(30);

/// One class between two looks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Received {
    /// kbit/s of payload.
    pub rate: f64,
    /// Whether the network kept one of its streams from going faster.
    pub is_held_up: bool,
}

pub struct Delivery {
    direction: Direction,
    /// The last look, with each connection by its cookie.
    seen: Option<(Instant, HashMap<u64, TcpCounters>)>,
    /// By class, oldest first.
    intervals: VecDeque<HashMap<u32, Received>>,
    was_crowded: bool,
}

/// The connections of one class between two looks, in bytes.
#[derive(Default)]
struct Totals {
    sent: u64,
    acknowledged: u64,
    is_held_up: bool,
}

impl Delivery {
    pub fn new(direction: Direction) -> Self {
        Self { direction, seen: None, intervals: VecDeque::new(), was_crowded: false }
    }

    /// `payloads` are the kbit/s that each queue has passed lately. The line `is_crowded` if more arrives on it
    /// than the daemon can share out.
    pub fn record(
        &mut self,
        now: Instant,
        connections: &[(u32, &Connection)],
        payloads: HashMap<u32, f64>,
        is_crowded: bool,
    ) {
        // A full line brings little more than the link is given, so one pause of it is no sign that the flood is over.
        let is_crowded = std::mem::replace(&mut self.was_crowded, is_crowded) || is_crowded;
        let counters = connections.iter().map(|(_, connection)| (connection.cookie, connection.counters));
        let Some((then, before)) = self.seen.replace((now, counters.collect())) else { return };
        let span = now - then;
        let mut totals: HashMap<u32, Totals> = HashMap::new();
        for (class, Connection { cookie, counters: new, .. }) in connections {
            let total = totals.entry(*class).or_default();
            let old = before.get(cookie);
            if self.direction == Direction::Out {
                let Some(old) = old else { continue };
                total.sent += new.sent.saturating_sub(old.sent);
                total.acknowledged += new.acknowledged.saturating_sub(old.acknowledged);
                total.is_held_up |= waits_to_send(old, new, span);
            } else {
                // When a gap is filled at last, much arrives at once and in order. That is no recovery yet.
                let last = self.intervals.back().and_then(|last| last.get(class));
                let stays_so =
                    is_crowded && new.silence < SILENCE && last.is_some_and(|last| last.is_held_up);
                // What it lost before the first look counts too: for seconds after, it may get only retransmissions.
                let old = old.copied().unwrap_or_default();
                total.is_held_up |= stays_so || waits_to_receive(&old, new, is_crowded);
            }
        }
        let rate = |bytes: u64| bytes as f64 / 125.0 / span.as_secs_f64();
        let received = |(class, payload): (u32, f64)| {
            let received = match totals.get(&class) {
                // What TCP sent counts only once it has arrived.
                Some(tcp) => Received {
                    rate: (payload - rate(tcp.sent)).max(0.0) + rate(tcp.acknowledged),
                    is_held_up: tcp.is_held_up,
                },
                // Datagrams leave no trace when they are lost, and on a crowded line some are.
                None => Received { rate: payload, is_held_up: is_crowded && payload > 0.0 },
            };
            (class, received)
        };
        self.intervals.push_back(payloads.into_iter().map(received).collect());
        if self.intervals.len() > INTERVALS {
            self.intervals.pop_front();
        }
    }

    /// `None` until the class has been watched for long enough.
    pub fn of(&self, class: u32) -> Option<Received> {
        let intervals: Vec<&Received> = self.intervals.iter().filter_map(|one| one.get(&class)).collect();
        (intervals.len() == INTERVALS).then(|| Received {
            rate: intervals.iter().map(|one| one.rate).sum::<f64>() / INTERVALS as f64,
            is_held_up: intervals.iter().all(|one| one.is_held_up),
        })
    }
}

/// Whether the program had more to send all along, and neither end's buffer was the limit.
fn waits_to_send(old: &TcpCounters, new: &TcpCounters, span: Duration) -> bool {
    let waited = new.network_limited.saturating_sub(old.network_limited);
    old.unsent > 0 && new.unsent > 0 && waited >= span.mul_f64(WAITING)
}

/// Whether the program kept up, while packets went missing or a crowded line brought it hardly any.
fn waits_to_receive(old: &TcpCounters, new: &TcpCounters, is_crowded: bool) -> bool {
    let is_active = new.received > 0 && new.silence < SILENCE;
    let is_shut_out = is_crowded && is_active && new.received.saturating_sub(old.received) < TRICKLE;
    new.unread < UNREAD && (new.out_of_order != old.out_of_order || is_shut_out)
}

#[cfg(test)]
mod tests {
    use super::super::flow::Listed;
    use super::*;

    const CLASS: u32 = 7;

    /// A connection begins after the first look. Each later one finds its bytes and its packets out of order.
    fn is_held_up(looks: [(u64, u32); 3], is_crowded: bool) -> bool {
        let mut delivery = Delivery::new(Direction::In);
        let start = Instant::now();
        delivery.record(start, &[], HashMap::new(), false);
        for (second, (received, out_of_order)) in (1..).zip(looks) {
            let counters = TcpCounters { received, out_of_order, ..TcpCounters::default() };
            let socket = Listed { inode: 1, group: None, flows: Vec::new() };
            let connection = Connection { cookie: 1, socket, counters };
            let now = start + Duration::from_secs(second);
            delivery.record(now, &[(CLASS, &connection)], [(CLASS, 400.0)].into(), is_crowded);
        }
        delivery.of(CLASS).unwrap().is_held_up
    }

    #[test]
    fn a_stream_that_a_flood_hit_before_the_first_look_is_held_up_while_it_gets_retransmissions() {
        let recovering = [(207_824, 64), (271_536, 64), (309_184, 64)];
        assert!(is_held_up(recovering, true));
        assert!(!is_held_up(recovering, false));
        assert!(!is_held_up(recovering.map(|(received, _)| (received, 0)), true));
    }
}
