//! Which queue a descriptor uses: the paper's `F_QUEUE_GET` and `F_QUEUE_SET`.

use super::Brokers;
use super::passed::Passed;
use crate::engine::Peer;
use crate::link;
use reserv_client::protocol::Reply;
use reserv_model::{ErrorKind, Id, Result};

impl Brokers {
    pub(super) fn get_queue(&self, peer: Peer, passed: &Passed) -> Result<Reply> {
        let bound = self.bound_queues(peer, passed).first().map(|&(_, resource)| resource);
        let resource = self.resource_of(passed, peer).or_else(|error| bound.ok_or(error))?;
        self.name_queue(peer, passed, resource)
    }

    /// The descriptor's queues, each with the root of its resource.
    fn bound_queues(&self, peer: Peer, passed: &Passed) -> Vec<(String, Id)> {
        let bindings = self.engine.bindings_of(peer.process, passed.fd, passed.id);
        let state = self.engine.state();
        let queues =
            bindings.into_iter().filter_map(|id| state.binding(id)).flat_map(|binding| binding.queues());
        queues.map(|queue| (state.full_path(queue), state.tree[queue].root)).collect()
    }

    /// Names the descriptor's queue on a resource: its own, or else the default queue of the process's domain.
    pub(super) fn name_queue(&self, peer: Peer, passed: &Passed, resource: Id) -> Result<Reply> {
        let path = match self.bound_queues(peer, passed).into_iter().find(|&(_, root)| root == resource) {
            Some((own, _)) => own,
            None => {
                let caller = self.engine.caller(peer);
                let state = self.engine.state();
                state.full_path(caller.default_queue(&state.tree, resource)?)
            }
        };
        Ok(Reply { path: Some(path), ..Reply::default() })
    }

    pub(super) fn set_queue(&self, peer: Peer, passed: &Passed, path: &str) -> Result<Reply> {
        let disk = (!passed.is_socket).then(|| self.resource_of(passed, peer)).transpose()?;
        let state = self.engine.state();
        let queue = state.find(path)?;
        let suits = match disk {
            Some(disk) => disk == state.tree[queue].root,
            None => link::KINDS.contains(&state.kind_of(queue)?),
        };
        if !suits {
            let wanted = disk.map_or("a link", |disk| &state.tree[disk].name);
            return Err(ErrorKind::Invalid.because(format!("this descriptor needs a queue of {wanted}")));
        }
        drop(state);
        self.engine.bind_to(&passed.bind_request(peer), queue).map(|()| Reply::default())
    }
}
