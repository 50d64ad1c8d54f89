//! Recognises a change that a client sends again on the same connection.
//!
//! The copy may wait behind a backlog until the backend has forgotten the original, and would then be applied twice.
//! It needs no answer: TCP delivers the original's.

use crate::wire::{Call, Operation};
use std::cell::RefCell;
use std::collections::{HashSet, VecDeque};
use std::hash::{BuildHasher, RandomState};

/// More than the calls that fit in the socket buffers between a retransmission and the answer that it crossed.
const REMEMBERED: usize = 4096;

#[derive(Default)]
pub struct Retransmissions {
    hasher: RandomState,
    unanswered: RefCell<HashSet<u64>>,
    answered: RefCell<VecDeque<u64>>,
}

impl Retransmissions {
    fn digest(&self, call: &Call) -> u64 {
        let bytes = match call.operation {
            Operation::Write { offset, count } => Some((offset, count)),
            _ => None,
        };
        self.hasher.hash_one((call.xid, call.procedure, &call.handles, bytes))
    }

    /// Returns whether the call is an original. If so, [`Retransmissions::settle`] must follow.
    pub fn register(&self, call: &Call) -> bool {
        let digest = self.digest(call);
        !self.answered.borrow().contains(&digest) && self.unanswered.borrow_mut().insert(digest)
    }

    /// Notes the backend's answer. A client may try a call that was not `run` again, under the same id.
    pub fn settle(&self, call: &Call, run: bool) {
        let digest = self.digest(call);
        self.unanswered.borrow_mut().remove(&digest);
        if run {
            let mut answered = self.answered.borrow_mut();
            answered.truncate(REMEMBERED - 1);
            answered.push_front(digest);
        }
    }
}
