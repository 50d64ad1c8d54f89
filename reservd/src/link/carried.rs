//! Connections that the kernel makes for many files at once, as its NFS client does.
//!
//! A connection has one class. So the largest of a server's queues carries its connections, and the queues
//! beside that one lend it their rates.

use super::flow::{self, Flow};
use crate::host::netlink::{self, Socket};
use nix::sys::socket::SockProtocol;
use reserv_model::{Id, Tree};
use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::SocketAddr;

#[derive(Default)]
pub struct Carried {
    /// By server and by the link's root.
    carriers: HashMap<(SocketAddr, Id), Id>,
    /// Each connection, with the root and the queue that it uses on a link.
    pub flows: Vec<(Flow, Id, Id)>,
}

impl Carried {
    /// Chooses the carriers, and returns the one that each other queue lends to.
    pub fn choose(&mut self, tree: &Tree, queues: &[(SocketAddr, Id)]) -> HashMap<Id, Id> {
        let mut queues = queues.to_vec();
        queues.sort_by_key(|&(_, queue)| (Reverse(tree.share(queue).min), queue));
        self.carriers.clear();
        let lend = |(server, queue): (SocketAddr, Id)| {
            let server = SocketAddr::new(server.ip().to_canonical(), server.port());
            let carrier = *self.carriers.entry((server, tree[queue].root)).or_insert(queue);
            (carrier != queue && tree[carrier].parent == tree[queue].parent).then_some((queue, carrier))
        };
        queues.into_iter().filter_map(lend).collect()
    }

    /// Finds the connections again: the kernel makes new ones whenever it likes.
    pub fn survey(&mut self) -> netlink::Result<()> {
        self.flows.clear();
        if self.carriers.is_empty() {
            return Ok(());
        }
        let listed = flow::list(&mut Socket::open(SockProtocol::NetlinkSockDiag)?, flow::TCP)?;
        for flow in listed.into_iter().flat_map(|listed| listed.flows) {
            let carriers = self.carriers.iter().filter(|((server, _), _)| flow.peer == Some(*server));
            self.flows.extend(carriers.map(|(&(_, root), &queue)| (flow, root, queue)));
        }
        Ok(())
    }
}
