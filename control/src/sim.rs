//! A simulated disk with one head, on which viewers play against hogs under the control laws.
//!
//! The disk serves its queue in order. Hogs keep some requests outstanding, and obey their caps as the kernel's
//! throttle would make them. A viewer takes its rate out of its lead, and stalls when that is gone.

use crate::{
    Cap, Direction, DiskModel, Ending, Layout, Progress, Read, Restraint, Rounds, Sample, Schedule, Seconds,
    Stream, StreamId, TimeShare, Traffic, Tuning, Turn, Usage,
};
use reserv_planner::Disk;
use std::collections::VecDeque;
use std::sync::Arc;

const STEP: Seconds = 0.002;
/// Steps between two looks at the readers, and between two steps of the restraint.
const LOOK: u64 = 50;
const TICK: u64 = 100;
/// The part of the disk that admission leaves, by default.
const HEADROOM: TimeShare = 0.1;
const LARGEST_REQUEST: u64 = 1 << 20;

#[derive(Clone, Debug)]
pub struct Viewer {
    pub rate: f64,
    pub layout: Layout,
    pub starts: Seconds,
    /// When it seeks, and to which byte.
    pub seek: Option<(Seconds, u64)>,
}

#[derive(Clone, Debug)]
pub struct Hog {
    pub direction: Direction,
    pub request_size: u64,
    /// Requests that it keeps outstanding.
    pub depth: usize,
    pub is_random: bool,
    /// Where on the disk it works.
    pub place: u64,
}

#[derive(Clone, Debug)]
pub struct Scenario {
    pub disk: Disk,
    /// Bytes for all leads together.
    pub memory: f64,
    pub viewers: Vec<Viewer>,
    pub hogs: Vec<Hog>,
    pub duration: Seconds,
    /// Without restraint only the feeder is at work.
    pub is_restrained: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Outcome {
    /// Those of the viewers that were admitted.
    pub viewers: Vec<Played>,
    /// Bytes a second.
    pub hogs: f64,
    /// The most bytes that were ever in leads together.
    pub memory: f64,
}

#[derive(Clone, Debug, Default)]
pub struct Played {
    pub rate: f64,
    /// The longest wait for the first data, at its start or after its seek.
    pub first_data: Seconds,
    /// The time for which it had no data once it was playing.
    pub stalled: Seconds,
}

enum Owner {
    Feeder(Read),
    Hog(usize),
}

struct Request {
    owner: Owner,
    /// The runs of the disk that it covers.
    runs: Vec<(u64, u64)>,
}

struct Playing {
    viewer: Viewer,
    position: f64,
    reported: u64,
    waits_since: Option<Seconds>,
    sought: Option<Seconds>,
    played: Played,
}

#[derive(Default)]
struct Hogging {
    outstanding: usize,
    /// When its cap lets the next request through.
    next: Seconds,
    traffic: Traffic,
    usage: Usage,
    cap: Option<Cap>,
}

struct Simulation<'a> {
    scenario: &'a Scenario,
    tuning: &'a Tuning,
    model: DiskModel,
    schedule: Schedule,
    rounds: Rounds,
    restraint: Restraint<usize>,
    admitted: TimeShare,
    playing: Vec<Playing>,
    hogs: Vec<Hogging>,
    queue: VecDeque<Request>,
    in_service: Option<Request>,
    free_at: Seconds,
    head: u64,
}

/// What calibration would find on a disk.
pub fn model_of(disk: &Disk) -> DiskModel {
    let fastest = disk.zones().iter().map(|zone| zone.bytes_per_second).max().unwrap_or(1) as f64;
    let access = (disk.seek_ms(1.0 / 3.0) + disk.rotation_ms() / 2.0) / 1e3;
    let sequential_iops = fastest / 16_384.0;
    let random_iops = 1.0 / (access + 1.0 / sequential_iops);
    DiskModel {
        read_rate: fastest,
        write_rate: fastest,
        sequential_iops,
        random_iops,
        profile: Some(disk.clone()),
        lanes: 1,
    }
}

