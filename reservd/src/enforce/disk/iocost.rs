//! Holds all writes to a disk to a part of its time, with iocost.
//!
//! The throttle would do that too, but it queues writeback without bound, and an `fsync` in the same cgroup then waits
//! behind all of it. iocost makes the writer wait instead. Its model is written once, and in it reads are free. It is
//! on only while writes need restraint, and on a disk whose queue is so deep that a writer could fill it with many
//! seconds of work before any stream has come. There the kernel finds the rate at which the queue stays short.

use super::Disk;
use crate::cgroup::undo::Undo;
use crate::cgroup::{Hierarchy, file};
use crate::host::lock;
use anyhow::Result;
use reserv_control::{Seconds, TimeShare, Tuning};
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

/// No latency is a target. The two only set iocost's period, in each of which it moves 4% towards a new rate. At
/// 4 ms, a flood of writes is stopped within half a second.
const PERIOD: &str = "rpct=0 rlat=2000 wpct=0 wlat=2000";
/// The disk's own rate, and more for as long as writes take under a tenth of a second.
const SHORT_QUEUE: &str = "rpct=0 rlat=10000 wpct=90 wlat=100000 min=97 max=1000";
/// A device whose queue can hold more than this of writes has it kept short at all times.
const DEEP_QUEUE: Seconds = 2.0;
const FREE_READS: &str = "rbps=10000000000000 rseqiops=1000000000 rrandiops=1000000000";

pub struct IoCost {
    qos: PathBuf,
    disk: String,
    limit: Option<TimeShare>,
    has_deep_queue: bool,
    writer: Option<(mpsc::Sender<Option<TimeShare>>, JoinHandle<()>)>,
    status: Arc<Mutex<Status>>,
}

#[derive(Default)]
struct Status {
    /// Settings that have been sent to the writer and not yet made.
    pending: usize,
    failure: Option<String>,
}

/// The writing side. Since Linux 6.2 each write waits for every request under way, so it has a thread of its own.
struct Writer {
    qos: PathBuf,
    model: PathBuf,
    disk: String,
    costs: String,
    has_deep_queue: bool,
    undo: Undo,
}

impl IoCost {
    /// `None` if this kernel or this disk has no iocost, or this is not the root cgroup.
    pub fn start(hierarchy: &Hierarchy, disk: &Disk, tuning: &Tuning, undo: Undo) -> Result<Option<Self>> {
        let Disk { device, model, .. } = disk;
        let disk = &device.number;
        // A rate that was only guessed would hold writers below what the disk can do.
        let has_deep_queue = !model.is_guess && device.queue_bytes() as f64 > DEEP_QUEUE * model.write_rate;
        let qos = hierarchy.file("/", "io.cost.qos");
        let has_queue = std::path::Path::new(&format!("/sys/dev/block/{disk}/mq")).exists();
        if !hierarchy.is_unified() || !qos.exists() || !has_queue {
            return Ok(None);
        }
        // iocost adds a request's two costs. The bytes are the measure here, so a sequential request costs no more.
        let sequential = model.write_rate / 4096.0;
        // Beside a stream even a large request takes a seek. A small one that cost more would wait for seconds.
        let random = model.random_iops.max(model.write_rate / tuning.slowest_writes);
        let costs = format!(
            "ctrl=user model=linear {FREE_READS} wbps={:.0} wseqiops={:.0} wrandiops={:.0}",
            model.write_rate,
            sequential.max(1.0),
            random.min(sequential).max(1.0)
        );
        let writer = Writer {
            qos: qos.clone(),
            model: hierarchy.file("/", "io.cost.model"),
            disk: disk.into(),
            costs,
            has_deep_queue,
            undo,
        };
        let status = Arc::default();
        let report = Arc::clone(&status);
        let (sender, limits) = mpsc::channel();
        let thread = std::thread::Builder::new()
            .name("iocost".into())
            .spawn(move || writer.serve(&limits, &report))?;
        let writer = Some((sender, thread));
        let iocost = Self { qos, disk: disk.into(), limit: None, has_deep_queue, writer, status };
        iocost.send();
        Ok(Some(iocost))
    }

    pub fn set(&mut self, limit: Option<TimeShare>) {
        if std::mem::replace(&mut self.limit, limit) != limit {
            self.send();
        }
    }

    fn send(&self) {
        if let Some((sender, _)) = &self.writer {
            lock(&self.status).pending += 1;
            let _ = sender.send(self.limit);
        }
    }

    /// Meanwhile a write to any of this disk's cgroup files would wait too.
    pub fn is_being_changed(&self) -> bool {
        lock(&self.status).pending > 0
    }

    pub fn is_on(&self) -> bool {
        self.limit.is_some()
    }

    /// Turns it on again if someone else has turned it off.
    pub fn verify(&self) {
        let is_enabled = || {
            let text = file::read(&self.qos).unwrap_or_default();
            file::keyed(&text, &self.disk).and_then(|line| file::pair(line, "enable")) == Some(1.0)
        };
        if (self.is_on() || self.has_deep_queue) && !is_enabled() {
            self.send();
        }
    }

    /// Why the last setting was not made, if it was not.
    pub fn failure(&self) -> Option<String> {
        lock(&self.status).failure.clone()
    }
}

impl Drop for IoCost {
    /// Nothing may be written after the old settings are put back.
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.writer.take() {
            drop(sender);
            let _ = thread.join();
        }
    }
}

impl Writer {
    fn serve(&self, limits: &Receiver<Option<TimeShare>>, status: &Mutex<Status>) {
        while let Ok(limit) = limits.recv() {
            let outcome = match limit {
                Some(limit) => {
                    let percent = (100.0 * limit).clamp(1.0, 10_000.0);
                    self.enable(&format!("{PERIOD} min={percent:.2} max={percent:.2}"))
                }
                None if self.has_deep_queue => self.enable(SHORT_QUEUE),
                None => {
                    self.undo.restore();
                    Ok(())
                }
            };
            let mut status = lock(status);
            status.pending -= 1;
            status.failure = outcome.err().map(|error| format!("{error:#}"));
        }
    }

    fn enable(&self, qos: &str) -> Result<()> {
        // A lease that has lapsed leaves the records, and puts the old model back.
        let has_model =
            file::keyed(&file::read(&self.model)?, &self.disk).is_some_and(|line| line.contains(FREE_READS));
        if !has_model || self.undo.original(&self.qos, "").is_none() {
            self.record(&self.model, "ctrl=auto")?;
            file::write(&self.model, &format!("{} {}", self.disk, self.costs))?;
            self.record(&self.qos, "enable=0 ctrl=auto")?;
        }
        file::write(&self.qos, &format!("{} enable=1 ctrl=user {qos}", self.disk))
    }

    fn record(&self, control: &std::path::Path, unset: &str) -> Result<()> {
        let text = file::read(control)?;
        let way_back = match file::keyed(&text, &self.disk) {
            // Any figure after `ctrl=auto` would turn it into `ctrl=user`.
            Some(line) => line.split_inclusive("ctrl=auto").next().unwrap_or(line),
            None => unset,
        };
        self.undo.record(control, "", || Ok(format!("{} {way_back}", self.disk))).map(drop)
    }
}
