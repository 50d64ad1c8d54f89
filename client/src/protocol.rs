//! The socket protocol, version 1: one JSON object to a `SOCK_SEQPACKET` packet, one reply to a request.
//!
//! Files and sockets travel as descriptors (`SCM_RIGHTS`), in the order of the fields that give their numbers in the
//! client. Who is asking comes from the kernel. Readers ignore unknown fields, so later releases may add some.

use reserv_model::{Kind, ResourceKind, Share};
use serde::{Deserialize, Serialize};
use std::net::{IpAddr, SocketAddr};

pub const VERSION: u32 = 1;
pub const DEFAULT_SOCKET: &str = "/run/reserv/socket";
/// No reply is longer.
pub const MAX_REPLY: usize = 128 * 1024;

/// A request or reply with its version: `{"v":1,"op":"open","fd":3}`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Versioned<T> {
    pub v: u32,
    #[serde(flatten)]
    pub body: T,
}

/// A reservation's path may be given with or without the mount point.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "kebab-case")]
pub enum Request {
    /// Reserves what the file at `fd` requires until its last copy is closed. Replies `path` and `rate`.
    Open {
        fd: i32,
        /// Wait in line for room. Closing the connection gives the place up.
        #[serde(default)]
        wait: bool,
        /// The name that the configuration's rules know the program by.
        #[serde(default)]
        program: String,
        /// The extension of the name by which the file was opened. The default is that of the file's real name.
        #[serde(default)]
        extension: String,
        /// The address of two native 64-bit words in shared anonymous memory of the client. The first is one more than
        /// the offset that it reads next, or 0 while the descriptor's own offset says that. The second counts the bytes
        /// that it has read or written. The daemon reads ahead by them.
        #[serde(default)]
        cursor: Option<u64>,
        /// What `stat` shows in place of the file's name. It is taken only from root.
        #[serde(default)]
        label: Option<String>,
    },
    /// Reserves the program's static template until the process exits.
    Start {
        program: String,
        #[serde(default)]
        wait: bool,
    },
    /// Gives the socket at `fd` the queues of the connect rule for `to`. Send it before connecting and again after.
    Connect {
        fd: i32,
        to: SocketAddr,
        #[serde(default)]
        program: String,
        #[serde(default)]
        wait: bool,
    },
    /// Gives the socket at `fd` a queue of the rate of `file`, for as long as it carries that file.
    Transfer {
        fd: i32,
        file: i32,
        direction: Direction,
        #[serde(default)]
        program: String,
        #[serde(default)]
        wait: bool,
    },
    /// Has the daemon reserve for the files that this process and its descendants open, until it exits.
    Watch,
    /// [`Request::Open`] for a thread of a watched process, which is about to open the file that is passed.
    Expect {
        thread: i32,
        #[serde(default)]
        wait: bool,
        #[serde(default)]
        extension: String,
    },
    /// Says that for the next two seconds the client, which must be root's, causes writes to the disk at `path` that
    /// the kernel charges to no cgroup. The daemon keeps that much of the disk free. Both amounts are in kbit/s.
    Uncharged {
        path: String,
        rate: u64,
        /// The part of `rate` that the client's own queues stand for.
        #[serde(default)]
        reserved: u64,
    },
    /// Has the process that listens on TCP address `to` work under the disk queues at `paths`, in place of those that
    /// this connection lent before, and until it closes. For root only, and only on cgroup v2.
    Lend {
        to: SocketAddr,
        paths: Vec<String>,
    },
    /// Asks the NFS server of the file at `fd` for its requirement, in the client's name but from a privileged
    /// port. With `set`, changes it first; 0 clears it. Replies `rate`.
    RemoteRequirement {
        fd: i32,
        #[serde(default)]
        set: Option<u64>,
    },
    /// Has the daemon take up the `[[protect]]` and `[[reader]]` tables of its configuration file. For root only.
    Reload,
    /// Asks whether a viewer of the file at `fd` would be protected now, with no broker. It reserves nothing. Replies
    /// the file's disk in `reservations`, and `rate` if the file has one.
    Why {
        fd: i32,
    },
    /// Replies `background`: who is reading in the protected folders, and is not taken for a viewer.
    Background,
    /// Keeps room for the file at `fd`, on its disk and on the links at `paths`, for five seconds or until anyone
    /// reserves for that file. Replies `rate`. With `quote` it replies and keeps no room.
    Hold {
        fd: i32,
        #[serde(default)]
        paths: Vec<String>,
        #[serde(default)]
        quote: bool,
    },
    /// Books each amount on the resource of its path, between two times in seconds since 1970. With `quote` it only
    /// says whether that could be done. Replies with that booking in `bookings`.
    Book {
        name: String,
        start: u64,
        end: u64,
        amounts: Vec<(String, u64)>,
        #[serde(default)]
        quote: bool,
    },
    Cancel {
        name: String,
    },
    /// Replies `bookings` from the one numbered `from`, and `next` if there are more.
    Bookings {
        #[serde(default)]
        from: usize,
    },
    /// Puts a cgroup and all below it in a domain where they stand, until it is removed or `paths` is empty. On a link,
    /// what is forwarded for the `addresses` counts as theirs too. For root only.
    Attach {
        cgroup: String,
        paths: Vec<String>,
        #[serde(default)]
        addresses: Vec<IpAddr>,
    },
    /// As written to a `ceiling` file.
    CeilingSet {
        path: String,
        ceiling: String,
    },
    /// As written to a `ladder` file.
    LadderSet {
        path: String,
        ladder: String,
    },
    /// Replies `history`: what `reserv history --json` prints, with as many of the latest viewings as fit. `before` has
    /// the `end` and `id` of the last viewing of an earlier reply.
    History {
        since: u64,
        #[serde(default)]
        before: Option<(u64, u64)>,
        #[serde(default)]
        only_stalled: bool,
        limit: u32,
    },
    /// Replies `history`: a list of the present viewings.
    Viewings,
    /// Sends an alert, and replies once it has been delivered. For root only.
    TestAlert,
    /// Says that `fd` was closed. The daemon checks for itself, so this only makes it sooner.
    Release {
        fd: i32,
    },
    /// Replies `path`: the queue that `fd` uses.
    QueueGet {
        fd: i32,
    },
    /// Binds `fd` to an existing queue.
    QueueSet {
        fd: i32,
        path: String,
    },
    /// Makes a reservation, which this connection holds. Replies `path`.
    Create {
        parent: String,
        kind: Kind,
        #[serde(default)]
        name: Option<String>,
        /// As written to a share file.
        #[serde(default)]
        share: Option<String>,
        /// Sets `collect` to 0.
        #[serde(default)]
        keep: bool,
        /// What it is for, shown in `stat`.
        #[serde(default)]
        label: Option<String>,
    },
    /// Lets go of a reservation that this connection made.
    Drop {
        path: String,
    },
    ShareSet {
        path: String,
        share: String,
    },
    /// Replies when writing `share` could succeed.
    ShareWait {
        path: String,
        share: String,
    },
    CollectSet {
        path: String,
        collect: bool,
    },
    /// Moves the calling process into a domain: its `rdom` and its `crdom`.
    Enter {
        paths: Vec<String>,
    },
    /// Replies `reservations`: the one at `path`.
    Stat {
        path: String,
    },
    /// Replies `reservations` from the one numbered `from`, `next` if there are more, and `refusals`.
    List {
        #[serde(default)]
        from: usize,
    },
}

