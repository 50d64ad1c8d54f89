//! One connection's requests, and the reservations that it holds.

use super::loans::Loans;
use crate::broker::Brokers;
use crate::engine::{Hold, New, Peer, Shared};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use reserv_client::protocol::{MAX_REPLY, Reply, Request};
use reserv_model::{Caller, ErrorKind, Id, Result, Share};
use std::collections::HashMap;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;

pub struct Session<'a> {
    pub engine: Shared,
    pub peer: Peer,
    /// The `cursor` that came with the present request.
    pub cursor: Option<u64>,
    brokers: Arc<Brokers>,
    socket: BorrowedFd<'a>,
    holds: HashMap<Id, Hold>,
    loans: Loans,
}

impl<'a> Session<'a> {
    pub fn new(brokers: Arc<Brokers>, peer: Peer, socket: BorrowedFd<'a>) -> Self {
        Self {
            engine: brokers.engine.clone(),
            peer,
            cursor: None,
            brokers,
            socket,
            holds: HashMap::new(),
            loans: Loans::default(),
        }
    }

    pub fn has_hung_up(&self) -> bool {
        // A hang-up is reported without being asked for.
        let hung_up = poll(&mut [PollFd::new(self.socket, PollFlags::empty())], PollTimeout::ZERO) == Ok(1);
        hung_up || !self.peer.process.is_alive()
    }

    /// The caller, the reservation at `path`, and `share` read in that reservation's unit.
    fn resolve(&self, path: &str, share: Option<&str>) -> Result<(Caller, Id, Option<Share>)> {
        let engine = self.engine.lock();
        let id = engine.find(path)?;
        let share =
            share.map(|share| Share::parse(share, engine.tree.resource(id).kind.unit())).transpose()?;
        Ok((engine.caller(self.peer), id, share))
    }

    pub fn answer(&mut self, request: Request, descriptors: Vec<OwnedFd>) -> Result<Reply> {
        let (peer, done) = (self.peer, |()| Reply::default());
        match request {
            Request::Create { parent, kind, name, share, keep, label } => {
                let (caller, parent, share) = self.resolve(&parent, share.as_deref())?;
                let (holder, new) =
                    (peer.process.holder(peer.uid, label), New { kind, name: name.as_deref(), share, keep });
                let hold = self
                    .engine
                    .admit(&holder, |engine| engine.create(&caller, holder.clone(), parent, new))?;
                let path = self.engine.lock().full_path(hold.id);
                self.holds.insert(hold.id, hold);
                Ok(Reply { path: Some(path), ..Reply::default() })
            }
            Request::Drop { path } => {
                let hold = self.holds.remove(&self.engine.lock().find(&path)?);
                let hold =
                    hold.ok_or_else(|| ErrorKind::Invalid.because("this connection does not hold that"))?;
                self.engine.change(|engine| engine.release(hold));
                Ok(Reply::default())
            }
            Request::ShareSet { path, share } => {
                let ((caller, id, share), holder) =
                    (self.resolve(&path, Some(&share))?, peer.process.holder(peer.uid, None));
                self.engine
                    .admit(&holder, |engine| {
                        engine.set_share(&caller, &holder, id, share.unwrap_or_default())
                    })
                    .map(done)
            }
            Request::ShareWait { path, share } => {
                let (caller, id, share) = self.resolve(&path, Some(&share))?;
                self.engine
                    .wait_for_share(&caller, id, share.unwrap_or_default(), || self.has_hung_up())
                    .map(done)
            }
            Request::CollectSet { path, collect } => {
                let (caller, id, _) = self.resolve(&path, None)?;
                self.engine.change(|engine| engine.set_collect(&caller, id, collect)).map(done)
            }
            Request::Enter { paths } => self.engine.change(|engine| {
                let entries = paths.iter().map(|path| engine.find(path)).collect::<Result<Vec<Id>>>()?;
                engine.enter(peer, &entries).map(done)
            }),
            Request::Stat { path } => {
                let engine = self.engine.lock();
                Ok(Reply {
                    reservations: vec![engine.stat(peer.uid, engine.find(&path)?)?],
                    ..Reply::default()
                })
            }
            Request::Uncharged { path, rate, reserved } => {
                self.engine.lock().set_aside(peer, &path, rate, reserved).map(done)
            }
            Request::Lend { to, paths } => self.loans.set(&self.engine, peer, to, &paths).map(done),
            Request::List { from } => self.list(from),
            request => self.brokers.answer(self, request, descriptors),
        }
    }

    fn list(&self, from: usize) -> Result<Reply> {
        let engine = self.engine.lock();
        let mut reply = Reply {
            refusals: if from == 0 { engine.refusals(self.peer.uid) } else { Vec::new() },
            ..Reply::default()
        };
        let mut size = serde_json::to_vec(&reply).map_or(0, |bytes| bytes.len()) + 100;
        for (number, id) in engine.all().enumerate().skip(from) {
            let stat = engine.stat(self.peer.uid, id)?;
            size += serde_json::to_vec(&stat).map_or(0, |bytes| bytes.len()) + 1;
            if size > MAX_REPLY && number > from {
                reply.next = Some(number);
                break;
            }
            reply.reservations.push(stat);
        }
        Ok(reply)
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        self.loans.recall(&self.engine, |_| true);
        self.holds.drain().for_each(|(_, hold)| self.engine.change(|engine| engine.release(hold)));
    }
}
