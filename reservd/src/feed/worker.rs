//! The feeder's thread: looks at the readers, and keeps the reading process supplied.

use super::follower::Follower;
use super::reader::Reader;
use super::{Access, Backing, Exchange, Report, Site, View, Wanted, lock, pins};
use crate::host::sys;
use anyhow::Result;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use reserv_control::{Ending, Read, Rounds, Seconds, Stream, StreamId};
use std::collections::{BTreeMap, VecDeque};
use std::fs::File;
use std::ops::Range;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Instant;
use tracing::{trace, warn};

/// The time between looks at all readers: so much for each of them, within these bounds.
const LOOK_FOR_EACH: Seconds = 0.001;
const LOOK: (Seconds, Seconds) = (0.1, 0.2);
/// A reader that has just opened its file is looked at this often, for this long, until it has read.
const FIRST_LOOKS: (Seconds, Seconds) = (0.015, 0.3);
/// How often a lead is checked for still being in memory, and how much of it.
const CHECK: (Seconds, Seconds) = (2.0, 3.0);
/// How long a stream is left to itself after a read for it has failed, and how long until a new process is tried.
const RETRY: Seconds = 1.0;
/// A film's start stays in memory until its last follower has played so much, since the next viewer begins there.
const OPENING: Seconds = 4.0;

pub(super) struct Worker {
    site: Site,
    exchange: Arc<Exchange>,
    epoch: Instant,
    rounds: Rounds,
    followers: BTreeMap<StreamId, Follower>,
    /// Those that are waited for to read, and until when.
    newcomers: Vec<(StreamId, Seconds)>,
    /// Or else why there is none, and since when.
    reader: Result<Reader, (String, Seconds)>,
    under_way: VecDeque<Read>,
    /// What is kept in memory behind each stream that has followers.
    pinned: BTreeMap<StreamId, Range<u64>>,
    speed: f64,
}

impl Worker {
    pub fn new(site: Site, exchange: Arc<Exchange>) -> Result<Self> {
        Ok(Self {
            rounds: Rounds::new(&site.model, site.schedule, site.largest_request, &site.tuning),
            reader: Ok(Reader::spawn(&site)?),
            site,
            exchange,
            epoch: Instant::now(),
            followers: BTreeMap::new(),
            newcomers: Vec::new(),
            under_way: VecDeque::new(),
            pinned: BTreeMap::new(),
            speed: 1.0,
        })
    }

    fn now(&self) -> Seconds {
        self.epoch.elapsed().as_secs_f64()
    }

    pub fn run(mut self) {
        let mut next_look = 0.0;
        while self.take_orders() {
            self.take_answers();
            let now = self.now();
            self.newcomers
                .retain(|(id, until)| now < *until && self.followers.get(id).is_some_and(|one| !one.is_seen));
            let is_due = now >= next_look;
            let ids: Vec<StreamId> = match is_due {
                true => self.followers.keys().copied().collect(),
                false => self.newcomers.iter().map(|&(id, _)| id).collect(),
            };
            let jumped = ids.into_iter().filter(|&id| self.look(id, now)).count();
            if is_due || jumped > 0 {
                self.share_reads();
                let is_newly_outrun = self.publish(now);
                if jumped > 0 || is_newly_outrun {
                    let _ = self.site.attention.write(1);
                }
            }
            if is_due {
                next_look = now + (self.followers.len() as f64 * LOOK_FOR_EACH).clamp(LOOK.0, LOOK.1);
            }
            self.read_ahead();
            let until = if self.newcomers.is_empty() { next_look } else { self.now() + FIRST_LOOKS.0 };
            let next_read = self.rounds.next_due().filter(|_| self.reader.is_ok());
            let patience = next_read.map_or(until, |due| due.min(until)) - self.now();
            self.wait(Some(patience).filter(|_| !is_due || !self.followers.is_empty()));
        }
    }

    fn wait(&self, patience: Option<Seconds>) {
        // Answers that hold no read up can wait for the next look.
        let is_awaited = patience.is_none() || self.rounds.awaits_answer();
        let answers = self.reader.as_ref().ok().filter(|_| is_awaited).map(Reader::socket);
        let sources = [Some(self.exchange.wake.as_fd()), answers];
        let mut watched: Vec<_> =
            sources.into_iter().flatten().map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        let _ = poll(&mut watched, PollTimeout::from(patience.map(|seconds| (seconds * 1e3).ceil() as u16)));
        if watched[0].any() == Some(true) {
            let _ = self.exchange.wake.read();
        }
    }

