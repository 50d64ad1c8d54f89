//! Hooks for reading and writing. Until the process opens a tagged file, each costs one test of a flag.

use crate::{descriptors, files, next, pacing, rules, sys, transfers};
use core::ffi::{c_int, c_uint, c_void};
use libc::{FILE, iovec, off_t, off64_t, sockaddr, socklen_t};

/// Headers come first in a vector, and the body soon after.
const PARTS_EXAMINED: usize = 8;

#[inline(always)]
fn follows_transfers() -> bool {
    rules::known().has(rules::TRANSFER)
}

#[inline(always)]
fn paced(fd: c_int, call: impl FnOnce() -> isize) -> isize {
    let turn = pacing::take_turn(fd);
    let result = call();
    if let Some(turn) = turn {
        turn.finish(result.max(0) as usize);
    }
    result
}

/// Runs the quick path inline and the rest apart, so that the quick one is a jump with no frame.
#[inline(always)]
fn either<T, C: FnOnce() -> T>(call: C, watched: impl FnOnce(C) -> T) -> T {
    #[inline(never)]
    fn apart<T>(work: impl FnOnce() -> T) -> T {
        work()
    }
    if descriptors::in_use() { apart(move || watched(call)) } else { call() }
}

#[inline(always)]
fn reading(fd: c_int, buffer: impl FnOnce() -> usize, call: impl FnOnce() -> isize) -> isize {
    either(call, move |call| {
        let result = paced(fd, call);
        if result > 0 && follows_transfers() {
            transfers::after_read(fd, buffer(), result as usize);
        }
        result
    })
}

/// `parts` yields the address and length of each buffer.
#[inline(always)]
pub fn writing<P: Iterator<Item = (usize, usize)>>(
    fd: c_int,
    parts: impl FnOnce() -> P,
    call: impl FnOnce() -> isize,
) -> isize {
    either(call, move |call| {
        if follows_transfers()
            && let Err(errno) = transfers::before_write(fd, parts())
        {
            return sys::fail(errno) as isize;
        }
        paced(fd, call)
    })
}

#[inline(always)]
fn copying(
    (source, sink): (c_int, c_int),
    before: fn(c_int, c_int) -> Result<(), sys::Errno>,
    call: impl FnOnce() -> isize,
) -> isize {
    either(call, move |call| {
        if follows_transfers()
            && let Err(errno) = before(source, sink)
        {
            return sys::fail(errno) as isize;
        }
        // Such a call may be waiting for its socket, and then has no claim on the disk. It only gives way.
        if descriptors::stream(source).is_none() {
            pacing::take_turn(source);
        }
        call()
    })
}

pub fn one(buffer: *const c_void, length: usize) -> impl Iterator<Item = (usize, usize)> {
    core::iter::once((buffer as usize, length))
}

/// # Safety
/// `vector` is null or has `count` parts.
pub unsafe fn several(vector: *const iovec, count: usize) -> impl Iterator<Item = (usize, usize)> {
    let count =
        if vector.is_null() || count > libc::UIO_MAXIOV as usize { 0 } else { count.min(PARTS_EXAMINED) };
    // SAFETY: the caller's promise.
    (0..count)
        .map(move |index| unsafe { *vector.add(index) })
        .map(|part| (part.iov_base as usize, part.iov_len))
}

macro_rules! buffer_hooks {
    ($($read:ident $(/ $write:ident)? ($($more:tt)*);)*) => {$(
        buffer_hooks!(@read $read($($more)*));
        buffer_hooks!(@write $($write)? ($($more)*));
    )*};
    (@read $name:ident($($more:ident: $type:ty),*)) => { hook! {
        fn $name(fd: c_int, buffer: *const c_void, length: usize $(, $more: $type)*) -> isize {
            reading(fd, move || buffer as usize, move || next::$name()(fd, buffer, length $(, $more)*))
        }
    }};
    (@write ($($more:tt)*)) => {};
    (@write $name:ident($($more:ident: $type:ty),*)) => { hook! {
        fn $name(fd: c_int, buffer: *const c_void, length: usize $(, $more: $type)*) -> isize {
            writing(fd, move || one(buffer, length), move || next::$name()(fd, buffer, length $(, $more)*))
        }
    }};
}

buffer_hooks! {
    read / write();
    __read_chk(room: usize);
    pread / pwrite(offset: off_t);
    pread64 / pwrite64(offset: off64_t);
    recv(flags: c_int);
    recvfrom(flags: c_int, from: *mut sockaddr, from_length: *mut socklen_t);
}

macro_rules! vector_hooks {
    ($($read:ident / $write:ident($($more:ident: $type:ty),*);)*) => {$(hook! {
        fn $read(fd: c_int, vector: *const iovec, count: c_int $(, $more: $type)*) -> isize {
            let first = move || (*vector).iov_base as usize;
            reading(fd, first, move || next::$read()(fd, vector, count $(, $more)*))
        }

        fn $write(fd: c_int, vector: *const iovec, count: c_int $(, $more: $type)*) -> isize {
            let parts = move || several(vector, count as usize);
            writing(fd, parts, move || next::$write()(fd, vector, count $(, $more)*))
        }
    })*};
}

vector_hooks! {
    readv / writev();
    preadv / pwritev(offset: off_t);
    preadv64 / pwritev64(offset: off64_t);
    preadv64v2 / pwritev64v2(offset: off64_t, flags: c_int);
}

// Streams reach the kernel inside libc, past every other hook.
hook! {
    fn fread(buffer: *const c_void, size: usize, count: usize, file: *mut FILE) -> usize {
        either(move || next::fread()(buffer, size, count, file), move |call| {
            let mut items = 0;
            reading(files::number_of(file), || buffer as usize, || {
                items = call();
                (items * size) as isize
            });
            items
        })
    }

    fn fwrite(buffer: *const c_void, size: usize, count: usize, file: *mut FILE) -> usize {
        either(move || next::fwrite()(buffer, size, count, file), move |call| {
            let mut items = 0;
            writing(files::number_of(file), || one(buffer, size.wrapping_mul(count)), || {
                items = call();
                (items * size) as isize
            });
            items
        })
    }

    fn sendfile(sink: c_int, source: c_int, offset: *mut off_t, length: usize) -> isize {
        copying((source, sink), transfers::before_copy, move || next::sendfile()(sink, source, offset, length))
    }

    fn sendfile64(sink: c_int, source: c_int, offset: *mut off64_t, length: usize) -> isize {
        copying((source, sink), transfers::before_copy, move || next::sendfile64()(sink, source, offset, length))
    }

    fn splice(source: c_int, from: *mut off64_t, sink: c_int, to: *mut off64_t, length: usize, flags: c_uint) -> isize {
        let call = move || next::splice()(source, from, sink, to, length, flags);
        copying((source, sink), transfers::before_splice, call)
    }
}
