//! Queues for a socket that a connect rule covers.

use super::passed::Passed;
use super::{Asker, Brokers};
use crate::engine::{BindRequest, Need};
use crate::host::lock;
use reserv_model::{ErrorKind, ResourceKind, Result};
use std::net::SocketAddr;
use std::os::fd::AsFd;

impl Brokers {
    /// The broker asks before it connects, and again afterwards, when the links can learn the socket's port.
    pub(super) fn connect(&self, asker: &Asker, socket: &Passed, to: SocketAddr) -> Result<()> {
        if !socket.is_socket {
            return Err(ErrorKind::Invalid.because("only a socket connects"));
        }
        let rule = self.rules.connection(asker.program, to);
        let rule =
            rule.ok_or_else(|| ErrorKind::NoRequirement.because(format!("no connect rule covers {to}")))?;
        let rates = [(ResourceKind::LinkOut, rule.outward), (ResourceKind::LinkIn, rule.inward)];
        let needs = rates.into_iter().filter(|(_, rate)| rate.0 > 0).filter_map(|(direction, rate)| {
            let mut links = lock(&self.links);
            let link = links.link_of(socket.file.as_fd(), direction);
            Some(Need { resource: link.or_else(|| links.link_towards(to.ip(), direction))?, min: rate.0 })
        });
        let request = BindRequest { label: Some(to.to_string()), ..socket.bind_request(asker.peer) };
        self.reserve(asker, &request, &needs.collect::<Vec<_>>()).map(drop)
    }
}
