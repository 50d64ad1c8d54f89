//! An evening on a media server: players with buffers, the work that they compete with, and what goes wrong.
//!
//! The folder is protected with `reserv protect`, and no program has a broker.

pub mod cases;
mod cast;
mod outcome;
pub mod seeded;
pub mod sleepy;

use std::fs::{self, File};
use std::path::PathBuf;
use std::thread::sleep;
use std::time::{Duration, Instant};

use reserv_client::rate_cache::{Key, RateCache};
pub use reserv_load::Cue;
use reserv_load::Script;
use reserv_load::mapping::cached_from;
use reserv_model::Rate;

use crate::contained::Contained;
use crate::library::{DISK, FOLDER, Filesystem, Library, Storage, zfs};
use crate::load::{Load, Watched};
use crate::vm::{Drive, Guest, Linux, Machine};
use crate::{Cgroup, Control, Daemon, Run, sh, tag};
pub use cast::{Mishap, Viewer, Work, profile};
pub use outcome::{Done, Moment, Outcome};

/// The other work has the disk to itself for this long before the evening begins.
const WARM_UP: Duration = Duration::from_secs(5);
const LARGE_FILE: u64 = 4 << 30;

#[derive(Clone, Debug)]
pub struct Evening {
    pub linux: Linux,
    pub storage: Storage,
    pub mebibytes: u32,
    pub seconds: u32,
    pub viewers: Vec<Viewer>,
    pub work: Vec<Work>,
    /// Each with its second.
    pub mishaps: Vec<(u32, Mishap)>,
    /// Whether the films' rates are known.
    pub is_tagged: bool,
    /// More lines of the daemon's configuration.
    pub config: &'static str,
    /// If so, the daemon runs in a container of this image.
    pub image: Option<PathBuf>,
    /// A shell command that changes the library once it is made.
    pub setup: &'static str,
}

/// What a service has moved on the disk, and what its programs have done.
fn totals(work: Work, loads: &[Load]) -> [f64; 2] {
    let counters = work.service().read("io.stat");
    let disk = Drive(DISK).get("dev");
    let line = counters.lines().find(|line| line.contains(&format!("{disk} "))).unwrap_or_default();
    let moved = line.split(' ').filter_map(|pair| pair.strip_prefix("rbytes=")?.parse::<f64>().ok()).sum();
    let operations = loads.iter().map(|load| load.progress().operations as f64).sum();
    // A buffered writer's own count is of the cache, and on some filesystems no cgroup is charged for it.
    let bytes = match work {
        Work::Import => crate::contention::device_bytes(DISK).written,
        Work::Listing => moved,
        _ => loads.iter().map(|load| load.progress().bytes as f64).sum(),
    };
    [bytes, operations]
}

impl Evening {
    /// On Linux 6.12 with 4 GiB, and with nobody there yet.
    pub fn on(storage: Storage, seconds: u32) -> Self {
        Self {
            linux: Linux::V6_12,
            storage,
            mebibytes: 4096,
            seconds,
            viewers: Vec::new(),
            work: Vec::new(),
            mishaps: Vec::new(),
            is_tagged: true,
            config: "",
            image: None,
            setup: "",
        }
    }

    pub fn viewers(self, viewers: impl IntoIterator<Item = Viewer>) -> Self {
        Self { viewers: viewers.into_iter().collect(), ..self }
    }

    pub fn against(self, work: impl IntoIterator<Item = Work>) -> Self {
        Self { work: work.into_iter().collect(), ..self }
    }

    pub fn with(mut self, second: u32, mishap: Mishap) -> Self {
        self.mishaps.push((second, mishap));
        self
    }

    pub fn machine(&self) -> Machine {
        Machine { mebibytes: self.mebibytes, ..self.storage.machine(self.linux) }
    }

    pub fn run(&self, control: Control) -> Outcome {
        self.machine().run(|guest| self.play(guest, control))
    }

    /// Plays both arms. Only with the daemon is no viewer frozen, and the other work keeps its speed.
    #[track_caller]
    pub fn has_no_stall(&self) {
        let [without, with] = crate::both_arms(|control| self.run(control));
        println!("  reserv:    the other work keeps {:.0}%", 100.0 * with.kept(&without));
        assert!(with.frozen() == 0.0 && with.refusals == 0, "a viewer is frozen or refused");
        assert!(without.frozen() > 0.0, "no viewer is frozen with no daemon either, so this shows nothing");
        assert!(with.kept(&without) > 0.9, "the other work is worse off");
    }

