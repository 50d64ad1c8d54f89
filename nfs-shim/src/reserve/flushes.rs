//! The shim's own flushes of written data, and the errors that they meet.
//!
//! Linux does not report a failed writeback to a file that is opened after someone has seen it. The backend may open
//! the file only for the client's COMMIT, so the shim must pass on what it has seen itself.

use crate::{blocking, sys};
use std::cell::{Cell, RefCell};
use std::{collections::HashMap, fs::File, io, ops::Range, rc::Rc, sync::Arc};
use tokio::sync::RwLock;

#[derive(Default)]
struct State {
    /// Shared by the flushes under way.
    running: RwLock<()>,
    failure: Cell<Option<i32>>,
}

/// By file handle, while a flush is under way or a failure unreported.
#[derive(Default)]
pub struct Flushes(RefCell<HashMap<Vec<u8>, Rc<State>>>);

impl Flushes {
    /// Sends these bytes to the disk, and with `wait` returns when they are there.
    pub async fn flush(&self, handle: Vec<u8>, file: Arc<File>, bytes: Range<u64>, wait: bool) {
        let state = self.0.borrow_mut().entry(handle.clone()).or_default().clone();
        let running = state.running.read().await;
        let outcome = blocking(move || sys::write_back(&file, bytes, wait)).await;
        if let Some(errno @ (libc::EIO | libc::ENOSPC | libc::EDQUOT)) =
            outcome.err().and_then(|error| error.raw_os_error())
        {
            state.failure.set(Some(errno));
        }
        drop(running);
        self.forget_if_done(&handle, state);
    }

    /// Waits for the file's flushes, and returns an error that no earlier call has.
    pub async fn take_failure(&self, handle: &[u8]) -> Option<io::Error> {
        let state = self.0.borrow().get(handle)?.clone();
        drop(state.running.write().await);
        let failure = state.failure.take();
        self.forget_if_done(handle, state);
        failure.map(io::Error::from_raw_os_error)
    }

    fn forget_if_done(&self, handle: &[u8], state: Rc<State>) {
        if Rc::strong_count(&state) == 2 && state.failure.get().is_none() {
            self.0.borrow_mut().remove(handle);
        }
    }
}
