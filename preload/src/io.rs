//! Hooks for reading and writing. Until the process opens a tagged file, each costs one test of a flag.

use crate::cursor::Cursor;
use crate::pacing::{self, Turn};
use crate::sys::{self, Errno};
use crate::{descriptors, next, rules, transfers};
use core::ffi::{c_int, c_uint, c_void};
use libc::{iovec, off_t, off64_t, sockaddr, socklen_t};

/// Headers come first in a vector, and the body soon after.
const PARTS_EXAMINED: usize = 8;

#[inline(always)]
fn follows_transfers() -> bool {
    rules::known().has(rules::TRANSFER)
}

// On a descriptor that is no stream, a hook does all its work first and then jumps to libc. A return that
// follows a system call is mispredicted, and costs more than the work.

/// `offset` is `None` for a call that reads at the descriptor's own.
#[inline(always)]
pub fn reading(
    fd: c_int,
    offset: Option<u64>,
    buffer: impl FnOnce() -> usize,
    call: impl FnOnce() -> isize,
) -> isize {
    if descriptors::in_use() {
        pacing::give_way(fd);
        if let Some(stream) = descriptors::stream(fd) {
            let turn = Turn::begin(stream, fd);
            let buffer = buffer();
            return after_stream_read(turn, fd, buffer, Cursor::follow(stream.cursor(), offset, call));
        } else if follows_transfers() {
            transfers::note_read(fd, buffer(), 0);
        }
    }
    call()
}

#[inline(never)]
fn after_stream_read(turn: Turn, fd: c_int, buffer: usize, result: isize) -> isize {
    if result > 0 && follows_transfers() {
        transfers::note_read(fd, buffer, result as usize);
    }
    turn.finish(result)
}

/// `before` tells the server broker what is about to be written.
#[inline(always)]
pub fn writing(fd: c_int, before: impl FnOnce() -> Result<(), Errno>, call: impl FnOnce() -> isize) -> isize {
    if descriptors::in_use() {
        if follows_transfers()
            && let Err(errno) = before()
        {
            return sys::fail(errno) as isize;
        }
        pacing::give_way(fd);
        if let Some(stream) = descriptors::stream(fd) {
            return Turn::begin(stream, fd).finish(Cursor::follow(stream.cursor(), None, call));
        }
    }
    call()
}

/// `offset` is asked only if `source` is a stream.
#[inline(always)]
fn copying(
    source: c_int,
    offset: impl FnOnce() -> Option<u64>,
    before: impl FnOnce() -> Result<(), Errno>,
    call: impl FnOnce() -> isize,
) -> isize {
    if descriptors::in_use() {
        if follows_transfers()
            && let Err(errno) = before()
        {
            return sys::fail(errno) as isize;
        }
        // Such a call may be waiting for its socket, so a stream can make no claim on the disk for it.
        let Some(stream) = descriptors::stream(source) else {
            pacing::give_way(source);
            return call();
        };
        return Cursor::follow(stream.cursor(), offset(), call);
    }
    call()
}

#[inline(never)]
pub fn one(fd: c_int, buffer: *const c_void, length: usize) -> Result<(), Errno> {
    transfers::before_write(fd, core::iter::once((buffer as usize, length)))
}

/// # Safety
/// `vector` is null or has `count` parts.
#[inline(never)]
pub unsafe fn several(fd: c_int, vector: *const iovec, count: usize) -> Result<(), Errno> {
    let count =
        if vector.is_null() || count > libc::UIO_MAXIOV as usize { 0 } else { count.min(PARTS_EXAMINED) };
    // SAFETY: the caller's promise.
    let parts = (0..count).map(|index| unsafe { *vector.add(index) });
    transfers::before_write(fd, parts.map(|part| (part.iov_base as usize, part.iov_len)))
}

/// The offset among a function's further arguments. -1 asks for the descriptor's own.
macro_rules! offset_among {
    (offset $offset:ident $($rest:tt)*) => {
        u64::try_from($offset).ok()
    };
    ($($others:tt)*) => {
        None
    };
}

macro_rules! buffer_hooks {
    ($($read:ident $(/ $write:ident)? ($($more:tt)*);)*) => {$(
        buffer_hooks!(@read $read($($more)*));
        buffer_hooks!(@write $($write)? ($($more)*));
    )*};
    (@read $name:ident($($more:ident: $type:ty),*)) => { hook! {
        fn $name(fd: c_int, buffer: *const c_void, length: usize $(, $more: $type)*) -> isize {
            reading(fd, offset_among!($($more $more)*), move || buffer as usize, move || next::$name()(fd, buffer, length $(, $more)*))
        }
    }};
    (@write ($($more:tt)*)) => {};
    (@write $name:ident($($more:ident: $type:ty),*)) => { hook! {
        fn $name(fd: c_int, buffer: *const c_void, length: usize $(, $more: $type)*) -> isize {
            writing(fd, move || one(fd, buffer, length), move || next::$name()(fd, buffer, length $(, $more)*))
        }
    }};
}

buffer_hooks! {
    read / write();
    __read_chk(room: usize);
    __pread_chk(offset: off_t, room: usize);
    __pread64_chk(offset: off64_t, room: usize);
    pread / pwrite(offset: off_t);
    pread64 / pwrite64(offset: off64_t);
    recv(flags: c_int);
    recvfrom(flags: c_int, from: *mut sockaddr, from_length: *mut socklen_t);
}

macro_rules! vector_hooks {
    ($($read:ident / $write:ident($($more:ident: $type:ty),*);)*) => {$(hook! {
        fn $read(fd: c_int, vector: *const iovec, count: c_int $(, $more: $type)*) -> isize {
            let first = move || if count > 0 { vector.as_ref().map_or(0, |part| part.iov_base as usize) } else { 0 };
            reading(fd, offset_among!($($more $more)*), first, move || next::$read()(fd, vector, count $(, $more)*))
        }

        fn $write(fd: c_int, vector: *const iovec, count: c_int $(, $more: $type)*) -> isize {
            let parts = move || several(fd, vector, count as usize);
            writing(fd, parts, move || next::$write()(fd, vector, count $(, $more)*))
        }
    })*};
}

vector_hooks! {
    readv / writev();
    preadv / pwritev(offset: off_t);
    preadv64 / pwritev64(offset: off64_t);
    preadv2 / pwritev2(offset: off_t, flags: c_int);
    preadv64v2 / pwritev64v2(offset: off64_t, flags: c_int);
}

hook! {
    fn sendfile(sink: c_int, source: c_int, offset: *mut off_t, length: usize) -> isize {
        let start = || offset.as_ref().and_then(|&offset| u64::try_from(offset).ok());
        copying(source, start, || transfers::before_copy(source, sink), || next::sendfile()(sink, source, offset, length))
    }

    fn sendfile64(sink: c_int, source: c_int, offset: *mut off64_t, length: usize) -> isize {
        let start = || offset.as_ref().and_then(|&offset| u64::try_from(offset).ok());
        copying(source, start, || transfers::before_copy(source, sink), || next::sendfile64()(sink, source, offset, length))
    }

    fn splice(source: c_int, from: *mut off64_t, sink: c_int, to: *mut off64_t, length: usize, flags: c_uint) -> isize {
        let call = || next::splice()(source, from, sink, to, length, flags);
        let start = || from.as_ref().and_then(|&offset| u64::try_from(offset).ok());
        copying(source, start, || transfers::before_splice(source, sink), call)
    }
}
