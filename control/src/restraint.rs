//! How far other work is held back: just enough to keep every lead, and to keep unfed streams at their rates.
//!
//! The disk time that the feeder leaves is divided as the model allots it. One *scale* then says how much of its
//! share each group may really use. It follows the deficit of any unfed stream, and is at its lowest while the leads are low. Below 1 it cuts
//! bytes and operations alike. Above 1 it only allows more operations, since those are cheap when they need no seek.

use crate::demand::WAITING_ATTRIBUTED;
use crate::schedule::SMALLEST_READ;
use crate::write_limit::WriteLimit;
use crate::{BytesPerSecond, Direction, DiskModel, Seconds, TimeShare, Tuning, Usage};
use reserv_model::allotment::divide;
use std::collections::HashMap;
use std::fmt;
use std::hash::Hash;

/// A writer within its guarantee outweighs others by this much more than its share, so that its syncs are short.
const RECORDER_WEIGHT: f64 = 20.0;
/// The lowest limit on operations that the kernel takes.
const FEWEST_OPERATIONS: f64 = 2.0;

/// The largest request that is taken to be for a listing or the like.
const METADATA: f64 = 32_768.0;

/// What the fed streams need.
#[derive(Clone, Copy, Debug, Default)]
pub struct Feeding {
    pub load: TimeShare,
    /// Whether other work has to be held to its floor for them.
    pub holds_reads: bool,
    pub holds_writes: bool,
    /// Whether heavy readers have to keep to the time that is left even otherwise. A group that is let go sends all that
    /// has waited at its cap, and on a nearly full disk the leads would not recover from that.
    pub bounds_reads: bool,
    /// Whether a stream seems to be waiting for work that was held back. Then the readers' own groups are let go even so.
    pub is_lifted: bool,
    /// Whether one is close to a stall.
    pub is_dry: bool,
}

/// A cgroup that works under a reservation.
pub struct Claimant<'a, Key> {
    pub key: Key,
    pub usage: &'a Usage,
    /// What the model allots it at the present demands, and what it would get with everyone busy.
    pub allotted: TimeShare,
    pub entitled: TimeShare,
    /// The rate of its fed streams together, and of those among them that have to read for themselves.
    pub fed: BytesPerSecond,
    pub self_reading: BytesPerSecond,
    /// Whether work of any kind may be in it too, so that it is never let run free for a stream's sake.
    pub is_shared: bool,
    /// Whether it has a reservation to write under.
    pub may_write: bool,
}

impl<Key> Claimant<'_, Key> {
    /// Until a [`crate::Handover`] is done, it waits for writes that are charged to another group.
    fn is_uncounted(&self, tuning: &Tuning) -> bool {
        self.may_write && self.usage.is_active(tuning) && self.usage.rate(tuning.burst) == 0.0
    }

    fn writes(&self, tuning: &Tuning) -> bool {
        self.usage.is_writing(tuning) || self.is_uncounted(tuning)
    }
}

