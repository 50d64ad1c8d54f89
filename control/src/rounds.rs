//! What the feeder reads next: one large block for each stream that is due, in the order of the disk.

use crate::{BytesPerSecond, DiskModel, Feeding, Progress, Schedule, Seconds, Stream, TimeShare, Tuning};
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

const PAGE: u64 = 4096;

/// A lower one is older.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId(pub u64);

/// A piece of a block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Read {
    pub stream: StreamId,
    pub bytes: Range<u64>,
    /// The reads of one lane end in the order in which they began.
    pub lane: usize,
}

/// How a [`Read`] ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Arrived,
    Failed,
    /// Someone else had begun to read it, and may be held back. The lane does not wait for that.
    LeftToOthers,
}

/// The block that is being read.
struct Visit {
    stream: StreamId,
    /// The lead at which it ends, and how much it has brought so far.
    until: Seconds,
    brought: Seconds,
}

/// The reading for one of a mirror's disks, or for the only one.
#[derive(Default)]
struct Lane {
    visit: Option<Visit>,
    /// Where on the disk the last read went.
    head: u64,
    /// The stream of each read that is under way, oldest first.
    in_flight: VecDeque<StreamId>,
}

impl Lane {
    fn serves(&self, id: StreamId) -> bool {
        self.in_flight.contains(&id) || self.visit.as_ref().is_some_and(|visit| visit.stream == id)
    }
}

pub struct Rounds {
    schedule: Schedule,
    fastest: BytesPerSecond,
    access: Seconds,
    read_size: u64,
    /// The most that the device takes in one request.
    pub largest_request: u64,
    /// The disk time that goes to work which cannot be held back any further, beyond its floor.
    pub interference: TimeShare,
    streams: BTreeMap<StreamId, Stream>,
    lanes: Vec<Lane>,
    /// How many of them have a disk.
    pub open_lanes: usize,
}

impl Rounds {
    pub fn new(disk: &DiskModel, schedule: Schedule, tuning: &Tuning) -> Self {
        let read_size = ((disk.slowest() / disk.lanes as f64 * tuning.read_time) as u64)
            .clamp(tuning.smallest_read, tuning.largest_read)
            / PAGE
            * PAGE;
        Self {
            schedule,
            fastest: disk.fastest(),
            access: disk.access(disk.slowest() / tuning.typical_rate, tuning),
            read_size,
            largest_request: read_size,
            interference: 0.0,
            streams: BTreeMap::new(),
            lanes: (0..disk.lanes).map(|_| Lane::default()).collect(),
            open_lanes: disk.lanes,
        }
    }

    pub fn insert(&mut self, id: StreamId, stream: Stream) {
        self.streams.insert(id, stream);
    }

    pub fn remove(&mut self, id: StreamId) -> Option<Stream> {
        self.streams.remove(&id)
    }

    pub fn get(&self, id: StreamId) -> Option<&Stream> {
        self.streams.get(&id)
    }

    pub fn get_mut(&mut self, id: StreamId) -> Option<&mut Stream> {
        self.streams.get_mut(&id)
    }

    /// Follows a reader; `None` says that it has not moved. Returns whether it has started or left its lead.
    pub fn observe(
        &mut self,
        now: Seconds,
        id: StreamId,
        progress: Option<Progress>,
        tuning: &Tuning,
    ) -> bool {
        let stream = self.streams.get_mut(&id);
        stream.is_some_and(|stream| stream.observe(now, progress, self.fastest, &self.schedule, tuning))
    }

    /// Says what the streams need of the disk. On one that runs at `speed` and cannot serve all, the newest go short.
    pub fn feeding(&mut self, now: Seconds, speed: f64, tuning: &Tuning) -> Feeding {
        let mut load = 0.0;
        for stream in self.streams.values_mut().filter(|stream| stream.is_playing(now, tuning)) {
            stream.is_surplus = load > 0.0 && load + stream.price / speed > 1.0;
            load += stream.price / speed;
        }
        let playing =
            self.streams.values().filter(|stream| stream.is_playing(now, tuning) && stream.allowance > 0.0);
        Feeding { load, margin: self.margin(playing, Stream::lead, tuning) }
    }

