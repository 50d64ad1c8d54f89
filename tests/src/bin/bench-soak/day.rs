//! A day and a night in a protected folder. Viewers come, seek, pause, go on to the next episode and leave, beside copies.

use std::path::PathBuf;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use reserv_load::{Cue, Script};
use reserv_tests::contention::ordinary_group;
use reserv_tests::file_server::protecting;
use reserv_tests::vm::{Guest, Machine};
use reserv_tests::{Load, Report, Run, Target, history, load, sh, tag};
use serde::{Deserialize, Serialize};

use crate::footprint::Footprint;

/// In bytes a second. The emulator's time goes by the bytes, and what the daemon keeps goes by the viewings.
const RATE: u64 = 32_000;
const SEATS: u64 = 3;
const SHOWS: usize = 6;
const EPISODES: usize = 3;
const SAMPLE_EVERY: Duration = Duration::from_secs(1800);

#[derive(Serialize, Deserialize)]
struct Day {
    viewings: usize,
    recorded: u64,
    frozen: f64,
    /// Each is taken when all have left.
    samples: Vec<Footprint>,
    left_over: usize,
}

/// Every other show has no tag, and episodes long enough to be judged without one.
fn show(guest: &Guest, number: usize) -> Vec<PathBuf> {
    let is_tagged = number.is_multiple_of(2);
    let episode = |episode| {
        let file = guest.file(&format!("Show {number} S01E{episode:02}.mkv"), if is_tagged { 2 } else { 9 });
        is_tagged.then(|| tag(&file, RATE / 125));
        file
    };
    (1..=EPISODES).map(episode).collect()
}

/// Returns the seconds for which the viewer was frozen.
fn view(random: &mut fastrand::Rng, shows: &[Vec<PathBuf>]) -> f64 {
    let seconds = random.u64(10..120);
    let cues = [Cue::Seek(random.f64() / 2.0), Cue::Pause(random.f64() * 40.0)];
    let cues = vec![(random.f64() * seconds as f64, cues[random.usize(..2)])];
    let files = shows[random.usize(..shows.len())].clone();
    let script = Script { reopens: false, files, rate: RATE as f64, profile: vec![1.0], buffer: 6.0, cues };
    let unit = ordinary_group(&format!("player{}.service", random.u8(..4)));
    let viewer = Load::viewer(load::command().in_cgroup(&unit), &script);
    sleep(Duration::from_secs(seconds));
    viewer.watched().frozen
}

fn live(guest: &Guest, length: Duration) -> Day {
    let shows: &Vec<_> = &(0..SHOWS).map(|number| show(guest, number)).collect();
    let dump = guest.file("dump", 16);
    let daemon = protecting(guest.disk(), "").start().watching();
    let start = Instant::now();
    let mut day = Day { viewings: 0, recorded: 0, frozen: 0.0, samples: Vec::new(), left_over: 0 };
    for round in 0..length.as_secs() / SAMPLE_EVERY.as_secs() {
        let waits: Vec<f64> = thread::scope(|scope| {
            let seat = |seat| {
                scope.spawn(move || {
                    let mut random = fastrand::Rng::with_seed(round * SEATS + seat);
                    [(); 3].map(|()| view(&mut random, shows))
                })
            };
            let seats: Vec<_> = (0..SEATS).map(seat).collect();
            sh("echo 1 >/proc/sys/vm/drop_caches");
            let copy = Load::reader(load::command().in_cgroup(&ordinary_group("backup.service")), &dump);
            sleep(Duration::from_secs(5));
            drop(copy);
            seats.into_iter().flat_map(|seat| seat.join().unwrap()).collect()
        });
        day.viewings += waits.len();
        day.frozen += waits.iter().sum::<f64>();
        sleep((SAMPLE_EVERY * (round as u32 + 1)).saturating_sub(start.elapsed()));
        day.left_over += daemon.children(Guest::DISK).len();
        day.samples.push(Footprint::of(daemon.pid()));
        println!("{:4.1} h: reservd {}", start.elapsed().as_secs_f64() / 3600.0, day.samples[round as usize]);
    }
    day.recorded = history::report(&daemon, &[]).summary.viewings;
    day
}

pub fn measure(hours: u64) {
    let length = Duration::from_secs(3600 * hours);
    let machine = Machine { limit: length, ..Machine::default() };
    let day = machine.run(|guest| live(guest, length));
    let mut report = Report::new(&format!("{hours} hours in a protected folder ({})", machine.description()));
    report.text("viewers, and files in the history", format!("{}, {}", day.viewings, day.recorded));
    report.figure("frozen, in all", day.frozen, "s", Target::AtMost(0.0));
    report.figure("queues that outlived their viewers", day.left_over as f64, "", Target::AtMost(0.0));
    let quarter = (day.samples.len() / 4).max(1);
    let mut compare = |what: &str, unit: &str, size: fn(&Footprint) -> f64| {
        let mean = |part: &[Footprint]| part.iter().map(size).sum::<f64>() / quarter as f64;
        let early = mean(&day.samples[quarter..2 * quarter]);
        report.note(&format!("{what} in the second quarter"), early, unit);
        let late = mean(&day.samples[day.samples.len() - quarter..]);
        report.figure("  in the last quarter, over that", late / early, "x", Target::AtMost(1.1));
    };
    compare("memory", "KiB", |footprint| footprint.kibibytes as f64);
    compare("descriptors", "", |footprint| footprint.descriptors as f64);
    compare("threads", "", |footprint| footprint.threads as f64);
}
