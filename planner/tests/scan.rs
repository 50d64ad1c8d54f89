//! Plays plans round by round on a simulated disk. The simulation knows only the mechanics: where each
//! block lies, where the head is and how far the platter has turned. It uses nothing of the admission formula.

use fastrand::Rng;
use reserv_planner::admission::{self, Limit};
use reserv_planner::sweep::{self, Device};
use reserv_planner::{Disk, Plan, Problem, Scheme, synthetic, zipf};
use std::time::Duration;

/// A head over a turning platter.
struct Drive<'a> {
    disk: &'a Disk,
    /// As a fraction of the stroke.
    head: f64,
    now_ms: f64,
}

#[derive(Clone, Copy)]
struct Request {
    track: f64,
    /// As a fraction of a turn.
    angle: f64,
    transfer_ms: f64,
}

impl<'a> Drive<'a> {
    fn new(disk: &'a Disk) -> Self {
        Self { disk, head: 0.0, now_ms: 0.0 }
    }

    /// Bytes are laid down track after track, and a track holds what passes the head in one turn.
    fn request(&self, mut offset: u64, bytes: u64) -> Request {
        let zones = self.disk.zones();
        let ms = |zone: usize, bytes: u64| 1e3 * bytes as f64 / zones[zone].bytes_per_second as f64;
        let mut zone = 0;
        let mut from_edge_ms = 0.0;
        while offset >= zones[zone].bytes {
            from_edge_ms += ms(zone, zones[zone].bytes);
            offset -= zones[zone].bytes;
            zone += 1;
        }
        from_edge_ms += ms(zone, offset);
        let whole_ms: f64 = (0..zones.len()).map(|zone| ms(zone, zones[zone].bytes)).sum();
        let angle = (from_edge_ms / self.disk.rotation_ms()).fract();
        Request { track: from_edge_ms / whole_ms, angle, transfer_ms: ms(zone, bytes) }
    }

    fn serve(&mut self, request: Request) {
        self.now_ms += self.disk.seek_ms((request.track - self.head).abs());
        let turned = self.now_ms / self.disk.rotation_ms();
        self.now_ms +=
            (request.angle - turned).rem_euclid(1.0) * self.disk.rotation_ms() + request.transfer_ms;
        self.head = request.track;
    }

    /// One sweep, from the end that is nearer the head.
    fn scan(&mut self, mut requests: Vec<Request>) {
        requests.sort_by(|a, b| a.track.total_cmp(&b.track));
        if let [first, .., last] = requests[..]
            && (last.track - self.head).abs() < (first.track - self.head).abs()
        {
            requests.reverse();
        }
        requests.into_iter().for_each(|request| self.serve(request));
    }
}

/// A viewer who is at `block` of `title` in round 0, and starts again at the end.
#[derive(Clone, Copy)]
struct Viewer {
    title: usize,
    block: usize,
}

/// How many times a disk had not finished when its round ended.
fn missed_rounds(problem: &Problem, plan: &Plan, viewers: &[Viewer]) -> usize {
    let mut drives: Vec<_> = (0..problem.disks).map(|_| Drive::new(problem.disk)).collect();
    let zones = problem.disk.zones();
    let starts: Vec<u64> =
        (0..zones.len()).map(|zone| zones[..zone].iter().map(|zone| zone.bytes).sum()).collect();
    let mut next = vec![starts; problem.disks];
    let mut stored = vec![Vec::new(); problem.titles.len()];
    for (title, layout) in plan.layouts.iter().enumerate() {
        for (block, (bytes, zone)) in layout.blocks(&problem.titles[title]).enumerate() {
            let disk = (title + block) % problem.disks;
            stored[title].push((disk, drives[disk].request(next[disk][zone], bytes)));
            next[disk][zone] += bytes;
        }
    }

    let round_ms = problem.round.as_secs_f64() * 1e3;
    let mut missed = 0;
    for round in 0..ROUNDS {
        let wanted = viewers.iter().map(|viewer| stored[viewer.title][(viewer.block + round) % ROUNDS]);
        for (disk, drive) in drives.iter_mut().enumerate() {
            drive.now_ms = round as f64 * round_ms;
            drive.scan(wanted.clone().filter(|(on, _)| *on == disk).map(|(_, request)| request).collect());
            missed += usize::from(drive.now_ms > (round + 1) as f64 * round_ms);
        }
    }
    missed
}

const ROUNDS: usize = 600;

/// Seats viewers so that all reach their title's slowest block in the same round, as nearly as a server
/// allows that starts them on each disk in turn.
fn all_at_their_worst(problem: &Problem, plan: &Plan, titles: impl Iterator<Item = usize>) -> Vec<Viewer> {
    let seat = |(index, title): (usize, usize)| {
        let rate = |zone: usize| problem.disk.zones()[zone].bytes_per_second as f64;
        let times =
            plan.layouts[title].blocks(&problem.titles[title]).map(|(bytes, zone)| bytes as f64 / rate(zone));
        let on_its_disk =
            times.enumerate().filter(|(block, _)| (title + block) % problem.disks == index % problem.disks);
        Viewer { title, block: on_its_disk.max_by(|a, b| a.1.total_cmp(&b.1)).unwrap().0 }
    };
    titles.enumerate().map(seat).collect()
}

