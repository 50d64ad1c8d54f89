//! What the feeder reads next: a long block for each stream that is due, in the order of the disk. When time is short,
//! the earliest deadline goes first.

mod choice;
mod slack;

use crate::streams::Streams;
use crate::{DiskModel, Seconds, StreamId, TimeShare, Tuning};
use std::ops::Range;

const PAGE: u64 = 4096;
/// It is also about what a reader with no lead reads for itself at a time.
pub(crate) const SMALLEST_READ: u64 = 128 << 10;
/// A drive holds 32 requests. The feeder's go first, so with as many under way it would keep out all others, a
/// newcomer's first read among them.
const MOST_REQUESTS: u64 = 24;

/// mq-deadline starts no other request while one of the feeder's is under way, and looks again only at the kernel's
/// next tick. So the feeder rests for this long between blocks.
const GAP: Seconds = 0.005;

/// A piece of a block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Read {
    /// No two reads have the same.
    pub number: u64,
    pub stream: StreamId,
    pub bytes: Range<u64>,
    /// Whether it goes before all other work. Otherwise it takes its turn like any read.
    pub is_urgent: bool,
}

/// How a [`Read`] ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Arrived,
    /// All before this byte has arrived, and this one cannot be read.
    FailedAt(u64),
    /// It was not made, through no fault of the file's.
    Lost,
}

struct InFlight {
    read: Read,
    /// Its own disk time, and when it would end on a disk that did nothing but the feeder's reads.
    time: Seconds,
    expected: Seconds,
    /// When it is set aside.
    counts_until: Option<Seconds>,
}

fn take(reads: &mut Vec<InFlight>, number: u64) -> Option<InFlight> {
    reads.extract_if(.., |one| one.read.number == number).next()
}

/// The block that is being read.
struct Visit {
    stream: StreamId,
    /// The seconds of data that it has brought, and those that make the seek to it worth while.
    brought: Seconds,
    least: Seconds,
    reads: usize,
    is_urgent: bool,
    /// When the drive will have set out for its first read, once that is next in line.
    sets_out: Option<Seconds>,
}

/// The reading for one of a mirror's disks, or for the only one.
#[derive(Default)]
struct Lane {
    visit: Option<Visit>,
    /// Where on the disk the last read went.
    head: u64,
    in_flight: Vec<InFlight>,
}

impl Lane {
    fn serves(&self, id: StreamId) -> bool {
        self.in_flight.iter().any(|one| one.read.stream == id)
            || self.visit.as_ref().is_some_and(|one| one.stream == id)
    }

    fn backlog(&self) -> Seconds {
        self.in_flight.iter().map(|one| one.time).sum()
    }
}

pub(crate) struct Scheduler {
    /// What it takes to reach a stream.
    access: Seconds,
    /// The round that streams are priced with.
    round: Seconds,
    read_size: u64,
    largest_request: u64,
    lanes: Vec<Lane>,
    /// How many of them have a disk.
    pub open_lanes: usize,
    /// The disk time that goes to work which cannot be held back any further.
    pub interference: TimeShare,
    /// Whether little else is reaching the disk, so that a long queue gains nothing.
    pub has_the_disk: bool,
    /// Whether other work is being held back until the leads are safe.
    pub is_hurried: bool,
    /// For how long the last reads have waited behind other work.
    delay: Seconds,
    /// When others could last get a request in, when they next will have, and whether new blocks wait for that.
    gap: Seconds,
    rested: Seconds,
    is_draining: bool,
    /// Reads that may wait for more than the disk. No others wait for them.
    set_aside: Vec<InFlight>,
    reads: u64,
}

impl Scheduler {
    /// `largest_request` is the most that the device takes in one.
    pub fn new(disk: &DiskModel, round: Seconds, largest_request: u64, tuning: &Tuning) -> Self {
        let read_size = (disk.slowest() / disk.lanes as f64 * tuning.read_time) as u64;
        Self {
            access: disk.access(disk.slowest() / tuning.typical_rate, tuning),
            round,
            read_size: read_size.min(MOST_REQUESTS / 4 * largest_request).max(SMALLEST_READ) / PAGE * PAGE,
            largest_request,
            lanes: (0..disk.lanes).map(|_| Lane::default()).collect(),
            open_lanes: disk.lanes,
            interference: 0.0,
            has_the_disk: false,
            is_hurried: false,
            delay: 0.0,
            gap: 0.0,
            rested: 0.0,
            is_draining: false,
            set_aside: Vec::new(),
            reads: 0,
        }
    }

