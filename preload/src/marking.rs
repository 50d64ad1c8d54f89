//! Marks the RTP packets of programs that cannot, so that a queue discipline knows which to spare.
//!
//! The mark goes with each packet as ancillary data: the socket keeps its own, and threads cannot race.

mod rtp;

use crate::sys::{self, KeptErrno};
use core::ffi::c_int;
use core::{mem, ptr, slice};
use libc::{IP_TOS, IPV6_TCLASS, SOL_IP, SOL_IPV6, SOL_SOCKET, cmsghdr, msghdr};

// All of one assured-forwarding class, which networks promise not to reorder.
const AF41: c_int = 34;
const AF42: c_int = 36;
const AF43: c_int = 38;
/// Payload types below this are fixed, and none of them is H.264.
const FIRST_FREE_TYPE: u8 = 35;
/// Held packets count against the sender's buffer. With ffmpeg's 32 KB the program would stall and fall
/// behind before a discipline had anything to choose from.
const VIDEO_SEND_BUFFER: c_int = 200 << 10;
const MOST_PARTS: usize = 1024;

#[derive(Clone, Copy)]
pub enum Marking {
    /// Key frames and parameter sets are of high reliability.
    H264,
    /// Packets are +1 and -1 in turn.
    Voice,
}

impl Marking {
    fn code_point(self, byte: &impl rtp::Bytes) -> Option<c_int> {
        let header = rtp::Header::read(byte)?;
        match self {
            Self::Voice => Some(if header.sequence % 2 == 0 { AF41 } else { AF43 }),
            Self::H264 if header.payload_type < FIRST_FREE_TYPE => None,
            Self::H264 => Some(if header.carries_key_unit(byte) { AF41 } else { AF42 }),
        }
    }
}

#[repr(C)]
struct Mark(cmsghdr, c_int);

/// A mark for each IP version, since the kernel skips the one that does not apply, then the program's own data.
#[repr(C)]
struct Control([Mark; 2], [u8; 256]);

/// Sends `message` marked, through `sendmsg`. `None` means that it is not ours to mark and was not sent.
///
/// # Safety
/// `message` must be valid for `sendmsg`.
pub unsafe fn send(
    marking: Marking,
    fd: c_int,
    message: &msghdr,
    flags: c_int,
    sendmsg: impl FnOnce(&msghdr) -> isize,
) -> Option<isize> {
    if flags & libc::MSG_MORE != 0 || message.msg_iov.is_null() || message.msg_iovlen > MOST_PARTS as _ {
        return None;
    }
    // SAFETY: the caller vouches for the message.
    let code_point = marking.code_point(&|offset| unsafe { byte_at(message, offset) })?;
    // SAFETY: all zeros is valid for it.
    let mut control: Control = unsafe { mem::zeroed() };
    // SAFETY: the caller vouches for the message.
    let own = unsafe { compatible_control(message) }?;
    control.1.get_mut(..own.len())?.copy_from_slice(own);
    {
        let _errno = KeptErrno::new();
        is_udp(fd).then_some(())?;
        for (mark, (level, name)) in control.0.iter_mut().zip([(SOL_IP, IP_TOS), (SOL_IPV6, IPV6_TCLASS)]) {
            mark.0.cmsg_level = level;
            mark.0.cmsg_type = name;
            mark.0.cmsg_len = (size_of::<cmsghdr>() + size_of::<c_int>()) as _;
            // The low two bits are the program's ECN.
            mark.1 = code_point << 2 | option(fd, level, name).unwrap_or(0) & 3;
        }
        if matches!(marking, Marking::H264) && code_point == AF41 {
            widen_send_buffer(fd);
        }
    }
    let mut marked = *message;
    marked.msg_control = (&raw mut control).cast();
    marked.msg_controllen = (size_of_val(&control.0) + own.len()) as _;
    Some(sendmsg(&marked))
}

/// # Safety
/// The message's parts must be readable.
unsafe fn byte_at(message: &msghdr, mut offset: usize) -> Option<u8> {
    // SAFETY: the caller vouches for the list.
    for part in unsafe { slice::from_raw_parts(message.msg_iov, message.msg_iovlen as _) } {
        if offset < part.iov_len {
            // SAFETY: the offset is within the part.
            return (!part.iov_base.is_null()).then(|| unsafe { *part.iov_base.cast::<u8>().add(offset) });
        }
        offset -= part.iov_len;
    }
    None
}

/// The program's ancillary data, unless that sets a mark already or makes several packets of the message.
///
/// # Safety
/// That data must be readable.
unsafe fn compatible_control(message: &msghdr) -> Option<&[u8]> {
    if message.msg_control.is_null() {
        return Some(&[]);
    }
    // SAFETY: the caller vouches for it.
    let all = unsafe { slice::from_raw_parts(message.msg_control.cast::<u8>(), message.msg_controllen as _) };
    let mut rest = all;
    while rest.len() >= size_of::<cmsghdr>() {
        // SAFETY: the bytes are there, and any bytes make a header.
        let header: cmsghdr = unsafe { ptr::read_unaligned(rest.as_ptr().cast()) };
        let conflicts = [(SOL_IP, IP_TOS), (SOL_IPV6, IPV6_TCLASS), (libc::SOL_UDP, libc::UDP_SEGMENT)];
        if conflicts.contains(&(header.cmsg_level, header.cmsg_type))
            || !(size_of::<cmsghdr>()..=rest.len()).contains(&(header.cmsg_len as _))
        {
            return None;
        }
        rest =
            rest.get((header.cmsg_len as usize).next_multiple_of(size_of::<usize>())..).unwrap_or_default();
    }
    Some(all)
}

pub fn is_udp(fd: c_int) -> bool {
    let _errno = KeptErrno::new();
    option(fd, SOL_SOCKET, libc::SO_PROTOCOL) == Some(libc::IPPROTO_UDP)
}

fn option(fd: c_int, level: c_int, name: c_int) -> Option<c_int> {
    let (mut value, mut length): (c_int, libc::socklen_t) = (0, size_of::<c_int>() as _);
    // SAFETY: the value is as long as stated.
    (unsafe { libc::getsockopt(fd, level, name, (&raw mut value).cast(), &mut length) } == 0).then_some(value)
}

fn widen_send_buffer(fd: c_int) {
    // The kernel reports twice what was asked for.
    if option(fd, SOL_SOCKET, libc::SO_SNDBUF).is_some_and(|size| size < 2 * VIDEO_SEND_BUFFER) {
        sys::set_send_buffer(fd, VIDEO_SEND_BUFFER);
    }
}