/// `count` viewers divided among the titles as their popularity says.
fn audience(problem: &Problem, count: u64) -> impl Iterator<Item = usize> {
    (0..count).map(move |viewer| {
        let mut left = (viewer as f64 + 0.5) / count as f64;
        let reaches = |share: &f64| {
            left -= share;
            left < 0.0
        };
        problem.popularity.iter().position(reaches).unwrap()
    })
}

/// Libraries that fill 95% of one or three disks, old and new, under each scheme.
fn for_each_plan(check: impl Fn(&Problem, &Plan)) {
    for (seed, name, disks, bytes, skew) in [
        (1, "ibm-dfms", 1, 1_800_000_000, 0.0),
        (2, "ibm-dfms", 1, 1_800_000_000, 1.0),
        (3, "ibm-dfms", 3, 600_000_000, 0.7),
        (4, "modern", 1, 20_000_000_000, 1.0),
    ] {
        let disk = Disk::built_in(name).unwrap().resized(bytes);
        let titles = synthetic::library(seed, 12, ROUNDS, bytes * disks as u64 / 100 * 95, synthetic::PAPER);
        let problem = Problem::new(&disk, &titles, Duration::from_secs(1));
        let problem = Problem { disks, popularity: zipf(12, skew), ..problem };
        Scheme::ALL.into_iter().for_each(|scheme| check(&problem, &scheme.plan(&problem).unwrap()));
    }
}

#[test]
fn no_round_is_missed_at_the_admitted_count_and_some_are_at_twice_that() {
    for_each_plan(|problem, plan| {
        let streams = admission::by_popularity(problem, plan, None).streams;
        let missed = |count| {
            missed_rounds(problem, plan, &all_at_their_worst(problem, plan, audience(problem, count)))
        };
        assert!(streams > 8);
        assert_eq!(missed(streams), 0, "{:?}", plan.scheme);
        assert!(missed(streams * 2) > 0, "{:?}", plan.scheme);
    });
}

#[test]
fn no_round_is_missed_wherever_the_viewers_are_in_their_titles() {
    for_each_plan(|problem, plan| {
        let mut random = Rng::with_seed(6);
        let seat = |(index, title): (usize, usize)| {
            let stripe = random.usize(..ROUNDS / problem.disks) * problem.disks;
            Viewer { title, block: stripe + (index + ROUNDS - title) % problem.disks }
        };
        let streams = admission::by_popularity(problem, plan, None).streams;
        let viewers: Vec<_> = audience(problem, streams).enumerate().map(seat).collect();
        assert_eq!(missed_rounds(problem, plan, &viewers), 0, "{:?}", plan.scheme);
    });
}

#[test]
fn the_count_for_any_audience_holds_when_all_watch_one_title() {
    for_each_plan(|problem, plan| {
        let streams = admission::any_audience(problem, plan, None).streams as usize;
        for title in 0..problem.titles.len() {
            let viewers = all_at_their_worst(problem, plan, std::iter::repeat_n(title, streams));
            assert_eq!(missed_rounds(problem, plan, &viewers), 0, "{:?}", plan.scheme);
        }
    });
}

#[test]
fn a_stream_never_starves_or_outgrows_its_buffer() {
    for_each_plan(|problem, plan| {
        for (title, layout) in problem.titles.iter().zip(&plan.layouts) {
            let mut reads = layout.blocks(title).map(|(bytes, _)| bytes);
            let mut held: u64 = reads.by_ref().take(layout.startup_rounds + 1).sum();
            let mut most = 0;
            for &played in &title.blocks {
                assert!(held >= played, "{:?} starves", plan.scheme);
                held += reads.next().unwrap_or(0);
                most = most.max(held);
                held -= played;
            }
            assert_eq!((most, held), (layout.buffer_bytes, 0));
        }
        let largest = plan.layouts.iter().map(|layout| layout.buffer_bytes).max().unwrap();
        let admitted = admission::any_audience(problem, plan, Some(6 * largest - 1));
        assert_eq!((admitted.streams, admitted.limit), (5, Limit::Buffer));
    });
}

/// A drive that streams a read which continues the last, as its read-ahead does.
struct Measured<'a> {
    drive: Drive<'a>,
    next: u64,
}

impl Device for Measured<'_> {
    fn bytes(&self) -> u64 {
        self.drive.disk.bytes()
    }

    fn read(&mut self, offset: u64, bytes: u64) -> std::io::Result<Duration> {
        let start_ms = self.drive.now_ms;
        let request = self.drive.request(offset, bytes);
        match std::mem::replace(&mut self.next, offset + bytes) == offset {
            true => self.drive.now_ms += request.transfer_ms,
            false => self.drive.serve(request),
        }
        Ok(Duration::from_secs_f64((self.drive.now_ms - start_ms) / 1e3))
    }
}

#[test]
fn a_sweep_recovers_the_profile_of_a_simulated_drive() {
    let disk = Disk::built_in("modern").unwrap();
    let found = sweep::measure(&mut Measured { drive: Drive::new(&disk), next: 0 }, "", 30, None).unwrap();
    let near =
        |found: f64, real: f64, margin: f64| assert!((found / real - 1.0).abs() < margin, "{found}, {real}");
    assert_eq!(found.bytes(), disk.bytes());
    near(found.zones()[0].bytes_per_second as f64, 270e6, 0.01);
    near(found.zones()[29].bytes_per_second as f64, 125e6, 0.05);
    near(found.rotation_ms(), disk.rotation_ms(), 0.05);
    [0.1, 0.5, 1.0]
        .into_iter()
        .for_each(|distance| near(found.seek_ms(distance), disk.seek_ms(distance), 0.15));
}
