//! Starts `reserv-load` and measures what it gets. Rates are in bytes a second.

use std::borrow::BorrowMut;
use std::fs::File;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::{Process, Run, Undo, binary, eventually, quoted, undo};

/// Memory that a load shares with the test, which can so read it however starved the load is.
#[derive(Default)]
#[repr(C)]
pub struct Counters {
    /// Set once the load has opened its file or filled its memory.
    pub ready: AtomicU64,
    /// Set by the test. A paused load keeps its file open.
    pub paused: AtomicU64,
    pub bytes: AtomicU64,
    /// Reads, writes, rounds of spinning or passes over memory.
    pub operations: AtomicU64,
    /// A player's reads that ended more than a second after they were due.
    pub late: AtomicU64,
    /// The furthest behind a player has been.
    pub worst_delay_micros: AtomicU64,
    /// Set with `ready` by a viewer that could not open its film.
    pub refused: AtomicU64,
    /// Set by the test: a viewer is to close its film.
    pub leaves: AtomicU64,
    /// Set by the test: the byte that a viewer is to seek to.
    pub seek_to: AtomicU64,
    /// How long a viewer waited for its first data, after its start or its last seek. 0 while it waits.
    pub first_data_micros: AtomicU64,
}

impl Counters {
    pub fn map(path: &Path) -> std::io::Result<&'static Self> {
        crate::sys::map_counters(&File::options().read(true).write(true).open(path)?)
    }
}

/// `reserv-load` with no arguments yet, unknown to any daemon.
pub fn command() -> Command {
    Command::new(binary("reserv-load"))
}

/// A running `reserv-load`, killed when dropped. Each constructor takes the command to complete, such as
/// `load::command().in_cgroup(&hogs)` or `&mut daemon.brokered(binary("reserv-load"))`.
pub struct Load {
    pub process: Process,
    gauge: Gauge,
}

impl std::ops::Deref for Load {
    type Target = Gauge;

    fn deref(&self) -> &Gauge {
        &self.gauge
    }
}

impl AsRef<Gauge> for Load {
    fn as_ref(&self) -> &Gauge {
        self
    }
}

impl Load {
    /// Reads `file` at `rate` in direct 64 KiB reads, round and round.
    pub fn player(command: &mut Command, file: &Path, rate: u64) -> Self {
        Self::start(command.arg("play").arg(file).arg(format!("--rate={rate}")))
    }

    /// Reads `file` as fast as it can in direct 1 MiB reads.
    pub fn reader(command: &mut Command, file: &Path) -> Self {
        Self::start(command.arg("read").arg(file))
    }

    /// Keeps `depth` direct 4 KiB reads of random places in flight.
    pub fn random_reader(command: &mut Command, file: &Path, depth: u32) -> Self {
        Self::start(command.arg("random").arg(file).arg(format!("--depth={depth}")))
    }

    /// Writes `file` through the page cache as fast as it can, starting over at 256 MiB.
    pub fn writer(command: &mut Command, file: &Path) -> Self {
        Self::start(command.arg("write").arg(file))
    }

    /// Keeps `threads` cores busy.
    pub fn spinner(command: &mut Command, threads: u32) -> Self {
        Self::start(command.arg("spin").arg(format!("--threads={threads}")))
    }

    /// Fills this much memory and keeps touching every page of it.
    pub fn toucher(command: &mut Command, mebibytes: u64) -> Self {
        Self::start(command.arg("touch").arg(mebibytes.to_string()))
    }

    /// Starts a complete command (see `reserv-load --help`) and waits until the load is under way.
    pub fn start(command: &mut Command) -> Self {
        let (mut process, gauge) = Gauge::attach(|path| command.env("RESERV_LOAD_COUNTERS", path).start());
        assert!(gauge.is_ready(), "{command:?} ended before it began: {}", process.wait());
        process.may_linger = true;
        Self { process, gauge }
    }

    pub fn pid(&self) -> u32 {
        self.process.pid()
    }
}

/// The test's side of the [`Counters`] of a load, or of one viewer among many in a process.
#[derive(Clone, Copy)]
pub struct Gauge {
    counters: &'static Counters,
}

impl AsRef<Gauge> for Gauge {
    fn as_ref(&self) -> &Gauge {
        self
    }
}

