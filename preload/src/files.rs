//! The file broker: reserves for a new descriptor, and follows its copies and its close.
//!
//! Only the daemon sees `F_DUPFD` and `close_range`.

use crate::daemon::{Answer, Asking, Request};
use crate::descriptors::{self, Role};
use crate::settings::{self, Settings};
use crate::sys::{self, Errno, KeptErrno, Object};
use crate::{cursor, next, rules, text};
use core::ffi::{CStr, c_char, c_int};
use core::sync::atomic::Ordering::Relaxed;
use libc::FILE;

pub const TAG: &CStr = c"user.resource_req";

/// # Safety
/// `path` is null, or the C string by which `fd` was just opened.
pub unsafe fn broker(fd: c_int, path: *const c_char, asking: Asking) -> Result<(), Errno> {
    let Some(settings) = settings::get() else { return Ok(()) };
    descriptors::renew(fd);
    let rules = rules::fresh(settings);
    // SAFETY: the caller's promise.
    let extension = rules.has(rules::EXTENSION).then(|| text::extension(unsafe { text::from_c(path) }));
    let extension = extension.flatten().filter(|extension| rules.covers_extension(settings, extension));
    let wanted = match sys::find_attribute(fd, TAG) {
        Ok(()) => true,
        // Opened with `O_PATH`.
        Err(libc::EBADF) => false,
        Err(libc::EOPNOTSUPP) if rules.has(rules::REMOTE) && sys::is_on_nfs(fd) => true,
        Err(_) => extension.is_some(),
    };
    if wanted { reserve(settings, fd, text::plain(extension.unwrap_or_default()), asking) } else { Ok(()) }
}

#[cold]
fn reserve(settings: &Settings, fd: c_int, extension: &str, asking: Asking) -> Result<(), Errno> {
    let Some(Object::File { device }) = sys::examine(fd) else { return Ok(()) };
    let cursor = cursor::new();
    let address = cursor.map_or(0, |cursor| core::ptr::from_ref(cursor).addr());
    let members = format_args!(r#""op":"open","fd":{fd},"extension":"{extension}","cursor":{address}"#);
    let request = Request { members, descriptors: &[fd] };
    let answer = match asking {
        Asking::AsConfigured => settings.reserve(&request)?,
        Asking::BestEffort => settings.ask(&request),
    };
    // Even a file whose disk is not managed may be sent over a link that is.
    if answer != Answer::Silence
        && let Some(stream) = descriptors::add(fd, Role::Stream, device)
        && let Answer::Granted { rate } = answer
    {
        stream.reserved.store(true, Relaxed);
        stream.set_cursor(cursor);
        stream.pace.start(rate);
    }
    Ok(())
}

/// The stream's descriptor, or -1.
///
/// # Safety
/// `file` is an open stream.
pub unsafe fn number_of(file: *mut FILE) -> c_int {
    let _errno = KeptErrno::new();
    // SAFETY: the caller's promise.
    unsafe { libc::fileno(file) }
}

/// Runs a call that closes `fd`.
#[inline(always)]
pub fn closing(fd: c_int, call: impl FnOnce() -> c_int) -> c_int {
    #[cold]
    fn release(fd: c_int) {
        let _errno = KeptErrno::new();
        settings::get().inspect(|settings| settings.release(fd));
    }
    let reserved = descriptors::forget(fd);
    let result = call();
    if reserved {
        release(fd);
    }
    result
}

/// Runs a call that makes `copy`, whatever it was, refer to what `original` does.
fn replacing(original: c_int, copy: c_int, call: impl FnOnce() -> c_int) -> c_int {
    let result = call();
    if result >= 0 && original != copy {
        closing(copy, || 0);
        descriptors::duplicate(original, copy);
    }
    result
}

hook! {
    fn close(fd: c_int) -> c_int {
        closing(fd, || next::close()(fd))
    }

    fn dup(original: c_int) -> c_int {
        let copy = next::dup()(original);
        descriptors::renew(copy);
        descriptors::duplicate(original, copy);
        copy
    }

    fn dup2(original: c_int, copy: c_int) -> c_int {
        replacing(original, copy, || next::dup2()(original, copy))
    }

    fn dup3(original: c_int, copy: c_int, flags: c_int) -> c_int {
        replacing(original, copy, || next::dup3()(original, copy, flags))
    }
}
