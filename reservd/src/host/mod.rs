//! Plain access to the operating system: processes, netlink, files of records, and system calls.

pub mod netlink;
pub mod nfsd;
pub mod nice;
pub mod output;
pub mod process;
pub mod store;
#[allow(unsafe_code)]
pub mod sys;
pub mod unit;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// A panic in one request must not end all later ones, so a poisoned lock is taken as it is.
pub fn lock<T: ?Sized>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Seconds since 1970.
pub fn unix_time() -> u64 {
    std::time::SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}