pub fn run(scenario: &Scenario, tuning: &Tuning) -> Outcome {
    let model = model_of(&scenario.disk);
    let schedule = model.schedule(scenario.memory, tuning);
    let mut simulation = Simulation {
        scenario,
        tuning,
        rounds: Rounds::new(&model, schedule, LARGEST_REQUEST, tuning),
        model,
        schedule,
        restraint: Restraint::default(),
        admitted: 0.0,
        playing: Vec::new(),
        hogs: scenario.hogs.iter().map(|_| Hogging::default()).collect(),
        queue: VecDeque::new(),
        in_service: None,
        free_at: 0.0,
        head: 0,
    };
    let mut offered = scenario.viewers.iter().peekable();
    let mut memory: f64 = 0.0;
    for step in 0..(scenario.duration / STEP) as u64 {
        let now = step as f64 * STEP;
        if let Some(viewer) = offered.next_if(|viewer| viewer.starts <= now) {
            simulation.offer(now, viewer);
        }
        simulation.play(now);
        let has_jumped = step % LOOK == 0 && simulation.look(now);
        if step % TICK == 0 || has_jumped {
            simulation.restrain(now);
            memory = memory.max(simulation.leads());
        }
        simulation.submit(now);
        simulation.serve(now);
    }
    Outcome {
        viewers: simulation.playing.into_iter().map(|playing| playing.played).collect(),
        hogs: simulation.hogs.iter().map(|hog| hog.traffic.bytes).sum::<f64>() / scenario.duration,
        memory,
    }
}

