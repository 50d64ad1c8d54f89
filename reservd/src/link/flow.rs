//! What tells a socket's packets from all others: its protocol, addresses and ports.

use crate::host::netlink::{self, Attributes, DUMP, Message, Socket, attribute, field, u32_at, u64_at};
use nix::errno::Errno;
use nix::sys::socket::SockProtocol;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

pub const TCP: u8 = libc::IPPROTO_TCP as u8;
pub const UDP: u8 = libc::IPPROTO_UDP as u8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    pub protocol: u8,
    /// Its address may be unspecified.
    pub local: SocketAddr,
    pub peer: Option<SocketAddr>,
}

impl Flow {
    /// None for a socket that has no port yet, and two for one that takes both IPv4 and IPv6.
    pub fn all(protocol: u8, local: SocketAddr, peer: Option<SocketAddr>, is_v6_only: bool) -> Vec<Self> {
        let plain = |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
        let flow =
            Self { protocol, local: plain(local), peer: peer.filter(|peer| peer.port() != 0).map(plain) };
        match flow.local {
            _ if local.port() == 0 => Vec::new(),
            SocketAddr::V6(local) if local.ip().is_unspecified() && !is_v6_only => {
                vec![flow, Self { local: (Ipv4Addr::UNSPECIFIED, local.port()).into(), ..flow }]
            }
            _ => vec![flow],
        }
    }

    pub fn is_tcp_connection(&self) -> bool {
        self.protocol == TCP && self.peer.is_some()
    }
}

/// An open socket, as the kernel lists it.
pub struct Listed {
    pub inode: u64,
    /// The id of the group in the unified cgroup tree that it was made in.
    pub group: Option<u64>,
    pub flows: Vec<Flow>,
}

/// An established TCP connection.
pub struct Connection {
    /// Tells it from every other, also once its program has closed it.
    pub cookie: u64,
    pub socket: Listed,
    pub counters: TcpCounters,
}

/// From `tcp_info`. Amounts are in bytes, and totals are since the connection began.
#[derive(Clone, Copy, Debug, Default)]
pub struct TcpCounters {
    /// Retransmissions included.
    pub sent: u64,
    pub acknowledged: u64,
    pub unsent: u32,
    /// The time spent sending, less that in which the receiver's window or the send buffer was the limit.
    pub network_limited: Duration,
    /// Whether a packet is missing, so that the receiver cannot pass on what has come after it.
    pub has_gap: bool,
    pub received: u64,
    pub unread: u32,
    /// The packets that arrived after a gap.
    pub out_of_order: u32,
    /// The time since data last arrived.
    pub silence: Duration,
    /// The segments with data that were sent, and those of them that were sent again. Both wrap around.
    pub segments: u32,
    pub retransmitted: u32,
    pub segment_size: u32,
    pub round_trip: Duration,
    pub least_round_trip: Duration,
}

impl TcpCounters {
    /// The numbers are places in `tcp_info`, which does not have `unread`.
    pub fn parse(info: &[u8]) -> Option<Self> {
        let busy = u64_at(info, 168)?;
        let window_limited = u64_at(info, 176)?;
        let buffer_limited = u64_at(info, 184)?;
        Some(Self {
            sent: u64_at(info, 200)?,
            acknowledged: u64_at(info, 120)?,
            unsent: u32_at(info, 144)?,
            network_limited: Duration::from_micros(busy.saturating_sub(window_limited + buffer_limited)),
            has_gap: u32_at(info, 28)? > 0 || u32_at(info, 32)? > 0,
            received: u64_at(info, 128)?,
            unread: 0,
            out_of_order: u32_at(info, 224)?,
            silence: Duration::from_millis(u32_at(info, 52)?.into()),
            segments: u32_at(info, 156)?,
            retransmitted: u32_at(info, 100)?,
            segment_size: u32_at(info, 16)?,
            round_trip: Duration::from_micros(u32_at(info, 68)?.into()),
            least_round_trip: Duration::from_micros(u32_at(info, 148)?.into()),
        })
    }

    /// The part of the round trip that is spent in queues.
    pub fn delay(&self) -> Duration {
        self.round_trip.saturating_sub(self.least_round_trip)
    }
}

const INET_DIAG_INFO: u16 = 2;
/// Where the attributes of an `inet_diag_msg` start.
const ATTRIBUTES: usize = 72;