impl Request {
    /// Whether its reply may be a long time coming.
    pub fn waits(&self) -> bool {
        match *self {
            Self::Open { wait, .. }
            | Self::Expect { wait, .. }
            | Self::Start { wait, .. }
            | Self::Connect { wait, .. }
            | Self::Transfer { wait, .. } => wait,
            Self::ShareWait { .. } | Self::TestAlert => true,
            _ => false,
        }
    }
}

/// Which way a file crosses a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    Out,
    In,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Reply {
    /// 0, or an errno with the meaning it has in /reserv.
    pub errno: i32,
    /// kbit/s.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub reservations: Vec<Stat>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next: Option<usize>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub refusals: Vec<Refusal>,
    /// With a refusal: the largest amount that would have been admitted, in base units.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fits: Option<u64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub bookings: Vec<Booking>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub history: Option<serde_json::Value>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub background: Vec<BackgroundReader>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BackgroundReader {
    pub holder: Holder,
    pub reason: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Booking {
    pub name: String,
    pub owner: u32,
    /// Seconds since 1970.
    pub start: u64,
    pub end: u64,
    pub amounts: Vec<Booked>,
}

/// What a booking has on one resource, in its base unit.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Booked {
    pub resource: String,
    pub kind: ResourceKind,
    pub amount: u64,
    /// In the reply to [`Request::Book`]: the most that would have fitted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fits: Option<u64>,
    /// Its reservation, while it is in force.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Enforcement {
    Full,
    Partial,
    None,
}

/// How the daemon sees the readers of protected folders, from the best way down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SeenBy {
    Probe,
    SystemCalls,
    Offsets,
}

/// The content of a `stat` file. Amounts are in the resource's base unit.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stat {
    pub path: String,
    pub resource: ResourceKind,
    pub kind: Kind,
    /// Levels below the resource's root.
    pub depth: usize,
    pub owner: u32,
    pub collect: bool,
    pub min: u64,
    pub weight: u64,
    pub entitlement: u64,
    /// The largest minimum that a new child could have.
    pub available: u64,
    /// Delivered now.
    pub rate: u64,
    /// How far work that is waiting falls below its minimum.
    pub shortfall: u64,
    pub enforcement: Enforcement,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    pub holders: Vec<Holder>,
    /// What only some resources report, such as a discipline's drops.
    #[serde(flatten)]
    pub more: serde_json::Map<String, serde_json::Value>,
}

impl Stat {
    pub fn share(&self) -> Share {
        Share { min: self.min, weight: self.weight }
    }
}

/// A process that keeps a reservation alive. Its texts are the user's: make them inert before showing them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    pub pid: i32,
    pub uid: u32,
    pub program: String,
    /// What the reservation is for. Shown only to that user and to root.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
}

/// A recent request that admission turned down.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Refusal {
    /// Seconds since 1970.
    pub time: u64,
    pub holder: Holder,
    pub message: String,
}
