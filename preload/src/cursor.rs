//! Tells the daemon where each stream is read, since /proc shows no position for `pread` or `sendfile`.
//!
//! A cursor is 16 bytes of shared memory, whose address goes with the request to open. Its layout is in
//! `reserv_client::protocol`. A child of `fork` goes on using its parent's cursors, so none is ever used twice.

use crate::sys;
use core::ffi::c_int;
use core::sync::atomic::{AtomicPtr, AtomicU64, Ordering::*};

const CURSORS_PER_REGION: usize = 1 << 16;

#[repr(C)]
pub struct Cursor {
    /// One more than the offset that is read next, or 0 while the descriptor's own offset says that.
    position: AtomicU64,
    /// Bytes read or written.
    transferred: AtomicU64,
}

/// The first cursor of a region counts those that have been handed out, in every process that shares it.
static REGION: AtomicPtr<Cursor> = AtomicPtr::new(core::ptr::null_mut());

pub fn new() -> Option<&'static Cursor> {
    loop {
        let region = REGION.load(Acquire);
        // SAFETY: a region has that many cursors, all zeros is a cursor, and it is never unmapped.
        let cursors =
            (!region.is_null()).then(|| unsafe { core::slice::from_raw_parts(region, CURSORS_PER_REGION) });
        let next = |cursors: &'static [Cursor]| {
            cursors.get(cursors[0].transferred.fetch_add(1, Relaxed) as usize + 1)
        };
        if let Some(cursor) = cursors.and_then(next) {
            return Some(cursor);
        }
        // A thread that loses this race leaves some untouched address space behind.
        let fresh = sys::map_zeroed(CURSORS_PER_REGION * size_of::<Cursor>(), sys::SHARED_MEMORY)?;
        let _ = REGION.compare_exchange(region, fresh.cast(), AcqRel, Acquire);
    }
}

impl Cursor {
    /// Runs a call that reads at `offset`, or that reads or writes at the descriptor's own offset.
    ///
    /// The position is told beforehand, so that the daemon sees a seek while the call still waits for the disk.
    #[inline(always)]
    pub fn follow(cursor: Option<&Self>, offset: Option<u64>, call: impl FnOnce() -> isize) -> isize {
        let Some(cursor) = cursor else { return call() };
        cursor.move_to(offset);
        let result = call();
        if result > 0 {
            cursor.transferred.fetch_add(result as u64, Relaxed);
            cursor.move_to(offset.map(|offset| offset + result as u64));
        }
        result
    }

    #[inline(always)]
    fn move_to(&self, offset: Option<u64>) {
        if let Some(offset) = offset {
            self.position.store(offset + 1, Relaxed);
        }
    }

    /// Leaves the last position behind, for the daemon to tell a server that reads one range at each open.
    pub fn close(&self, fd: c_int) {
        if self.position.load(Relaxed) == 0 && self.transferred.load(Relaxed) != 0 {
            let _errno = sys::KeptErrno::new();
            self.move_to(sys::offset(fd));
        }
    }
}
