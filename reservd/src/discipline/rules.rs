//! The nftables rules that divert each disciplined queue's packets to its NFQUEUE.

use crate::host::netlink::nft::{Batch, Hook, KEY, Rule};
use crate::host::netlink::{self, Attributes, Socket};
use libc::{NFT_META_L4PROTO, NFT_META_OIFNAME, NFT_META_PRIORITY};
use nix::sys::socket::SockProtocol;

/// After source NAT and any firewall, and just before connection tracking confirms the packet.
const LAST: Hook = Hook { number: libc::NF_INET_POST_ROUTING, priority: i32::MAX - 10, device: None };
/// With nobody listening, let packets by.
const BYPASS: u16 = 1;

pub struct Rules {
    socket: Socket,
    table: String,
    interface: [u8; libc::IFNAMSIZ],
    default_class: u32,
}

/// The half of a class's handle that names its qdisc.
const QDISC: u32 = 0xffff_0000;

impl Rules {
    pub fn new(name: &str, default_class: u32) -> netlink::Result<Self> {
        let mut interface = [0; libc::IFNAMSIZ];
        interface.iter_mut().zip(name.bytes()).for_each(|(to, from)| *to = from);
        let mut socket = Socket::open(SockProtocol::NetlinkNetFilter)?;
        let table = format!("reserv-disciplines-{name}");
        let mut batch = Batch::new(&table);
        batch.add_owned_table();
        batch.commit(&mut socket)?;
        Ok(Self { socket, table, interface, default_class })
    }

    /// Diverts exactly these classes, each to its queue number, in one step.
    pub fn replace(&mut self, queues: &[(u32, u16)]) -> netlink::Result<()> {
        // Some kernels can queue only through the iptables target.
        self.replace_with(queues, native_queue).or_else(|_| self.replace_with(queues, iptables_queue))
    }

    fn replace_with(&mut self, queues: &[(u32, u16)], queue: fn(Rule, u16) -> Rule) -> netlink::Result<()> {
        let any = Rule::default;
        let mut rules =
            vec![any().meta(NFT_META_OIFNAME, KEY).compare(libc::NFT_CMP_NEQ, &self.interface).accept()];
        for &(class, number) in queues {
            rules.push(queue(any().if_meta(NFT_META_PRIORITY, &class.to_ne_bytes()), number));
        }
        if let Some(&(_, number)) = queues.iter().find(|(class, _)| *class == self.default_class) {
            // HTB sends there whatever names no class, except for neighbour discovery.
            rules.push(any().if_meta_masked(NFT_META_PRIORITY, QDISC, self.default_class & QDISC).accept());
            rules.push(any().if_meta(NFT_META_L4PROTO, &[libc::IPPROTO_ICMPV6 as u8]).accept());
            rules.push(queue(any(), number));
        }
        let mut batch = Batch::new(&self.table);
        batch.set_chain("hold", &LAST, rules);
        batch.commit(&mut self.socket)
    }
}

fn native_queue(rule: Rule, number: u16) -> Rule {
    rule.then("queue", Attributes::new().bytes(1, &number.to_be_bytes()).bytes(3, &BYPASS.to_be_bytes()))
}

fn iptables_queue(rule: Rule, number: u16) -> Rule {
    // Revision 3 takes the first queue, how many queues, and flags, padded to eight bytes.
    let info = [number, 1, BYPASS, 0].map(u16::to_ne_bytes);
    rule.then("target", Attributes::new().text(1, "NFQUEUE").be32(2, 3).bytes(3, info.as_flattened()))
}
