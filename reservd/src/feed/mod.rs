//! The feeder: reads ahead for each reserved buffered reader of one disk, into the page cache.
//!
//! A thread follows the readers and asks [`reserv_control::Rounds`] what to read. The reading is done by a process in
//! a cgroup of its own, so that it is never held back with anyone else's.

mod cursor;
mod follower;
mod mapping;
mod pins;
pub mod reader;
mod reading;
mod source;
mod worker;

pub use cursor::{Cursor, Reading};
pub use reading::serve_if_asked;
pub use source::{Access, Source};

use crate::host::lock;
use crate::host::process::{FileId, Process};
use anyhow::Result;
use nix::sys::eventfd::{EfdFlags, EventFd};
use reserv_control::{DiskModel, Feeding, Schedule, StreamId, TimeShare, Tuning};
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

/// A stream that is to be followed.
#[derive(Clone)]
pub struct Wanted {
    pub holder: Process,
    /// `None` if the holder has only a mapping of the file, or its descriptor is not known.
    pub fd: Option<i32>,
    pub file: FileId,
    pub source: Arc<Source>,
    pub may_be_fed: bool,
    pub following: Option<Following>,
}

/// That a stream lives on what is read for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Following {
    pub head: StreamId,
    /// The most bytes that are kept between the two. Further back, it has made a seek that the engine has yet to see.
    pub reach: u64,
}

impl Following {
    pub fn new(head: StreamId, behind: u64, rate: f64) -> Self {
        // It moves in large steps, since each change is sent to the feeder.
        let step = (4.0 * rate) as u64 + 1;
        Self { head, reach: (behind / step + 2) * step }
    }
}

impl PartialEq for Wanted {
    fn eq(&self, other: &Self) -> bool {
        (self.holder, self.fd, self.may_be_fed, self.following)
            == (other.holder, other.fd, other.may_be_fed, other.following)
            && Arc::ptr_eq(&self.source, &other.source)
    }
}

/// How one stream fares. Rates are in bytes a second.
#[derive(Clone, Copy, Debug, Default)]
pub struct Report {
    /// Its lead in seconds, while it is fed.
    pub lead: Option<f64>,
    /// See [`reserv_control::Stream::firm_lead`].
    pub firm_lead: f64,
    /// `None` if its reader cannot be followed.
    pub rate: Option<f64>,
    pub shortfall: f64,
    pub is_low: bool,
    /// Whether its reader needs reads of its own to get on.
    pub reads_for_itself: bool,
    /// Where its reader is, once it has read.
    pub position: Option<u64>,
    pub is_greedy: bool,
    /// Whether the feeder is at work for it, or is about to be.
    pub is_playing: bool,
}

#[derive(Clone, Debug, Default)]
pub struct View {
    pub feeding: Feeding,
    pub streams: BTreeMap<StreamId, Report>,
    /// Why nothing can be read ahead, if that is so.
    pub failure: Option<String>,
}

/// What the files are kept on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Backing {
    Device,
    /// A server, a FUSE process, or several devices.
    Filesystem,
    /// It reads ahead into a cache of its own, in which a lead cannot be seen.
    Zfs,
}

/// What a feeder needs to know of its disk.
pub struct Site {
    pub model: DiskModel,
    pub schedule: Schedule,
    pub tuning: Tuning,
    /// The most that the kernel reads ahead at one request.
    pub largest_request: u64,
    pub backing: Backing,
    /// The `cgroup.procs` files that the reading process joins.
    pub groups: Vec<PathBuf>,
    /// Signalled when a stream starts or jumps, and others should be held back before the next tick.
    pub attention: Arc<EventFd>,
}

/// How the disk fares now.
pub struct Conditions {
    /// What it delivers, over what its model says.
    pub speed: f64,
    /// What writers, and an array's own work, take of it.
    pub interference: TimeShare,
    pub open_lanes: usize,
}

struct Orders {
    streams: BTreeMap<StreamId, Wanted>,
    has_changed: bool,
    conditions: Conditions,
    is_over: bool,
}

/// What the feeder's thread shares with the engine. Neither side waits for anything while it holds a lock.
struct Exchange {
    orders: Mutex<Orders>,
    view: Mutex<Arc<View>>,
    wake: EventFd,
}

pub fn event() -> nix::Result<EventFd> {
    EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)
}

pub struct Feeder {
    exchange: Arc<Exchange>,
    thread: Option<JoinHandle<()>>,
}

impl Feeder {
    pub fn start(site: Site) -> Result<Self> {
        let orders = Orders {
            streams: BTreeMap::new(),
            has_changed: false,
            conditions: Conditions { speed: 1.0, interference: 0.0, open_lanes: site.model.lanes },
            is_over: false,
        };
        let exchange =
            Arc::new(Exchange { orders: Mutex::new(orders), view: Mutex::default(), wake: event()? });
        let worker = worker::Worker::new(site, exchange.clone())?;
        let thread = std::thread::Builder::new().name("feeder".into()).spawn(move || worker.run())?;
        Ok(Self { exchange, thread: Some(thread) })
    }

    /// Says which streams there are.
    pub fn order(&self, streams: BTreeMap<StreamId, Wanted>, conditions: Conditions) {
        let mut orders = lock(&self.exchange.orders);
        orders.conditions = conditions;
        if orders.streams != streams {
            orders.streams = streams;
            orders.has_changed = true;
            let _ = self.exchange.wake.write(1);
        }
    }

    pub fn view(&self) -> Arc<View> {
        lock(&self.exchange.view).clone()
    }
}

impl Drop for Feeder {
    fn drop(&mut self) {
        lock(&self.exchange.orders).is_over = true;
        let _ = self.exchange.wake.write(1);
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}