    /// The disk time of the reads that a lane keeps under way. A disk is shared as its queue is, so the longer they wait
    /// behind other work, the more there have to be. A new stream waits behind them too, so there are no more than that.
    fn window(&self, streams: &Streams, tuning: &Tuning) -> Seconds {
        let share = if self.has_the_disk { 0.0 } else { (2.0 * streams.load).min(0.75) };
        (self.delay * share / (1.0 - share)).clamp(3.0 * tuning.read_time, tuning.dry_lead)
    }

    /// When to ask for the next read again, even if none has ended.
    pub fn next_due(&self) -> Option<Seconds> {
        let starting =
            self.lanes.iter().filter_map(|lane| lane.visit.as_ref()).filter(|visit| visit.reads == 1);
        let is_resting = self.is_draining && self.lets_others_in();
        let overlapping = self.under_way().filter_map(|one| one.counts_until);
        starting
            .filter_map(|visit| visit.sets_out)
            .chain(is_resting.then_some(self.rested))
            .chain(overlapping)
            .reduce(f64::min)
    }

    /// Whether reads wait for long in spite of their class, as they do behind the writes in dm-crypt. Then none can
    /// wait for another to end.
    fn is_held_up(&self, tuning: &Tuning) -> bool {
        self.delay > tuning.dry_lead
    }

    fn under_way(&self) -> impl Iterator<Item = &InFlight> {
        self.lanes.iter().flat_map(|lane| &lane.in_flight)
    }

    fn lets_others_in(&self) -> bool {
        self.under_way().all(|one| !one.read.is_urgent)
    }

    /// Only `own` bytes of a read were new to the page cache. The rest may be on their way for a reader whose cgroup is
    /// held back. If other reads waited for those, the disk would stand idle while every lead ran down. So it is set aside
    /// once its own bytes should be there.
    pub fn note_overlap(&mut self, now: Seconds, number: u64, own: u64) {
        let mut reads = self.lanes.iter_mut().flat_map(|lane| &mut lane.in_flight);
        if let Some(one) = reads.find(|one| one.read.number == number) {
            one.counts_until = Some(if own == 0 { now } else { one.expected + self.delay });
        }
    }

    /// The disk has stood still for this `time`, which says nothing of how long reads wait behind other work.
    pub fn note_standstill(&mut self, time: Seconds) {
        self.lanes.iter_mut().flat_map(|lane| &mut lane.in_flight).for_each(|one| one.expected += time);
    }

    /// The streams that have a read set aside.
    pub fn waiting_for_readers(&self) -> impl Iterator<Item = StreamId> {
        self.set_aside.iter().map(|one| one.read.stream)
    }

    /// The next read to start, if one is due and there is room for it.
    pub fn next(&mut self, now: Seconds, streams: &mut Streams, tuning: &Tuning) -> Option<Read> {
        for lane in &mut self.lanes {
            self.set_aside.extend(
                lane.in_flight.extract_if(.., |one| one.counts_until.is_some_and(|until| now >= until)),
            );
        }
        if self.lets_others_in() && now >= self.rested {
            self.is_draining = false;
            self.gap = now;
        }
        let open = self.open_lanes.clamp(1, self.lanes.len());
        self.lanes[open..].iter_mut().for_each(|closed| closed.visit = None);
        (0..open).find_map(|lane| self.next_in(lane, now, streams, tuning))
    }

    fn has_room(&mut self, lane: usize, now: Seconds, streams: &Streams, tuning: &Tuning) -> bool {
        let window = self.window(streams, tuning);
        if self.is_stampede(lane, now, streams, tuning) || self.is_held_up(tuning) {
            return self.lanes[lane].backlog() < 2.0 * tuning.dry_lead;
        }
        // What the feeder has not asked for, a reader's next request reads itself, at the pace of its own cgroup.
        let is_outrun = self
            .waiting_for(lane, now, streams)
            .any(|(_, one)| one.is_entitled(tuning) && one.asked_lead() < tuning.start_time + one.strides());
        let lane = &mut self.lanes[lane];
        let bytes: u64 = lane.in_flight.iter().map(|one| one.read.bytes.end - one.read.bytes.start).sum();
        if lane.in_flight.is_empty() || is_outrun && !self.has_the_disk {
            return lane.backlog() < tuning.dry_lead;
        }
        // A drive takes the nearest request first. Given several pieces of a block before it has set out for the
        // first, it might take them backwards, with a seek for each.
        let is_next = lane.in_flight.len() == 1;
        match lane.visit.as_mut().filter(|visit| visit.reads == 1 && self.access > 0.0) {
            Some(visit) => is_next && now >= *visit.sets_out.get_or_insert(now + self.access / 2.0),
            None => lane.backlog() < window && bytes + self.read_size <= MOST_REQUESTS * self.largest_request,
        }
    }

