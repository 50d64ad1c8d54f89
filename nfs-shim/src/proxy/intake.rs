//! Finds room for a connection's large WRITEs, so that the calls behind them never have to wait in the socket.
//!
//! A client may send gigabytes ahead of a slow disk. A WRITE that finds no room is *deferred*: its data is dropped, all
//! but the first few bytes. Once there is room, those are written and the client is told how many they were. It then
//! sends the rest again (RFC 1813, section 3.3.7), into the room that was kept for it.

use crate::schedule::{Budget, Flow, Lease, Limits, Pool, Turnstile};
use crate::wire::{Call, Operation};
use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet, VecDeque};
use std::rc::Rc;
use std::time::{Duration, Instant};
use tokio::{sync::oneshot, time::timeout};

/// A smaller WRITE is held whole, like any other call.
const LARGE: usize = 16 << 10;
const FRESH_BYTES: usize = 24 << 20;
const RETURNING_BYTES: usize = 8 << 20;
/// Data that is sent twice costs the link. So WRITEs that leave at this many bytes a second are waited for, and
/// a hiccup is sat out.
const BRISK: f64 = 40e6;
const HICCUP: Duration = Duration::from_millis(200);
/// How long room is kept for a WRITE to come again.
const KEPT: Duration = Duration::from_secs(15);
const REMEMBERED: usize = 1024;

/// A WRITE by its transaction id, offset and count, all of which a retransmission repeats.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct WriteId(u32, u64, u32);

impl WriteId {
    /// `None` unless `call` is a large WRITE.
    pub fn of(call: &Call) -> Option<Self> {
        let Operation::Write { offset, count } = call.operation else { return None };
        (count as usize > LARGE).then_some(Self(call.xid, offset, count))
    }

    /// The file and the end of the bytes, which are the same whether the client repeats the first ones or not.
    fn end_in(self, call: &Call) -> (Vec<u8>, u64) {
        (call.handles[0].clone(), self.1.saturating_add(self.2.into()))
    }
}

pub enum Admission {
    Room(Lease),
    Deferred,
    /// The original has its answer, or will get it.
    Retransmission,
}

struct Lane {
    fresh: Rc<Budget>,
    returning: Rc<Budget>,
}

/// Room for a WRITE to come back to. Its sender is dropped when it does.
type Kept = (Lease, oneshot::Sender<()>);

pub struct Intake {
    /// For unreserved files and for reserved ones, which must not wait for the others' room.
    lanes: [Lane; 2],
    deferred: Rc<Turnstile>,
    kept: RefCell<HashMap<(Vec<u8>, u64), Kept>>,
    patience: Cell<Duration>,
    unanswered: RefCell<HashSet<WriteId>>,
    answered: RefCell<VecDeque<WriteId>>,
}

impl Intake {
    /// `pools` are those of unreserved and of reserved WRITEs.
    pub fn new(pools: &[Rc<Pool>; 2]) -> Self {
        let lane = |pool| Lane {
            fresh: Budget::new(pool, FRESH_BYTES),
            returning: Budget::new(pool, RETURNING_BYTES),
        };
        let (kept, unanswered, answered) = Default::default();
        let (lanes, deferred) = (pools.each_ref().map(lane), Turnstile::new(Limits::turns(usize::MAX)));
        Self { lanes, deferred, kept, patience: HICCUP.into(), unanswered, answered }
    }

    fn lane(&self, flow: Flow) -> &Lane {
        &self.lanes[usize::from(matches!(flow, Flow::Reserved { .. }))]
    }

    /// Decides on a WRITE whose record has `size` bytes. Unless it is a retransmission, call [`Intake::settle`] later.
    pub async fn admit(&self, id: WriteId, call: &Call, flow: Flow, size: usize) -> Admission {
        if !self.unanswered.borrow_mut().insert(id) {
            return Admission::Retransmission;
        }
        let kept = self.kept.borrow_mut().remove(&id.end_in(call));
        if let Some((lease, _)) = kept.filter(|(lease, _)| lease.bytes() >= size) {
            return Admission::Room(lease);
        }
        if let Some(lease) = self.wait_briefly(&self.lane(flow).fresh, size).await {
            return Admission::Room(lease);
        }
        // A retransmission that crossed its answer must not be deferred, and land on top of later data.
        let mut answered = self.answered.borrow_mut();
        let Some(place) = answered.iter().position(|&old| old == id) else { return Admission::Deferred };
        answered.remove(place);
        self.unanswered.borrow_mut().remove(&id);
        Admission::Retransmission
    }

    async fn wait_briefly(&self, budget: &Rc<Budget>, size: usize) -> Option<Lease> {
        let (start, patience) = (Instant::now(), self.patience.get());
        if patience.is_zero() && !budget.has_room(size) {
            return None;
        }
        let lease = timeout(patience, budget.lease(size)).await.ok();
        let earned = Duration::from_secs_f64(lease.as_ref().map_or(0.0, |_| size as f64 / BRISK));
        self.patience.set((patience.saturating_sub(start.elapsed()) + earned).min(HICCUP));
        lease
    }

    /// Notes that a WRITE has been answered.
    pub fn settle(&self, id: WriteId) {
        self.unanswered.borrow_mut().remove(&id);
        let mut answered = self.answered.borrow_mut();
        answered.truncate(REMEMBERED - 1);
        answered.push_front(id);
    }

    /// Waits until a deferred WRITE of `size` bytes could come again.
    pub async fn room_for(&self, flow: Flow, size: usize) -> Lease {
        let mut turn = self.deferred.enter(flow, size as u64, Some(&self.lane(flow).returning)).await;
        turn.lease.take().expect("a turn comes with the memory that it asked for")
    }

    /// Keeps `room` for the rest of this WRITE from now on. The result resolves when that has come, or is overdue.
    pub fn keep(&self, id: WriteId, call: &Call, room: Lease) -> impl Future<Output = ()> {
        let (key, (waiting, taken)) = (id.end_in(call), oneshot::channel());
        self.kept.borrow_mut().insert(key.clone(), (room, waiting));
        async move {
            if timeout(KEPT, taken).await.is_err() {
                self.kept.borrow_mut().remove(&key);
            }
        }
    }
}
