//! The engine as /reserv sees it.

use crate::engine::{Hold, New, Peer, Shared};
use crate::process::{self, Process};
use reserv_client::protocol::Holder;
use reserv_model::{Caller, Domain, Error, ErrorKind, Id, Kind, Result, Share, Tree};
use reservfs::{Asker, Reservations, Subject};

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

impl Reservations for Shared {
    type Hold = Hold;

    fn tree<T>(&self, read: impl FnOnce(&Tree) -> T) -> T {
        read(&self.lock().tree)
    }

    fn caller(&self, Asker { tid, uid }: Asker) -> Caller {
        // A thread has no number here if it is outside the daemon's pid namespace, and then it has no leaf either.
        let domain =
            Process::of_thread(tid).map_or_else(Domain::default, |process| self.lock().rdom(process));
        Caller { uid, domain }
    }

    fn stat(&self, uid: u32, id: Id) -> Result<String> {
        let stat = self.lock().stat(uid, id)?;
        let json = serde_json::to_string_pretty(&stat)
            .map_err(|error| ErrorKind::Failed.because(error.to_string()))?;
        Ok(reserv_text::inert_json(&json))
    }

    fn create(&self, asker: Asker, parent: Id, kind: Kind) -> Result<(Id, Hold)> {
        let (caller, holder, new) =
            (self.caller(asker), holder(asker), New { kind, name: None, share: None, keep: false });
        self.admit(&holder, |engine| engine.create(&caller, holder.clone(), parent, new))
            .map(|hold| (hold.id, hold))
    }

    fn create_kept(&self, asker: Asker, parent: Id, name: &str) -> Result<Id> {
        let (caller, holder) = (self.caller(asker), holder(asker));
        let new = New { kind: Kind::Internal, name: Some(name), share: None, keep: true };
        let hold = self.admit(&holder, |engine| engine.create(&caller, holder.clone(), parent, new))?;
        let id = hold.id;
        self.release(hold);
        Ok(id)
    }

    fn hold(&self, asker: Asker, id: Id) -> Result<Hold> {
        let holder = holder(asker);
        self.change(|engine| engine.tree.get(id).map(drop).map(|()| engine.hold(id, holder)))
    }

    fn release(&self, hold: Hold) {
        self.change(|engine| engine.release(hold));
    }

    fn remove(&self, caller: &Caller, id: Id) -> Result<()> {
        self.insist(|engine| engine.remove(caller, id))
    }

    fn set_share(&self, asker: Asker, caller: &Caller, id: Id, share: Share) -> Result<()> {
        let holder = holder(asker);
        self.admit(&holder, |engine| engine.set_share(caller, &holder, id, share))
    }

    fn wake_on_room(&self, hold: &Hold, wake: Box<dyn FnOnce() + Send>) {
        self.lock().wake_on_room(hold, wake);
    }

    fn set_collect(&self, caller: &Caller, id: Id, collect: bool) -> Result<()> {
        self.change(|engine| engine.set_collect(caller, id, collect))
    }

    fn set_owner(&self, caller: &Caller, id: Id, owner: u32) -> Result<()> {
        self.change(|engine| engine.set_owner(caller, id, owner))
    }

    fn discipline(&self, id: Id) -> String {
        self.lock().discipline(id).into()
    }

    fn set_discipline(&self, caller: &Caller, id: Id, text: &str) -> Result<()> {
        self.change(|engine| engine.set_discipline(caller, id, text))
    }

    fn processes(&self, uid: u32) -> Vec<i32> {
        let mut pids = process::numbered("/proc");
        pids.retain(|&pid| self.subject(pid).is_ok_and(|subject| uid == 0 || subject.uid == uid));
        pids.sort_unstable();
        pids
    }

    fn subject(&self, tid: i32) -> Result<Subject> {
        let process = Process::of_thread(tid).ok_or_else(no_process)?;
        // One that can change user is not any user's to steer.
        let users = process.users();
        let uid = users.first().copied().filter(|first| users.iter().all(|user| user == first)).unwrap_or(0);
        Ok(Subject { pid: process.pid, start: process.start, uid })
    }

    fn domains(&self, subject: Subject) -> Result<(Vec<String>, Vec<String>)> {
        let (process, engine) = (living(subject)?, self.lock());
        let paths = |domain: Domain| {
            engine.tree.roots().values().map(|&root| engine.full_path(domain.root(root))).collect()
        };
        Ok((paths(engine.rdom(process)), paths(engine.crdom(process))))
    }

    fn set_crdom(&self, caller: &Caller, subject: Subject, paths: &[&str]) -> Result<()> {
        let peer = Peer { process: living(subject)?, uid: subject.uid };
        // It may have become another user's since the file was opened.
        if caller.uid != 0 && caller.uid != self.subject(subject.pid)?.uid {
            return Err(ErrorKind::NotYours.because("the process is another user's"));
        }
        self.change(|engine| {
            let entry =
                |path: &&str| engine.find(path).map_err(|error| ErrorKind::Invalid.because(error.message));
            let entries = paths.iter().map(entry).collect::<Result<Vec<Id>>>()?;
            engine.set_crdom(caller.uid, peer, &entries)
        })
    }

    fn full_path(&self, id: Id) -> Result<String> {
        let engine = self.lock();
        engine.tree.get(id).map(|_| engine.full_path(id))
    }
}
