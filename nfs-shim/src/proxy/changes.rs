//! Keeps a delayed call from overwriting newer data.
//!
//! A server applies a call as it arrives, but the shim may hold one for many seconds. If its client loses its link
//! meanwhile, others carry on, and the call would land on top of their work. So a change goes to the backend only
//! while its client is there. Silence takes a moment to notice, so the client must also have been heard since any
//! conflicting change of another connection arrived.

use super::presence::MAX_SILENCE;
use crate::wire::{Call, Operation};
use reserv_client::nfs::{procedure::COMMIT, rpc::Program};
use std::time::{Duration, Instant};
use std::{cell::RefCell, collections::VecDeque, net::SocketAddr, ops::Range};

/// TCP keeps its times in the kernel's ticks, which last up to 10 ms.
const CLOCK_ERROR: Duration = Duration::from_millis(20);

/// A call that changes a file or a folder.
#[derive(Clone)]
pub struct Change {
    from: SocketAddr,
    arrived: Instant,
    handle: Vec<u8>,
    /// `None` unless it is a WRITE.
    bytes: Option<Range<u64>>,
}

impl Change {
    /// `None` if the call changes nothing. Call it as the call arrives.
    pub fn of(call: &Call, from: SocketAddr) -> Option<Self> {
        let bytes = match call.operation {
            Operation::Write { offset, count } => Some(offset..offset.saturating_add(count.into())),
            Operation::Change if (call.program, call.procedure) != (Program::NFS, COMMIT) => None,
            _ => return None,
        };
        Some(Self { from, arrived: Instant::now(), handle: call.handles[0].clone(), bytes })
    }

    fn may_undo(&self, other: &Self) -> bool {
        // A call such as REMOVE does not say which file it affects.
        let Some(bytes) = &self.bytes else { return true };
        let overlaps = |other: &Range<u64>| other.start < bytes.end && bytes.start < other.end;
        self.handle == other.handle && other.bytes.as_ref().is_none_or(overlaps)
    }
}

/// What all connections have lately sent to the backend, and when. The oldest is first.
#[derive(Default)]
pub struct SentChanges(RefCell<VecDeque<(Instant, Change)>>);

impl SentChanges {
    pub fn record(&self, change: &Change) {
        let mut sent = self.0.borrow_mut();
        while sent.front().is_some_and(|(when, _)| when.elapsed() > MAX_SILENCE) {
            sent.pop_front();
        }
        sent.push_back((Instant::now(), change.clone()));
    }

    /// Whether `change` may undo something that came after its client was last `heard`.
    pub fn supersede(&self, change: &Change, heard: Instant) -> bool {
        // `heard` is exact only to `CLOCK_ERROR`. Assume the earliest time for a call that has been held, even if it was
        // the last thing that its client sent, and the latest for one that has just arrived.
        let is_held = change.bytes.is_some() && change.arrived.elapsed() > CLOCK_ERROR;
        let latest = if is_held { heard - CLOCK_ERROR } else { heard + CLOCK_ERROR };
        let since = (change.arrived + CLOCK_ERROR).clamp(heard - CLOCK_ERROR, latest);
        let sent = self.0.borrow();
        let mut later = sent.iter().rev().take_while(|(when, _)| *when > since);
        later.any(|(_, other)| other.from != change.from && other.arrived > since && change.may_undo(other))
    }
}

#[test]
fn only_a_later_change_of_the_same_bytes_by_another_connection_supersedes_a_write() {
    let heard = Instant::now() - Duration::from_secs(1);
    let change = |port, handle: &str, bytes| Change {
        from: ([127, 0, 0, 1], port).into(),
        arrived: Instant::now(),
        handle: handle.into(),
        bytes,
    };
    let supersedes = |other: Change| {
        let sent = SentChanges::default();
        sent.record(&other);
        sent.supersede(&change(1, "file", Some(10..20)), heard)
    };
    assert!(supersedes(change(2, "file", Some(19..30))));
    assert!(supersedes(change(2, "file", None)));
    assert!(!supersedes(change(2, "file", Some(20..30))));
    assert!(!supersedes(change(2, "other", None)));
    assert!(!supersedes(change(1, "file", None)));
    let at_once = Change { arrived: heard, ..change(2, "file", None) };
    assert!(!supersedes(at_once.clone()));
    let sent = SentChanges::default();
    sent.record(&at_once);
    for arrived in [heard - MAX_SILENCE, heard] {
        assert!(sent.supersede(&Change { arrived, ..change(1, "file", Some(10..20)) }, heard));
    }
}
