//! Traffic control requests: the HTB qdisc, its classes, their leaves and their counters.

use crate::host::netlink::{self, Attributes, CREATE, DUMP, EXCLUSIVE, Message, REPLACE, Socket};
use crate::host::netlink::{attribute, u32_at, u64_at};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// The handle of the daemon's qdisc, `7265:`, which is "re" in ASCII.
pub const HANDLE: u32 = 0x7265_0000;
/// The parent of a device's root qdisc.
pub const ROOT: u32 = u32::MAX;
/// The parent of an `ingress` or `clsact` qdisc, which the daemon never touches.
pub const INGRESS: u32 = 0xffff_fff1;

pub const HTB_PARMS: u16 = 1;
pub const HTB_INIT: u16 = 2;
pub const HTB_VERSION: u32 = 3;
const HTB_RATE64: u16 = 6;
const HTB_CEIL64: u16 = 7;
pub const U32_CLASSID: u16 = 1;
pub const U32_SEL: u16 = 5;
const CODEL_TARGET: u16 = 1;
const CODEL_INTERVAL: u16 = 3;
const CODEL_FLOWS: u16 = 5;
const FLOW_KEYS: u16 = 1;
const FLOW_MODE: u16 = 2;
const FLOW_DIVISOR: u16 = 8;
const FLOW_HASH: u32 = 1;
const FLOW_BY_SOURCE: u32 = 1;
const FLOW_BY_DESTINATION: u32 = 2;
const TCMSG: usize = 20;
/// The kernel's unit for bursts and tokens, in nanoseconds.
const TICK: u64 = 64;

/// A qdisc, class or filter, in the kernel's terms.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Object {
    pub kind: String,
    pub handle: u32,
    pub parent: u32,
    /// A filter's priority and protocol.
    pub info: u32,
    pub options: Option<Vec<u8>>,
}

impl Object {
    fn new(kind: &str, handle: u32, parent: u32, options: Option<Vec<u8>>) -> Self {
        Self { kind: kind.into(), handle, parent, info: 0, options }
    }

    fn parse(reply: &[u8]) -> Option<Self> {
        let list = reply.get(TCMSG..)?;
        Some(Self {
            kind: netlink::text(attribute(list, libc::TCA_KIND)?),
            handle: u32_at(reply, 8)?,
            parent: u32_at(reply, 12)?,
            info: u32_at(reply, 16)?,
            options: attribute(list, libc::TCA_OPTIONS).map(<[u8]>::to_vec),
        })
    }
}

/// What an HTB class may send, in bytes and bytes a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allowance {
    pub rate: u64,
    pub burst: u64,
    pub ceiling: u64,
    pub ceiling_burst: u64,
    pub quantum: u32,
    /// Added to the length of each packet.
    pub overhead: u16,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    pub class: u32,
    pub parent: u32,
    pub bytes: u64,
    pub packets: u32,
    pub backlog: u32,
    pub drops: u32,
    /// How long the class has to wait before it can send at its own rate again.
    pub debt: Duration,
}

impl Counters {
    fn parse(reply: &[u8]) -> Option<Self> {
        const BASIC: u16 = 1;
        const QUEUE: u16 = 3;
        const APP: u16 = 4;
        let stats = attribute(reply.get(TCMSG..)?, libc::TCA_STATS2)?;
        let basic = attribute(stats, BASIC)?;
        let queue = attribute(stats, QUEUE)?;
        let tokens = u32_at(attribute(stats, APP)?, 12)? as i32;
        Some(Self {
            class: u32_at(reply, 8).filter(|class| class & 0xffff_0000 == HANDLE)?,
            parent: u32_at(reply, 12)?,
            bytes: u64_at(basic, 0)?,
            packets: u32_at(basic, 8)?,
            backlog: u32_at(queue, 4)?,
            drops: u32_at(queue, 8)?,
            debt: Duration::from_nanos(u64::from(tokens.min(0).unsigned_abs()) * TICK),
        })
    }
}

/// Traffic control on one device.
pub struct Tc<'a> {
    pub route: &'a mut Socket,
    pub index: u32,
}

