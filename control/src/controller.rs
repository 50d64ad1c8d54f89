//! The state machine that makes every decision for one disk. The daemon and the simulator both run it.

use crate::restraint::{Claimant, Feeding, Restraint, Sample};
use crate::schedule::Scheduler;
use crate::shares::{self, Question, Shares};
use crate::speed::Speed;
use crate::stream::Stream;
use crate::streams::Streams;
use crate::urgency::Urgency;
use crate::{
    BytesPerSecond, DeviceCounters, Direction, DiskModel, Ending, Memory, MemoryUse, Progress, Read, Report,
    Seconds, Settings, StreamId, Terms, TimeShare, Traffic, Tuning, Usage, ceilings,
};
use reserv_model::{Id, Tree};
use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

/// A cgroup whose processes hold reservations.
#[derive(Clone, Debug, PartialEq)]
pub struct Member {
    pub group: String,
    pub uid: u32,
    /// Whether work of any kind may be in it too, so that it is never let run free for a stream's sake.
    pub is_shared: bool,
    /// Whether it has a reservation to write under.
    pub may_write: bool,
    /// The queues on this disk that its descriptors are bound to, and the one that its other work is under.
    pub queues: Vec<Id>,
    pub default_queue: Id,
    /// The kbit/s of its queues that writes stand for which no cgroup is charged for.
    pub uncharged: f64,
}

/// Who has been admitted.
#[derive(Clone, Default)]
pub struct Roster {
    /// The tree, and this disk's root in it. It is needed only while there are members.
    pub tree: Option<(Arc<Tree>, Id)>,
    pub members: Vec<Member>,
    /// Writes that no cgroup is charged for, and whether a reservation stands for some of them.
    pub uncharged: BytesPerSecond,
    pub has_uncharged_stream: bool,
}

/// What a cgroup has done on the disk, in all.
#[derive(Clone, Debug)]
pub struct GroupCounters {
    pub group: String,
    /// Its reads, and its writes.
    pub traffic: [Traffic; 2],
    /// The time in which some thread of it has waited for a disk. It is needed only of members.
    pub waited: Seconds,
}

#[derive(Clone, Copy, Debug)]
pub struct ArrayState {
    /// The lanes that have a disk, and the disk time that the array takes for its own work.
    pub open_lanes: usize,
    pub overhead: TimeShare,
}

pub struct Measurement {
    /// `None` for a filesystem that has no device to ask.
    pub device: Option<DeviceCounters>,
    /// Whether the disk's queue has been shut since the last measurement, as it is for a change of iocost.
    pub was_shut: bool,
    pub array: ArrayState,
    /// The most bytes that the kernel reads ahead at a time.
    pub read_ahead: u64,
    /// Whether reads queue behind the writes above the disk, as in dm-crypt. A limit on the disk's writes holds both then.
    pub reads_follow_writes: bool,
    /// The members that are pools with too few threads for their clients. A thread that a cap holds up is one fewer for
    /// the viewers, so the daemon holds the other clients instead.
    pub tied_up: Vec<String>,
    pub members: Vec<GroupCounters>,
    /// The groups whose caps hold the unreserved work.
    pub others: Vec<GroupCounters>,
}

pub enum Event {
    Roster(Roster),
    /// All the streams that there are.
    Streams(BTreeMap<StreamId, Terms>),
    Moved(StreamId, Progress),
    /// Every reader has been looked at. This is due several times a second.
    Looked(Memory),
    /// The answer to an [`Action::Check`] of `bytes`: they are in memory `until` there, and the file has this `size`.
    Checked {
        stream: StreamId,
        bytes: Range<u64>,
        until: u64,
        size: u64,
    },
    /// A later answer to an [`Action::Check`]: a lead is not in memory from this byte on.
    Evicted(StreamId, u64),
    /// Of the read with this number, only so many bytes were not in the page cache or on their way there.
    Overlaps(u64, u64),
    /// The read with this number is over.
    Ended(u64, Ending),
    Measured(Measurement),
    /// The time of [`Controller::next_due`] has come.
    Due,
}

#[derive(Debug)]
pub enum Action {
    Read(Read),
    /// Find out how much of this is in memory.
    Check {
        stream: StreamId,
        bytes: Range<u64>,
        /// Whether it is all believed to be.
        is_lead: bool,
    },
    /// Drop this from the page cache.
    Release {
        stream: StreamId,
        bytes: Range<u64>,
    },
    /// Put these limits in force, and lift all others.
    Limit(Settings<String>),
}

