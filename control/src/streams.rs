//! The only table of a disk's streams, and how the memory for leads is divided among them.

use crate::stream::Stream;
use crate::{Action, Seconds, StreamId, Terms, TimeShare, Tuning};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// What this disk may keep in the page cache.
#[derive(Clone, Copy, Debug, Default)]
pub struct Memory {
    pub bytes: f64,
    /// Whether the kernel is evicting pages, so that whatever stays does so at the cost of something else.
    pub is_contended: bool,
}

/// In bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct MemoryUse {
    /// What the leads take now, and what they would with first leads only, and with all that they have earned
    /// and what has just been played.
    pub held: f64,
    pub least: f64,
    pub wanted: f64,
}

impl MemoryUse {
    /// What one disk may hold beside the `others`. Together they have `limit`, but beyond their first leads no more
    /// than half of what the machine has `available`.
    pub fn share(&self, others: &[Self], limit: f64, available: f64) -> f64 {
        let sum = |figure: fn(&Self) -> f64| others.iter().map(figure).sum::<f64>();
        let whole = (available / 2.0).max(self.least + sum(|one| one.least)).min(limit);
        let wanted = (self.wanted + sum(|one| one.wanted)).max(1.0);
        let spare = (whole - wanted).max(0.0) / (others.len() + 1) as f64;
        (self.wanted * (whole / wanted).min(1.0) + spare).min(whole - sum(|one| one.held)).max(0.0)
    }
}

#[derive(Default)]
pub(crate) struct Streams {
    pub all: BTreeMap<StreamId, Stream>,
    pub memory: Memory,
    /// The most bytes that the kernel reads ahead at a time. It stops once the feeder is ahead of it, so no lead may be
    /// shorter than its own would have been. Each stream has `for_kernels_lead` bytes for that.
    pub read_ahead: u64,
    for_kernels_lead: f64,
    /// The longest lead that all can have at once, apart from those for which the kernel's is longer.
    affordable: Seconds,
    /// The disk time that the playing ones take.
    pub load: TimeShare,
    /// The same without those on trial.
    viewers_load: TimeShare,
    /// What every lead needs beyond the usual. A fuller disk takes longer to make up for a start or a seek, and needs
    /// longer blocks, for which it has no time once it is full.
    pub reserve: Seconds,
    /// Whether one that is not on trial has a low lead.
    has_needy_viewer: bool,
    /// When a reader last left after only a look.
    last_glance: Option<Seconds>,
}

impl Streams {
    /// Those that are left out have ended. Returns what to let go of the files that have been left.
    pub fn set(&mut self, now: Seconds, terms: &BTreeMap<StreamId, Terms>, tuning: &Tuning) -> Vec<Action> {
        let files: BTreeSet<_> = terms.values().map(|new| new.file).collect();
        let is_left = |stream: &Stream| !files.contains(&stream.terms.file);
        // What a copy took while it was on trial would crowd the leads later on.
        let is_unwanted = |stream: &Stream| {
            self.memory.is_contended || stream.terms.is_on_trial && stream.has_read_much(tuning)
        };
        let left = self.all.iter().filter(|(_, stream)| is_unwanted(stream) && is_left(stream));
        let released =
            left.filter_map(|(&id, stream)| Some(Action::Release { stream: id, bytes: stream.remains()? }));
        let released = released.collect();
        if self.all.iter().any(|(id, stream)| !terms.contains_key(id) && stream.is_glance(tuning)) {
            self.last_glance = Some(now);
        }
        // Each read that a viewer has to make by itself waits out the disk's queue. So unless a scanner is about,
        // a film is read ahead for as soon as it is opened.
        let is_trusted = self.last_glance.is_none_or(|then| now - then > tuning.longest_lead);
        self.all.retain(|id, _| terms.contains_key(id));
        for (&id, terms) in terms {
            let stream =
                self.all.entry(id).or_insert_with(|| Stream::new(now, terms.clone(), is_trusted, tuning));
            stream.revise(now, terms, tuning);
        }
        released
    }

    /// Lets go of what a stream had in memory before it jumped, if nobody is reading there.
    pub fn release_after_jump(&self, id: StreamId, bytes: Range<u64>) -> Option<Action> {
        let file = self.all.get(&id)?.terms.file;
        let is_near = |(&other, one): (&StreamId, &Stream)| {
            one.terms.file == file && (other != id || bytes.contains(&one.position))
        };
        (self.memory.is_contended && !self.all.iter().any(is_near))
            .then_some(Action::Release { stream: id, bytes })
    }