impl Tc<'_> {
    fn request(&mut self, kind: u16, flags: u16, object: &Object) -> netlink::Result<Vec<Vec<u8>>> {
        let header = [0, self.index, object.handle, object.parent, object.info].map(u32::to_ne_bytes);
        let mut attributes = Attributes::new();
        if !object.kind.is_empty() {
            attributes = attributes.text(libc::TCA_KIND, &object.kind);
        }
        if let Some(options) = &object.options {
            attributes = attributes.bytes(libc::TCA_OPTIONS, options);
        }
        self.route.request(Message::new(kind, flags, header.as_flattened(), attributes))
    }

    /// Makes or changes a qdisc, class or filter, according to the `RTM_NEW...` given.
    pub fn put(&mut self, kind: u16, object: &Object) -> netlink::Result<()> {
        let flags = if kind == libc::RTM_NEWTFILTER { EXCLUSIVE } else { REPLACE };
        self.request(kind, CREATE | flags, object).map(drop)
    }

    /// The qdiscs, the classes, or the filters of `parent`, according to the `RTM_GET...` given.
    pub fn list(&mut self, kind: u16, parent: u32) -> netlink::Result<Vec<Object>> {
        let replies = self.request(kind, DUMP, &Object { parent, ..Object::default() })?;
        let here = replies.iter().filter(|reply| u32_at(reply, 4) == Some(self.index));
        Ok(here.filter_map(|reply| Object::parse(reply)).collect())
    }

    /// The root qdisc, unless it is one that the kernel put there by default.
    pub fn installed_root(&mut self) -> netlink::Result<Option<Object>> {
        let qdiscs = self.list(libc::RTM_GETQDISC, 0)?;
        Ok(qdiscs.into_iter().find(|qdisc| qdisc.parent == ROOT && qdisc.handle != 0))
    }

    pub fn add_htb(&mut self, default_class: u32) -> netlink::Result<()> {
        let init = [HTB_VERSION, 10, default_class & 0xffff, 0, 0].map(u32::to_ne_bytes);
        let options = Attributes::new().bytes(HTB_INIT, init.as_flattened());
        self.put(libc::RTM_NEWQDISC, &Object::new("htb", HANDLE, ROOT, Some(options.0)))
    }

    pub fn remove_qdisc(&mut self, parent: u32) -> netlink::Result<()> {
        self.request(libc::RTM_DELQDISC, 0, &Object { parent, ..Object::default() }).map(drop)
    }

    /// Makes a class or changes it in place, with its packets still queued.
    pub fn set_class(&mut self, class: u32, parent: u32, allowance: &Allowance) -> netlink::Result<()> {
        const ETHERNET: u8 = 1;
        let &Allowance { rate, burst, ceiling, ceiling_burst, quantum, overhead } = allowance;
        let narrow = |value: u64| u32::try_from(value).unwrap_or(u32::MAX);
        let spec = |rate| {
            [&[0, ETHERNET][..], &overhead.to_ne_bytes(), &[0; 4], &narrow(rate).to_ne_bytes()].concat()
        };
        let ticks = |bytes: u64, rate: u64| narrow(bytes.saturating_mul(1_000_000_000 / TICK) / rate);
        let rest = [ticks(burst, rate), ticks(ceiling_burst, ceiling), quantum, 0, 0].map(u32::to_ne_bytes);
        let options = Attributes::new()
            .bytes(HTB_PARMS, &[spec(rate), spec(ceiling), rest.concat()].concat())
            .bytes(HTB_RATE64, &rate.to_ne_bytes())
            .bytes(HTB_CEIL64, &ceiling.to_ne_bytes());
        self.put(libc::RTM_NEWTCLASS, &Object::new("htb", class, parent, Some(options.0)))
    }

    pub fn remove_class(&mut self, class: u32) -> netlink::Result<()> {
        self.request(libc::RTM_DELTCLASS, 0, &Object { handle: class, ..Object::default() }).map(drop)
    }

    pub fn set_fifo(&mut self, class: u32, bytes: u32) -> netlink::Result<()> {
        self.set_leaf(&Object::new("bfifo", class << 16, class, Some(bytes.to_ne_bytes().into())))
    }

    pub fn set_fq_codel(&mut self, class: u32) -> netlink::Result<()> {
        self.set_leaf(&Object::new("fq_codel", class << 16, class, None))
    }

    /// A queue for each address at the far end, all served alike.
    pub fn set_fair_by_address(&mut self, class: u32, is_incoming: bool) -> netlink::Result<()> {
        const QUEUES: u32 = 8192;
        // A sender far away uses its whole turn only with a good part of its round trip waiting in the queue.
        let codel = [(CODEL_TARGET, 250_000), (CODEL_INTERVAL, 600_000), (CODEL_FLOWS, QUEUES)];
        let key = if is_incoming { FLOW_BY_SOURCE } else { FLOW_BY_DESTINATION };
        let flow = [(FLOW_KEYS, key), (FLOW_MODE, FLOW_HASH), (FLOW_DIVISOR, QUEUES)];
        let options = |pairs: [(u16, u32); 3]| {
            Some(pairs.into_iter().fold(Attributes::new(), |all, (kind, value)| all.u32(kind, value)).0)
        };
        // The number of queues can be set only when the qdisc is made.
        let _ = self.remove_qdisc(class);
        self.set_leaf(&Object::new("fq_codel", class << 16, class, options(codel)))?;
        let info = 1 << 16 | u32::from((libc::ETH_P_ALL as u16).to_be());
        self.put(libc::RTM_NEWTFILTER, &Object { info, ..Object::new("flow", 1, class << 16, options(flow)) })
    }

    fn set_leaf(&mut self, leaf: &Object) -> netlink::Result<()> {
        // The kernel will not change the kind of a qdisc that keeps its handle.
        self.put(libc::RTM_NEWQDISC, leaf).or_else(|refusal| {
            self.remove_qdisc(leaf.parent).map_err(|_| refusal)?;
            self.put(libc::RTM_NEWQDISC, leaf)
        })
    }

    /// Sends ARP and IPv6 neighbour discovery to `class`.
    pub fn divert_neighbour_discovery(&mut self, class: u32) -> netlink::Result<()> {
        if !self.list(libc::RTM_GETTFILTER, HANDLE)?.is_empty() {
            return Ok(());
        }
        // ICMPv6 with a hop limit of 255, which no router forwards, and a type from 128 to 143.
        let discovery = [(4, 0xffff, 0x3aff), (40, 0xf000_0000, 0x8000_0000)];
        self.add_u32(1, libc::ETH_P_ARP as u16, &[(0, 0, 0)], class)?;
        self.add_u32(2, libc::ETH_P_IPV6 as u16, &discovery, class)
    }

    /// Each key is an offset from the network header, a mask and a value.
    fn add_u32(
        &mut self,
        priority: u32,
        protocol: u16,
        keys: &[(u32, u32, u32)],
        class: u32,
    ) -> netlink::Result<()> {
        const TERMINAL: u8 = 1;
        let mut selector = vec![0; 16];
        selector[0] = TERMINAL;
        selector[2] = keys.len() as u8;
        for &(offset, mask, value) in keys {
            selector.extend([mask.to_be_bytes(), value.to_be_bytes(), offset.to_ne_bytes(), [0; 4]].concat());
        }
        let options = Attributes::new().u32(U32_CLASSID, class).bytes(U32_SEL, &selector);
        let info = priority << 16 | u32::from(protocol.to_be());
        self.put(libc::RTM_NEWTFILTER, &Object { info, ..Object::new("u32", 0, HANDLE, Some(options.0)) })
    }

    /// The counters of every class of the daemon's qdisc: none, if that is gone.
    pub fn all_counters(&mut self) -> netlink::Result<Vec<Counters>> {
        let replies =
            self.request(libc::RTM_GETTCLASS, DUMP, &Object { parent: HANDLE, ..Object::default() })?;
        Ok(replies.iter().filter_map(|reply| Counters::parse(reply)).collect())
    }

    pub fn counters(&mut self, class: u32) -> Option<Counters> {
        // Older kernels answer only by echoing a notification.
        let echo = libc::NLM_F_ECHO as u16;
        let object = Object { handle: class, ..Object::default() };
        Counters::parse(self.request(libc::RTM_GETTCLASS, echo, &object).ok()?.first()?)
    }
}
