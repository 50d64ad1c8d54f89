//! What the feeder reads next: a long block for each stream that is due, in the order of the disk. When time is short,
//! the earliest deadline goes first.

use crate::stream::Stream;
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
    counts_until: Seconds,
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

    /// The block, in seconds of its stream, at which seeks take one of so many `parts` of the time that the streams leave,
    /// and the wait for it one of so many parts of what it brings.
    fn block(&self, parts: f64, now: Seconds, streams: &Streams, tuning: &Tuning) -> Seconds {
        let playing =
            streams.all.values().filter(|one| one.is_playing(now, tuning) && one.terms.follows.is_none());
        let seeks = playing.count() as f64 * self.access;
        let left = 1.0 - tuning.unreserved_floor - self.interference - streams.load + seeks / self.round;
        (parts * seeks / left.max(1e-3)).clamp(tuning.dry_lead, self.round).max(parts * self.delay)
    }

    /// The shortest block that is worth its seek.
    fn shortest_block(&self, now: Seconds, streams: &Streams, tuning: &Tuning) -> Seconds {
        self.block(4.0, now, streams, tuning)
    }

    /// That, or as much of it as all can wait for. But never so little that the seeks would leave no time to catch up.
    fn next_block(&self, lane: usize, now: Seconds, streams: &Streams, tuning: &Tuning) -> Seconds {
        let least = self.block(1.5, now, streams, tuning);
        let is_in_time = |block: &Seconds| {
            let settled =
                self.waiting_for(lane, now, streams).map(|(_, one)| one).filter(|one| one.is_settled(tuning));
            self.slack_of(now, settled, Stream::asked_lead, *block, tuning)
                .is_none_or(|slack| slack > tuning.dry_lead)
        };
        let shorter =
            std::iter::successors(Some(self.shortest_block(now, streams, tuning)), |block| Some(0.8 * block));
        shorter.take_while(|&block| block > least).find(is_in_time).unwrap_or(least)
    }

    /// The least lead that a stream will have left when its turn comes, if the emptiest are served first and the disk
    /// does nothing else: of all, and of those that are not just starting. `None` if nothing is being read for them.
    pub fn slack(&self, now: Seconds, streams: &Streams, tuning: &Tuning) -> [Option<Seconds>; 2] {
        let is_reading = self.is_draining || self.under_way().chain(&self.set_aside).next().is_some();
        let block = self.shortest_block(now, streams, tuning);
        let waiting =
            streams.all.values().filter(|one| is_reading && one.lead() < streams.target(one, tuning));
        let settled = waiting.clone().filter(|one| one.is_settled(tuning));
        [
            self.slack_of(now, waiting, Stream::lead, block, tuning),
            self.slack_of(now, settled, Stream::lead, block, tuning),
        ]
    }

    /// Whether the first lead of one more stream would be at the cost of those that are playing.
    pub fn is_overtaxed(&self, now: Seconds, streams: &Streams, tuning: &Tuning) -> bool {
        let settled = streams.all.values().filter(|one| one.is_settled(tuning));
        let slack = self.slack_of(
            now,
            settled,
            Stream::asked_lead,
            self.shortest_block(now, streams, tuning),
            tuning,
        );
        streams.load > 0.5 && slack.is_some_and(|slack| slack < tuning.dry_lead)
    }

    fn slack_of<'a>(
        &self,
        now: Seconds,
        streams: impl Iterator<Item = &'a Stream>,
        lead: fn(&Stream) -> Seconds,
        block: Seconds,
        tuning: &Tuning,
    ) -> Option<Seconds> {
        let urgent = streams.filter(|one| one.is_playing(now, tuning) && one.is_entitled(tuning));
        let mut turns: Vec<(Seconds, TimeShare)> =
            urgent.map(|one| (lead(one) - one.strides() / 2.0, one.load())).collect();
        turns.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut wait = 0.0;
        let slack = |(lead, load): (Seconds, TimeShare)| {
            let slack = lead - wait;
            wait += load * block + self.access;
            slack
        };
        turns.into_iter().map(slack).reduce(f64::min)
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
        let overlapping = self.under_way().map(|one| one.counts_until).filter(|until| until.is_finite());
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
            one.counts_until = if own == 0 { now } else { one.expected + self.delay };
        }
    }

    /// The streams that have a read set aside.
    pub fn waiting_for_readers(&self) -> impl Iterator<Item = StreamId> {
        self.set_aside.iter().map(|one| one.read.stream)
    }

    /// The next read to start, if one is due and there is room for it.
    pub fn next(&mut self, now: Seconds, streams: &mut Streams, tuning: &Tuning) -> Option<Read> {
        for lane in &mut self.lanes {
            self.set_aside.extend(lane.in_flight.extract_if(.., |one| now >= one.counts_until));
        }
        if self.lets_others_in() && now >= self.rested {
            self.is_draining = false;
            self.gap = now;
        }
        let open = self.open_lanes.clamp(1, self.lanes.len());
        self.lanes[open..].iter_mut().for_each(|closed| closed.visit = None);
        (0..open).find_map(|lane| self.next_in(lane, now, streams, tuning))
    }

    /// Whether many readers are about to read for themselves. With a seek for each small request they would take
    /// the whole disk and never catch up, so their blocks are asked for at once, whatever that does to the queue.
    fn is_stampede(&self, lane: usize, now: Seconds, streams: &Streams, tuning: &Tuning) -> bool {
        let is_dry = |(_, one): &(StreamId, &Stream)| {
            one.is_entitled(tuning) && one.is_settled(tuning) && one.asked_lead() < tuning.start_time
        };
        self.waiting_for(lane, now, streams).filter(is_dry).count() > 3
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
        lane.in_flight.push(InFlight { read: read.clone(), time, expected, counts_until: f64::INFINITY });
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

    fn begin_visit(
        &mut self,
        lane: usize,
        now: Seconds,
        streams: &Streams,
        tuning: &Tuning,
    ) -> Option<Visit> {
        let is_starting =
            |(_, one): (StreamId, &Stream)| !one.is_settled(tuning) && one.asked_lead() < tuning.dry_lead;
        let is_pressing = self.is_stampede(lane, now, streams, tuning)
            || self.waiting_for(lane, now, streams).any(is_starting);
        let longest = tuning.longest_visit * if is_pressing { 1.0 } else { 0.5 };
        self.is_draining |= now - self.gap > longest && !self.is_held_up(tuning);
        // md keeps consecutive reads on one disk, and gives any other to a disk that is idle.
        if self.is_draining || self.open_lanes > 1 && !self.lanes[lane].in_flight.is_empty() {
            return None;
        }
        self.choose(lane, now, streams, tuning)
    }

    /// Those that want more, and that no other lane is reading for. Trials wait while a viewer needs the disk.
    fn waiting_for<'a>(
        &self,
        lane: usize,
        now: Seconds,
        streams: &'a Streams,
    ) -> impl Iterator<Item = (StreamId, &'a Stream)> {
        let is_taken =
            move |id| self.lanes.iter().enumerate().any(|(index, other)| index != lane && other.serves(id));
        let may_wait = move |stream: &Stream| stream.terms.is_on_trial && streams.has_needy_viewer;
        streams.fed(now).filter(move |&(id, one)| one.asked < one.end() && !is_taken(id) && !may_wait(one))
    }

    /// The seconds that a block still lacks.
    fn missing(&self, visit: &Visit, streams: &Streams, tuning: &Tuning) -> Seconds {
        let Some(stream) = streams.all.get(&visit.stream) else { return 0.0 };
        let wanted = (streams.target(stream, tuning) - stream.asked_lead()).max(visit.least - visit.brought);
        wanted.min(streams.most(stream) - stream.asked_lead())
    }

    /// A block is cut short when it has kept the disk for long, or other streams could not wait for its end.
    fn goes_on(&self, visit: &Visit, lane: usize, now: Seconds, streams: &Streams, tuning: &Tuning) -> bool {
        let current =
            self.waiting_for(lane, now, streams).find(|(id, _)| *id == visit.stream).map(|(_, one)| one);
        let Some(current) = current.filter(|_| self.missing(visit, streams, tuning) > 0.0) else {
            return false;
        };
        if visit.brought > visit.least.max(tuning.longest_visit / current.load()) + current.strides() {
            return false;
        }
        let others =
            || self.waiting_for(lane, now, streams).filter(|(id, _)| *id != visit.stream).map(|(_, one)| one);
        let slack = self.slack_of(now, others(), Stream::asked_lead, visit.least, tuning);
        if slack.is_none_or(|slack| slack >= tuning.safe_lead) {
            return true;
        }
        // One that is starting does not wait for the end of a long block. Cutting short ones would only add seeks.
        let is_rescue = (visit.least - visit.brought) * current.load() > tuning.start_time / 2.0
            && current.asked_lead() > tuning.safe_lead + current.strides()
            && others().any(|one| {
                one.is_entitled(tuning) && !one.is_settled(tuning) && one.asked_lead() < tuning.dry_lead
            });
        current.is_entitled(tuning) && !is_rescue && visit.brought < visit.least + current.strides()
    }

    fn choose(&self, lane: usize, now: Seconds, streams: &Streams, tuning: &Tuning) -> Option<Visit> {
        let least = self.next_block(lane, now, streams, tuning);
        let waiting = || self.waiting_for(lane, now, streams);
        let slack = self.slack_of(now, waiting().map(|(_, one)| one), Stream::asked_lead, least, tuning);
        let is_tight = slack.is_some_and(|slack| slack < tuning.safe_lead);
        // Seeks are short only along the sweep. It takes in as many as the emptiest can wait for.
        let emptiest = waiting().map(|(_, one)| one.asked_lead()).fold(f64::INFINITY, f64::min);
        let reach = emptiest
            + slack.filter(|_| is_tight).map_or(f64::INFINITY, |slack| (slack - tuning.start_time).max(0.0));
        // A block is a third of the lead, unless that would keep the disk from all other work for long.
        let is_due = |stream: &Stream| {
            let target = streams.target(stream, tuning);
            let block = (target / 3.0).min((tuning.longest_visit / stream.load()).max(least));
            stream.asked_lead()
                < target - if is_tight || self.is_hurried { block.min(tuning.start_time) } else { block }
        };
        let rank = |stream: &Stream| {
            let along_the_sweep =
                stream.terms.layout.physical(stream.asked).wrapping_sub(self.lanes[lane].head);
            let beyond_reach = ((stream.asked_lead() - reach) * 1e3).ceil() as u64;
            (!stream.is_entitled(tuning) || stream.terms.is_on_trial, beyond_reach, along_the_sweep)
        };
        let (stream, chosen) =
            waiting().filter(|(_, stream)| is_due(stream)).min_by_key(|(_, stream)| rank(stream))?;
        let is_urgent = self.is_urgent(chosen, lane, least, now, streams, tuning);
        // After a rest the drive may serve others first. The block then waits for its first piece to end.
        let sets_out =
            (self.is_hurried && self.lanes[lane].in_flight.is_empty()).then_some(now + tuning.start_time);
        Some(Visit { stream, brought: 0.0, least, reads: 0, is_urgent, sets_out })
    }

    /// While an urgent read is under way nothing else starts, not even another viewer's first. So the feeder takes its
    /// turn with other work until that proves too slow. It does so for a start too, where each read takes long.
    fn is_urgent(
        &self,
        stream: &Stream,
        lane: usize,
        block: Seconds,
        now: Seconds,
        streams: &Streams,
        tuning: &Tuning,
    ) -> bool {
        let settled =
            self.waiting_for(lane, now, streams).map(|(_, one)| one).filter(|one| one.is_settled(tuning));
        let slack = self.slack_of(now, settled, Stream::lead, block, tuning);
        let is_low = stream.lead() < streams.target(stream, tuning) / 2.0;
        let is_slow = self.delay > tuning.start_time;
        let is_seldom_urgent = self.lets_others_in() && streams.reserve < tuning.start_time;
        slack.is_some_and(|slack| slack < tuning.safe_lead + streams.reserve)
            || is_low && (stream.is_settled(tuning) || !is_slow || !is_seldom_urgent)
    }
}
