//! The file broker: hooks that open, copy and close descriptors. Only the daemon sees `F_DUPFD` and `close_range`.

use crate::daemon::{Answer, Request};
use crate::descriptors::{self, Role};
use crate::settings::{self, Settings};
use crate::sys::{self, Errno, KeptErrno, Object};
use crate::{next, rules, text};
use core::ffi::{c_char, c_int, c_uint};
use core::sync::atomic::Ordering::Relaxed;
use libc::FILE;

/// # Safety
/// `path` is null, or the C string by which `fd` was just opened.
unsafe fn broker(fd: c_int, path: *const c_char) -> Result<(), Errno> {
    let Some(settings) = settings::get() else { return Ok(()) };
    let _errno = KeptErrno::new();
    descriptors::renew(fd);
    let rules = rules::fresh(settings);
    // SAFETY: the caller's promise.
    let extension = rules.has(rules::EXTENSION).then(|| text::extension(unsafe { text::from_c(path) }));
    let extension = extension.flatten().filter(|extension| rules.covers_extension(settings, extension));
    let wanted = match sys::find_attribute(fd, c"user.resource_req") {
        Ok(()) => true,
        // Opened with `O_PATH`.
        Err(libc::EBADF) => false,
        Err(libc::EOPNOTSUPP) if rules.has(rules::REMOTE) && sys::is_on_nfs(fd) => true,
        Err(_) => extension.is_some(),
    };
    if wanted { reserve(settings, fd, text::plain(extension.unwrap_or_default())) } else { Ok(()) }
}

#[cold]
fn reserve(settings: &Settings, fd: c_int, extension: &str) -> Result<(), Errno> {
    let Some(Object::File { device }) = sys::examine(fd) else { return Ok(()) };
    let members = format_args!(r#""op":"open","fd":{fd},"extension":"{extension}""#);
    let answer = settings.reserve(&Request { members, descriptors: &[fd] })?;
    // Even a file whose disk is not managed may be sent over a link that is.
    if answer != Answer::Silence
        && let Some(stream) = descriptors::add(fd, Role::Stream, device)
        && let Answer::Granted { rate } = answer
    {
        stream.reserved.store(true, Relaxed);
        stream.pace.start(rate);
    }
    Ok(())
}

/// # Safety
/// As for [`broker`], unless `fd` is negative.
unsafe fn opened(fd: c_int, path: *const c_char) -> c_int {
    // SAFETY: the caller's promise.
    match if fd < 0 { Ok(()) } else { unsafe { broker(fd, path) } } {
        Ok(()) => fd,
        Err(errno) => {
            sys::close(fd);
            sys::fail(errno)
        }
    }
}

macro_rules! open_hooks {
    ($path:ident: $($name:ident($($argument:ident: $type:ty),*);)*) => {$(
        hook! {
            fn $name($($argument: $type),*) -> c_int {
                opened(next::$name()($($argument),*), $path)
            }
        }
    )*};
}

// Linux passes a variadic integer as it does a named one. Where the caller gave no mode, libc ignores ours.
open_hooks! {
    path:
    open(path: *const c_char, flags: c_int, mode: c_uint);
    open64(path: *const c_char, flags: c_int, mode: c_uint);
    openat(folder: c_int, path: *const c_char, flags: c_int, mode: c_uint);
    openat64(folder: c_int, path: *const c_char, flags: c_int, mode: c_uint);
    __open_2(path: *const c_char, flags: c_int);
    __open64_2(path: *const c_char, flags: c_int);
    __openat_2(folder: c_int, path: *const c_char, flags: c_int);
    __openat64_2(folder: c_int, path: *const c_char, flags: c_int);
    creat(path: *const c_char, mode: c_uint);
    creat64(path: *const c_char, mode: c_uint);
}

macro_rules! stdio_hooks {
    ($($name:ident($($old:ident)?);)*) => {$(
        hook! {
            fn $name(path: *const c_char, mode: *const c_char $(, $old: *mut FILE)?) -> *mut FILE {
                let file = next::$name()(path, mode $(, $old)?);
                if !file.is_null() && let Err(errno) = broker(number_of(file), path) {
                    if stringify!($name).starts_with("freopen") {
                        // A failed `freopen` closes the stream but does not free it.
                        next::freopen()(c"".as_ptr(), mode, file);
                    } else {
                        next::fclose()(file);
                    }
                    sys::fail(errno);
                    return core::ptr::null_mut();
                }
                file
            }
        }
    )*};
}

stdio_hooks! {
    fopen();
    fopen64();
    freopen(old);
    freopen64(old);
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
fn closing(fd: c_int, call: impl FnOnce() -> c_int) -> c_int {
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

    fn fclose(file: *mut FILE) -> c_int {
        closing(if descriptors::in_use() { number_of(file) } else { -1 }, || next::fclose()(file))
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