impl Simulation<'_> {
    fn offer(&mut self, now: Seconds, viewer: &Viewer) {
        let price = self.model.price_fed(viewer.rate, &viewer.layout, &self.schedule, self.tuning);
        let rates: f64 = self.playing.iter().map(|playing| playing.viewer.rate).sum();
        let turns: Vec<Turn> =
            self.streams().map(|one| Turn { lead: one.firm_lead(), price: one.price }).collect();
        let overhead = self.model.price_of_short_leads(&turns, &self.schedule, self.tuning);
        if self.admitted + overhead + price > 1.0 - HEADROOM
            || (rates + viewer.rate) * self.schedule.top() > self.scenario.memory
        {
            return;
        }
        self.admitted += price;
        let size = viewer.layout.extents.iter().map(|extent| extent.bytes).sum();
        let stream = Stream::new(now, viewer.rate, price, size, Arc::new(viewer.layout.clone()));
        self.rounds.insert(StreamId(self.playing.len() as u64), stream);
        let played = Played { rate: viewer.rate, ..Played::default() };
        self.playing.push(Playing {
            viewer: viewer.clone(),
            position: 0.0,
            reported: 0,
            waits_since: Some(now),
            sought: None,
            played,
        });
    }

    fn streams(&self) -> impl Iterator<Item = &Stream> {
        (0..self.playing.len()).filter_map(|index| self.rounds.get(StreamId(index as u64)))
    }

    fn leads(&self) -> f64 {
        self.streams().map(|stream| stream.lead() * stream.rate).sum()
    }

    fn play(&mut self, now: Seconds) {
        for (index, playing) in self.playing.iter_mut().enumerate() {
            if let Some((_, to)) = playing.viewer.seek.take_if(|(when, _)| *when <= now) {
                playing.position = to as f64;
                playing.waits_since = Some(now);
                playing.sought = Some(now);
            }
            let next = playing.position + playing.viewer.rate * STEP;
            let ready = self.rounds.get(StreamId(index as u64)).map_or(0..0, Stream::ready);
            if !ready.contains(&(playing.position as u64)) || !ready.contains(&(next as u64)) {
                // A seek to the very end of the lead has a moment's data, and then its wait.
                let just_sought = playing.sought.filter(|then| now - then < 0.5);
                playing.waits_since = playing.waits_since.or(just_sought);
                playing.played.stalled += if playing.waits_since.is_none() { STEP } else { 0.0 };
                continue;
            }
            playing.position = next;
            if let Some(since) = playing.waits_since.take() {
                playing.played.first_data = playing.played.first_data.max(now - since);
            }
        }
    }

    fn look(&mut self, now: Seconds) -> bool {
        let mut has_jumped = false;
        for (index, playing) in self.playing.iter_mut().enumerate() {
            let position = playing.position as u64;
            let before = std::mem::replace(&mut playing.reported, position);
            let consumed = if playing.waits_since.is_some() { 0 } else { position.saturating_sub(before) };
            let progress =
                Progress { position, consumed: Some(consumed.min(playing.viewer.rate as u64)), pending: 0 };
            has_jumped |= self.rounds.observe(now, StreamId(index as u64), Some(progress), self.tuning);
        }
        has_jumped
    }

    fn restrain(&mut self, now: Seconds) {
        for (hogging, hog) in self.hogs.iter_mut().zip(&self.scenario.hogs) {
            let traffic = Direction::BOTH
                .map(|way| if way == hog.direction { hogging.traffic } else { Traffic::default() });
            hogging.usage.record(now, traffic, 0.0, &self.model, self.tuning);
        }
        let feeding = self.rounds.feeding(now, 1.0, self.tuning);
        let sample = Sample {
            disk: &self.model,
            feeding,
            floods: false,
            uncharged: 0.0,
            has_uncharged_stream: false,
            claimants: Vec::new(),
            unreserved: self.hogs.iter().map(|hog| &hog.usage).enumerate().collect(),
            unreserved_share: 1.0 - feeding.load,
        };
        let settings = self.restraint.step(now, &sample, self.tuning);
        for (index, (hogging, hog)) in self.hogs.iter_mut().zip(&self.scenario.hogs).enumerate() {
            let found = settings.caps.iter().find(|(key, way, _)| *key == index && *way == hog.direction);
            hogging.cap = found.map(|(.., cap)| *cap).filter(|_| self.scenario.is_restrained);
        }
    }

    fn submit(&mut self, now: Seconds) {
        while let Some(read) = self.rounds.next(now, self.tuning) {
            let extents = self.playing[read.stream.0 as usize].viewer.layout.extents.iter();
            let runs = extents.filter_map(|extent| {
                let start = read.bytes.start.max(extent.logical);
                let end = read.bytes.end.min(extent.logical + extent.bytes);
                (start < end).then(|| (extent.physical + start - extent.logical, end - start))
            });
            self.queue.push_back(Request { runs: runs.collect(), owner: Owner::Feeder(read) });
        }
        for (index, (hogging, hog)) in self.hogs.iter_mut().zip(&self.scenario.hogs).enumerate() {
            let size = hog.request_size as f64;
            let interval = hogging.cap.map_or(0.0, |cap| (size / cap.bytes).max(1.0 / cap.operations));
            while hogging.outstanding < hog.depth && hogging.next + interval <= now {
                hogging.next = (hogging.next + interval).max(now - 0.1);
                let scattered = (hogging.traffic.operations as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
                let offset = if hog.is_random { scattered } else { hog.place + hogging.traffic.bytes as u64 };
                hogging.outstanding += 1;
                hogging.traffic.bytes += size;
                hogging.traffic.operations += 1.0;
                let runs = vec![(offset % self.scenario.disk.bytes(), hog.request_size)];
                self.queue.push_back(Request { owner: Owner::Hog(index), runs });
            }
        }
    }

    fn serve(&mut self, now: Seconds) {
        while self.free_at <= now {
            match self.in_service.take().map(|request| request.owner) {
                Some(Owner::Feeder(read)) => self.rounds.finish(&read, Ending::Arrived),
                Some(Owner::Hog(index)) => self.hogs[index].outstanding -= 1,
                None => self.free_at = now,
            }
            let Some(request) = self.queue.pop_front() else { return };
            let disk = &self.scenario.disk;
            for &(offset, bytes) in &request.runs {
                if offset != self.head {
                    let distance = offset.abs_diff(self.head) as f64 / disk.bytes() as f64;
                    self.free_at += (disk.seek_ms(distance.min(1.0)) + disk.rotation_ms() / 2.0) / 1e3;
                }
                self.free_at += bytes as f64 / disk.rate_at(offset);
                self.head = offset + bytes;
            }
            self.in_service = Some(request);
        }
    }
}
