//! The shim's own flushes of written data, and the errors that they meet.
//!
//! Linux does not report a failed writeback to a file that is opened after someone has seen it. The backend may open
//! the file only for the client's COMMIT, so the shim must pass on what it has seen itself. It does as the kernel's
//! server does: the file's next COMMIT fails, and the write verifier changes. That makes every client send its
//! uncommitted data again, whichever of them gets the error and even if that reply is lost.

use crate::{blocking, sys};
use std::cell::{Cell, RefCell};
use std::hash::{BuildHasher, RandomState};
use std::{collections::HashMap, fs::File, io, ops::Range, rc::Rc, sync::Arc};
use tokio::sync::RwLock;

#[derive(Default)]
struct State {
    /// Shared by the flushes under way.
    running: RwLock<()>,
    failure: Cell<Option<i32>>,
}

pub struct Flushes {
    /// By file handle, while a flush is under way or a failure unreported.
    files: RefCell<HashMap<Vec<u8>, Rc<State>>>,
    epoch: Cell<u64>,
}

impl Default for Flushes {
    /// The epoch starts at random, because an earlier shim may have died with a failure unreported.
    fn default() -> Self {
        Self { files: RefCell::default(), epoch: RandomState::new().hash_one(0).into() }
    }
}

impl Flushes {
    /// The shim's part of the write verifier. Read it before sending a WRITE, and after [`Flushes::take_failure`]
    /// for a COMMIT, so that every failure between the two shows.
    pub fn epoch(&self) -> u64 {
        self.epoch.get()
    }

    /// Sends these ranges to the disk one by one, and with `wait` returns when the last is there.
    pub async fn flush(&self, handle: Vec<u8>, file: Arc<File>, ranges: Vec<Range<u64>>, wait: bool) {
        let state = self.files.borrow_mut().entry(handle.clone()).or_default().clone();
        let running = state.running.read().await;
        let count = ranges.len();
        let send = move |(bytes, number)| sys::write_back(&file, bytes, wait && number == count);
        let outcome = blocking(move || ranges.into_iter().zip(1..).try_for_each(send)).await;
        // EINVAL is a range beyond the largest offset, which the backend has refused too.
        if let Some(errno) = outcome.err().and_then(|error| error.raw_os_error())
            && errno != libc::EINVAL
        {
            state.failure.set(Some(errno));
            self.epoch.update(|epoch| epoch.wrapping_add(1));
        }
        drop(running);
        self.forget_if_done(&handle, state);
    }

    /// Waits for the file's flushes, and returns an error that no earlier call has.
    pub async fn take_failure(&self, handle: &[u8]) -> Option<io::Error> {
        let state = self.files.borrow().get(handle)?.clone();
        drop(state.running.write().await);
        let failure = state.failure.take();
        self.forget_if_done(handle, state);
        failure.map(io::Error::from_raw_os_error)
    }

    fn forget_if_done(&self, handle: &[u8], state: Rc<State>) {
        if Rc::strong_count(&state) == 2 && state.failure.get().is_none() {
            self.files.borrow_mut().remove(handle);
        }
    }
}
