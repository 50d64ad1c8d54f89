//! One NFQUEUE: the kernel keeps each packet, shows us its start, and waits for a verdict.

use crate::host::netlink::{self, ACK, Attributes, field};
use nix::errno::Errno;
use nix::sys::socket::{
    self, AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, setsockopt, sockopt,
};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

/// Far from the low numbers that firewalls use.
const NUMBERS: std::ops::Range<u16> = 0x7265..0x8000;
/// Enough for the IP header and the ports.
const HEADERS: u32 = 64;
/// Marking means handing back the whole packet. This covers jumbo frames.
const WHOLE: u32 = 9216;
/// Room for a burst while the thread is off the CPU. Past it the kernel drops, since letting packets by
/// would reorder them.
const RECEIVE_BUFFER: usize = 4 << 20;
/// Above any discipline's limit plus what the receive buffer holds.
const MOST_HELD: u32 = 1 << 20;
const LARGEST_BATCH: usize = 64 << 10;
/// The netlink header and netfilter's.
const PREFIX: usize = 20;

pub struct Arrival<'a> {
    pub id: u32,
    /// The whole packet's length.
    pub length: u32,
    /// Its start, from the IP header on.
    pub bytes: &'a [u8],
}

pub struct NfQueue {
    fd: OwnedFd,
    pub number: u16,
    /// Packets that the kernel dropped because we were too slow to read them.
    pub overruns: u64,
    last_id: u32,
    buffer: Vec<u8>,
    verdicts: Vec<u8>,
}

impl NfQueue {
    /// Takes the first free queue number.
    pub fn open() -> nix::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let protocol = SockProtocol::NetlinkNetFilter;
        let fd = socket::socket(AddressFamily::Netlink, SockType::Raw, flags, protocol)?;
        setsockopt(&fd, sockopt::RcvBufForce, &RECEIVE_BUFFER)
            .or_else(|_| setsockopt(&fd, sockopt::RcvBuf, &RECEIVE_BUFFER))?;
        let buffer = vec![0; 2 * WHOLE as usize];
        let mut queue = Self { fd, number: 0, overruns: 0, last_id: 0, buffer, verdicts: Vec::new() };
        for number in NUMBERS {
            queue.number = number;
            let bind = Attributes::new()
                .bytes(libc::NFQA_CFG_CMD as u16, &[libc::NFQNL_CFG_CMD_BIND as u8, 0, 0, 0])
                .be32(libc::NFQA_CFG_QUEUE_MAXLEN as u16, MOST_HELD);
            queue.add(libc::NFQNL_MSG_CONFIG, ACK, &bind);
            queue.flush()?;
            socket::recv(queue.fd.as_raw_fd(), &mut queue.buffer, MsgFlags::empty())?;
            match Errno::from_raw(-field(&queue.buffer, 16).map_or(0, i32::from_ne_bytes)) {
                Errno::UnknownErrno => return Ok(queue),
                // The kernel says EPERM of a number that is someone else's.
                Errno::EPERM | Errno::EBUSY => {}
                refusal => return Err(refusal),
            }
        }
        Err(Errno::EPERM)
    }

    /// Chooses between whole packets and their headers.
    pub fn copy(&mut self, whole: bool) -> nix::Result<()> {
        let range = if whole { WHOLE } else { HEADERS };
        let parameters = [&range.to_be_bytes()[..], &[libc::NFQNL_COPY_PACKET as u8]].concat();
        self.add(
            libc::NFQNL_MSG_CONFIG,
            0,
            &Attributes::new().bytes(libc::NFQA_CFG_PARAMS as u16, &parameters),
        );
        self.flush()
    }

    /// The next packet, if one waits.
    pub fn receive(&mut self) -> Option<Arrival<'_>> {
        let packet = (libc::NFNL_SUBSYS_QUEUE << 8 | libc::NFQNL_MSG_PACKET) as u16;
        let length = loop {
            match socket::recv(self.fd.as_raw_fd(), &mut self.buffer, MsgFlags::empty()) {
                Ok(length) if field(&self.buffer, 4) == Some(packet.to_ne_bytes()) => break length,
                // A complaint about a packet that the kernel had dropped meanwhile, or news of an overrun.
                Ok(_) | Err(Errno::ENOBUFS | Errno::EINTR) => {}
                Err(_) => return None,
            }
        };
        let mut id = None;
        let mut whole = None;
        let mut bytes = &[][..];
        for (kind, value) in netlink::attributes(self.buffer.get(PREFIX..length)?) {
            match i32::from(kind) {
                libc::NFQA_PACKET_HDR => id = field(value, 0).map(u32::from_be_bytes),
                libc::NFQA_CAP_LEN => whole = field(value, 0).map(u32::from_be_bytes),
                libc::NFQA_PAYLOAD => bytes = value,
                _ => {}
            }
        }
        let id = id?;
        self.overruns += u64::from(id.wrapping_sub(self.last_id).saturating_sub(1));
        self.last_id = id;
        Some(Arrival { id, length: whole.unwrap_or(bytes.len() as u32), bytes })
    }

    /// Lets a packet go at the next flush, with new contents if given.
    pub fn accept(&mut self, id: u32, contents: Option<&[u8]>) {
        self.judge(id, libc::NF_ACCEPT, contents);
    }

    pub fn discard(&mut self, id: u32) {
        self.judge(id, libc::NF_DROP, None);
    }

    fn judge(&mut self, id: u32, verdict: i32, contents: Option<&[u8]>) {
        let header = [verdict.to_be_bytes(), id.to_be_bytes()];
        let mut attributes = Attributes::new().bytes(libc::NFQA_VERDICT_HDR as u16, header.as_flattened());
        if let Some(contents) = contents {
            attributes = attributes.bytes(libc::NFQA_PAYLOAD as u16, contents);
        }
        self.add(libc::NFQNL_MSG_VERDICT, 0, &attributes);
        if self.verdicts.len() > LARGEST_BATCH {
            // What fails stays for the next flush.
            let _ = self.flush();
        }
    }

    fn add(&mut self, kind: i32, flags: u16, attributes: &Attributes) {
        let kind = (libc::NFNL_SUBSYS_QUEUE << 8 | kind) as u16;
        self.verdicts.extend(((PREFIX + attributes.0.len()) as u32).to_ne_bytes());
        self.verdicts.extend([kind, flags | libc::NLM_F_REQUEST as u16].map(u16::to_ne_bytes).as_flattened());
        // No sequence number, port, family or version.
        self.verdicts.extend([0; 10]);
        self.verdicts.extend(self.number.to_be_bytes());
        self.verdicts.extend(&attributes.0);
    }

    /// Sends the verdicts. Accepted packets have reached the qdisc when this returns.
    pub fn flush(&mut self) -> nix::Result<()> {
        while !self.verdicts.is_empty() {
            let mut end = 0;
            while let Some(length) = netlink::u32_at(&self.verdicts, end).filter(|_| end <= LARGEST_BATCH) {
                end += length as usize;
            }
            socket::send(self.fd.as_raw_fd(), &self.verdicts[..end], MsgFlags::empty())?;
            self.verdicts.drain(..end);
        }
        Ok(())
    }
}

impl AsFd for NfQueue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
