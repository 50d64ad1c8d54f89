//! The functions of `include/reserv.h`, which documents them. Each call makes a connection of its own.
//!
//! A pointer is either null, which is refused, or valid for what the header says of it.
#![allow(unsafe_code)]
#![allow(clippy::missing_safety_doc, reason = "the header states what each pointer must be")]

use reserv_client::{Client, Rate, requirement};
use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char, c_int};
use std::fs::File;
use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::FromRawFd;

const WAIT: c_int = 1;

thread_local!(static LAST_ERROR: RefCell<CString> = RefCell::default());

/// An errno and its explanation.
struct Failure(c_int, String);

impl From<reserv_client::Error> for Failure {
    fn from(error: reserv_client::Error) -> Self {
        Self(error.errno(), error.to_string())
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        let unnumbered =
            if error.kind() == io::ErrorKind::Unsupported { libc::EOPNOTSUPP } else { libc::EINVAL };
        Self(error.raw_os_error().unwrap_or(unnumbered), error.to_string())
    }
}

fn report(call: impl FnOnce() -> Result<(), Failure>) -> c_int {
    let Err(Failure(errno, message)) = call() else { return 0 };
    LAST_ERROR.set(CString::new(message.replace('\0', " ")).unwrap_or_default());
    // SAFETY: the location of errno is valid for the life of the thread.
    unsafe { *libc::__errno_location() = errno };
    -1
}

fn null() -> Failure {
    Failure(libc::EINVAL, "an argument is NULL".into())
}

fn file(fd: c_int) -> Result<ManuallyDrop<File>, Failure> {
    if fd < 0 {
        return Err(io::Error::from_raw_os_error(libc::EBADF).into());
    }
    // SAFETY: the descriptor is the caller's, is used only during the call, and is never closed here.
    let file = ManuallyDrop::new(unsafe { File::from_raw_fd(fd) });
    // Otherwise a closed descriptor's number could be that of the connection that is made next.
    file.metadata()?;
    Ok(file)
}

unsafe fn text<'a>(pointer: *const c_char) -> Result<&'a str, Failure> {
    // SAFETY: it is not null, and so it is a C string.
    let text = (!pointer.is_null()).then(|| unsafe { CStr::from_ptr(pointer) }).ok_or_else(null)?;
    text.to_str().map_err(|_| Failure(libc::EINVAL, "an argument is not UTF-8".into()))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn reserv_queue_get(fd: c_int, path: *mut c_char, size: usize) -> c_int {
    report(|| {
        let file = file(fd)?;
        let queue = Client::connect()?.queue_get(&*file)? + "\0";
        if path.is_null() {
            return Err(null());
        } else if size < queue.len() {
            return Err(Failure(libc::ERANGE, format!("the path needs {} bytes", queue.len())));
        }
        // SAFETY: `path` has room for `size` bytes.
        unsafe { path.copy_from_nonoverlapping(queue.as_ptr().cast(), queue.len()) };
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn reserv_queue_set(fd: c_int, queue: *const c_char) -> c_int {
    report(|| {
        let file = file(fd)?;
        // SAFETY: passed on from the caller.
        let queue = unsafe { text(queue) }?;
        Ok(Client::connect()?.queue_set(&*file, queue)?)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn reserv_queue_create_and_set(fd: c_int, flags: c_int) -> c_int {
    report(|| {
        if flags & !WAIT != 0 {
            return Err(Failure(libc::EINVAL, format!("unknown flags {flags:#x}")));
        }
        let file = file(fd)?;
        Ok(Client::connect()?.queue_create_and_set(&*file, flags == WAIT).map(drop)?)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn reserv_requirement_get(fd: c_int, kbit: Option<&mut u64>) -> c_int {
    report(|| {
        *kbit.ok_or_else(null)? = requirement::get_open(&*file(fd)?)?.unwrap_or_default().0;
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn reserv_requirement_set(fd: c_int, kbit: u64) -> c_int {
    report(|| Ok(requirement::set_open(&*file(fd)?, Some(Rate(kbit)))?))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn reserv_collect_get(
    reservation: *const c_char,
    collect: Option<&mut c_int>,
) -> c_int {
    report(|| {
        // SAFETY: passed on from the caller.
        let reservation = unsafe { text(reservation) }?;
        *collect.ok_or_else(null)? = Client::connect()?.collect_get(reservation)?.into();
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn reserv_collect_set(reservation: *const c_char, collect: c_int) -> c_int {
    // SAFETY: passed on from the caller.
    report(|| Ok(Client::connect()?.collect_set(unsafe { text(reservation) }?, collect != 0)?))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn reserv_share_set(reservation: *const c_char, share: *const c_char) -> c_int {
    // SAFETY: passed on from the caller.
    report(|| Ok(Client::connect()?.share_set(unsafe { text(reservation) }?, unsafe { text(share) }?)?))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn reserv_share_wait(reservation: *const c_char, share: *const c_char) -> c_int {
    // SAFETY: passed on from the caller.
    report(|| Ok(Client::connect()?.share_wait(unsafe { text(reservation) }?, unsafe { text(share) }?)?))
}

#[unsafe(no_mangle)]
pub extern "C" fn reserv_error() -> *const c_char {
    LAST_ERROR.with_borrow(|message| message.as_ptr())
}