    /// Returns false when it is time to stop.
    fn take_orders(&mut self) -> bool {
        let mut orders = lock(&self.exchange.orders);
        self.speed = orders.conditions.speed;
        self.rounds.interference = orders.conditions.interference;
        self.rounds.open_lanes = orders.conditions.open_lanes;
        let is_over = orders.is_over;
        let changed = std::mem::take(&mut orders.has_changed).then(|| orders.streams.clone());
        drop(orders);
        if let Some(streams) = changed {
            for (id, _) in self.followers.extract_if(.., |id, _| !streams.contains_key(id)) {
                self.rounds.remove(id);
            }
            for (id, wanted) in streams {
                self.follow(id, wanted);
            }
        }
        !is_over
    }

    fn follow(&mut self, id: StreamId, wanted: Wanted) {
        let now = self.now();
        if let Some(follower) = self.followers.get_mut(&id) {
            if follower.wanted != wanted {
                follower.retarget(wanted, now);
            }
            return;
        }
        let source = &wanted.source;
        self.rounds
            .insert(id, Stream::new(now, source.rate, source.price(), source.size, source.layout.clone()));
        self.newcomers.push((id, now + FIRST_LOOKS.1));
        self.followers.insert(id, Follower::new(wanted, now));
    }

    /// Returns whether the reader has started or jumped to where nothing is in memory.
    fn look(&mut self, id: StreamId, now: Seconds) -> bool {
        let Some(follower) = self.followers.get_mut(&id) else { return false };
        let progress = follower.look(now);
        let may_be_fed = follower.wanted.may_be_fed
            && follower.access == Access::Buffered
            && now >= follower.failed_until
            && self.reader.is_ok();
        if let Some(stream) = self.rounds.get_mut(id) {
            stream.may_be_fed = may_be_fed;
            stream.follows = follower.wanted.following.map(|following| following.head);
        }
        let has_jumped = self.rounds.observe(now, id, progress, &self.site.tuning);
        let Some(stream) =
            self.rounds.get_mut(id).filter(|stream| stream.is_fed() && stream.follows.is_none())
        else {
            return false;
        };
        if follower.awaits_others
            && let Some(file) = follower.borrow()
        {
            stream.extend_resident(sys::resident_until(&file, stream.awaited()).unwrap_or(0));
            let next = stream.awaited().start;
            let is_next = |read: &Read| read.stream == id && read.bytes.contains(&next);
            follower.awaits_others = !stream.awaited().is_empty() && !self.under_way.iter().any(is_next);
        }
        if has_jumped || now >= follower.next_check {
            follower.next_check = now + CHECK.0;
            if let Some(file) = follower.borrow() {
                check(stream, &file, has_jumped, &self.site);
            }
        }
        has_jumped && stream.is_low(&self.site.tuning)
    }

    /// Gives each stream that follows another that one's lead, and keeps all from the last of them on in memory.
    fn share_reads(&mut self) {
        let mut wanted: BTreeMap<StreamId, Range<u64>> = BTreeMap::new();
        for (&id, follower) in &self.followers {
            let Some(following) = follower.wanted.following else { continue };
            let Some(ahead) = self.rounds.get(following.head).map(Stream::ready) else { continue };
            let Some(stream) = self.rounds.get_mut(id) else { continue };
            let position =
                if follower.is_seen { stream.ready().start } else { follower.wanted.source.position() };
            if position + following.reach >= ahead.start {
                stream.set_resident(ahead.end);
                let kept = wanted.entry(following.head).or_insert(ahead);
                let has_just_begun = (position as f64) < OPENING * stream.rate;
                *kept =
                    pins::whole_pieces(if has_just_begun { 0 } else { kept.start.min(position) }..kept.end);
            }
        }
        let Ok(reader) = &mut self.reader else { return self.pinned.clear() };
        for (&head, bytes) in &wanted {
            if self.pinned.get(&head) != Some(bytes)
                && let Some(file) = self.followers.get(&head).and_then(Follower::borrow)
                && reader.pin(head, Some((&file, bytes))).is_ok()
            {
                self.pinned.insert(head, bytes.clone());
            }
        }
        self.pinned.retain(|&head, _| wanted.contains_key(&head) || reader.pin(head, None).is_err());
        reader.has_lost_a_pin &= !self.pinned.is_empty();
    }

