//! What is simulated, and what comes of it.

use reserv_control::{BytesPerSecond, Seconds, TimeShare};
use reserv_planner::Disk;

#[derive(Clone, Debug)]
pub struct Viewer {
    pub rate: BytesPerSecond,
    /// The rate that is reserved for it.
    pub tag: BytesPerSecond,
    /// Each scene of ten seconds takes up to this part more or less than `rate`.
    pub variation: f64,
    pub start: Seconds,
    /// The times at which it seeks, and those at which it pauses and for how long. Both are in order.
    pub seeks: Vec<Seconds>,
    pub pauses: Vec<(Seconds, Seconds)>,
    /// Whether it reads past the page cache, and so cannot be fed.
    pub is_direct: bool,
}

impl Viewer {
    pub fn of(megabits: f64) -> Self {
        let rate = megabits * 125e3;
        Self {
            rate,
            tag: rate,
            variation: 0.0,
            start: 0.0,
            seeks: Vec::new(),
            pauses: Vec::new(),
            is_direct: false,
        }
    }
}

/// Work that takes whatever it is given, in a cgroup of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hog {
    /// It keeps so many requests of so many bytes under way.
    Copy {
        request: u64,
        depth: usize,
    },
    RandomReader {
        depth: usize,
    },
    Writer,
    /// It holds the filesystem's lock during each of its small reads, and no film can be read meanwhile.
    Listing,
}

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    DiskStops(Seconds),
    DaemonAway(Seconds),
    /// The first viewer's film cannot be read at this byte. It stops there, and keeps the file open.
    BadSector(u64),
    CacheDropped,
}

#[derive(Clone, Debug)]
pub struct Scenario {
    pub disk: Disk,
    pub seconds: Seconds,
    /// In bytes: `lead-memory`, and the page cache that the films have between them.
    pub lead_memory: f64,
    pub cache: f64,
    /// The most bytes that the kernel reads ahead for a viewer.
    pub read_ahead: u64,
    pub viewers: Vec<Viewer>,
    pub hogs: Vec<Hog>,
    /// In order, each with its time.
    pub faults: Vec<(Seconds, Fault)>,
    pub seed: u64,
}

impl Scenario {
    /// The modern disk with 2 GB for leads, and nobody there yet.
    pub fn lasting(seconds: Seconds) -> Self {
        Self {
            disk: Disk::built_in("modern").expect("it is built in"),
            seconds,
            lead_memory: 2e9,
            cache: 6e9,
            read_ahead: 128 << 10,
            viewers: Vec::new(),
            hogs: Vec::new(),
            faults: Vec::new(),
            seed: 1,
        }
    }

    /// A household's evening: a few viewers who seek and pause, some other work, and perhaps a fault.
    pub fn seeded(seed: u64, seconds: Seconds) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let viewer = |random: &mut fastrand::Rng| {
            let plain = Viewer::of(random.choice([0.7, 4.0, 8.0, 20.0, 40.0, 80.0]).unwrap_or_default());
            let start = random.f64() * seconds / 4.0;
            let mut times = |most: usize| {
                let mut times: Vec<Seconds> =
                    (0..random.usize(..=most)).map(|_| start + random.f64() * seconds).collect();
                times.sort_by(f64::total_cmp);
                times
            };
            let seeks = times(4);
            let pauses = times(2).into_iter().map(|time| (time, seconds / 20.0)).collect();
            Viewer { tag: 1.3 * plain.rate, variation: 0.3, start, seeks, pauses, ..plain }
        };
        let hogs = [
            Hog::Copy { request: 128 << 10, depth: 2 },
            Hog::Copy { request: 4 << 20, depth: 4 },
            Hog::RandomReader { depth: 8 },
            Hog::Writer,
            Hog::Listing,
        ];
        let faults = [Fault::DiskStops(20.0), Fault::DaemonAway(20.0), Fault::CacheDropped];
        Self {
            lead_memory: random.choice([0.25e9, 1e9, 4e9]).unwrap_or_default(),
            viewers: (0..random.usize(1..=5)).map(|_| viewer(&mut random)).collect(),
            hogs: (0..random.usize(1..=5)).filter_map(|_| random.choice(hogs)).collect(),
            faults: faults.get(random.usize(..6)).map(|&fault| (seconds / 2.0, fault)).into_iter().collect(),
            read_ahead: random.choice([128 << 10, 8 << 20]).unwrap_or_default(),
            seed,
            ..Self::lasting(seconds)
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Watched {
    /// The time in which its picture stood still. That is due a second after a start or a seek.
    pub frozen: Seconds,
    pub longest_wait: Seconds,
    /// What lay in memory ahead of it at the end.
    pub lead: Seconds,
    pub was_refused: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Outcome {
    pub viewers: Vec<Watched>,
    pub hogs: Vec<BytesPerSecond>,
    /// The part of the disk that the viewers' own bytes would take with no seek, and that of the time with any limit.
    pub viewers_time: TimeShare,
    pub limited: f64,
    /// The most bytes that the leads ever took.
    pub most_memory: f64,
}

impl Outcome {
    /// Of those who were admitted.
    pub fn frozen(&self) -> Seconds {
        self.viewers
            .iter()
            .filter(|viewer| !viewer.was_refused)
            .map(|viewer| viewer.frozen)
            .fold(0.0, f64::max)
    }

    /// The geometric mean of what the hogs kept of what they got `without` the daemon, once the viewers' own bytes are allowed for.
    pub fn kept(&self, without: &Self) -> f64 {
        let product: f64 =
            self.hogs.iter().zip(&without.hogs).map(|(with, without)| with / without).product();
        let mean = product.powf(1.0 / self.hogs.len() as f64);
        mean * (1.0 - without.viewers_time) / (1.0 - self.viewers_time)
    }
}
