//! The nftables rules that divert each disciplined queue's packets to its NFQUEUE.

use crate::netlink::{self, APPEND, Attributes, CREATE, EXCLUSIVE, Message, Socket};
use nix::sys::socket::SockProtocol;

const CHAIN: &str = "hold";
/// After source NAT and any firewall, and just before connection tracking confirms the packet.
const PRIORITY: u32 = i32::MAX as u32 - 10;
/// The table lasts as long as the socket that made it, and `nft flush ruleset` spares it.
const OWNED: u32 = 2;
/// With nobody listening, let packets by.
const BYPASS: u16 = 1;

pub struct Rules {
    socket: Socket,
    table: String,
    interface: [u8; libc::IFNAMSIZ],
}

impl Rules {
    pub fn new(interface: &str) -> netlink::Result<Self> {
        let mut padded = [0; libc::IFNAMSIZ];
        padded.iter_mut().zip(interface.bytes()).for_each(|(to, from)| *to = from);
        let table = format!("reserv-discipline-{interface}");
        let named = || Attributes::new().text(1, &table);
        let hook = Attributes::new().be32(1, libc::NF_INET_POST_ROUTING as u32).be32(2, PRIORITY);
        let changes = vec![
            change(libc::NFT_MSG_NEWTABLE, CREATE | EXCLUSIVE, named().be32(2, OWNED)),
            change(libc::NFT_MSG_NEWCHAIN, CREATE, named().text(3, CHAIN).nested(4, hook).text(7, "filter")),
        ];
        let mut rules =
            Self { socket: Socket::open(SockProtocol::NetlinkNetFilter)?, table, interface: padded };
        rules.commit(changes)?;
        Ok(rules)
    }

    /// Diverts exactly these classes, each to its queue number, in one step.
    pub fn replace(&mut self, queues: &[(u32, u16)]) -> netlink::Result<()> {
        // Some kernels can queue only through the iptables target.
        self.replace_with(queues, native_queue).or_else(|_| self.replace_with(queues, iptables_queue))
    }

    fn replace_with(&mut self, queues: &[(u32, u16)], queue: fn(u16) -> Attributes) -> netlink::Result<()> {
        let chain = || Attributes::new().text(1, &self.table).text(2, CHAIN);
        let mut changes = vec![change(libc::NFT_MSG_DELRULE, 0, chain())];
        for &(class, number) in queues {
            let steps = [
                meta_is(libc::NFT_META_PRIORITY, &class.to_ne_bytes()),
                meta_is(libc::NFT_META_OIFNAME, &self.interface),
                queue(number),
            ];
            let steps = Attributes(steps.map(|step| step.0).concat());
            changes.push(change(libc::NFT_MSG_NEWRULE, CREATE | APPEND, chain().nested(4, steps)));
        }
        self.commit(changes)
    }

    fn commit(&mut self, changes: Vec<Message>) -> netlink::Result<()> {
        let header = [0, 0, 0, libc::NFNL_SUBSYS_NFTABLES as u8];
        let edge = |kind: i32| vec![Message::new(kind as u16, 0, &header, Attributes::new())];
        self.socket
            .batch(&[edge(libc::NFNL_MSG_BATCH_BEGIN), changes, edge(libc::NFNL_MSG_BATCH_END)].concat())
    }
}

fn change(kind: i32, flags: u16, attributes: Attributes) -> Message {
    let kind = (libc::NFNL_SUBSYS_NFTABLES << 8 | kind) as u16;
    Message::new(kind, flags, &[libc::NFPROTO_INET as u8, 0, 0, 0], attributes)
}

fn expression(name: &str, data: Attributes) -> Attributes {
    Attributes::new().nested(1, Attributes::new().text(1, name).nested(2, data))
}

fn meta_is(key: i32, value: &[u8]) -> Attributes {
    let register = || Attributes::new().be32(1, libc::NFT_REG_1 as u32);
    let load = expression("meta", register().be32(2, key as u32));
    let value = Attributes::new().bytes(1, value);
    let compare = expression("cmp", register().be32(2, libc::NFT_CMP_EQ as u32).nested(3, value));
    Attributes([load.0, compare.0].concat())
}

fn native_queue(number: u16) -> Attributes {
    expression("queue", Attributes::new().bytes(1, &number.to_be_bytes()).bytes(3, &BYPASS.to_be_bytes()))
}

fn iptables_queue(number: u16) -> Attributes {
    // Revision 3 takes the first queue, how many queues, and flags, padded to eight bytes.
    let info = [number, 1, BYPASS, 0].map(u16::to_ne_bytes);
    expression("target", Attributes::new().text(1, "NFQUEUE").be32(2, 3).bytes(3, info.as_flattened()))
}
