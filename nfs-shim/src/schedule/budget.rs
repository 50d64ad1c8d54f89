//! Bounds the bytes held for each connection, and for all together.
//!
//! A budget always has room of its own for one record, so clients that stall cannot starve the others.
//! Beyond that it borrows from a pool.

use crate::wire::MAX_RECORD;
use std::{cell::Cell, rc::Rc};
use tokio::sync::Notify;

/// The largest record, and a few small ones beside it.
const OWN: usize = MAX_RECORD + (64 << 10);

pub struct Pool {
    free: Cell<usize>,
}

impl Pool {
    pub fn new(bytes: usize) -> Rc<Self> {
        Rc::new(Self { free: bytes.into() })
    }
}

pub struct Budget {
    pool: Rc<Pool>,
    limit: usize,
    used: Cell<usize>,
    freed: Notify,
}

/// Bytes of a budget, until dropped.
pub struct Lease {
    budget: Rc<Budget>,
    bytes: usize,
}

fn borrowed(used: usize) -> usize {
    used.saturating_sub(OWN)
}

impl Budget {
    pub fn new(pool: &Rc<Pool>, limit: usize) -> Rc<Self> {
        Rc::new(Self { pool: pool.clone(), limit, used: 0.into(), freed: Notify::new() })
    }

    pub fn has_room(&self, bytes: usize) -> bool {
        let used = self.used.get();
        used + bytes <= self.limit && borrowed(used + bytes) - borrowed(used) <= self.pool.free.get()
    }

    /// Waits for room. A wait ends at the latest when this budget's other leases have.
    pub async fn lease(self: &Rc<Self>, bytes: usize) -> Lease {
        while !self.has_room(bytes) {
            self.freed.notified().await;
        }
        self.take(bytes)
    }

    /// Only after [`Budget::has_room`].
    pub(super) fn take(self: &Rc<Self>, bytes: usize) -> Lease {
        self.set_used(self.used.get() + bytes);
        Lease { budget: self.clone(), bytes }
    }

    fn set_used(&self, used: usize) {
        let before = self.used.replace(used);
        self.pool.free.update(|free| free + borrowed(before) - borrowed(used));
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.budget.set_used(self.budget.used.get() - self.bytes);
        self.budget.freed.notify_waiters();
    }
}

#[test]
fn a_connection_that_drains_the_pool_leaves_others_room_for_a_record() {
    let pool = Pool::new(4 << 20);
    let greedy = Budget::new(&pool, 32 << 20);
    let other = Budget::new(&pool, 32 << 20);
    let held: Vec<_> = std::iter::from_fn(|| greedy.has_room(4096).then(|| greedy.take(4096))).collect();
    assert_eq!(held.len() * 4096, OWN + (4 << 20));
    assert!(other.has_room(MAX_RECORD) && !other.has_room(2 << 20));
    drop(held);
    assert!(other.has_room(5 << 20) && !Budget::new(&pool, 2 << 20).has_room(3 << 20));
}
