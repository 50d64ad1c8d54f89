//! Which descriptors the daemon was told about. Programs can close one unseen, so an entry may be stale.

use crate::sys;
use core::ffi::c_int;
use core::sync::atomic::{AtomicPtr, AtomicU32, Ordering::*};

/// Descriptors from this number up are left to the daemon alone.
const DESCRIPTORS: usize = 1 << 16;

pub struct Entry {
    /// The process that made the entry, or 0 if there is none.
    pub owner: AtomicU32,
}

static TABLE: AtomicPtr<Entry> = AtomicPtr::new(core::ptr::null_mut());

#[inline]
fn slot(fd: c_int) -> Option<&'static Entry> {
    let table = TABLE.load(Acquire);
    // SAFETY: the table has that many entries, all zeros is an entry, and it is never unmapped.
    (!table.is_null() && (fd as usize) < DESCRIPTORS).then(|| unsafe { &*table.add(fd as usize) })
}

#[inline]
pub fn get(fd: c_int) -> Option<&'static Entry> {
    slot(fd).filter(|entry| entry.owner.load(Relaxed) != 0)
}

pub fn add(fd: c_int) -> Option<&'static Entry> {
    if TABLE.load(Acquire).is_null() {
        // A thread that loses this race leaves some untouched address space behind.
        let table = sys::map_zeroed(DESCRIPTORS * size_of::<Entry>())?;
        let _ = TABLE.compare_exchange(core::ptr::null_mut(), table.cast(), AcqRel, Acquire);
    }
    slot(fd).inspect(|entry| entry.owner.store(sys::process(), Relaxed))
}

/// Returns whether there was an entry.
#[inline]
pub fn forget(fd: c_int) -> bool {
    // A child of `vfork` shares this table, but not the descriptors, with its parent.
    get(fd).inspect(|entry| _ = entry.owner.compare_exchange(sys::process(), 0, Relaxed, Relaxed)).is_some()
}