/// What a queue gets.
#[derive(Clone, Copy, Debug)]
pub struct Delivery {
    pub queue: Id,
    pub rate: BytesPerSecond,
    pub shortfall: BytesPerSecond,
}

/// What admission and `stat` are told.
#[derive(Clone, Debug, Default)]
pub struct Status {
    /// What the disk is counted on for, and the part of its time that no stream's price covers.
    pub capacity: BytesPerSecond,
    pub overhead: TimeShare,
    pub streams: BTreeMap<StreamId, Report>,
    pub deliveries: Vec<Delivery>,
    /// What the disk gives everyone together, and what members get of that under a reservation by their own requests.
    pub delivered: BytesPerSecond,
    pub reserved: BytesPerSecond,
    /// What the unreserved readers are held to, if they are held.
    pub held_to: Option<BytesPerSecond>,
}

pub struct Controller {
    tuning: Tuning,
    /// The disk as it was stated or measured, and as it runs now.
    stated: DiskModel,
    disk: DiskModel,
    streams: Streams,
    scheduler: Scheduler,
    urgency: Urgency,
    roster: Roster,
    members: BTreeMap<String, Usage>,
    others: BTreeMap<String, Usage>,
    shares: Shares,
    restraint: Restraint<String>,
    held_to: Option<TimeShare>,
    speed: Speed,
    array: ArrayState,
    reads_follow_writes: bool,
    tied_up: Vec<String>,
    measured: Seconds,
}

impl Controller {
    /// Streams are priced with this `round`. `largest_request` is the most that the device takes in one.
    pub fn new(disk: DiskModel, round: Seconds, largest_request: u64, tuning: Tuning) -> Self {
        Self {
            streams: Streams::default(),
            scheduler: Scheduler::new(&disk, round, largest_request, &tuning),
            urgency: Urgency::default(),
            roster: Roster::default(),
            members: BTreeMap::new(),
            others: BTreeMap::new(),
            shares: Shares::default(),
            restraint: Restraint::default(),
            held_to: None,
            speed: Speed::new(0.0),
            array: ArrayState { open_lanes: disk.lanes, overhead: 0.0 },
            reads_follow_writes: false,
            tied_up: Vec::new(),
            measured: 0.0,
            stated: disk.clone(),
            disk,
            tuning,
        }
    }

    pub fn step(&mut self, now: Seconds, event: Event) -> Vec<Action> {
        let mut actions = Vec::new();
        let tuning = &self.tuning;
        let was_limiting = self.urgency.is_limiting();
        let is_measured = matches!(event, Event::Measured(_));
        match event {
            Event::Roster(roster) => {
                // A change of the tree alone can wait for the next measurement.
                let before = std::mem::replace(&mut self.roster, roster);
                if before.members != self.roster.members {
                    let groups: HashSet<&String> =
                        self.roster.members.iter().map(|member| &member.group).collect();
                    self.members.retain(|group, _| groups.contains(group));
                    actions.push(self.restrain(now));
                }
                return actions;
            }
            Event::Streams(terms) => return self.streams.set(now, &terms, tuning),
            Event::Moved(id, progress) => {
                let Some(stream) = self.streams.all.get_mut(&id) else { return actions };
                // A demuxer that has only had a look at the index comes back to where it was.
                let remains = stream.remains().filter(|_| stream.is_settled(tuning));
                if stream.advance(now, progress, self.stated.fastest(), tuning) && stream.terms.may_be_fed {
                    // A jump may land in the cache.
                    actions.push(Action::Check {
                        stream: id,
                        bytes: stream.next(tuning.first_lead),
                        is_lead: false,
                    });
                    actions.extend(remains.and_then(|bytes| self.streams.release_after_jump(id, bytes)));
                }
                // What to read is decided once all readers have been seen.
                return actions;
            }
            Event::Looked(memory) => self.look_over(now, memory, &mut actions),
            Event::Checked { stream, bytes, until, size } => {
                let Some(stream) = self.streams.all.get_mut(&stream) else { return actions };
                stream.terms.size = size;
                match until < bytes.end.min(stream.ready) {
                    true => stream.lose_lead_from(until),
                    false => stream.extend_resident(until),
                }
                return actions;
            }
            Event::Evicted(id, offset) => {
                let stream = self.streams.all.get_mut(&id).filter(|one| offset < one.ready);
                stream.into_iter().for_each(|stream| stream.lose_lead_from(offset));
            }
            Event::Overlaps(number, own)
                if self.restraint.capped_readers().any(|group| self.members.contains_key(group)) =>
            {
                self.scheduler.note_overlap(now, number, own)
            }
            // The rest is in memory, or comes as soon as the feeder has nothing else under way.
            Event::Overlaps(..) => return actions,
            Event::Ended(number, ending) => {
                self.scheduler.finish(now, number, ending, &mut self.streams, tuning)
            }
            Event::Measured(measurement) => self.measure(now, measurement),
            Event::Due => {}
        }
        let reads = std::iter::from_fn(|| self.scheduler.next(now, &mut self.streams, &self.tuning));
        actions.extend(reads.map(Action::Read));
        let slack = self.scheduler.slack(now, &self.streams, &self.tuning);
        self.urgency.follow(now, slack, self.streams.reserve, &self.tuning);
        self.scheduler.is_hurried = self.urgency.is_limiting();
        // A limit that begins or ends does so at once. Any other change waits for a measurement.
        if is_measured || was_limiting != self.urgency.is_limiting() {
            actions.push(self.restrain(now));
        }
        actions
    }