    /// The least lead that a stream will have left when its turn comes, over the lead at which it should be read for.
    /// That is if the emptiest are served first, and the disk does nothing else.
    fn margin<'a>(
        &self,
        streams: impl Iterator<Item = &'a Stream>,
        lead: fn(&Stream) -> Seconds,
        tuning: &Tuning,
    ) -> Option<f64> {
        let mut streams: Vec<&Stream> = streams.collect();
        streams.sort_by(|a, b| lead(a).total_cmp(&lead(b)));
        let mut wait = 0.0;
        let margin = |stream: &Stream| {
            let (refill, top) = stream.levels(&self.schedule, tuning);
            let margin = (lead(stream) - wait) / refill;
            wait += stream.price * (top - refill);
            margin
        };
        streams.into_iter().map(margin).reduce(f64::min)
    }

    /// The next read to start, if one is due and there is room for it. Report its end with [`Rounds::finish`].
    pub fn next(&mut self, tuning: &Tuning) -> Option<Read> {
        let open = self.open_lanes.clamp(1, self.lanes.len());
        self.lanes[open..].iter_mut().for_each(|lane| lane.visit = None);
        (0..open).find_map(|lane| self.next_in(lane, tuning))
    }

    fn next_in(&mut self, lane: usize, tuning: &Tuning) -> Option<Read> {
        let in_flight = &self.lanes[lane].in_flight;
        // A drive takes the nearest request first. Given several pieces of the next block before it has set out for
        // the first, it might take them backwards, with a seek for each.
        let is_changing_streams = in_flight.front() != in_flight.back();
        // What the feeder has not asked for, a reader's next request reads itself, at the pace of its own cgroup.
        let served = self.lanes[lane].visit.as_ref().and_then(|visit| self.streams.get(&visit.stream));
        let is_racing = served.is_some_and(|stream| stream.asked_lead() < stream.strides());
        let is_full = match self.is_overloaded(tuning) {
            true => in_flight.len() >= tuning.overload_reads,
            false => !is_racing && (in_flight.len() >= tuning.reads_in_flight || is_changing_streams),
        };
        if is_full {
            return None;
        }
        // md keeps consecutive reads on one disk, and gives any other to a disk that is idle.
        let may_change_streams = self.open_lanes == 1 || in_flight.is_empty();
        let present = self.lanes[lane].visit.take().filter(|visit| self.goes_on(visit, lane, tuning));
        let mut visit = present.or_else(|| may_change_streams.then(|| self.choose(lane, tuning))?)?;
        let stream = self.streams.get_mut(&visit.stream)?;
        let start = stream.asked / PAGE * PAGE;
        let wanted = ((stream.rate * (visit.until - stream.asked_lead())) as u64)
            .next_multiple_of(PAGE)
            .max(tuning.smallest_read);
        // For the same reason, the first piece of a block is a single request.
        let is_seeking = self.access > 0.0 && visit.brought == 0.0;
        let most = if is_seeking { self.read_size.min(self.largest_request) } else { self.read_size };
        let end = (start + most.min(wanted)).min(stream.size);
        let seconds = (end - start) as f64 / stream.rate;
        stream.asked = end;
        stream.allowance = (stream.allowance - seconds).max(-self.schedule.round);
        visit.brought += seconds;
        let read = Read { stream: visit.stream, bytes: start..end, lane };
        let lane = &mut self.lanes[lane];
        lane.head = stream.layout.physical(start);
        lane.in_flight.push_back(visit.stream);
        lane.visit = Some(visit);
        Some(read)
    }

    pub fn finish(&mut self, read: &Read, ending: Ending) {
        let in_flight = &mut self.lanes[read.lane].in_flight;
        if let Some(index) = in_flight.iter().position(|&stream| stream == read.stream) {
            in_flight.remove(index);
        }
        let Some(stream) = self.streams.get_mut(&read.stream) else { return };
        if read.bytes.start > stream.ready || read.bytes.end <= stream.ready {
            return;
        }
        match ending {
            Ending::Arrived => stream.extend_resident(read.bytes.end),
            Ending::Failed => stream.asked = stream.ready,
            Ending::LeftToOthers => {}
        }
    }

    fn wanting(&self) -> impl Iterator<Item = (StreamId, &Stream)> {
        let streams = self.streams.iter().map(|(&id, stream)| (id, stream));
        streams
            .filter(|(_, stream)| stream.is_fed() && stream.follows.is_none() && stream.asked < stream.size)
    }

    /// Those that want more, and that no other lane is reading for.
    fn waiting_for(&self, lane: usize) -> impl Iterator<Item = (StreamId, &Stream)> {
        let is_taken =
            move |id| self.lanes.iter().enumerate().any(|(index, other)| index != lane && other.serves(id));
        self.wanting().filter(move |&(id, _)| !is_taken(id))
    }

    fn is_overloaded(&self, tuning: &Tuning) -> bool {
        let short = self.streams.values().filter(|stream| stream.is_short(tuning) && stream.is_entitled());
        self.access > 0.0 && short.count() >= tuning.overload_streams
    }

    /// The shortest round that the disk can keep up. With less, seeks take more time than the streams leave.
    fn shortest_round(&self, tuning: &Tuning) -> Seconds {
        if self.is_overloaded(tuning) {
            return self.schedule.round;
        }
        let seeks = self.wanting().count() as f64 * self.access;
        let load: f64 = self.wanting().map(|(_, stream)| stream.price).sum();
        let left =
            tuning.fill - tuning.unreserved_floor - self.interference - load + seeks / self.schedule.round;
        (tuning.round_reserve * seeks / left.max(1e-3)).clamp(tuning.lead_floor, self.schedule.round)
    }

    /// A block is cut short when others could not wait for its end.
    fn goes_on(&self, visit: &Visit, lane: usize, tuning: &Tuning) -> bool {
        let Some(current) = self.streams.get(&visit.stream) else { return false };
        if !current.is_fed()
            || current.follows.is_some()
            || current.asked >= current.size
            || current.asked_lead() >= visit.until
        {
            return false;
        }
        let others = self.waiting_for(lane).filter(|(id, other)| *id != visit.stream && other.is_entitled());
        let mut others: Vec<&Stream> = others.map(|(_, other)| other).collect();
        others.sort_by(|a, b| a.asked_lead().total_cmp(&b.asked_lead()));
        let shortest = self.shortest_round(tuning);
        let mut wait = 0.0;
        let is_pressed = others.iter().any(|other| {
            let left = other.asked_lead() - wait;
            wait += other.price * shortest + self.access;
            left < tuning.lead_floor
        });
        // One or two that are about to run dry are served at once. For more, short blocks would only make it worse.
        let dry = others.iter().take_while(|other| other.asked_lead() < tuning.lead_floor / 2.0).count();
        let is_rescue =
            (1..=2).contains(&dry) && !self.is_overloaded(tuning) && current.asked_lead() > tuning.lead_floor;
        !is_pressed || (current.is_entitled() && !is_rescue && visit.brought < shortest + current.strides())
    }

    fn choose(&self, lane: usize, tuning: &Tuning) -> Option<Visit> {
        let entitled = self.wanting().map(|(_, stream)| stream).filter(|stream| stream.is_entitled());
        let is_tight = self
            .margin(entitled, Stream::asked_lead, tuning)
            .is_some_and(|margin| margin < tuning.safe_margin);
        // When many will fall due together, the first are served early.
        let is_due = |stream: &Stream| {
            let (refill, top) = stream.levels(&self.schedule, tuning);
            stream.asked_lead() < if is_tight { (refill + top) / 2.0 } else { refill }
        };
        let rank = |stream: &Stream| {
            let along_the_sweep = stream.layout.physical(stream.asked).wrapping_sub(self.lanes[lane].head);
            let milliseconds = (stream.asked_lead() * 1e3) as u64;
            (!stream.is_entitled(), if is_tight { milliseconds } else { along_the_sweep })
        };
        let (id, stream) = self
            .waiting_for(lane)
            .filter(|(_, stream)| is_due(stream))
            .min_by_key(|(_, stream)| rank(stream))?;
        let until = stream.levels(&self.schedule, tuning).1.max(self.shortest_round(tuning));
        Some(Visit { stream: id, until, brought: 0.0 })
    }
}
