//! The thread that serves one [`Holder`].

use super::holder::Holder;
use nix::poll::{PollFd, PollFlags, ppoll};
use std::io::{self, PipeWriter};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

/// A packet that met the rule as it was removed has arrived by then.
const LINGER: Duration = Duration::from_millis(2);

/// Dropping it releases what is held and ends the thread.
pub struct Worker {
    /// Its NFQUEUE.
    pub number: u16,
    shared: Arc<Shared>,
    /// Closing the pipe tells the thread to end.
    thread: Option<(PipeWriter, JoinHandle<()>)>,
}

struct Shared {
    holder: Mutex<Holder>,
    /// Taken on the way to `holder`. Under a flood the thread would otherwise win that lock every time.
    turnstile: Mutex<()>,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Holder> {
        let _turn = self.turnstile.lock();
        self.holder.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Worker {
    pub fn start(holder: Holder) -> io::Result<Self> {
        let number = holder.kernel.number;
        let packets = holder.kernel.as_fd().try_clone_to_owned()?;
        let shared = Arc::new(Shared { holder: Mutex::new(holder), turnstile: Mutex::new(()) });
        let (ended, end) = io::pipe()?;
        let theirs = Arc::clone(&shared);
        let builder = thread::Builder::new().name("discipline".into());
        let thread = builder.spawn(move || serve(&theirs, packets.as_fd(), ended.as_fd()))?;
        Ok(Self { number, shared, thread: Some((end, thread)) })
    }

    pub fn holder(&self) -> MutexGuard<'_, Holder> {
        self.shared.lock()
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        if let Some((end, thread)) = self.thread.take() {
            drop(end);
            let _ = thread.join();
        }
    }
}

fn serve(shared: &Shared, packets: BorrowedFd, ended: BorrowedFd) {
    loop {
        let wait = shared.lock().round().map(|wait| Duration::from_nanos(wait.0).into());
        let mut watched = [packets, ended].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        if ppoll(&mut watched, wait, None).is_ok() && watched[1].any() == Some(true) {
            break;
        }
    }
    shared.lock().let_through(true);
    thread::sleep(LINGER);
    shared.lock().round();
}