    pub fn fed(&self, now: Seconds) -> impl Iterator<Item = (StreamId, &Stream)> {
        self.all.iter().map(|(&id, stream)| (id, stream)).filter(move |(_, stream)| stream.is_fed(now))
    }

    /// Lets time pass. The leads together grow by no more than the disk time `for_growth`. On a disk that runs at
    /// `speed` and cannot serve all, the newest go short.
    pub fn age(&mut self, now: Seconds, for_growth: TimeShare, speed: f64, tuning: &Tuning) {
        let growth = (for_growth / self.load.max(1e-9)).min(1.0);
        (self.load, self.viewers_load) = (0.0, 0.0);
        for stream in self.all.values_mut() {
            stream.age(now, growth, tuning);
            if stream.is_playing(now, tuning) {
                stream.is_surplus = self.load > 0.0 && self.load + stream.load() / speed > 1.0;
                self.load += stream.load() / speed;
                self.viewers_load += if stream.terms.is_on_trial { 0.0 } else { stream.load() / speed };
            }
        }
        let is_viewer =
            |one: &&Stream| !one.terms.is_on_trial && one.is_playing(now, tuning) && one.is_entitled(tuning);
        self.has_needy_viewer = self
            .all
            .values()
            .filter(is_viewer)
            .any(|one| one.lead() < tuning.safe_lead.min(self.affordable / 2.0));
        // Nothing is read for trials meanwhile.
        self.load = if self.has_needy_viewer { self.viewers_load } else { self.load };
        self.divide_memory(now, tuning);
        let for_load = tuning.safe_lead * self.viewers_load / (1.0 - self.viewers_load).max(0.25);
        self.reserve = for_load.min((self.affordable - tuning.first_lead) / 2.0).max(0.0);
    }

    /// Twice the first lead comes first, then the kernel's leads, and then the same seconds for all.
    fn divide_memory(&mut self, now: Seconds, tuning: &Tuning) {
        let strides: f64 = self.leading(now).map(|stream| stream.strides() * stream.demand()).sum();
        let mut demand: f64 = self.leading(now).map(Stream::demand).sum();
        let mut room = (self.memory.bytes - self.between_followers() - strides).max(0.0);
        self.for_kernels_lead =
            (room - 2.0 * tuning.first_lead * demand).max(0.0) / self.leading(now).count().max(1) as f64;
        let mut least: Vec<_> = self.leading(now).map(|one| (self.least_lead(one), one.demand())).collect();
        least.sort_by(|a, b| b.0.total_cmp(&a.0));
        for (lead, own) in least {
            if lead * demand > room {
                (room, demand) = (room - lead * own, demand - own);
            }
        }
        self.affordable = room / demand.max(1.0);
    }

    fn least_lead(&self, stream: &Stream) -> Seconds {
        stream.kernels_lead(self.read_ahead).min(self.for_kernels_lead / stream.demand())
    }

    /// Those that have a lead of their own.
    fn leading(&self, now: Seconds) -> impl Iterator<Item = &Stream> {
        self.fed(now).map(|(_, stream)| stream).filter(|one| one.terms.follows.is_none())
    }

    /// Trials wait while a viewer needs the disk.
    pub fn is_put_off(&self, stream: &Stream) -> bool {
        stream.terms.is_on_trial && self.has_needy_viewer
    }

    /// The bytes from the last follower of each stream up to that stream.
    fn between_followers(&self) -> f64 {
        let mut gaps: BTreeMap<StreamId, u64> = BTreeMap::new();
        for (head, follower) in self.all.values().filter_map(|one| Some((one.terms.follows?, one))) {
            let gap = self.all.get(&head).map_or(0, |head| head.position.saturating_sub(follower.position));
            gaps.entry(head).and_modify(|longest| *longest = gap.max(*longest)).or_insert(gap);
        }
        gaps.values().sum::<u64>() as f64
    }

    pub fn is_nearly_full(&self, tuning: &Tuning) -> bool {
        1.0 - self.viewers_load < 2.0 * tuning.growth_share
    }

    /// The longest lead that fits in memory.
    pub fn most(&self, stream: &Stream) -> Seconds {
        self.affordable.max(self.least_lead(stream)) + stream.strides()
    }