    /// When to send [`Event::Due`].
    pub fn next_due(&self) -> Option<Seconds> {
        self.scheduler.next_due()
    }

    fn look_over(&mut self, now: Seconds, memory: Memory, actions: &mut Vec<Action>) {
        let tuning = &self.tuning;
        // Leads grow out of spare time: all of it on a disk that nobody else wants, and none while anyone is behind.
        let is_wanted = self.members.values().chain(self.others.values()).any(|usage| usage.is_heavy(None));
        let part = match self.members.values().any(|usage| usage.is_behind(tuning)) {
            true => 0.0,
            false if is_wanted => tuning.growth_share,
            false => 1.0,
        };
        self.streams.memory = memory;
        self.streams.age(now, part * (1.0 - self.streams.load).max(0.0), self.speed_factor(), tuning);
        self.streams.release(now, actions, tuning);
        // A paused viewer's lead may be evicted. Reading it again must not wake a disk that has gone to sleep.
        let is_awake = self.speed.delivered(tuning.pause) > 0.0;
        let is_due = |one: &Stream| {
            one.is_fed(now) && now >= one.next_check && (is_awake || one.is_moving(now, tuning))
        };
        for (&id, stream) in self.streams.all.iter_mut().filter(|(_, one)| is_due(one)) {
            stream.next_check = now + tuning.pause;
            // A recording grows, and the kernel evicts the oldest part of a lead first.
            actions.push(Action::Check {
                stream: id,
                bytes: stream.next(stream.lead().min(tuning.first_lead)),
                is_lead: true,
            });
        }
    }

    /// What the disk delivers, over what its model says.
    fn speed_factor(&self) -> f64 {
        let open = self.array.open_lanes as f64 / self.stated.lanes as f64;
        if open < 1.0 { self.speed.factor().min(open) } else { self.speed.factor() }
    }

