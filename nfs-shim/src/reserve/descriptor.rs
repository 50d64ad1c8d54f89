//! One client's use of one file.

use super::ahead::ReadAhead;
use crate::{schedule::Flow, sys};
use reserv_client::Rate;
use reserv_control::Handover;
use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{fs::File, net::IpAddr, ops::Range};
use tokio::sync::OnceCell;

/// Which way a file's data crosses the server's link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Direction {
    Out,
    In,
}

/// The rate that the daemon has admitted. The ledger's thread sets it.
#[derive(Clone, Default)]
pub struct Grant(Arc<AtomicU64>);

impl Grant {
    pub fn get(&self) -> Option<Rate> {
        Some(Rate(self.0.load(Relaxed))).filter(|rate| rate.0 > 0)
    }

    pub fn set(&self, rate: Option<Rate>) {
        self.0.store(rate.unwrap_or_default().0, Relaxed);
    }
}

/// An untagged file has one too, for its read-ahead and its place in line, but reserves nothing.
pub struct Descriptor {
    pub(super) id: u64,
    pub(super) client: IpAddr,
    pub(super) uid: Option<u32>,
    /// Its export's place in the catalogue.
    pub(super) export: usize,
    /// `None` inside if the handle names no regular file that the shim can open.
    pub(super) file: OnceCell<Option<Arc<File>>>,
    pub(super) requirement: Cell<Option<Rate>>,
    /// Each direction in use, with the link that the client's calls came over.
    pub(super) routes: RefCell<Vec<(Direction, Option<Arc<str>>)>>,
    /// Whether it has written through a backend that is a process.
    pub(super) lends: Cell<bool>,
    pub(super) handover: Cell<Handover>,
    /// Whether the backend refused its last call. A client that may not use a file reserves nothing for it.
    pub(super) denied: Cell<bool>,
    pub(super) grant: Grant,
    pub(super) read_ahead: RefCell<ReadAhead>,
}

impl Descriptor {
    pub(super) fn new(id: u64, client: IpAddr, uid: Option<u32>, export: usize) -> Self {
        let (file, requirement, routes, lends, handover, denied, grant, read_ahead) = Default::default();
        Self {
            id,
            client,
            uid,
            export,
            file,
            requirement,
            routes,
            lends,
            handover,
            denied,
            grant,
            read_ahead,
        }
    }

    pub fn flow(&self) -> Flow {
        match self.grant.get() {
            Some(rate) => Flow::Reserved { id: self.id, rate: rate.bytes_per_second() as f64 },
            None => Flow::Unreserved { client: self.client, id: self.id },
        }
    }

    /// Extends its life.
    pub fn file(&self) -> Option<&Arc<File>> {
        self.file.get()?.as_ref()
    }

    /// Whether `bytes` of its file, which has this `size`, can be taken from the page cache with no I/O.
    pub fn is_resident(&self, bytes: &Range<u64>, size: u64) -> bool {
        let is_cached = |stretch| {
            let pages = self.file().and_then(|file| sys::cached(file, sys::pages(&stretch, size)).ok());
            pages.is_some_and(|pages| !pages.contains(&false))
        };
        bytes.start < size && self.read_ahead.borrow_mut().is_resident(bytes, is_cached)
    }

    /// The rate that it should have reserved.
    pub(super) fn wants(&self) -> Option<Rate> {
        self.requirement.get().filter(|_| !self.denied.get())
    }
}