/// `states` has a bit for each TCP state, and `extensions` one for each attribute that is wanted.
fn dump(
    diagnostics: &mut Socket,
    protocol: u8,
    states: u32,
    extensions: u8,
) -> netlink::Result<Vec<Vec<u8>>> {
    const SOCK_DIAG_BY_FAMILY: u16 = 20;
    let mut replies = Vec::new();
    for family in [libc::AF_INET, libc::AF_INET6] {
        let request =
            [&[family as u8, protocol, extensions, 0][..], &states.to_ne_bytes(), &[0; 48]].concat();
        replies.extend(diagnostics.request(Message::new(
            SOCK_DIAG_BY_FAMILY,
            DUMP,
            &request,
            Attributes::new(),
        ))?);
    }
    Ok(replies)
}

/// Every socket of one protocol in this network namespace.
pub fn list(diagnostics: &mut Socket, protocol: u8) -> netlink::Result<Vec<Listed>> {
    const TIME_WAIT: u32 = 1 << 6;
    let replies = dump(diagnostics, protocol, !TIME_WAIT, 0)?;
    Ok(replies.iter().filter_map(|reply| parse(protocol, reply)).collect())
}

/// Every TCP connection in this network namespace that may still have data to send.
pub fn connections(diagnostics: &mut Socket) -> netlink::Result<Vec<Connection>> {
    const ESTABLISHED: u32 = 1 << 1;
    const FIN_WAIT1: u32 = 1 << 4;
    const CLOSE_WAIT: u32 = 1 << 8;
    const LAST_ACK: u32 = 1 << 9;
    let states = ESTABLISHED | FIN_WAIT1 | CLOSE_WAIT | LAST_ACK;
    let replies = dump(diagnostics, TCP, states, 1 << (INET_DIAG_INFO - 1))?;
    replies.iter().map(|reply| Ok(parse_connection(reply).ok_or(Errno::EBADMSG)?)).collect()
}

/// The same in the daemon's own namespace.
pub fn own_connections() -> netlink::Result<Vec<Connection>> {
    connections(&mut Socket::open(SockProtocol::NetlinkSockDiag)?)
}

/// The numbers are places in `inet_diag_msg`.
fn parse_connection(reply: &[u8]) -> Option<Connection> {
    let info = attribute(reply.get(ATTRIBUTES..)?, INET_DIAG_INFO)?;
    let counters = TcpCounters { unread: u32_at(reply, 56)?, ..TcpCounters::parse(info)? };
    Some(Connection { cookie: u64_at(reply, 44)?, socket: parse(TCP, reply)?, counters })
}

/// The inodes of the sockets that take TCP connections to `address`, if that is this host's.
pub fn listeners(address: SocketAddr) -> anyhow::Result<Vec<u64>> {
    let host = address.ip().to_canonical();
    let is_local = std::net::UdpSocket::bind((host, 0)).is_ok();
    let takes = |&Flow { local, peer, .. }: &Flow| {
        let any = is_local && local.ip().is_unspecified() && local.is_ipv4() == host.is_ipv4();
        peer.is_none() && local.port() == address.port() && (local.ip() == host || any)
    };
    let all = list(&mut Socket::open(SockProtocol::NetlinkSockDiag)?, TCP)?;
    Ok(all.iter().filter(|socket| socket.flows.iter().any(takes)).map(|socket| socket.inode).collect())
}

/// Reads an `inet_diag_msg`.
fn parse(protocol: u8, reply: &[u8]) -> Option<Listed> {
    const V6_ONLY: u16 = 11;
    const CGROUP_ID: u16 = 21;
    let list = reply.get(ATTRIBUTES..)?;
    let end = |port, address| {
        let address = match i32::from(reply[0]) {
            libc::AF_INET => IpAddr::from(field::<4>(reply, address)?),
            _ => IpAddr::from(field::<16>(reply, address)?),
        };
        Some(SocketAddr::new(address, u16::from_be_bytes(field(reply, port)?)))
    };
    Some(Listed {
        inode: u32_at(reply, 68)?.into(),
        group: attribute(list, CGROUP_ID).and_then(|id| u64_at(id, 0)),
        flows: Flow::all(protocol, end(4, 8)?, end(6, 24), attribute(list, V6_ONLY) == Some(&[1])),
    })
}
