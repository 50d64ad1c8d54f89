//! Who uses the disk in an evening, and what happens to it. Rates are in bytes a second, and times in seconds.

use std::path::Path;
use std::process::Command;

use reserv_load::Cue;

use crate::library::Library;
use crate::load::{self, Load};
use crate::{Cgroup, Run};

#[derive(Clone, Debug)]
pub struct Viewer {
    pub rate: f64,
    /// The rate that its films are said to need. By default that is a fifth above their mean, as for a measured film.
    pub tag: f64,
    /// The second of the evening at which it starts.
    pub start: u32,
    pub buffer: f64,
    /// Whether its films have a constant bit rate.
    pub is_steady: bool,
    /// If so, it plays files of this length one after another, and not one long film.
    pub episode: Option<u32>,
    pub cues: Vec<(f64, Cue)>,
    /// As in [`reserv_load::Script`].
    pub reopens: bool,
}

impl Viewer {
    pub fn of(megabits: f64) -> Self {
        let rate = megabits * 125e3;
        Self {
            rate,
            tag: 1.2 * rate,
            start: 0,
            buffer: 2.0,
            is_steady: false,
            episode: None,
            cues: Vec::new(),
            reopens: false,
        }
    }

    pub fn from(self, start: u32) -> Self {
        Self { start, ..self }
    }

    /// The second is counted from its own start.
    pub fn cue(mut self, second: u32, cue: Cue) -> Self {
        self.cues.push((second.into(), cue));
        self
    }

    /// It seeks every `interval` until `end`, each time to a place that it has not been.
    pub fn seeking(self, interval: u32, end: u32) -> Self {
        let place = |second: u32| 0.8 * (0.618 * f64::from(second / interval)).fract();
        (interval..end)
            .step_by(interval as usize)
            .fold(self, |viewer, at| viewer.cue(at, Cue::Seek(place(at))))
    }
}

/// What the viewers compete with. Each kind is a service of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    /// So many buffered readers of large files.
    Copies(usize),
    /// So many direct readers of large files, which cost the emulator far less.
    DirectCopies(usize),
    /// So many readers of 16 KiB at random places.
    RandomReaders(usize),
    /// A buffered writer.
    Import,
    /// A writer that syncs after each MiB.
    SyncingWriter,
    /// Reads the heads of small files.
    Scan,
    /// `du` over 500 folders.
    Listing,
}

impl Work {
    /// The names of the large files that it reads.
    pub(super) fn files(self) -> Vec<String> {
        let names = |name: &str, count| (0..count).map(|number| format!("{name}{number}")).collect();
        match self {
            Self::Copies(count) => names("backup", count),
            Self::DirectCopies(count) => names("image", count),
            Self::RandomReaders(_) => names("index", 1),
            Self::Import | Self::SyncingWriter | Self::Scan | Self::Listing => Vec::new(),
        }
    }

    pub(super) fn prepare(self, library: &Library) {
        match self {
            Self::Scan => _ = library.small_files("artwork", 1, 1000, 16 << 10),
            Self::Listing => _ = library.small_files("albums", 500, 4, 0),
            _ => {}
        }
    }

    pub(super) fn service(self) -> Cgroup {
        let name = format!("{self:?}");
        service(&name.split('(').next().unwrap().to_lowercase())
    }

    pub(super) fn start(self, library: &Library) -> Vec<Load> {
        let start = |arguments: &str, path: &Path| {
            Load::start(command(&self.service()).args(arguments.split(' ')).arg(path))
        };
        let each =
            |arguments: &str| self.files().iter().map(|name| start(arguments, &library.path(name))).collect();
        match self {
            Self::Copies(_) => each("read --buffered --discard --block=131072"),
            Self::DirectCopies(_) => each("read --block=2097152"),
            Self::RandomReaders(count) => each(&format!("random --block=16384 --depth={count}")),
            Self::Import => vec![start("write --blank --mebibytes=6144", &library.new_file("import"))],
            Self::SyncingWriter => {
                vec![start("write --blank --sync --mebibytes=6144", &library.new_file("log"))]
            }
            Self::Scan => vec![start("scan", &library.path("artwork/0"))],
            Self::Listing => vec![start("list", &library.path("albums"))],
        }
    }
}

/// A cgroup as a service or a container has it.
pub(super) fn service(name: &str) -> Cgroup {
    crate::contention::ordinary_group(&format!("{name}.service"))
}

pub(super) fn command(group: &Cgroup) -> Command {
    let mut command = load::command();
    command.in_cgroup(group);
    command
}

#[derive(Clone, Copy, Debug)]
pub enum Mishap {
    /// The disk answers nothing for so long.
    DiskStops(u32),
    /// The ZFS pool is scrubbed from then on, over and over.
    Scrub,
    /// The daemon is killed, and started again after so long.
    DaemonAway(u32),
    /// The first viewer's film cannot be read at this second of it. The drive tries for a second each time.
    BadSector(u32),
}

/// The rate of each three seconds of a film over its mean. It is that of the trace in `RESERV_TRACE`, a file of
/// `time,bytes` with a row for every three seconds, or else a seeded one that varies as much as such traces do.
pub fn profile(seed: u64) -> Vec<f64> {
    let mut sizes: Vec<f64> = match std::env::var_os("RESERV_TRACE") {
        Some(path) => {
            let text = std::fs::read_to_string(&path).unwrap_or_else(|e| panic!("cannot read {path:?}: {e}"));
            text.lines().filter_map(|line| line.split_once(',')?.1.trim().parse().ok()).collect()
        }
        None => {
            let mut random = fastrand::Rng::with_seed(seed);
            let scenes = (0..40).map(|_| (0.6 + 0.8 * random.f64(), random.usize(2..9)));
            scenes.flat_map(|(size, length)| std::iter::repeat_n(size, length)).collect()
        }
    };
    assert!(!sizes.is_empty(), "RESERV_TRACE has no rows of time,bytes");
    let mean = sizes.iter().sum::<f64>() / sizes.len() as f64;
    let first = 37 * seed as usize % sizes.len();
    sizes.rotate_left(first);
    sizes.iter().map(|size| size / mean).collect()
}