    /// The lead that a stream is given.
    pub fn target(&self, stream: &Stream, tuning: &Tuning) -> Seconds {
        stream.earned_lead(self.reserve, tuning).min(self.affordable).max(self.least_lead(stream))
            + stream.strides()
    }

    /// The bytes that the leads take, or will once they have been read.
    pub fn held(&self) -> f64 {
        let leading = self.all.values().filter(|one| one.terms.follows.is_none());
        self.between_followers() + leading.map(|one| (one.asked - one.position) as f64).sum::<f64>()
    }

    pub fn memory_use(&self, now: Seconds, tuning: &Tuning) -> MemoryUse {
        let bytes = |lead: &dyn Fn(&Stream) -> Seconds| {
            self.between_followers()
                + self.leading(now).map(|one| (lead(one) + one.strides()) * one.demand()).sum::<f64>()
        };
        let wanted = bytes(&|stream| {
            stream.earned_lead(self.reserve, tuning).max(stream.kernels_lead(self.read_ahead))
                + tuning.close_behind
        });
        MemoryUse { held: self.held(), least: bytes(&|_| tuning.first_lead), wanted }
    }

    /// Lets go of what has been played, and then of the ends of leads that no longer fit.
    pub fn release(&mut self, now: Seconds, actions: &mut Vec<Action>, tuning: &Tuning) {
        let held = self.held();
        let is_full = held + self.largest_first_lead(now, tuning) > self.memory.bytes;
        if !is_full && !self.memory.is_contended {
            return;
        }
        let mut last_readers: BTreeMap<(u64, u64), u64> = BTreeMap::new();
        for Stream { terms, position, .. } in self.all.values() {
            last_readers
                .entry(terms.file)
                .and_modify(|last| *last = *position.min(last))
                .or_insert(*position);
        }
        // A little stays for a rewind, and for the next viewer of the same film.
        let demand: f64 = self.fed(now).map(|(_, stream)| stream.demand()).sum();
        let rewind =
            ((self.memory.bytes - held) / demand.max(1.0)).clamp(tuning.first_lead, tuning.close_behind);
        let ends: Vec<u64> = self.all.values().map(|stream| stream.next(self.most(stream)).end).collect();
        for ((&id, stream), fits) in self.all.iter_mut().zip(ends) {
            let step = (tuning.pause * stream.demand()) as u64;
            let played = last_readers[&stream.terms.file].saturating_sub((rewind * stream.demand()) as u64);
            if self.memory.is_contended && stream.is_fed(now) && played > stream.kept_from + step {
                actions.push(Action::Release { stream: id, bytes: stream.kept_from..played });
                stream.kept_from = played;
            }
            if is_full
                && stream.terms.follows.is_none()
                && stream.asked > fits + step
                && stream.ready == stream.asked
            {
                actions.push(Action::Release { stream: id, bytes: fits..stream.asked });
                stream.set_resident(fits);
            }
        }
    }

    /// The room that any one stream needs to start.
    fn largest_first_lead(&self, now: Seconds, tuning: &Tuning) -> f64 {
        self.fed(now).map(|(_, stream)| tuning.first_lead * stream.demand()).fold(0.0, f64::max)
    }
}

#[test]
fn while_the_kernel_evicts_what_a_viewer_leaves_is_let_go_unless_another_reads_that_film() {
    let tuning = Tuning::default();
    let terms = Terms {
        queue: reserv_model::Id(1),
        file: (0, 1),
        size: 1 << 30,
        layout: Default::default(),
        rate: 1e6,
        price: 0.01,
        may_be_fed: true,
        follows: None,
        is_on_trial: false,
    };
    let released = |is_contended, staying: u64| {
        let viewers = |count| (0..count).map(|number| (StreamId(number), terms.clone())).collect();
        let mut streams = Streams { memory: Memory { bytes: 1e9, is_contended }, ..Streams::default() };
        streams.set(0.0, &viewers(staying + 1), &tuning);
        let leaving = streams.all.get_mut(&StreamId(staying)).unwrap();
        leaving.advance(0.0, crate::Progress { position: 0, consumed: Some(0), pending: 0 }, 1e8, &tuning);
        leaving.extend_resident(5_000_000);
        let actions = streams.set(1.0, &viewers(staying), &tuning);
        matches!(&actions[..], [Action::Release { bytes, .. }] if *bytes == (0..5_000_000))
    };
    assert_eq!([released(true, 0), released(true, 1), released(false, 0)], [true, false, false]);
}
