//! The part of the nftables protocol that classification needs. Numbers are from `linux/netfilter/nf_tables.h`.

use crate::host::netlink::{self, APPEND, Attributes, CREATE, DUMP, Message, Socket};

pub const INET: u8 = libc::NFPROTO_INET as u8;
pub const NETDEV: u8 = libc::NFPROTO_NETDEV as u8;

/// The first of the 32-bit registers, in which a key of up to 48 bytes is put together.
pub const KEY: u32 = libc::NFT_REG32_00 as u32;
/// A register that no key reaches.
pub const VALUE: u32 = libc::NFT_REG_4 as u32;

/// The `nft` program's numbers for data types. The kernel only keeps them, so that it can list a map.
#[derive(Clone, Copy)]
pub enum Type {
    Ipv4 = 7,
    Ipv6 = 8,
    Protocol = 12,
    Port = 13,
    Class = 23,
    Cgroup = 46,
}

impl Type {
    pub fn length(self) -> u32 {
        match self {
            Self::Protocol => 1,
            Self::Port => 2,
            Self::Ipv4 | Self::Class => 4,
            Self::Cgroup => 8,
            Self::Ipv6 => 16,
        }
    }
}

fn data(value: &[u8]) -> Attributes {
    Attributes::new().bytes(1, value)
}

/// A list of expressions. A packet leaves the rule at the first that it fails.
#[derive(Clone, Default)]
pub struct Rule(Attributes);

impl Rule {
    pub fn then(self, name: &str, arguments: Attributes) -> Self {
        Self(self.0.nested(1, Attributes::new().text(1, name).nested(2, arguments)))
    }

    pub fn meta(self, key: i32, register: u32) -> Self {
        self.then("meta", Attributes::new().be32(1, register).be32(2, key as u32))
    }

    pub fn payload(self, base: i32, offset: u32, length: u32, register: u32) -> Self {
        self.then(
            "payload",
            Attributes::new().be32(1, register).be32(2, base as u32).be32(3, offset).be32(4, length),
        )
    }

    /// Loads the id of the socket's cgroup, or of its ancestor `level` steps below the root.
    pub fn cgroup(self, level: u32) -> Self {
        self.then("socket", Attributes::new().be32(1, 3).be32(2, KEY).be32(3, level))
    }

    pub fn compare(self, operator: i32, value: &[u8]) -> Self {
        self.then("cmp", Attributes::new().be32(1, KEY).be32(2, operator as u32).nested(3, data(value)))
    }

    pub fn if_meta(self, key: i32, value: &[u8]) -> Self {
        self.meta(key, KEY).compare(libc::NFT_CMP_EQ, value)
    }

    pub fn if_meta_masked(self, key: i32, mask: u32, value: u32) -> Self {
        let registers = Attributes::new().be32(1, KEY).be32(2, KEY).be32(3, 4);
        let masked = registers.nested(4, data(&mask.to_ne_bytes())).nested(5, data(&[0; 4]));
        self.meta(key, KEY).then("bitwise", masked).compare(libc::NFT_CMP_EQ, &value.to_ne_bytes())
    }

    /// Looks up the key, and loads the value.
    pub fn look_up(self, map: &str) -> Self {
        self.then("lookup", Attributes::new().text(1, map).be32(2, KEY).be32(3, VALUE))
    }

    pub fn load(self, value: u32) -> Self {
        self.then("immediate", Attributes::new().be32(1, VALUE).nested(2, data(&value.to_ne_bytes())))
    }

    /// Puts the key and the value into a map, or renews the entry.
    pub fn remember(self, map: &str) -> Self {
        let update = libc::NFT_DYNSET_OP_UPDATE as u32;
        self.then("dynset", Attributes::new().text(1, map).be32(3, update).be32(4, KEY).be32(5, VALUE))
    }

    pub fn set_priority(self) -> Self {
        self.then("meta", Attributes::new().be32(2, libc::NFT_META_PRIORITY as u32).be32(3, VALUE))
    }

    /// Ends this chain. The firewall's own chains still have their say.
    pub fn accept(self) -> Self {
        let verdict = Attributes::new().nested(2, Attributes::new().be32(1, libc::NF_ACCEPT as u32));
        self.then("immediate", Attributes::new().be32(1, libc::NFT_REG_VERDICT as u32).nested(2, verdict))
    }

    pub fn forward_to(self, index: u32) -> Self {
        self.load(index).then("fwd", Attributes::new().be32(1, VALUE))
    }
}

/// Where a chain sees packets.
pub struct Hook<'a> {
    pub number: i32,
    pub priority: i32,
    pub device: Option<&'a str>,
}

fn message(family: u8, kind: i32, flags: u16, attributes: Attributes) -> Message {
    Message::new((libc::NFNL_SUBSYS_NFTABLES << 8 | kind) as u16, flags, &[family, 0, 0, 0], attributes)
}

/// Changes to the tables of one name, which packets see all at once.
pub struct Batch<'a> {
    table: &'a str,
    /// That of the table that is being changed.
    pub family: u8,
    messages: Vec<Message>,
}

