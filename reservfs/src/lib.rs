//! Presents the reservations as the files of /reserv.
//!
//! This crate knows names, offsets and open files. Every decision is asked of [`Reservations`].
#![forbid(unsafe_code)]

mod fuse;
mod handle;
mod node;

pub use fuse::{FILESYSTEM_NAME, mount};

use reserv_model::{Caller, ErrorKind, Id, Kind, Result, Share, Tree};

/// The thread behind a request, as the kernel names it.
#[derive(Clone, Copy, Debug)]
pub struct Asker {
    pub tid: i32,
    pub uid: u32,
}

/// A process that a file under `proc` was opened for. The start time tells it from a later one with its pid.
#[derive(Clone, Copy, Debug)]
pub struct Subject {
    pub pid: i32,
    pub start: u64,
    pub uid: u32,
}

/// What the filesystem needs of the daemon.
pub trait Reservations: Send + Sync + 'static {
    /// One reference to a reservation.
    type Hold: Send;

    fn tree<T>(&self, read: impl FnOnce(&Tree) -> T) -> T;
    fn caller(&self, asker: Asker) -> Caller;
    /// The content of a `stat` file.
    fn stat(&self, uid: u32, id: Id) -> Result<String>;

    fn create(&self, asker: Asker, parent: Id, kind: Kind) -> Result<(Id, Self::Hold)>;
    /// Makes a named internal reservation with `collect` 0.
    fn create_kept(&self, asker: Asker, parent: Id, name: &str) -> Result<Id>;
    fn hold(&self, asker: Asker, id: Id) -> Result<Self::Hold>;
    fn release(&self, hold: Self::Hold);
    fn remove(&self, caller: &Caller, id: Id) -> Result<()>;

    fn set_share(&self, asker: Asker, caller: &Caller, id: Id, share: Share) -> Result<()>;
    /// Calls `wake` once, when room may have been freed or the hold ends. It replaces the hold's earlier one.
    fn wake_on_room(&self, hold: &Self::Hold, wake: Box<dyn FnOnce() + Send>);
    fn set_collect(&self, caller: &Caller, id: Id, collect: bool) -> Result<()>;
    fn set_owner(&self, caller: &Caller, id: Id, owner: u32) -> Result<()>;
    fn set_ceiling(&self, _: &Caller, _: Id, _ceiling: Option<u64>) -> Result<()> {
        Err(ErrorKind::Unenforceable.because("there are no ceilings here"))
    }
    /// A change of any rung wakes those who have called [`Reservations::wake_on_room`].
    fn set_ladder(&self, _: Asker, _: &Caller, _: Id, _rates: Vec<u64>) -> Result<()> {
        Err(ErrorKind::Unenforceable.because("there are no ladders here"))
    }
    fn discipline(&self, id: Id) -> String;
    fn set_discipline(&self, caller: &Caller, id: Id, text: &str) -> Result<()>;

    /// The pids that `uid` is shown, in order.
    fn processes(&self, uid: u32) -> Vec<i32>;
    /// The process that a thread belongs to.
    fn subject(&self, tid: i32) -> Result<Subject>;
    /// The paths in a process's `rdom` and in its `crdom`.
    fn domains(&self, subject: Subject) -> Result<(Vec<String>, Vec<String>)>;
    fn set_crdom(&self, caller: &Caller, subject: Subject, paths: &[&str]) -> Result<()>;
    /// A reservation's path with the mount point.
    fn full_path(&self, id: Id) -> Result<String>;
}
