//! What the engine asks of the links. They are enforced queue by queue, where cgroups work process by process.
//!
//! Every call is made with the engine locked, so none may take long.

use reserv_client::protocol::Enforcement;
use reserv_model::{Change, Id, ResourceKind, Tree};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::BorrowedFd;

/// What enforcement knows about one reservation, for its `stat`. Amounts are in base units.
#[derive(Clone, Debug)]
pub struct Observed {
    pub rate: u64,
    pub shortfall: u64,
    pub enforcement: Enforcement,
    pub reason: Option<String>,
    pub more: serde_json::Map<String, serde_json::Value>,
}

pub trait Shaper: Send {
    /// Makes the kernel match after a change to a link's tree. An error undoes a new reservation or share.
    ///
    /// At start it is told of every reservation, parents first. An updated one may be gone again already.
    fn apply(&mut self, tree: &Tree, change: &Change) -> anyhow::Result<()>;

    /// The root of the managed link that carries a connected socket's traffic in the given direction.
    fn link_of(&mut self, socket: BorrowedFd, direction: ResourceKind) -> Option<Id>;

    /// The same for traffic with `peer`, when there is no connected socket to ask.
    fn link_towards(&mut self, peer: IpAddr, direction: ResourceKind) -> Option<Id>;

    /// Sends a socket's traffic through `queue`. The socket is known by its inode number from then on: a copy
    /// kept here would hold the connection open. Bindings are made again after a restart.
    fn bind(&mut self, tree: &Tree, socket: BorrowedFd, inode: u64, queue: Id) -> anyhow::Result<()>;

    /// Ends a binding, before its queue is released. `socket` is given if it is still open.
    fn unbind(&mut self, tree: &Tree, socket: Option<BorrowedFd>, inode: u64, queue: Id);

    /// All the queues that stand for the kernel's own connections to a server. They apply from the next tick.
    fn carry(&mut self, tree: &Tree, queues: &[(SocketAddr, Id)]);

    /// All the groups of the unified cgroup tree, by path, whose other sockets use a domain's default queue.
    fn set_domains(&mut self, tree: &Tree, domains: &[(String, Id)]) -> anyhow::Result<()>;

    /// Takes what was written to a queue's `discipline`, and returns what reading it will give.
    fn set_discipline(&mut self, tree: &Tree, queue: Id, text: &str) -> reserv_model::Result<String>;

    /// Called between one and five times a second.
    fn tick(&mut self, tree: &Tree);

    fn observe(&self, tree: &Tree, id: Id) -> Observed;

    /// Puts back what was there before the daemon.
    fn stop(&mut self);
}
