//! Which queue a descriptor uses: the paper's `F_QUEUE_GET` and `F_QUEUE_SET`.

use super::passed::Passed;
use crate::server::Session;
use reserv_client::protocol::Reply;
use reserv_model::{ErrorKind, Id, Result};

pub fn get(session: &Session, passed: &Passed) -> Result<Reply> {
    let bound = bound_queues(session, passed).first().map(|&(_, resource)| resource);
    let resource = passed.resource(&session.engine, session.peer).or_else(|error| bound.ok_or(error))?;
    Ok(named(session, passed, resource))
}

/// The descriptor's queues, each with the root of its resource.
fn bound_queues(session: &Session, passed: &Passed) -> Vec<(String, Id)> {
    let engine = session.engine.lock();
    let numbers = engine.bindings_of(session.peer.process, passed.fd, passed.id);
    let queues = engine
        .bindings()
        .filter(|(number, _)| numbers.contains(number))
        .flat_map(|(_, binding)| binding.queues());
    queues.map(|queue| (engine.full_path(queue), engine.tree[queue].root)).collect()
}

/// Names the descriptor's queue on a resource: its own, or else the default queue of the process's domain.
pub fn named(session: &Session, passed: &Passed, resource: Id) -> Reply {
    let own = bound_queues(session, passed).into_iter().find(|&(_, root)| root == resource);
    let default = || {
        let engine = session.engine.lock();
        engine.full_path(engine.tree.default_queue(engine.rdom(session.peer.process).root(resource)))
    };
    Reply { path: Some(own.map_or_else(default, |(path, _)| path)), ..Reply::default() }
}

pub fn set(session: &Session, passed: &Passed, path: &str) -> Result<Reply> {
    let disk = (!passed.is_socket).then(|| passed.resource(&session.engine, session.peer)).transpose()?;
    session.engine.change(|engine| {
        let queue = engine.find(path)?;
        if !disk.map_or(engine.tree.resource(queue).kind.is_link(), |disk| disk == engine.tree[queue].root) {
            let wanted = disk.map_or("a link", |disk| &engine.tree[disk].name);
            return Err(ErrorKind::Invalid.because(format!("this descriptor needs a queue of {wanted}")));
        }
        engine.bind_to(&passed.ask(session.peer), queue).map(|()| Reply::default())
    })
}
