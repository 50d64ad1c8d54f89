//! Follows a connection's progress without holding its socket, even after the program has closed it.

use crate::host::netlink::{self, Attributes, Message, Socket};
use nix::sys::socket::{
    SockProtocol, SockType, SockaddrStorage, getpeername, getsockname, getsockopt, sockopt,
};
use std::mem::offset_of;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, BorrowedFd};

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const INET_DIAG_INFO: u16 = 2;
/// Places in `struct inet_diag_msg`.
const UNSENT: usize = 60;
const INODE: usize = 68;
const ATTRIBUTES: usize = 72;
/// Places in `struct tcp_info`, beyond the part that libc describes.
const BYTES_ACKED: usize = offset_of!(libc::tcp_info, tcpi_total_retrans) + 4 + 2 * 8;
const BYTES_RECEIVED: usize = BYTES_ACKED + 8;

/// The two ends of a TCP connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    local: SocketAddr,
    peer: SocketAddr,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// 0 once no program has the socket.
    pub inode: u64,
    pub acknowledged: u64,
    /// Written by the program and not yet acknowledged.
    pub queued: u64,
    pub received: u64,
}

impl Flow {
    pub fn of(socket: BorrowedFd) -> Option<Self> {
        let plain = |address: SockaddrStorage| match (address.as_sockaddr_in(), address.as_sockaddr_in6()) {
            (Some(four), _) => Some(SocketAddr::from(*four)),
            (_, six) => six.map(|six| SocketAddr::from(*six)),
        };
        getsockopt(&socket, sockopt::SockType).ok().filter(|&kind| kind == SockType::Stream)?;
        let fd = socket.as_raw_fd();
        Some(Self { local: plain(getsockname(fd).ok()?)?, peer: plain(getpeername(fd).ok()?)? })
    }

    /// `None` once the connection is over, or if the kernel will not say.
    pub fn progress(&self, diagnostics: &mut Socket) -> Option<Progress> {
        let host = |address: SocketAddr| match address.ip() {
            IpAddr::V4(host) => [&host.octets()[..], &[0; 12]].concat(),
            IpAddr::V6(host) => host.octets().into(),
        };
        let (family, interface) = match self.peer {
            SocketAddr::V4(_) => (libc::AF_INET, 0),
            SocketAddr::V6(peer) => (libc::AF_INET6, peer.scope_id()),
        };
        let any_state = [0xff; 4];
        let any_cookie = [0xff; 8];
        let request = [
            &[family as u8, libc::IPPROTO_TCP as u8, 1 << (INET_DIAG_INFO - 1), 0][..],
            &any_state,
            &self.local.port().to_be_bytes(),
            &self.peer.port().to_be_bytes(),
            &host(self.local),
            &host(self.peer),
            &interface.to_ne_bytes(),
            &any_cookie,
        ];
        let message = Message::new(SOCK_DIAG_BY_FAMILY, 0, &request.concat(), Attributes::new());
        let reply = diagnostics.request(message).ok()?.pop()?;
        // With the connection gone, the kernel answers for the listener on its port.
        netlink::field(&reply, 6).filter(|&port| u16::from_be_bytes(port) == self.peer.port())?;
        let info = netlink::attribute(reply.get(ATTRIBUTES..)?, INET_DIAG_INFO)?;
        Some(Progress {
            inode: netlink::u32_at(&reply, INODE)?.into(),
            acknowledged: netlink::u64_at(info, BYTES_ACKED)?,
            queued: netlink::u32_at(&reply, UNSENT)?.into(),
            received: netlink::u64_at(info, BYTES_RECEIVED)?,
        })
    }
}

pub fn diagnostics() -> netlink::Result<Socket> {
    Socket::open(SockProtocol::NetlinkSockDiag)
}