    fn next_in(&mut self, lane: usize, now: Seconds, streams: &mut Streams, tuning: &Tuning) -> Option<Read> {
        if !self.has_room(lane, now, streams, tuning) {
            self.lanes[lane]
                .visit
                .iter_mut()
                .for_each(|visit| _ = visit.sets_out.take_if(|then| *then <= now));
            return None;
        }
        let present =
            self.lanes[lane].visit.take().filter(|visit| self.goes_on(visit, lane, now, streams, tuning));
        let mut visit = present.or_else(|| self.begin_visit(lane, now, streams, tuning))?;
        let room = streams.memory.bytes - streams.held();
        let missing = self.missing(&visit, streams, tuning);
        let stream = streams.all.get_mut(&visit.stream)?;
        let start = stream.asked / PAGE * PAGE;
        let wanted = ((stream.demand() * missing) as u64).next_multiple_of(PAGE).max(SMALLEST_READ);
        // The first piece of a block is a single request, which the drive cannot take backwards.
        let is_seeking = self.access > 0.0 && visit.reads == 0;
        let most = if is_seeking { self.read_size.min(self.largest_request) } else { self.read_size };
        let end = (start + most.min(wanted)).min(stream.end());
        if stream.terms.follows.is_none() && (end - stream.asked) as f64 > room {
            return None;
        }
        stream.asked = end;
        visit.brought += (end - start) as f64 / stream.demand();
        visit.reads += 1;
        self.reads += 1;
        let read =
            Read { number: self.reads, stream: visit.stream, bytes: start..end, is_urgent: visit.is_urgent };
        let transfer =
            (end - start) as f64 / stream.terms.rate * stream.terms.price * self.lanes.len() as f64;
        let time = transfer + if is_seeking { self.access } else { 0.0 };
        let lane = &mut self.lanes[lane];
        lane.head = stream.terms.layout.physical(start);
        let expected = now + lane.backlog() + time;
        lane.in_flight.push(InFlight { read: read.clone(), time, expected, counts_until: None });
        lane.visit = Some(visit);
        Some(read)
    }

    pub fn finish(
        &mut self,
        now: Seconds,
        number: u64,
        ending: Ending,
        streams: &mut Streams,
        tuning: &Tuning,
    ) {
        let in_turn = self.lanes.iter_mut().find_map(|lane| take(&mut lane.in_flight, number));
        if let Some(InFlight { read, expected, .. }) = &in_turn {
            if read.is_urgent && self.lets_others_in() {
                self.rested = now + GAP;
            }
            self.delay += ((now - expected).clamp(0.0, tuning.first_lead) - self.delay) / 4.0;
        }
        let Some(InFlight { read, .. }) = in_turn.or_else(|| take(&mut self.set_aside, number)) else {
            return;
        };
        let Some(stream) = streams.all.get_mut(&read.stream) else { return };
        // The reader may have left meanwhile.
        if read.bytes.end <= stream.ready || read.bytes.end > stream.asked {
            return;
        }
        match ending {
            Ending::Arrived => {}
            Ending::FailedAt(offset) => stream.fail_at(offset),
            Ending::Lost => {
                stream.rests_until = now + tuning.pause;
                return stream.set_resident(stream.ready);
            }
        }
        let reads = self.under_way().chain(&self.set_aside).map(|one| &one.read);
        let awaited = reads.filter(|other| other.stream == read.stream && other.bytes.end > stream.ready);
        let first_gap = awaited.map(|other| other.bytes.start).fold(stream.asked, u64::min);
        stream.extend_resident(first_gap.min(stream.end()));
    }
}
