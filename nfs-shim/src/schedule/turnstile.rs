//! Lets a bounded amount of work through at a time, in the fair queue's order.

use super::fair::{FairQueue, Flow};
use super::{Budget, Lease};
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};
use tokio::sync::oneshot;

/// How often waiting work is looked at again when nothing else happens.
const TICK: Duration = Duration::from_millis(10);
const PRUNE_INTERVAL: f64 = 0.5;
/// A small request costs a disk or a server about as much as this many bytes.
const LEAST_COST: u64 = 32 << 10;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// No turn starts while this many, or this many bytes, are under way.
    pub turns: usize,
    pub bytes: f64,
    /// See [`FairQueue`].
    pub unreserved_weight: f64,
    pub spare: f64,
}

impl Limits {
    /// For a resource of unknown capacity, where the unreserved class weighs as much as a 100 Mbit/s stream.
    pub fn turns(turns: usize) -> Self {
        Self { turns, bytes: f64::INFINITY, unreserved_weight: 12.5e6, spare: f64::INFINITY }
    }
}

struct Waiter {
    wake: oneshot::Sender<Turn>,
    /// Memory that must be free before its turn can come.
    needs: Option<(Rc<Budget>, usize)>,
}

pub struct Turnstile {
    queue: RefCell<FairQueue<Waiter>>,
    limits: Cell<Limits>,
    turns: Cell<usize>,
    bytes: Cell<f64>,
    start: Instant,
    pruned: Cell<f64>,
    ticking: Cell<bool>,
}

/// The right to proceed, until dropped.
pub struct Turn {
    turnstile: Rc<Turnstile>,
    cost: f64,
    /// Whether it came within its flow's minimum.
    pub guaranteed: bool,
    /// The memory that it asked for.
    pub lease: Option<Lease>,
}

impl Turnstile {
    pub fn new(limits: Limits) -> Rc<Self> {
        let (turns, bytes, pruned, ticking) = Default::default();
        let queue = FairQueue::new().into();
        let turnstile =
            Self { queue, limits: limits.into(), turns, bytes, start: Instant::now(), pruned, ticking };
        turnstile.set_limits(limits);
        Rc::new(turnstile)
    }

    pub fn set_limits(&self, limits: Limits) {
        let mut queue = self.queue.borrow_mut();
        queue.unreserved_weight = limits.unreserved_weight;
        queue.spare = limits.spare;
        self.limits.set(limits);
    }

    /// Joins the line now, not when first awaited. With `memory`, the turn comes with a lease of `bytes` of it.
    pub fn enter(
        self: &Rc<Self>,
        flow: Flow,
        bytes: u64,
        memory: Option<&Rc<Budget>>,
    ) -> impl Future<Output = Turn> + use<> {
        let (wake, woken) = oneshot::channel();
        let needs = memory.map(|budget| (budget.clone(), bytes as usize));
        // Several connections can read one file for one client, and each has its own memory.
        let lane = memory.map_or(0, |budget| Rc::as_ptr(budget).addr());
        self.queue.borrow_mut().push(
            self.now(),
            flow,
            lane,
            bytes.max(LEAST_COST) as f64,
            Waiter { wake, needs },
        );
        self.admit();
        let turnstile = self.clone();
        async move {
            let turn = woken.await.expect("a waiter stays in line while its turnstile lives");
            drop(turnstile);
            turn
        }
    }

    fn now(&self) -> f64 {
        self.start.elapsed().as_secs_f64()
    }

    /// Starts every turn that can start. Call it after freeing memory that a waiter may need.
    pub fn admit(self: &Rc<Self>) {
        // A turn that is dropped below comes back here.
        let Ok(mut queue) = self.queue.try_borrow_mut() else { return };
        let now = self.now();
        let limits = self.limits.get();
        if now > self.pruned.get() + PRUNE_INTERVAL {
            self.pruned.set(now);
            queue.prune(now, |waiter| !waiter.wake.is_closed());
        }
        let ready =
            |waiter: &Waiter| waiter.needs.as_ref().is_none_or(|(budget, bytes)| budget.has_room(*bytes));
        while self.turns.get() < limits.turns && self.bytes.get() < limits.bytes {
            let Some(picked) = queue.pop(now, ready) else {
                // What still waits does so for time to pass, or for memory.
                if !queue.is_empty() && !self.ticking.replace(true) {
                    tokio::task::spawn_local(self.clone().tick());
                }
                return;
            };
            self.turns.update(|turns| turns + 1);
            self.bytes.update(|bytes| bytes + picked.cost);
            let lease = picked.item.needs.map(|(budget, bytes)| budget.take(bytes));
            let turn =
                Turn { turnstile: self.clone(), cost: picked.cost, guaranteed: picked.guaranteed, lease };
            let _ = picked.item.wake.send(turn);
        }
    }

    async fn tick(self: Rc<Self>) {
        tokio::time::sleep(TICK).await;
        self.ticking.set(false);
        self.admit();
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.lease = None;
        self.turnstile.turns.update(|turns| turns - 1);
        self.turnstile.bytes.update(|bytes| bytes - self.cost);
        self.turnstile.admit();
    }
}