impl<'a> Batch<'a> {
    pub fn new(table: &'a str) -> Self {
        Self { table, family: INET, messages: Vec::new() }
    }

    fn push(&mut self, kind: i32, flags: u16, more: impl FnOnce(Attributes) -> Attributes) {
        self.messages.push(message(self.family, kind, flags, more(Attributes::new().text(1, self.table))));
    }

    pub fn add_table(&mut self) {
        self.push(libc::NFT_MSG_NEWTABLE, CREATE, |table| table);
    }

    /// Makes a table that lasts as long as the socket that commits it. `nft flush ruleset` spares it.
    pub fn add_owned_table(&mut self) {
        self.push(libc::NFT_MSG_NEWTABLE, CREATE, |table| table.be32(2, 2));
    }

    pub fn remove_table(&mut self) {
        self.push(libc::NFT_MSG_DELTABLE, 0, |table| table);
    }

    /// Makes a chain if need be, and replaces its rules. Deleting a chain would drop the packets that
    /// queue disciplines are holding.
    pub fn set_chain(&mut self, name: &str, hook: &Hook, rules: Vec<Rule>) {
        let mut place = Attributes::new().be32(1, hook.number as u32).be32(2, hook.priority as u32);
        if let Some(device) = hook.device {
            place = place.text(3, device);
        }
        self.push(libc::NFT_MSG_NEWCHAIN, CREATE, |chain| {
            chain.text(3, name).nested(4, place).text(7, "filter")
        });
        self.push(libc::NFT_MSG_DELRULE, 0, |rule| rule.text(2, name));
        for Rule(expressions) in rules {
            self.push(libc::NFT_MSG_NEWRULE, CREATE | APPEND, |rule| {
                rule.text(2, name).nested(4, expressions)
            });
        }
    }

    /// Makes a map to classes if need be, and empties it.
    pub fn set_map(&mut self, name: &str, key: &[Type]) {
        self.add_map(name, key, 0, |map| map);
        self.push(libc::NFT_MSG_DELSETELEM, 0, |elements| elements.text(2, name));
    }

    /// Makes a map to classes that rules fill, and whose entries expire.
    pub fn add_memory(&mut self, name: &str, key: &[Type], entries: u32, milliseconds: u64) {
        self.add_map(name, key, libc::NFT_SET_TIMEOUT | libc::NFT_SET_EVAL, |map| {
            map.nested(9, Attributes::new().be32(1, entries)).bytes(11, &milliseconds.to_be_bytes())
        });
    }

    fn add_map(&mut self, name: &str, key: &[Type], flags: i32, more: impl FnOnce(Attributes) -> Attributes) {
        let key_type = key.iter().fold(0, |all, &part| all << 6 | part as u32);
        let key_length = key.iter().map(|part| part.length().next_multiple_of(4)).sum();
        let id = self.messages.len() as u32;
        // Notes for `nft list`: which of the key (0) and the value (1) are in the host's byte order.
        let in_host_order: &[u8] = if matches!(key, [Type::Cgroup]) { &[0, 1] } else { &[1] };
        let note = |&which: &u8| [&[which, 4][..], &1u32.to_ne_bytes()].concat();
        let notes: Vec<u8> = in_host_order.iter().flat_map(note).collect();
        self.push(libc::NFT_MSG_NEWSET, CREATE, |map| {
            let map =
                map.text(2, name).be32(3, (libc::NFT_SET_MAP | flags) as u32).be32(10, id).bytes(13, &notes);
            more(map.be32(4, key_type).be32(5, key_length).be32(6, Type::Class as u32).be32(7, 4))
        });
    }

    pub fn add_entry(&mut self, map: &str, key: &[u8], class: u32) {
        let entry = Attributes::new().nested(1, data(key)).nested(2, data(&class.to_ne_bytes()));
        self.push_entry(libc::NFT_MSG_NEWSETELEM, map, entry);
    }

    pub fn remove_entry(&mut self, map: &str, key: &[u8]) {
        self.push_entry(libc::NFT_MSG_DELSETELEM, map, Attributes::new().nested(1, data(key)));
    }

    fn push_entry(&mut self, kind: i32, map: &str, entry: Attributes) {
        self.push(kind, 0, |elements| elements.text(2, map).nested(3, Attributes::new().nested(1, entry)));
    }

    pub fn commit(mut self, netfilter: &mut Socket) -> netlink::Result<()> {
        if self.messages.is_empty() {
            return Ok(());
        }
        let header = [0, 0, 0, libc::NFNL_SUBSYS_NFTABLES as u8];
        let edge = |kind: i32| Message::new(kind as u16, 0, &header, Attributes::new());
        self.messages.insert(0, edge(libc::NFNL_MSG_BATCH_BEGIN));
        self.messages.push(edge(libc::NFNL_MSG_BATCH_END));
        netfilter.batch(&self.messages)
    }
}

/// How many rules the tables of this name have, in all families.
pub fn count_rules(netfilter: &mut Socket, table: &str) -> netlink::Result<usize> {
    let request = message(0, libc::NFT_MSG_GETRULE, DUMP, Attributes::new().text(1, table));
    Ok(netfilter.request(request)?.len())
}
