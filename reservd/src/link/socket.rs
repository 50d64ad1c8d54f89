//! Reads and marks a program's socket, while the daemon has it on loan.

use super::device::Journey;
use super::flow::{Flow, TCP, UDP};
use super::tc::HANDLE;
use nix::sys::socket::{
    SockType, SockaddrIn, SockaddrIn6, SockaddrStorage, getsockname, getsockopt, setsockopt, sockopt,
};
use nix::{getsockopt_impl, setsockopt_impl, sockopt_impl};
use reserv_model::{ErrorKind, Rate};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

sockopt_impl!(Protocol, GetOnly, libc::SOL_SOCKET, libc::SO_PROTOCOL, i32);
sockopt_impl!(Namespace, GetOnly, libc::SOL_SOCKET, libc::SO_NETNS_COOKIE, u64);
sockopt_impl!(Interface, GetOnly, libc::SOL_SOCKET, libc::SO_BINDTOIFINDEX, u32);
sockopt_impl!(UnsentLimit, Both, libc::IPPROTO_TCP, libc::TCP_NOTSENT_LOWAT, u32);
// Unlike getpeername, these answer while a connection is still being made.
sockopt_impl!(Peer4, GetOnly, libc::SOL_SOCKET, libc::SO_PEERNAME, libc::sockaddr_in);
sockopt_impl!(Peer6, GetOnly, libc::SOL_SOCKET, libc::SO_PEERNAME, libc::sockaddr_in6);

/// Names the network namespace of a socket, on Linux 5.14 and later.
pub fn namespace(socket: impl AsFd) -> Option<u64> {
    getsockopt(&socket, Namespace).ok()
}

pub struct Inspected {
    pub protocol: u8,
    pub flows: Vec<Flow>,
    /// Whether its flows can no longer change.
    pub is_settled: bool,
}

/// Refuses what is not a TCP or UDP socket of the network namespace `home`.
pub fn inspect(socket: BorrowedFd, home: Option<u64>) -> reserv_model::Result<Inspected> {
    let inspected = inspect_anywhere(socket)?;
    // Anyone can make a namespace, and in it a socket with the addresses of someone else's connection.
    if namespace(socket) != home {
        return Err(ErrorKind::Unenforceable.because("the socket is in another network namespace"));
    }
    Ok(inspected)
}

pub fn inspect_anywhere(socket: BorrowedFd) -> reserv_model::Result<Inspected> {
    let unfit = || ErrorKind::Invalid.because("only a TCP or UDP socket can use a network queue");
    let name: SockaddrStorage = getsockname(socket.as_raw_fd()).map_err(|_| unfit())?;
    let (local, peer) = if let Some(&local) = name.as_sockaddr_in() {
        (local.into(), getsockopt(&socket, Peer4).ok().map(|peer| SockaddrIn::from(peer).into()))
    } else {
        let local = SocketAddr::from(*name.as_sockaddr_in6().ok_or_else(unfit)?);
        (local, getsockopt(&socket, Peer6).ok().map(|peer| SockaddrIn6::from(peer).into()))
    };
    let protocol = match (getsockopt(&socket, sockopt::SockType), getsockopt(&socket, Protocol)) {
        (Ok(SockType::Stream), Ok(libc::IPPROTO_TCP | libc::IPPROTO_MPTCP)) => TCP,
        (Ok(SockType::Datagram), Ok(libc::IPPROTO_UDP)) => UDP,
        _ => return Err(unfit()),
    };
    let is_v6_only = getsockopt(&socket, sockopt::Ipv6V6Only).unwrap_or(false);
    let is_listening = getsockopt(&socket, sockopt::AcceptConn).unwrap_or(false);
    let is_settled = protocol == TCP && (peer.is_some() || is_listening);
    Ok(Inspected { protocol, flows: Flow::all(protocol, local, peer, is_v6_only), is_settled })
}

/// The way that a connected socket's packets go.
pub fn journey(socket: BorrowedFd, flow: &Flow) -> Option<Journey> {
    Some(Journey {
        to: flow.peer?.ip(),
        from: Some(flow.local.ip()).filter(|from: &IpAddr| !from.is_unspecified()),
        interface: getsockopt(&socket, Interface).unwrap_or(0),
        mark: getsockopt(&socket, sockopt::Mark).unwrap_or(0),
        uid: nix::sys::stat::fstat(socket).map_or(0, |about| about.st_uid),
    })
}

/// The options that binding changed on a sending socket, as they were before.
#[derive(Clone, Copy)]
pub struct Marked {
    priority: i32,
    limited_unsent: bool,
}

impl Marked {
    /// The priority classifies a socket that has no port yet, and every socket while nftables is being flushed.
    pub fn new(socket: BorrowedFd, class: u32, min: Rate, earlier: Option<Self>) -> nix::Result<Self> {
        let priority = getsockopt(&socket, sockopt::Priority)?;
        setsockopt(&socket, sockopt::Priority, &(class as i32))?;
        // TCP would take megabytes at once. A server would then think its transfer over, and give up the
        // queue, with many seconds of it still to send.
        let unsent = (min.bytes_per_second() / 4).clamp(32 << 10, 1 << 30) as u32;
        let may_limit =
            earlier.is_some_and(|it| it.limited_unsent) || getsockopt(&socket, UnsentLimit) == Ok(0);
        let limited_unsent = may_limit && setsockopt(&socket, UnsentLimit, &unsent).is_ok();
        let priority = if is_a_class(priority) { earlier.map_or(0, |it| it.priority) } else { priority };
        Ok(Self { priority, limited_unsent })
    }

    pub fn undo(self, socket: BorrowedFd) {
        // A socket that refuses these is past sending anything.
        if getsockopt(&socket, sockopt::Priority).is_ok_and(is_a_class) {
            let _ = setsockopt(&socket, sockopt::Priority, &self.priority);
        }
        if self.limited_unsent {
            let _ = setsockopt(&socket, UnsentLimit, &0);
        }
    }
}

fn is_a_class(priority: i32) -> bool {
    priority as u32 & 0xffff_0000 == HANDLE
}
