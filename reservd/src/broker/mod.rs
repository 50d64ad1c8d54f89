//! The daemon's side of the brokers: what a descriptor needs, and which queue it uses.
//!
//! Descriptors are examined with the engine unlocked, since their filesystem may be slow or hostile.

pub mod config;
mod connect;
mod file;
mod flow;
mod passed;
pub mod publish;
mod queue;
mod remote;
mod transfer;
mod unprotected;
mod watch;

use crate::engine::{Anchor, Ask, Engine, Need, Peer, Shared};
use crate::server::Session;
use config::Rules;
use passed::Passed;
use reserv_client::protocol::{Reply, Request};
use reserv_model::{ErrorKind, ResourceKind, Result};
use std::os::fd::OwnedFd;
use std::sync::Arc;

pub struct Brokers {
    pub engine: Shared,
    rules: Rules,
    resting: remote::Resting,
    transfers: transfer::Transfers,
    unprotected: unprotected::Unprotected,
    watched: watch::Watched,
}

/// Who asks for a reservation, and how patiently.
struct Asker<'a> {
    peer: Peer,
    /// The name that rules know it by. It may lie, and gains nothing that it could not ask for outright.
    program: &'a str,
    /// Its connection, if it would wait for room.
    waits_on: Option<&'a Session<'a>>,
    /// The address at which it says where it reads.
    cursor: Option<u64>,
}

impl Brokers {
    pub fn new(engine: Shared, rules: Rules) -> Arc<Self> {
        Arc::new(Self {
            engine,
            rules,
            resting: Default::default(),
            transfers: Default::default(),
            unprotected: Default::default(),
            watched: Default::default(),
        })
    }

    /// Ends the transfers that are over, and follows NFS connections. Call it a few times a second.
    pub fn tick(&self) {
        self.review_transfers(|_| true);
        self.carry_remote_files();
    }

    /// Answers the requests that concern a descriptor.
    pub fn answer(
        self: &Arc<Self>,
        session: &Session,
        request: Request,
        descriptors: Vec<OwnedFd>,
    ) -> Result<Reply> {
        let (peer, mut descriptors) = (session.peer, descriptors.into_iter());
        let mut passed = |fd| Passed::new(fd, descriptors.next());
        let asker = |program, wait: bool| Asker {
            peer,
            program,
            waits_on: wait.then_some(session),
            cursor: session.cursor,
        };
        let done = |()| Reply::default();
        match &request {
            Request::Open { fd, wait, program, extension } => {
                let file = passed(*fd)
                    .inspect_err(|error| self.unprotected.tell(&self.engine, peer, None, error))?;
                let (rate, first) = self.open(&asker(program, *wait), &file, extension)?;
                Ok(Reply { rate: Some(rate.0), ..queue::named(session, &file, first) })
            }
            Request::Start { program, wait } => self.start(&asker(program, *wait)).map(done),
            Request::Connect { fd, to, program, wait } => {
                self.connect(&asker(program, *wait), &passed(*fd)?, *to).map(done)
            }
            Request::Transfer { fd, file, direction, program, wait } => {
                self.transfer(&asker(program, *wait), &passed(*fd)?, &passed(*file)?, *direction).map(done)
            }
            Request::Watch => self.watch(peer).map(done),
            Request::Expect { thread, wait, extension } => {
                let (peer, file) =
                    (self.watched.member(*thread, peer.uid)?, passed(thread.saturating_neg())?);
                self.open(&Asker { peer, ..asker(&peer.process.program(), *wait) }, &file, extension)
                    .map(drop)
                    .map(done)
            }
            Request::RemoteRequirement { fd, set } => Ok(Reply {
                rate: Some(remote::requirement(peer, &passed(*fd)?, *set)?.0),
                ..Reply::default()
            }),
            Request::QueueGet { fd } => queue::get(session, &passed(*fd)?),
            Request::QueueSet { fd, path } => queue::set(session, &passed(*fd)?, path),
            Request::Release { .. } => {
                self.review_transfers(|holder| holder == peer.process);
                self.engine.sweep_process(peer.process);
                Ok(Reply::default())
            }
            _ => Err(ErrorKind::Invalid.because("this daemon does not know that request")),
        }
    }

    /// Gives a process its static template, in place of that of the program it ran before.
    fn start(&self, asker: &Asker) -> Result<()> {
        let needs = self.engine.change(|engine| {
            let needs = enforceable(engine, self.rules.template_needs(asker.program, None));
            let outdated = engine.bindings().filter(|(_, binding)| {
                binding.holder == asker.peer.process
                    && binding.anchor == Anchor::Process
                    && binding.needs != needs
            });
            let outdated: Vec<u64> = outdated.map(|(number, _)| number).collect();
            outdated.into_iter().for_each(|number| engine.unbind(number));
            needs
        });
        let ask = Ask { peer: asker.peer, anchor: Anchor::Process, label: None, socket: None, stream: None };
        self.admit(asker, &ask, &needs).map(drop)
    }

    /// Binds all of `needs` or none, and returns the binding's number.
    fn admit(&self, asker: &Asker, ask: &Ask, needs: &[Need]) -> Result<u64> {
        if needs.is_empty() {
            return Err(ErrorKind::NoRequirement.because("nothing that reservd manages is needed"));
        }
        let engine = self.engine.lock();
        let domain = std::cell::LazyCell::new(|| engine.rdom(asker.peer.process));
        let could_fit = |need: &Need| need.min <= engine.tree.admissible(domain.root(need.resource));
        let waits_on = asker.waits_on.filter(|_| needs.iter().all(could_fit));
        let is_link = |need: &&Need| engine.tree.resource(need.resource).kind.is_link();
        let link_is_full = needs
            .iter()
            .filter(is_link)
            .any(|need| need.min > engine.tree.available(domain.root(need.resource)));
        drop(domain);
        drop(engine);
        if link_is_full {
            self.tick();
        }
        match waits_on {
            Some(session) => self.engine.bind_in_line(ask, needs, || session.has_hung_up()),
            None => self.engine.bind(ask, needs),
        }
    }
}

/// A template's needs, less those on a resource that this host cannot enforce at all.
fn enforceable(engine: &Engine, amounts: Vec<(ResourceKind, u64)>) -> Vec<Need> {
    let need = |(kind, min)| {
        let mut roots = engine.tree.roots().values().copied();
        let resource = roots.find(|&root| engine.tree.resource(root).kind == kind)?;
        engine.tree.resource(resource).unenforceable.is_none().then_some(Need { resource, min })
    };
    amounts.into_iter().filter_map(need).collect()
}
