//! The engine as /reserv sees it.

use crate::engine::{Engine, Hold, New, Peer};
use crate::host::process::{self, Process};
use reserv_client::protocol::Holder;
use reserv_model::{
    Caller, Domain, Error, ErrorKind, Id, Kind, Result, Share, Tree, acts_for, owner_of_process,
};
use reservfs::{Asker, Reservations, Subject};
use std::sync::Arc;

pub struct Files(pub Arc<Engine>);

fn no_process() -> Error {
    ErrorKind::NotFound.because("there is no such process")
}

fn holder(asker: Asker) -> Holder {
    let unknown = || Holder { pid: 0, uid: asker.uid, program: String::new(), file: None };
    Process::of_thread(asker.tid).map_or_else(unknown, |process| process.holder(asker.uid, None))
}

fn living(subject: Subject) -> Result<Process> {
    Some(Process { pid: subject.pid, start: subject.start })
        .filter(|process| process.is_alive())
        .ok_or_else(no_process)
}

impl Reservations for Files {
    type Hold = Hold;

    fn tree<T>(&self, read: impl FnOnce(&Tree) -> T) -> T {
        read(&self.0.state().tree)
    }

    fn caller(&self, Asker { tid, uid }: Asker) -> Caller {
        // A thread has no number here if it is outside the daemon's pid namespace, and then it has no leaf either.
        let domain = Process::of_thread(tid).map_or_else(Domain::default, |process| self.0.rdom(process));
        Caller { uid, domain }
    }

    fn stat(&self, uid: u32, id: Id) -> Result<String> {
        let stat = self.0.stat(uid, id)?;
        let json = serde_json::to_string_pretty(&stat)
            .map_err(|error| ErrorKind::Failed.because(error.to_string()))?;
        Ok(reserv_text::inert_json(&json))
    }

    fn create(&self, asker: Asker, parent: Id, kind: Kind) -> Result<(Id, Hold)> {
        let caller = self.caller(asker);
        let holder = holder(asker);
        let new = New { kind, name: None, share: None, keep: false };
        self.0.request(&holder, || self.0.create(&caller, &holder, parent, new)).map(|hold| (hold.id, hold))
    }

    fn create_kept(&self, asker: Asker, parent: Id, name: &str) -> Result<Id> {
        let caller = self.caller(asker);
        let holder = holder(asker);
        let new = New { kind: Kind::Internal, name: Some(name), share: None, keep: true };
        let hold = self.0.request(&holder, || self.0.create(&caller, &holder, parent, new))?;
        let id = hold.id;
        self.release(hold);
        Ok(id)
    }

    fn hold(&self, asker: Asker, id: Id) -> Result<Hold> {
        self.0.hold(id, holder(asker))
    }

    fn release(&self, hold: Hold) {
        self.0.release(hold);
    }

    fn remove(&self, caller: &Caller, id: Id) -> Result<()> {
        self.0.retry_after_sweep(|| self.0.remove(caller, id))
    }

    fn set_share(&self, asker: Asker, caller: &Caller, id: Id, share: Share) -> Result<()> {
        let holder = holder(asker);
        self.0.request(&holder, || self.0.set_share(caller, &holder, id, share))
    }

    fn wake_on_room(&self, hold: &Hold, wake: Box<dyn FnOnce() + Send>) {
        self.0.state().wake_on_room(hold, wake);
    }

    fn set_collect(&self, caller: &Caller, id: Id, collect: bool) -> Result<()> {
        self.0.set_collect(caller, id, collect)
    }

    fn set_owner(&self, caller: &Caller, id: Id, owner: u32) -> Result<()> {
        self.0.set_owner(caller, id, owner)
    }

    fn set_ceiling(&self, caller: &Caller, id: Id, ceiling: Option<u64>) -> Result<()> {
        self.0.set_ceiling(caller, id, ceiling)
    }

    fn set_ladder(&self, asker: Asker, caller: &Caller, id: Id, rates: Vec<u64>) -> Result<()> {
        let holder = holder(asker);
        self.0.request(&holder, || self.0.set_ladder(caller, &holder, id, &rates))
    }

    fn discipline(&self, id: Id) -> String {
        self.0.state().discipline(id).into()
    }

    fn set_discipline(&self, caller: &Caller, id: Id, text: &str) -> Result<()> {
        self.0.set_discipline(caller, id, text)
    }

    fn processes(&self, uid: u32) -> Vec<i32> {
        let mut pids = process::numbered("/proc");
        pids.retain(|&pid| self.subject(pid).is_ok_and(|subject| acts_for(uid, subject.uid)));
        pids.sort_unstable();
        pids
    }

    fn subject(&self, tid: i32) -> Result<Subject> {
        let process = Process::of_thread(tid).ok_or_else(no_process)?;
        Ok(Subject { pid: process.pid, start: process.start, uid: owner_of_process(&process.users()) })
    }

    fn domains(&self, subject: Subject) -> Result<(Vec<String>, Vec<String>)> {
        let process = living(subject)?;
        let rdom = self.0.rdom(process);
        let crdom = self.0.crdom(process);
        let state = self.0.state();
        let paths = |domain: Domain| {
            let roots = state.tree.roots().values().map(|&root| domain.root(root));
            roots.map(|id| state.tree.get(id).map(|_| state.full_path(id))).collect::<Result<Vec<_>>>()
        };
        Ok((paths(rdom)?, paths(crdom)?))
    }

    fn set_crdom(&self, caller: &Caller, subject: Subject, paths: &[&str]) -> Result<()> {
        let peer = Peer { process: living(subject)?, uid: subject.uid };
        // It may have become another user's since the file was opened.
        caller.may_steer(self.subject(subject.pid)?.uid)?;
        let entry = |path: &&str| {
            self.0.state().find(path).map_err(|error| ErrorKind::Invalid.because(error.message))
        };
        let entries = paths.iter().map(entry).collect::<Result<Vec<Id>>>()?;
        self.0.set_crdom(caller.uid, peer, &entries)
    }

    fn full_path(&self, id: Id) -> Result<String> {
        let state = self.0.state();
        state.tree.get(id).map(|_| state.full_path(id))
    }
}