pub struct Sample<'a, Key> {
    pub disk: &'a DiskModel,
    pub feeding: Feeding,
    /// Disk time that goes to writes which no cgroup is charged for, and whether a reservation stands for some of it.
    pub uncharged: TimeShare,
    pub has_uncharged_stream: bool,
    pub claimants: Vec<Claimant<'a, Key>>,
    /// The cgroups of the unreserved work, and what the model allots to them together.
    pub unreserved: Vec<(Key, &'a Usage)>,
    pub unreserved_share: TimeShare,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cap {
    pub bytes: f64,
    pub operations: f64,
    /// Whether the group is pressing on it. The cap of one that is not need not be exact.
    pub is_binding: bool,
    /// For how long it should stand, unless it is far off.
    pub lasts: Seconds,
}

#[derive(Debug, Default)]
pub struct Settings<Key> {
    /// Groups and directions that are left out run free.
    pub caps: Vec<(Key, Direction, Cap)>,
    /// The disk time for all writes together, if they need restraint. It moves in steps, and seldom.
    pub writes: Option<TimeShare>,
    /// What the unreserved readers are held to, if they are held.
    pub unreserved: Option<TimeShare>,
    /// Caps that stand whatever the others are, also on writes.
    pub ceilings: Vec<(Key, Direction, Cap)>,
    /// How the limit on writes is to be divided: the weights of the members that write, and that of all other work.
    pub writers: Vec<(Key, f64)>,
    pub other_writers: f64,
}

struct Scales {
    now: f64,
    /// Without the answer to a passing deficit, for the limit on writes, which is dear to change.
    lasting: f64,
}

#[derive(Debug)]
pub struct Restraint<Key> {
    /// The scale that unfed streams have been found to tolerate.
    trim: f64,
    stepped: Option<Seconds>,
    /// The seconds by which each greedy claimant is behind the others, at its own share.
    lags: HashMap<Key, Seconds>,
    /// The same for the unreserved work, beside greedy claimants.
    unreserved_lag: Seconds,
    caps: HashMap<(Key, Direction), Cap>,
    /// When each was last held back for the leads.
    capped: HashMap<(Key, Direction), Seconds>,
    write_limit: WriteLimit,
}

impl<Key> Default for Restraint<Key> {
    fn default() -> Self {
        Self {
            trim: f64::INFINITY,
            stepped: None,
            lags: HashMap::new(),
            unreserved_lag: 0.0,
            caps: HashMap::new(),
            capped: HashMap::new(),
            write_limit: WriteLimit::default(),
        }
    }
}

impl<Key: Clone + Default + Eq + Hash> Restraint<Key> {
    /// A step with the same `now` as the last learns nothing, and only follows a change of the reservations.
    pub fn step(&mut self, now: Seconds, sample: &Sample<Key>, tuning: &Tuning) -> Settings<Key> {
        let elapsed = self.stepped.replace(now).map_or(0.0, |then| (now - then).min(1.0));
        let has_unfed =
            sample.has_uncharged_stream || sample.claimants.iter().any(|one| one.usage.is_active(tuning));
        let owed = owed_to_writers(sample, tuning);
        let mut settings = Settings::default();
        if has_unfed || sample.feeding.holds_reads || sample.feeding.bounds_reads {
            let Scales { now: scale, lasting } = self.scales(elapsed, sample, tuning);
            self.follow_lags(elapsed, sample, tuning);
            let unreserved_writes = self.cap_unreserved(&mut settings, scale, has_unfed, sample, tuning);
            if has_unfed || !sample.feeding.is_lifted {
                self.cap_claimants(&mut settings, scale, has_unfed, sample, tuning);
            }
            let is_lasting = has_unfed || sample.feeding.holds_writes;
            settings.writes =
                writes(unreserved_writes, owed, lasting, has_unfed, sample, tuning).filter(|_| is_lasting);
        }
        settings.writes = self.write_limit.step(now, settings.writes, owed, has_unfed, tuning);
        let weigh = |one: &Claimant<Key>| {
            let is_recorder = one.usage.guaranteed() > 0.0 && !one.usage.is_greedy();
            let weight = if is_recorder {
                RECORDER_WEIGHT * guaranteed_time(one, sample)
            } else {
                one.allotted.max(one.entitled)
            };
            (one.key.clone(), weight)
        };
        settings.writers = sample.claimants.iter().filter(|one| one.usage.has_written()).map(weigh).collect();
        settings.other_writers = sample.unreserved_share.max(tuning.unreserved_floor);
        self.caps =
            settings.caps.iter().map(|(key, direction, cap)| ((key.clone(), *direction), *cap)).collect();
        self.capped.retain(|_, then| now - *then < tuning.demand_memory);
        self.capped.extend(self.caps.keys().filter(|_| !has_unfed).map(|flow| (flow.clone(), now)));
        settings
    }

    /// The groups whose reads the last step capped.
    pub(crate) fn capped_readers(&self) -> impl Iterator<Item = &Key> {
        self.caps.keys().filter(|(_, direction)| *direction == Direction::Read).map(|(key, _)| key)
    }

    fn scales(&mut self, elapsed: Seconds, sample: &Sample<Key>, tuning: &Tuning) -> Scales {
        let interruptions = sample.disk.interruptions(tuning);
        let highest = (sample.disk.sequential_iops / interruptions).max(1.0);
        let lowest = tuning.unreserved_floor;
        let deficit = sample.claimants.iter().map(|one| one.usage.deficit()).fold(0.0, f64::max);
        if sample.claimants.iter().any(|one| one.usage.stays_behind(tuning) && !one.is_uncounted(tuning)) {
            // A cut begins where it starts to bite.
            let operations = |(_, usage): &(Key, &Usage)| usage.traffic(Direction::Read, 1.0).operations;
            let in_use = sample.unreserved.iter().map(operations).sum::<f64>() / interruptions;
            let biting = (in_use / sample.unreserved_share.max(lowest)).max(1.0);
            self.trim = self.trim.min(biting) * (-elapsed / tuning.response).exp();
        } else {
            self.trim *= (elapsed / tuning.recovery).exp();
        }
        self.trim = self.trim.clamp(lowest, highest);
        let for_unfed =
            self.trim * (-(deficit - tuning.tolerated_deficit()).max(0.0) / tuning.deficit_scale).exp();

        let for_fed = if sample.feeding.holds_reads { tuning.floor(sample.feeding.load) } else { highest };
        Scales { now: for_unfed.min(for_fed), lasting: self.trim.min(for_fed) }
    }

    /// Caps alone miss the shares: a reader loses time whenever it waits in the device.
    fn follow_lags(&mut self, elapsed: Seconds, sample: &Sample<Key>, tuning: &Tuning) {
        let greedy: Vec<_> = sample
            .claimants
            .iter()
            .filter(|one| one.usage.is_backlogged(tuning) && one.allotted > 0.0)
            .collect();
        let time = |one: &Claimant<Key>| one.usage.total_time(0.0, sample.disk);
        let pace = greedy.iter().map(|one| time(one)).sum::<f64>()
            / greedy.iter().map(|one| one.allotted).sum::<f64>();
        let limit = tuning.fairness_time;
        let lag = |one: &&Claimant<Key>| {
            let before = self.lags.get(&one.key).copied().unwrap_or(0.0);
            let request = one.usage.request_size(None) / (one.allotted * sample.disk.read_rate);
            let slowed = (limit / (2.0 * tuning.requests_per_cap * request)).min(1.0);
            let change = (pace - time(one) / one.allotted) * elapsed * slowed;
            (one.key.clone(), (before + change).clamp(-limit, limit))
        };
        self.lags = greedy.iter().map(lag).collect();

        let used: TimeShare =
            sample.unreserved.iter().map(|(_, usage)| usage.total_time(0.0, sample.disk)).sum();
        let is_held = |(key, _): &(Key, &Usage)| {
            self.caps.get(&(key.clone(), Direction::Read)).is_some_and(|cap| cap.is_binding)
        };
        // Claimants that only take up what the unreserved work loses are slow to count as greedy.
        let is_outrun = !greedy.is_empty()
            || sample.feeding.load == 0.0 && sample.claimants.iter().any(|one| one.usage.is_ahead(tuning));
        let pace = if greedy.is_empty() { tuning.fill } else { pace };
        // A minimum comes first.
        let is_owed = sample.claimants.iter().any(|one| one.usage.deficit() > tuning.tolerated_deficit());
        let change = match is_outrun && !is_owed && sample.unreserved.iter().any(is_held) {
            true => pace - used / sample.unreserved_share.max(tuning.unreserved_floor),
            false => -1.0,
        };
        self.unreserved_lag = (self.unreserved_lag + change * elapsed).clamp(0.0, limit);
    }

    /// One that is light only because it has lately been capped counts too. Close to a stall there is no time to
    /// tell a short burst from a copy that has just begun, and a nearly full disk has none for work just above the floor.
    fn is_heavy(&self, key: &Key, usage: &Usage, direction: Direction, sample: &Sample<Key>) -> bool {
        usage.is_heavy(Some(direction))
            || self.capped.contains_key(&(key.clone(), direction))
            || sample.feeding.is_dry && usage.time(direction, 0.5, sample.disk) > 0.25
            || sample.feeding.bounds_reads
                && usage.time(direction, 2.0, sample.disk)
                    > sample.unreserved_share / 3.0 + usage.excused(direction)
    }

    /// Divides the unreserved share among the groups and directions that use it. Returns the busy writers' part.
    ///
    /// A stream with no lead needs all of them capped in advance. For one with a lead, the heavy ones are enough.
    fn cap_unreserved(
        &self,
        settings: &mut Settings<Key>,
        scale: f64,
        has_unfed: bool,
        sample: &Sample<Key>,
        tuning: &Tuning,
    ) -> TimeShare {
        let share = (sample.unreserved_share * tuning.fill).max(tuning.unreserved_floor);
        let scale = scale.max(tuning.unreserved_floor / share);
        let gain = gain(self.unreserved_lag, scale, tuning);
        let flows =
            sample.unreserved.iter().flat_map(|(key, usage)| Direction::BOTH.map(|way| (key, *usage, way)));
        let flows: Vec<_> =
            flows.filter(|&(key, usage, way)| has_unfed || self.is_heavy(key, usage, way, sample)).collect();
        let demand = |&(key, usage, direction): &(&Key, &Usage, Direction)| {
            let traffic = usage.traffic(direction, 2.0);
            let cap = self.caps.get(&(key.clone(), direction));
            // What was added to a cap to make up a lag is not expected to be used.
            let bytes = traffic.bytes * if direction == Direction::Read { gain } else { 1.0 };
            let pressure =
                cap.map_or(0.0, |cap| (bytes / cap.bytes).max(traffic.operations / cap.operations));
            let time = usage.time(direction, 1.0, sample.disk).max(usage.time(direction, 2.5, sample.disk));
            let is_busy = match direction {
                Direction::Read => {
                    pressure > tuning.busy || (cap.is_none() && time > tuning.unreserved_floor)
                }
                Direction::Write => pressure > tuning.busy || usage.is_writing(tuning),
            };
            (1.0, if is_busy || !has_unfed { f64::INFINITY } else { 1.5 * time })
        };
        let demands: Vec<(f64, f64)> = flows.iter().map(demand).collect();
        let busy = demands.iter().filter(|(_, demand)| demand.is_infinite()).count();
        let mut writes = 0.0;
        for ((&(key, usage, direction), part), (_, demand)) in
            flows.iter().zip(divide(share, &demands)).zip(&demands)
        {
            let is_binding = demand.is_infinite();
            // One that wakes may start with the share that it would then have.
            let part = if is_binding { part } else { part.max(share / (busy + 1) as f64) };
            // A viewer may be waiting for a lock that is held across such a read, so it does not share with copies.
            let is_metadata = !has_unfed && (1.0..=METADATA).contains(&usage.request_size(Some(direction)));
            let part = if is_metadata { share } else { part };
            let mut cap = cap(part, scale, usage, direction, sample.disk, is_binding, tuning);
            if direction == Direction::Read {
                cap.bytes *= gain;
            }
            settings.caps.push((key.clone(), direction, cap));
            if is_binding && direction == Direction::Write {
                writes += part;
            }
        }
        settings.unreserved = Some(share * scale.min(1.0)).filter(|_| !flows.is_empty());
        writes
    }

    /// A claimant is capped only once it takes more than its guarantee, and only for the sake of others.
    fn cap_claimants(
        &self,
        settings: &mut Settings<Key>,
        scale: f64,
        has_unfed: bool,
        sample: &Sample<Key>,
        tuning: &Tuning,
    ) {
        let disk = sample.disk;
        let working =
            sample.claimants.iter().filter(|one| one.usage.rate(1.0) > 0.0 || one.usage.is_active(tuning));
        let has_rivals = working.count() > 1
            || sample.feeding.load > 0.0
            || sample.unreserved.iter().any(|(_, usage)| usage.total_time(1.0, disk) > 0.0);
        let is_held = |one: &&Claimant<Key>| one.usage.guaranteed() == 0.0 || one.usage.is_greedy();
        let is_excused = |one: &&Claimant<Key>| one.self_reading > 0.0 && !one.is_shared;
        for claimant in sample.claimants.iter().filter(|one| has_rivals && !is_excused(one) && is_held(one)) {
            for direction in Direction::BOTH
                .into_iter()
                .filter(|&way| has_unfed || self.is_heavy(&claimant.key, claimant.usage, way, sample))
            {
                let cap = self.cap_claimant(claimant, direction, scale, sample, tuning);
                settings.caps.push((claimant.key.clone(), direction, cap));
            }
        }
    }

    /// Its share, raised to what its guarantee and its fed readers need.
    fn cap_claimant(
        &self,
        claimant: &Claimant<Key>,
        direction: Direction,
        scale: f64,
        sample: &Sample<Key>,
        tuning: &Tuning,
    ) -> Cap {
        let (usage, disk) = (claimant.usage, sample.disk);
        let lag = self.lags.get(&claimant.key).copied().unwrap_or(0.0);
        let gain = gain(lag, scale, tuning);
        let gain_of_share = gain.min(most_make_up(tuning));
        let share = claimant.allotted.max(claimant.entitled) * tuning.fill * gain_of_share;
        let mut cap = cap(share, scale, usage, direction, disk, usage.rate(1.0) > 0.0, tuning);

        // The kernel reads a little ahead for a fed reader too. In a shared group, others would take all of that.
        let least_share = tuning.floor(sample.feeding.load) * disk.read_rate;
        let most = if claimant.is_shared { least_share } else { f64::INFINITY };
        let beside_feeder = claimant.fed.min(tuning.typical_rate).min(most);
        let floor = usage.least_cap(tuning);
        cap.bytes = (cap.bytes * gain / gain_of_share).max(floor).max(beside_feeder);
        // It was capped for getting more than this, so the disk has the time, however small its requests are.
        let request_size = usage.request_size(Some(direction));
        let fewest = match request_size > 0.0 {
            true => floor / request_size,
            false => floor / disk.read_rate * disk.sequential_iops,
        };
        cap.operations = cap.operations.max(fewest);
        if let Some(before) = self.caps.get(&(claimant.key.clone(), direction)) {
            cap = steadied(cap, before, request_size, tuning);
        }
        if direction == Direction::Read && claimant.self_reading > 0.0 {
            let wanted = tuning.catch_up * (claimant.self_reading + tuning.typical_rate);
            // Greedy readers and refused viewers in that group take all that it is allowed, and the feeder needs the rest.
            let own_reads = wanted.min(3.0 * least_share);
            cap.bytes = cap.bytes.max(own_reads);
            cap.operations = cap.operations.max(own_reads / SMALLEST_READ as f64);
            cap.lasts = 0.0;
        }
        cap
    }
}

/// Each change of a cap lets a tenth of a second's requests through for nothing. So one that holds a group by its
/// operations stands for longer, and its bytes, which do not matter, stay as they were `before`.
fn steadied(mut cap: Cap, before: &Cap, request_size: f64, tuning: &Tuning) -> Cap {
    let used = cap.operations * request_size;
    if used > 0.0 && used < tuning.busy * cap.bytes {
        cap.lasts = cap.lasts.max(tuning.fairness_time);
        if used < tuning.busy * before.bytes {
            cap.bytes = before.bytes;
        }
    }
    cap
}

/// The factor by which a cap on bytes makes up a lag. The kernel has a large request wait out its whole length at the
/// cap, however long the last one stood in the device, so the lag takes away from that wait.
fn gain(lag: Seconds, scale: f64, tuning: &Tuning) -> f64 {
    let highest = if scale < 1.0 { most_make_up(tuning) } else { tuning.highest_gain };
    (1.0 / (1.0 - lag / tuning.fairness_time)).clamp(1.0 / most_make_up(tuning), highest)
}

/// The factor by which a share may be raised or lowered to even out a lag.
fn most_make_up(tuning: &Tuning) -> f64 {
    tuning.catch_up.powi(2)
}

fn cap(
    share: TimeShare,
    scale: f64,
    usage: &Usage,
    direction: Direction,
    disk: &DiskModel,
    is_binding: bool,
    tuning: &Tuning,
) -> Cap {
    let rate = if direction == Direction::Read { disk.read_rate } else { disk.write_rate };
    let operations = share * (scale * disk.interruptions(tuning)).min(disk.sequential_iops);
    let mut bytes = share * scale.min(1.0) * rate;
    // A group whose next request waits at the cap looks idle. Were it taken to be, each would get a request through.
    let memory = (2.0 / operations).clamp(tuning.burst, WAITING_ATTRIBUTED);
    if let Some(size) =
        usage.request_size_within(direction, memory).filter(|_| operations < FEWEST_OPERATIONS)
    {
        bytes = bytes.min(operations * size);
    }
    let request_size = usage.request_size(Some(direction));
    let lasts = (tuning.requests_per_cap * request_size / bytes.max(1.0)).min(tuning.recovery);
    Cap { bytes, operations: operations.max(FEWEST_OPERATIONS), is_binding, lasts }
}

/// The disk time of a claimant's guarantee, if it were all written.
fn guaranteed_time<Key>(claimant: &Claimant<Key>, sample: &Sample<Key>) -> TimeShare {
    claimant.usage.guaranteed() / sample.disk.write_rate
}

/// The most that writers may have beside the streams that read.
fn room_for_writes<Key>(sample: &Sample<Key>, tuning: &Tuning) -> TimeShare {
    let readers = sample.claimants.iter().filter(|one| one.usage.is_active(tuning) && !one.writes(tuning));
    let unfed: TimeShare = readers.map(|one| guaranteed_time(one, sample)).sum();
    (tuning.fill - sample.feeding.load - sample.uncharged - unfed) * tuning.writes_beside_unfed
}

/// The reserved writers' guarantees, and time to catch up where there is room. With a limit at their very rate they
/// would always be waiting, and readers would be cut for that.
fn owed_to_writers<Key>(sample: &Sample<Key>, tuning: &Tuning) -> TimeShare {
    let writers = sample.claimants.iter().filter(|one| one.writes(tuning));
    let guaranteed: TimeShare = writers.map(|one| guaranteed_time(one, sample)).sum();
    room_for_writes(sample, tuning).clamp(guaranteed, tuning.catch_up * guaranteed)
}

/// The disk time for all writes together. A flood of them would stand in the device ahead of every read, so they are
/// bounded in advance wherever a stream has no lead to live on meanwhile.
fn writes<Key>(
    unreserved: TimeShare,
    owed: TimeShare,
    scale: f64,
    has_unfed: bool,
    sample: &Sample<Key>,
    tuning: &Tuning,
) -> Option<TimeShare> {
    let writers: Vec<_> = sample.claimants.iter().filter(|one| one.writes(tuning)).collect();
    let is_greedy = |one: &Claimant<Key>| one.usage.guaranteed() == 0.0 || one.usage.is_greedy();
    if unreserved > 0.0 || writers.iter().any(|one| is_greedy(one)) {
        let scale = scale.min(if has_unfed { tuning.writes_beside_unfed } else { 1.0 });
        let reserved = writers.iter().map(|one| (one.allotted * scale).max(guaranteed_time(one, sample)));
        let least =
            (tuning.slowest_writes / sample.disk.write_rate).min(unreserved).max(tuning.unreserved_floor);
        return Some((unreserved * scale + reserved.sum::<f64>()).max(least).max(owed));
    }
    let recorders = tuning.catch_up * writers.iter().map(|one| guaranteed_time(one, sample)).sum::<f64>();
    // Setting the limit drains the device, which a stream that is still starting cannot afford.
    let has_started =
        |one: &Claimant<Key>| one.usage.is_active(tuning) && one.usage.has_been_promised_for(tuning.recovery);
    let is_needed = sample.has_uncharged_stream || sample.claimants.iter().any(has_started);
    is_needed.then_some(room_for_writes(sample, tuning).max(recorders).max(tuning.unreserved_floor))
}

/// One line for a log.
impl<Key: fmt::Display> fmt::Display for Settings<Key> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "writes {:.2}", self.writes.unwrap_or(f64::NAN))?;
        for (key, direction, cap) in self.caps.iter().filter(|(.., cap)| cap.is_binding) {
            write!(f, ", {key} {direction:?} {:.2} MB/s {:.0}/s", cap.bytes / 1e6, cap.operations)?;
        }
        Ok(())
    }
}