impl Gauge {
    /// Has `start` give the counters' path to a process, and waits until that has begun or ended.
    pub(crate) fn attach<P: BorrowMut<Process>>(start: impl FnOnce(&Path) -> P) -> (P, Self) {
        // In memory, so that counting never waits for a disk.
        let path = Path::new("/dev/shm").join(undo::unique_name());
        let undo = (!crate::vm::inside()).then(|| Undo::new(format!("rm -f {}", quoted(&path))));
        let file = File::create(&path).expect("cannot write in /dev/shm");
        file.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666)).unwrap();
        let gauge = Self { counters: Counters::map(&path).expect("cannot map the counters") };
        let mut process = start(&path);
        eventually("the load is under way", || gauge.is_ready() || !process.borrow_mut().is_running());
        std::fs::remove_file(path).unwrap();
        if let Some(undo) = undo {
            undo.dismiss();
        }
        (process, gauge)
    }

    pub(crate) fn is_ready(&self) -> bool {
        self.counters.ready.load(Relaxed) != 0
    }

    pub(crate) fn was_refused(&self) -> bool {
        self.counters.refused.load(Relaxed) != 0
    }

    /// Has a viewer go on from another byte, and returns how long it waited for that.
    pub fn seek(&self, to: u64) -> Duration {
        self.counters.first_data_micros.store(0, Relaxed);
        self.counters.seek_to.store(to, Relaxed);
        self.first_data()
    }

    /// How long a viewer waited for its first data.
    pub fn first_data(&self) -> Duration {
        eventually("the viewer has data", || self.counters.first_data_micros.load(Relaxed) != 0);
        Duration::from_micros(self.counters.first_data_micros.load(Relaxed))
    }

    pub fn leave(&self) {
        self.counters.leaves.store(1, Relaxed);
    }

    pub fn pause(&self) {
        self.counters.paused.store(1, Relaxed);
    }

    /// A player carries on from now, and does not make up for the pause.
    pub fn resume(&self) {
        self.counters.paused.store(0, Relaxed);
    }

    /// Its counts since it started.
    pub fn progress(&self) -> Progress {
        Progress {
            at: Instant::now(),
            bytes: self.counters.bytes.load(Relaxed),
            operations: self.counters.operations.load(Relaxed),
            late: self.counters.late.load(Relaxed),
            worst_delay: Duration::from_micros(self.counters.worst_delay_micros.load(Relaxed)),
        }
    }
}

/// A load's [`Counters`] at one moment.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    pub at: Instant,
    pub bytes: u64,
    pub operations: u64,
    pub late: u64,
    pub worst_delay: Duration,
}

impl Progress {
    pub fn rate_since(&self, earlier: &Progress) -> f64 {
        (self.bytes - earlier.bytes) as f64 / (self.at - earlier.at).as_secs_f64()
    }
}

/// What a load got during [`measure`].
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Measured {
    pub rate: f64,
    pub per_second: Vec<f64>,
    pub operations: u64,
    pub late: u64,
}

/// Watches the loads for the same `seconds`, and returns what each got, in order.
pub fn measure(loads: impl IntoIterator<Item = impl AsRef<Gauge>>, seconds: u32) -> Vec<Measured> {
    let gauges = loads.into_iter().map(|load| *load.as_ref());
    let mut samples: Vec<_> = gauges.map(|gauge| (gauge, vec![gauge.progress()])).collect();
    let start = Instant::now();
    for second in 1..=seconds {
        std::thread::sleep(Duration::from_secs(second.into()).saturating_sub(start.elapsed()));
        samples.iter_mut().for_each(|(load, seen)| seen.push(load.progress()));
    }
    let summary = |seen: &[Progress]| {
        let first = seen[0];
        let last = seen[seen.len() - 1];
        Measured {
            rate: last.rate_since(&first),
            per_second: seen.windows(2).map(|pair| pair[1].rate_since(&pair[0])).collect(),
            operations: last.operations - first.operations,
            late: last.late - first.late,
        }
    };
    samples.iter().map(|(_, seen)| summary(seen)).collect()
}

/// The sum of their rates.
pub fn total(measured: &[Measured]) -> f64 {
    measured.iter().map(|one| one.rate).sum()
}