    fn measure(&mut self, now: Seconds, measurement: Measurement) {
        let Measurement {
            device,
            was_shut,
            array,
            read_ahead,
            reads_follow_writes,
            tied_up,
            members,
            others,
        } = measurement;
        self.streams.read_ahead = read_ahead;
        self.reads_follow_writes = reads_follow_writes;
        self.tied_up = tied_up;
        let tuning = &self.tuning;
        let then = std::mem::replace(&mut self.measured, now);
        if was_shut {
            self.speed.note_shut_queue(now);
        }
        if let Some(counters) = device {
            let is_behind =
                self.urgency.is_limiting() || self.members.values().any(|usage| usage.is_behind(tuning));
            self.speed.step(now, counters, is_behind, &self.stated, tuning);
            if self.speed.stands_still() {
                self.scheduler.note_standstill(now - then);
            }
            if self.speed.was_idle() && !was_shut {
                self.urgency.note_idle_disk(now, then, tuning);
            }
        }
        self.array = array;
        if self.speed_factor() * self.stated.read_rate != self.disk.read_rate {
            self.disk = self.stated.at_speed(self.speed_factor());
        }
        let starting: Vec<&Stream> =
            self.streams.all.values().filter(|one| one.reads_beside_feeder(tuning)).collect();
        for member in &self.roster.members {
            let own = starting.iter().filter(|one| member.queues.contains(&one.terms.queue));
            let spare = (1.0 - self.streams.load).max(0.0);
            let excused = (2.0 * own.map(|one| one.load()).sum::<f64>()).min(spare / 3.0);
            self.members.get_mut(&member.group).into_iter().for_each(|usage| usage.viewers_reads = excused);
        }
        for GroupCounters { group, traffic, waited } in members {
            self.members.entry(group).or_default().record(now, traffic, waited, &self.disk, tuning);
        }
        let mut before = std::mem::take(&mut self.others);
        for GroupCounters { group, traffic, waited } in others {
            let mut usage = before.remove(&group).unwrap_or_default();
            usage.record(now, traffic, waited, &self.disk, tuning);
            self.others.insert(group, usage);
        }
        let ordinary = self.members.values().filter(|usage| usage.guaranteed() == 0.0);
        let has_writers = self.streams.load > 0.0
            && self.others.values().chain(ordinary).any(|usage| usage.is_heavy(Some(Direction::Write)));
        self.scheduler.open_lanes = array.open_lanes;
        self.scheduler.interference =
            array.overhead + if has_writers { self.disk.price_of_writers(tuning) } else { 0.0 };
        let time = |usage: &Usage| {
            let seeks = usage.traffic(Direction::Read, 0.5).operations / self.disk.random_iops;
            usage.total_time(0.5, &self.disk).max(seeks)
        };
        let beside: TimeShare = self.others.values().chain(self.members.values()).map(time).sum();
        self.scheduler.has_the_disk = beside < self.streams.load / 4.0;
    }

    /// Divides the time that the feeder leaves, and holds others back as far as the last measurement demands.
    fn restrain(&mut self, now: Seconds) -> Action {
        let (tuning, disk, roster, streams) = (&self.tuning, &self.disk, &self.roster, &self.streams);
        let Some((tree, root)) = &roster.tree else {
            self.shares = Shares::default();
            self.held_to = None;
            self.restraint = Restraint::default();
            return Action::Limit(Settings::default());
        };
        let by_queue: BTreeMap<Id, &Stream> =
            streams.all.values().map(|one| (one.terms.queue, one)).collect();
        let is_served = |stream: &&&Stream| !stream.reads_for_itself(now, tuning);
        let fed: HashSet<Id> = by_queue.values().filter(is_served).map(|stream| stream.terms.queue).collect();
        let uncharged = roster.uncharged / disk.write_rate;
        let left = (1.0 - streams.load - uncharged - self.array.overhead).max(tuning.unreserved_floor);
        let question = Question { tree, root: *root, disk, tuning, now: self.measured, fed: &fed, left };
        self.shares = shares::divide(&question, &roster.members, &mut self.members, &self.others);

        // A viewer whose own read waits at its group's cap gains nothing from that cap.
        let stuck = self.scheduler.waiting_for_readers().filter_map(|id| streams.all.get(&id));
        let is_stuck = |one: &&Stream| one.lead() < tuning.start_time && !streams.is_nearly_full(tuning);
        let stuck: Vec<Id> = stuck.filter(is_stuck).map(|one| one.terms.queue).collect();
        let claimant = |(member, share): (&Member, &shares::MemberShare)| {
            let counts = |one: &&&Stream| !streams.is_put_off(one);
            let all = || member.queues.iter().filter_map(|queue| by_queue.get(queue)).filter(counts);
            let own = || all().filter(|one| one.is_fed(now));
            let is_outrun =
                |one: &&&Stream| one.wants_more() && one.lead() < tuning.start_time + one.strides() / 2.0;
            let starting = all().filter(|one| one.is_starting(now, tuning));
            Claimant {
                key: member.group.clone(),
                usage: &self.members[&member.group],
                allotted: share.allotted,
                entitled: share.entitled,
                fed: own().map(|stream| stream.demand()).sum(),
                self_reading: own().filter(is_outrun).chain(starting).map(|stream| stream.demand()).sum(),
                is_shared: member.is_shared && !all().any(|one| stuck.contains(&one.terms.queue)),
                may_write: member.may_write,
            }
        };
        let sample = Sample {
            disk,
            feeding: Feeding {
                load: streams.load,
                holds_reads: self.urgency.is_limiting(),
                bounds_reads: streams.is_nearly_full(tuning),
                is_lifted: self.urgency.is_lifted(now),
                holds_writes: self.urgency.holds_writes && !self.reads_follow_writes,
                is_dry: self.urgency.is_dry,
            },
            uncharged,
            has_uncharged_stream: roster.has_uncharged_stream,
            claimants: roster.members.iter().zip(&self.shares.members).map(claimant).collect(),
            unreserved: self.others.iter().map(|(group, usage)| (group.clone(), usage)).collect(),
            unreserved_share: self.shares.unreserved,
        };
        let mut settings = self.restraint.step(self.measured, &sample, tuning);
        let playing = streams.all.values().filter(|one| one.is_playing(now, tuning));
        let feeder: Vec<_> = playing.map(|stream| (stream.terms.queue, stream.demand())).collect();
        ceilings::impose(&question, &roster.members, &self.members, &feeder, &mut settings);
        settings.caps.retain(|(group, ..)| !self.tied_up.contains(group));
        settings.writes = settings.writes.map(|limit| limit * self.speed_factor());
        self.held_to = settings.unreserved;
        Action::Limit(settings)
    }

