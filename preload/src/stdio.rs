//! Hooks for `FILE` streams, which reach the kernel inside libc, past every other hook.

use crate::files::{closing, number_of};
use crate::io::{one, reading, writing};
use crate::sys::{self, Errno};
use crate::{descriptors, next};
use core::ffi::{c_int, c_void};
use core::sync::atomic::Ordering::Relaxed;
use libc::FILE;

/// The bit of a stream's first word that `ferror` tests. glibc's header inlines that test, so it cannot change.
const ERROR_SEEN: c_int = 0x20;

unsafe extern "C" {
    fn flockfile(file: *mut FILE);
    fn funlockfile(file: *mut FILE);
}

/// Leaves the stream as a failed write does.
///
/// # Safety
/// `file` is an open stream. So it is below.
#[cold]
unsafe fn record_refusal(file: *mut FILE, fd: c_int, errno: Errno) {
    // SAFETY: the caller's promise, and the lock guards the flags.
    unsafe {
        flockfile(file);
        *file.cast::<c_int>() |= ERROR_SEEN;
        funlockfile(file);
    }
    if let Some(entry) = descriptors::get(fd) {
        entry.refusal.store(errno, Relaxed);
    }
}

/// A full disk often shows only when the buffer is flushed, so some programs check nothing else. The result of a
/// flush therefore repeats a refusal, until `clearerr`.
unsafe fn flushing(file: *mut FILE, call: impl FnOnce(c_int) -> c_int) -> c_int {
    if !descriptors::in_use() || file.is_null() {
        return call(-1);
    }
    // SAFETY: the caller's promise.
    let fd = unsafe { number_of(file) };
    let refusal = descriptors::get(fd).map_or(0, |entry| entry.refusal.load(Relaxed));
    // SAFETY: the caller's promise.
    let has_lost_data = refusal != 0 && unsafe { libc::ferror(file) } != 0;
    let result = call(fd);
    if has_lost_data { sys::fail(refusal) } else { result }
}

hook! {
    fn fread(buffer: *const c_void, size: usize, count: usize, file: *mut FILE) -> usize {
        let call = move || next::fread()(buffer, size, count, file);
        if !descriptors::in_use() || size == 0 {
            return call();
        }
        reading(number_of(file), None, || buffer as usize, || (call() * size) as isize) as usize / size
    }

    fn fwrite(buffer: *const c_void, size: usize, count: usize, file: *mut FILE) -> usize {
        let call = move || next::fwrite()(buffer, size, count, file);
        if !descriptors::in_use() || size == 0 {
            return call();
        }
        let fd = number_of(file);
        let admit = || one(fd, buffer, size.wrapping_mul(count)).inspect_err(|&errno| record_refusal(file, fd, errno));
        writing(fd, admit, || (call() * size) as isize).max(0) as usize / size
    }

    fn fflush(file: *mut FILE) -> c_int {
        flushing(file, |_| next::fflush()(file))
    }

    fn fclose(file: *mut FILE) -> c_int {
        flushing(file, |fd| closing(fd, || next::fclose()(file)))
    }
}
