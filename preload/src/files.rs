//! The file broker: hooks for every way to open and close a file.

use crate::daemon::{Answer, Request};
use crate::sys::{self, Errno, KeptErrno};
use crate::{next, settings, streams};
use core::ffi::{c_char, c_int, c_uint};
use libc::FILE;

fn reserve(fd: c_int) -> Result<(), Errno> {
    let Some(settings) = settings::get() else { return Ok(()) };
    let _errno = KeptErrno::new();
    if !sys::has_attribute(fd, c"user.resource_req") || sys::regular_file(fd).is_none() {
        return Ok(());
    }
    let request = Request { members: format_args!(r#""op":"open","fd":{fd}"#), descriptors: &[fd] };
    if let Answer::Granted { .. } = settings.reserve(&request, settings.on_refusal)? {
        streams::add(fd);
    }
    Ok(())
}

fn release(fd: c_int) {
    let _errno = KeptErrno::new();
    if let Some(settings) = settings::get() {
        settings.tell(&Request { members: format_args!(r#""op":"release","fd":{fd}"#), descriptors: &[] });
    }
}

fn opened(fd: c_int) -> c_int {
    match if fd < 0 { Ok(()) } else { reserve(fd) } {
        Ok(()) => fd,
        Err(errno) => {
            sys::close(fd);
            sys::fail(errno)
        }
    }
}

macro_rules! open_hooks {
    ($($name:ident($($argument:ident: $type:ty),*);)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($argument: $type),*) -> c_int {
            // SAFETY: the program's own call, passed on.
            opened(unsafe { next::$name()($($argument),*) })
        }
    )*};
}

// Linux passes a variadic integer as it does a named one. Where the caller gave no mode, libc ignores ours.
open_hooks! {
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
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(path: *const c_char, mode: *const c_char $(, $old: *mut FILE)?) -> *mut FILE {
            // SAFETY: the program's own call, passed on, and the stream that it returned.
            unsafe {
                let file = next::$name()(path, mode $(, $old)?);
                if !file.is_null() && let Err(errno) = reserve(libc::fileno(file)) {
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

#[unsafe(no_mangle)]
unsafe extern "C" fn close(fd: c_int) -> c_int {
    let known = streams::forget(fd);
    // SAFETY: the program's own call, passed on.
    let result = unsafe { next::close()(fd) };
    if known {
        release(fd);
    }
    result
}

#[unsafe(no_mangle)]
unsafe extern "C" fn fclose(file: *mut FILE) -> c_int {
    let errno = KeptErrno::new();
    // SAFETY: the program passes an open stream.
    let fd = unsafe { libc::fileno(file) };
    drop(errno);
    let known = streams::forget(fd);
    // SAFETY: the program's own call, passed on.
    let result = unsafe { next::fclose()(file) };
    if known {
        release(fd);
    }
    result
}
