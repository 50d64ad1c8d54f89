//! The daemon's side of the brokers: what a descriptor needs, and which queue it uses.
//!
//! Descriptors are examined with the engine unlocked, since their filesystem may be slow or hostile.

use crate::engine::{Anchor, Ask, Need};
use crate::process::FileId;
use crate::server::Session;
use reserv_client::protocol::{Reply, Request};
use reserv_client::requirement;
use reserv_disk::Device;
use reserv_model::{Error, ErrorKind, Id, ResourceKind, Result};
use std::fs::{self, File};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::FileTypeExt;

/// A descriptor that a client passed, and its number there.
struct Passed {
    file: File,
    fd: i32,
    id: FileId,
    is_socket: bool,
}

fn unusable(error: std::io::Error) -> Error {
    ErrorKind::Invalid.because(format!("the descriptor cannot be used: {error}"))
}

impl Passed {
    fn new(fd: i32, descriptor: Option<OwnedFd>) -> Result<Self> {
        let file = File::from(
            descriptor.ok_or_else(|| ErrorKind::Invalid.because("the request lacks its descriptor"))?,
        );
        let (id, kind) =
            (FileId::of(file.as_fd()).map_err(unusable)?, file.metadata().map_err(unusable)?.file_type());
        Ok(Self { file, fd, id, is_socket: kind.is_socket() })
    }

    fn ask(&self, session: &Session) -> Ask<'_> {
        let name = fs::read_link(format!("/proc/self/fd/{}", self.file.as_raw_fd())).ok();
        Ask {
            peer: session.peer,
            anchor: Anchor::Descriptor { fd: self.fd, file: self.id },
            label: name.map(|name| name.to_string_lossy().into()),
            socket: self.is_socket.then(|| self.file.as_fd()),
        }
    }

    /// The root of the disk that a file is on, or of the link that a socket sends through.
    fn resource(&self, session: &Session) -> Result<Id> {
        let unmanaged = |why: String| ErrorKind::Unenforceable.because(why);
        if self.is_socket {
            let link = session.engine.lock().shaper.link_of(self.file.as_fd(), ResourceKind::LinkOut);
            return link.ok_or_else(|| unmanaged("the socket sends through no managed link".into()));
        }
        let device = Device::of_file(&self.file, session.peer.process.pid);
        let device =
            device.map_err(|error| unmanaged(format!("the file is on no managed disk: {error:#}")))?;
        let disk = session.engine.lock().enforcer.disks.get(&device.number).copied();
        disk.ok_or_else(|| {
            unmanaged(format!("the file is on {}, which reservd was not told to manage", device.name))
        })
    }
}

/// Answers the requests that concern a descriptor.
pub fn answer(session: &Session, request: Request, descriptors: Vec<OwnedFd>) -> Result<Reply> {
    let mut descriptors = descriptors.into_iter();
    let mut passed = |fd| Passed::new(fd, descriptors.next());
    match request {
        Request::Open { fd, wait } => open(session, &passed(fd)?, wait),
        Request::QueueGet { fd } => queue_get(session, &passed(fd)?),
        Request::QueueSet { fd, path } => queue_set(session, &passed(fd)?, &path),
        Request::Release { .. } => {
            session.engine.sweep_process(session.peer.process);
            Ok(Reply::default())
        }
        _ => Err(ErrorKind::Invalid.because("this daemon does not know that request")),
    }
}

fn open(session: &Session, passed: &Passed, wait: bool) -> Result<Reply> {
    let rate = requirement::get_open(&passed.file).map_err(unusable)?;
    let rate = rate.ok_or_else(|| {
        ErrorKind::NoRequirement.because("the file has no requirement; set one with chrreq")
    })?;
    let (ask, needs) = (passed.ask(session), [Need { resource: passed.resource(session)?, min: rate.0 }]);
    match wait {
        true => session.engine.bind_in_line(&ask, &needs, || session.has_hung_up()),
        false => session.engine.bind(&ask, &needs),
    }?;
    Ok(Reply { rate: Some(rate.0), ..reply_with_queue(session, passed, needs[0].resource) })
}

fn queue_get(session: &Session, passed: &Passed) -> Result<Reply> {
    let bound = bound_queues(session, passed).first().map(|&(_, resource)| resource);
    Ok(reply_with_queue(session, passed, passed.resource(session).or_else(|error| bound.ok_or(error))?))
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
fn reply_with_queue(session: &Session, passed: &Passed, resource: Id) -> Reply {
    let own = bound_queues(session, passed).into_iter().find(|&(_, root)| root == resource);
    let default = || {
        let engine = session.engine.lock();
        engine.full_path(engine.tree.default_queue(engine.rdom(session.peer.process).root(resource)))
    };
    Reply { path: Some(own.map_or_else(default, |(path, _)| path)), ..Reply::default() }
}

fn queue_set(session: &Session, passed: &Passed, path: &str) -> Result<Reply> {
    let (ask, disk) =
        (passed.ask(session), (!passed.is_socket).then(|| passed.resource(session)).transpose()?);
    session.engine.change(|engine| {
        let queue = engine.find(path)?;
        if !disk.map_or(engine.tree.resource(queue).kind.is_link(), |disk| disk == engine.tree[queue].root) {
            let wanted = disk.map_or("a link", |disk| &engine.tree[disk].name);
            return Err(ErrorKind::Invalid.because(format!("this descriptor needs a queue of {wanted}")));
        }
        engine.bind_to(&ask, queue).map(|()| Reply::default())
    })
}