    /// Whether a member's counters matter at every measurement.
    pub fn is_watching(&self, group: &str) -> bool {
        self.members.get(group).is_none_or(|usage| usage.guaranteed() > 0.0 || usage.rate(1.0) > 0.0)
    }

    /// Whether some stream that is playing has little more than its first lead.
    pub fn has_low_lead(&self, now: Seconds) -> bool {
        let is_low =
            |one: &Stream| one.lead() < self.streams.most(one).min(2.0 * self.tuning.first_lead) / 1.5;
        self.streams.all.values().any(|one| one.is_playing(now, &self.tuning) && is_low(one))
    }

    pub fn memory_use(&self, now: Seconds) -> MemoryUse {
        self.streams.memory_use(now, &self.tuning)
    }

    pub fn status(&self, now: Seconds) -> Status {
        let tuning = &self.tuning;
        let streams: BTreeMap<_, _> =
            self.streams.all.iter().map(|(&id, one)| (id, one.report(now, tuning))).collect();
        let by_queue: BTreeMap<Id, &Report> = streams.values().map(|report| (report.queue, report)).collect();
        let mut deliveries = Vec::new();
        let mut reserved = 0.0;
        let common = self.roster.tree.as_ref().map(|(tree, root)| tree.default_queue(*root));
        for (member, share) in self.roster.members.iter().zip(&self.shares.members) {
            let usage = &self.members[&member.group];
            for &(queue, part) in &share.parts {
                let rate =
                    by_queue.get(&queue).and_then(|report| report.rate).unwrap_or(usage.rate(2.0) * part);
                deliveries.push(Delivery { queue, rate, shortfall: usage.shortfall(tuning) * part });
                reserved += if Some(queue) == common { 0.0 } else { usage.rate(2.0) * part };
            }
        }
        let counted: HashSet<Id> = deliveries.iter().map(|delivery| delivery.queue).collect();
        for report in streams.values().filter(|report| !counted.contains(&report.queue)) {
            deliveries.push(Delivery {
                queue: report.queue,
                rate: report.rate.unwrap_or(0.0),
                shortfall: report.shortfall,
            });
        }
        // A disk that has let a stream run dry, or is about to, takes no more until it has caught up. If the streams
        // take little of it they are not the cause, and a refusal would help none of them.
        let is_behind = self.streams.load > 0.5
            && (self.scheduler.is_overtaxed(now, &self.streams, tuning)
                || self.streams.all.values().any(|one| one.is_short(tuning) && one.is_entitled(tuning)));
        Status {
            capacity: self.disk.read_rate,
            overhead: if is_behind { 1.0 } else { self.scheduler.interference },
            streams,
            deliveries,
            delivered: self.speed.delivered(2.0),
            reserved,
            held_to: self.held_to.map(|share| share * self.disk.read_rate),
        }
    }
}