    fn read_ahead(&mut self) {
        let now = self.now();
        if self.reader.as_ref().is_err_and(|(_, since)| now - since > RETRY) {
            let spawned = Reader::spawn(&self.site);
            self.reader = spawned.map_err(|error| (format!("{error:#}"), now));
        }
        while let Ok(reader) = &self.reader
            && let Some(read) = self.rounds.next(now, &self.site.tuning)
        {
            let file = self.followers.get(&read.stream).and_then(Follower::borrow);
            if file.is_some_and(|file| reader.ask(&file, &read).is_ok()) {
                self.under_way.push_back(read);
            } else {
                self.finish(&read, Ending::Failed);
            }
        }
    }

    fn take_answers(&mut self) {
        while let Ok(reader) = &mut self.reader {
            match reader.answer() {
                Ok(None) => return,
                Ok(Some((lane, ending))) => {
                    let oldest = self.under_way.iter().position(|read| read.lane == lane);
                    if let Some(read) = oldest.and_then(|index| self.under_way.remove(index)) {
                        self.finish(&read, ending);
                    }
                }
                Err(error) => {
                    warn!("{error}");
                    self.reader = Err((error.to_string(), self.now()));
                    for read in std::mem::take(&mut self.under_way) {
                        self.finish(&read, Ending::Failed);
                    }
                }
            }
        }
    }

    fn finish(&mut self, read: &Read, ending: Ending) {
        trace!("{read:?}: {ending:?}");
        self.rounds.finish(read, ending);
        let now = self.now();
        let Some(follower) = self.followers.get_mut(&read.stream) else { return };
        follower.awaits_others |= ending == Ending::LeftToOthers;
        if let Some(stream) = self.rounds.get_mut(read.stream).filter(|_| ending == Ending::Failed) {
            follower.failed_until = now + RETRY;
            stream.may_be_fed = false;
            stream.set_resident(stream.ready().end);
        }
    }

    /// Returns whether a reader has begun to need reads of its own, which a cap on its cgroup may be holding up.
    fn publish(&mut self, now: Seconds) -> bool {
        let tuning = &self.site.tuning;
        let feeding = self.rounds.feeding(now, self.speed, tuning);
        let report = |(&id, follower): (&StreamId, &Follower)| {
            let stream = self.rounds.get(id)?;
            let report = Report {
                lead: stream.is_fed().then(|| stream.lead()),
                firm_lead: stream.firm_lead(),
                rate: follower.is_seen.then(|| stream.delivered()),
                shortfall: stream.shortfall(tuning),
                is_low: stream.is_low(tuning),
                reads_for_itself: stream.may_be_outrun(tuning) || follower.awaits_others && stream.is_fed(),
                position: follower.is_seen.then(|| stream.ready().start),
                is_greedy: stream.is_greedy(),
                is_playing: stream.is_playing(now, tuning)
                    || self.newcomers.iter().any(|&(new, _)| new == id),
            };
            Some((id, report))
        };
        let streams = self.followers.iter().filter_map(report).collect();
        let failure = match &self.reader {
            Ok(reader) => {
                reader.has_lost_a_pin.then(|| "what viewers share cannot be locked in memory".into())
            }
            Err((why, _)) => Some(why.clone()),
        };
        let view = Arc::new(View { feeding, streams, failure });
        let before = std::mem::replace(&mut *lock(&self.exchange.view), view.clone());
        let is_new = |id| before.streams.get(id).is_some_and(|report| !report.reads_for_itself);
        view.streams.iter().any(|(id, report)| report.reads_for_itself && is_new(id))
    }
}

/// Compares a stream with the file: a recording grows, a jump may land in the cache, and memory may have been short.
fn check(stream: &mut Stream, file: &File, has_jumped: bool, site: &Site) {
    stream.size = file.metadata().map_or(stream.size, |metadata| metadata.len());
    if site.backing == Backing::Zfs {
        return;
    }
    let ready = stream.ready();
    let seconds = if has_jumped { site.schedule.top() } else { CHECK.1.min(stream.lead()) };
    let end = (ready.start + (seconds * stream.rate) as u64).min(stream.size);
    if let Ok(resident) = sys::resident_until(file, ready.start..end)
        && (has_jumped || resident < end)
    {
        stream.set_resident(resident);
    }
}