    /// Its files have to be really written, so they are as small as will do.
    fn is_on_zfs(&self) -> bool {
        self.storage.filesystem == Filesystem::Zfs
    }

    /// The names and sizes of one viewer's files. A film outlasts the evening wherever the viewer seeks to.
    fn films(&self, index: usize) -> Vec<(String, u64)> {
        let viewer = &self.viewers[index];
        let seeks = viewer.cues.iter().any(|(_, cue)| matches!(cue, Cue::Seek(_)));
        let whole =
            (1.5 * f64::from(self.seconds) + 180.0) as u32 * if seeks && !self.is_on_zfs() { 5 } else { 1 };
        let length = viewer.episode.unwrap_or(whole);
        let bytes = ((f64::from(length) * viewer.rate) as u64).next_multiple_of(1 << 20);
        (0..whole.div_ceil(length)).map(|episode| (format!("show{index}-e{episode:02}"), bytes)).collect()
    }

    /// Films and large files alternate on the disk.
    fn library<'a>(&self, guest: &'a Guest) -> Library<'a> {
        let mut files: Vec<_> = (0..self.viewers.len()).flat_map(|index| self.films(index)).collect();
        let large: Vec<String> = self.work.iter().flat_map(|work| work.files()).collect();
        let large_bytes = if self.is_on_zfs() { LARGE_FILE / 16 } else { LARGE_FILE };
        for (index, name) in large.iter().enumerate() {
            files.insert((index + 1) * files.len() / (large.len() + 1), (name.clone(), large_bytes));
        }
        let library = Library::make(guest, self.storage, &files);
        self.work.iter().for_each(|work| work.prepare(&library));
        sh(self.setup);
        library
    }

    /// Gives each film its rate, in the daemon's cache where the filesystem has no attributes.
    fn scripts(&self, library: &Library, daemon: &Daemon) -> Vec<Script> {
        let script = |(index, viewer): (usize, &Viewer)| {
            let files: Vec<PathBuf> = self.films(index).iter().map(|(name, _)| library.path(name)).collect();
            let rate = Rate::from_bytes_per_second(viewer.tag);
            for file in files.iter().filter(|_| self.is_tagged) {
                match self.storage.filesystem {
                    Filesystem::Exfat => {
                        let key = Key::of(file, &File::open(file).unwrap().metadata().unwrap());
                        RateCache::in_state_dir(&daemon.state_dir()).put(&key, rate, "").unwrap();
                    }
                    _ => tag(file, rate.0),
                }
            }
            let profile = if viewer.is_steady { vec![1.0] } else { cast::profile(index as u64) };
            Script {
                reopens: viewer.reopens,
                files,
                rate: viewer.rate,
                profile,
                buffer: viewer.buffer,
                cues: viewer.cues.clone(),
            }
        };
        library.guest.unthrottled(|| {
            let scripts = self.viewers.iter().enumerate().map(script).collect();
            nix::unistd::sync();
            scripts
        })
    }

    fn play(&self, guest: &Guest, control: Control) -> Outcome {
        let library = self.library(guest);
        let server = cast::service("server");
        let image = self.image.as_ref().filter(|_| control == Control::Reserv);
        let contained = image.map(|image| Contained::start(image, "/srv".as_ref()));
        contained.iter().for_each(|contained| contained.protect(FOLDER));
        let on_host = if image.is_some() { Control::None } else { control };
        let mut daemon = library.calibrated(Daemon::options().config(self.config).under(on_host));
        library.protect(&daemon);
        let scripts = self.scripts(&library, &daemon);
        let work: Vec<Vec<Load>> = self.work.iter().map(|work| work.start(&library)).collect();
        sleep(WARM_UP);

        let count =
            || self.work.iter().zip(&work).map(|(&kind, loads)| totals(kind, loads)).collect::<Vec<_>>();
        let mut limits: Vec<PathBuf> =
            self.work.iter().map(|work| work.service().dir("io").join("io.max")).collect();
        limits.push(server.dir("io").join("io.max"));
        let qos = Cgroup::root().dir("io").join("io.cost.qos");
        let text = |path: &PathBuf| fs::read_to_string(path).unwrap_or_default();
        let mut viewers: Vec<(usize, Load)> = Vec::new();
        let mut limited = vec![0; self.seconds as usize];
        let mut timeline = Vec::new();
        let mut scrub = None;
        let before = count();
        let start = Instant::now();
        for tenth in 0..10 * self.seconds {
            // Those of one second come half a second apart.
            let due = |index: &usize| {
                let earlier =
                    self.viewers[..*index].iter().filter(|one| one.start == self.viewers[*index].start);
                10 * self.viewers[*index].start + 5 * earlier.count() as u32 == tenth
            };
            for index in (0..scripts.len()).filter(|_| tenth % 5 == 0).filter(due) {
                viewers.push((index, Load::viewer(&mut cast::command(&server), &scripts[index])));
            }
            self.mishaps.iter().for_each(|&(second, mishap)| {
                match (mishap, tenth.checked_sub(10 * second)) {
                    (Mishap::DiskStops(seconds), Some(0)) => {
                        Drive(DISK).stop_for(Duration::from_secs(seconds.into()))
                    }
                    (Mishap::Scrub, Some(0)) => {
                        let again = format!("while zpool scrub -w {}; do :; done", zfs::POOL);
                        scrub = Some(std::process::Command::new("sh").args(["-c", &again]).start());
                    }
                    (Mishap::DaemonAway(_), Some(0)) => daemon.kill(),
                    (Mishap::DaemonAway(seconds), Some(since))
                        if since == 10 * seconds && daemon.is_present() =>
                    {
                        daemon.restart()
                    }
                    (Mishap::BadSector(at), Some(0)) => {
                        let place =
                            library.place_of(&scripts[0].files[0], (f64::from(at) * scripts[0].rate) as u64);
                        Drive(DISK).fail(place..place + 4096, Duration::from_secs(1));
                    }
                    _ => {}
                }
            });
            if tenth % 10 == 0 {
                let frozen = viewers.iter().map(|(_, viewer)| viewer.watched().frozen).fold(0.0, f64::max);
                let work = count().iter().zip(&before).map(|(now, then)| now[0] - then[0]).sum();
                timeline.push(Moment { frozen, work });
            }
            // With `max=1000`, iocost only keeps the queue short, and lets writers have the disk's whole rate.
            let holds_writes = text(&qos).contains("enable=1") && !text(&qos).contains("max=1000");
            let is_limited = holds_writes || limits.iter().any(|path| !text(path).is_empty());
            limited[tenth as usize / 10] += u8::from(is_limited);
            sleep((Duration::from_millis(100) * (tenth + 1)).saturating_sub(start.elapsed()));
        }

        let seconds = start.elapsed().as_secs_f64();
        let done = |((work, before), after): ((&Work, [f64; 2]), [f64; 2])| Done {
            name: format!("{work:?}"),
            bytes: (after[0] - before[0]) / seconds,
            operations: (after[1] - before[1]) / seconds,
        };
        let done = self.work.iter().zip(before).zip(count()).map(done).collect();
        viewers.sort_by_key(|(index, _)| *index);
        let watched: Vec<_> = viewers.iter().map(|(_, viewer)| viewer.watched()).collect();
        let ahead = |(script, watched): (&Script, &Watched)| {
            let (file, offset) = watched.place;
            cached_from(&File::open(library.on_branch(&script.files[file])).unwrap(), offset).unwrap() as f64
        };
        let ahead: Vec<f64> = scripts.iter().zip(&watched).map(ahead).collect();
        let log = contained.as_ref().map_or_else(|| daemon.log(), Contained::log);
        let refusals: Vec<&str> = log.lines().filter(|line| line.contains("refused")).collect();
        let was_refused = |index| refusals.iter().any(|line| line.contains(&format!("/show{index}-")));
        let (was_refused, refusals) = ((0..scripts.len()).map(was_refused).collect(), refusals.len());
        guest.unthrottled(|| {
            drop((viewers, work, scrub, daemon, contained));
            let time = |((script, watched), ahead): ((&Script, &Watched), &f64)| {
                let rate = match self.storage.filesystem {
                    Filesystem::Ext4 | Filesystem::Xfs => library.sequential_rate(&script.files),
                    // Their files' places are not known, so the viewers are allowed the least.
                    _ => self.storage.volume.width() as f64 * self.storage.profile.disk().rate_at(0),
                };
                (watched.bytes as f64 + ahead) / rate / seconds
            };
            let viewers_time = scripts.iter().zip(&watched).zip(&ahead).map(time).sum();
            let leads = scripts.iter().zip(ahead).map(|(script, bytes)| bytes / script.rate).collect();
            Outcome {
                viewers: watched,
                work: done,
                leads,
                viewers_time,
                timeline,
                limited,
                was_refused,
                refusals,
            }
        })
    }
}
