//! Hooks for the calls that only sockets take. They are writes that a rule may also have marked.

use crate::io::{one, several, writing};
use crate::marking::{self, Marking};
use crate::sys::{self, KeptErrno};
use crate::{next, rules, settings};
use core::ffi::{c_int, c_uint, c_void};
use libc::{iovec, mmsghdr, msghdr, sockaddr, socklen_t};

#[inline(always)]
fn marks() -> bool {
    rules::known().has(rules::MARK)
}

/// # Safety
/// `message` is fit for `sendmsg`.
unsafe fn marking_for(fd: c_int, message: &msghdr) -> Option<Marking> {
    let _errno = KeptErrno::new();
    // SAFETY: the caller's promise.
    let named = unsafe { sys::internet_address(message.msg_name.cast(), message.msg_namelen) };
    rules::known().marking(settings::get()?, named.or_else(|| sys::peer(fd))?)
}

/// Sends the message with its mark. `None` means that it has none, and nothing was sent.
///
/// # Safety
/// `message` is null or fit for `sendmsg`.
#[cold]
unsafe fn send_marked(fd: c_int, message: *const msghdr, flags: c_int) -> Option<isize> {
    // SAFETY: the caller's promise.
    unsafe {
        let message = message.as_ref()?;
        marking::send(marking_for(fd, message)?, fd, message, flags, |marked| {
            next::sendmsg()(fd, marked, flags)
        })
    }
}

/// # Safety
/// The arguments are fit for `sendto`.
#[cold]
unsafe fn send_buffer_marked(
    fd: c_int,
    mut part: iovec,
    flags: c_int,
    to: (*const sockaddr, socklen_t),
) -> Option<isize> {
    // SAFETY: all zeros is a message, and the rest is the caller's promise.
    unsafe {
        let mut message: msghdr = core::mem::zeroed();
        message.msg_name = to.0.cast_mut().cast();
        message.msg_namelen = to.1;
        message.msg_iov = &raw mut part;
        message.msg_iovlen = 1;
        send_marked(fd, &message, flags)
    }
}

hook! {
    fn send(fd: c_int, buffer: *const c_void, length: usize, flags: c_int) -> isize {
        writing(fd, move || one(fd, buffer, length), move || {
            let part = iovec { iov_base: buffer.cast_mut(), iov_len: length };
            let marked = marks().then(|| send_buffer_marked(fd, part, flags, (core::ptr::null(), 0)));
            marked.flatten().unwrap_or_else(|| next::send()(fd, buffer, length, flags))
        })
    }

    fn sendto(fd: c_int, buffer: *const c_void, length: usize, flags: c_int, to: *const sockaddr, to_length: socklen_t) -> isize {
        writing(fd, move || one(fd, buffer, length), move || {
            let part = iovec { iov_base: buffer.cast_mut(), iov_len: length };
            let marked = marks().then(|| send_buffer_marked(fd, part, flags, (to, to_length)));
            marked.flatten().unwrap_or_else(|| next::sendto()(fd, buffer, length, flags, to, to_length))
        })
    }

    fn sendmsg(fd: c_int, message: *const msghdr, flags: c_int) -> isize {
        let parts = move || message.as_ref().map_or(Ok(()), |it| several(fd, it.msg_iov, it.msg_iovlen));
        writing(fd, parts, move || {
            let marked = marks().then(|| send_marked(fd, message, flags));
            marked.flatten().unwrap_or_else(|| next::sendmsg()(fd, message, flags))
        })
    }

    fn sendmmsg(fd: c_int, messages: *mut mmsghdr, count: c_uint, flags: c_int) -> c_int {
        if !marks() || messages.is_null() {
            return next::sendmmsg()(fd, messages, count, flags);
        }
        let messages = core::slice::from_raw_parts_mut(messages, count.min(libc::UIO_MAXIOV as c_uint) as usize);
        // A stream socket may take part of a message, and then no later one may follow.
        if messages.iter().all(|message| marking_for(fd, &message.msg_hdr).is_none()) || !marking::is_udp(fd) {
            return next::sendmmsg()(fd, messages.as_mut_ptr(), count, flags);
        }
        // Each message has a mark of its own. As in the kernel, only a failure of the first is an error.
        for (sent, message) in messages.iter_mut().enumerate() {
            let header = &message.msg_hdr;
            match send_marked(fd, header, flags).unwrap_or_else(|| next::sendmsg()(fd, header, flags)) {
                ..0 => return if sent == 0 { -1 } else { sent as c_int },
                length => message.msg_len = length as c_uint,
            }
        }
        messages.len() as c_int
    }
}
