//! A disk's readers and its feeder: where each reader is, and the requests that are made for it.

use super::controls::Controls;
use crate::backend::Workload;
use crate::feed::{Access, Answer, Feeder, FeederSettings, Follower, Frames, Request, Wanted};
use crate::host::sys;
use anyhow::Result;
use reserv_control::{Ending, Event, Progress, Read, Seconds, StreamId, Terms};
use reserv_model::Id;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use tracing::{trace, warn};

/// The time between looks at all readers: so much for each of them, within these bounds.
const LOOK_FOR_EACH: Seconds = 0.001;
const LOOK: (Seconds, Seconds) = (0.1, 0.2);
/// A reader that has just opened its file is looked at this often, for this long.
const FIRST_LOOKS: (Seconds, Seconds) = (0.025, 0.3);
/// How long until a new feeder is tried.
const RETRY: Seconds = 1.0;
/// How often it is told what to keep mapped.
const KEEP: Seconds = 1.0;

struct Reader {
    follower: Follower,
    queue: Id,
    since: Seconds,
    /// Whether the administrator limits its reads. Reading for it elsewhere would be a way round that.
    is_limited: bool,
    position: u64,
}

impl Reader {
    /// `None` for an image sequence, whose files would have to be opened.
    fn file(&self) -> Option<File> {
        self.follower.borrow().filter(|_| self.follower.wanted.source.frames.is_none())
    }
}

pub(super) struct Readers {
    settings: FeederSettings,
    /// Or else why there is none, and since when.
    feeder: Result<Feeder, (String, Seconds)>,
    under_way: BTreeSet<u64>,
    readers: BTreeMap<StreamId, Reader>,
    /// The files that streams have just left, until the controller has heard of that.
    left: BTreeMap<StreamId, File>,
    have_changed: bool,
    /// When all were last looked at, and when any was.
    looked: (Seconds, Seconds),
    /// When the feeder was last told what to keep mapped.
    kept: Seconds,
}

impl Readers {
    pub fn start(settings: FeederSettings) -> Result<Self> {
        Ok(Self {
            feeder: Ok(Feeder::spawn(&settings)?),
            settings,
            under_way: BTreeSet::new(),
            readers: BTreeMap::new(),
            left: BTreeMap::new(),
            have_changed: false,
            looked: (0.0, 0.0),
            kept: 0.0,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.readers.is_empty()
    }

    /// Why nothing can be read ahead, if that is so.
    pub fn failure(&self) -> Option<&String> {
        self.feeder.as_ref().err().map(|(why, _)| why)
    }

    pub fn socket(&self) -> Option<BorrowedFd<'_>> {
        self.feeder.as_ref().ok().map(Feeder::socket)
    }

    /// Follows the workloads' streams on the disk `root`, and no others.
    pub fn follow(
        &mut self,
        now: Seconds,
        root: Id,
        workloads: &[Workload],
        mut controls: Option<&mut Controls>,
    ) {
        let mut before = std::mem::take(&mut self.readers);
        for workload in workloads {
            for stream in workload.streams.iter().filter(|stream| stream.wanted.source.disk == root) {
                let is_limited =
                    controls.as_mut().is_some_and(|controls| controls.has_read_limit(&workload.places));
                let mut reader = before.remove(&stream.id).unwrap_or_else(|| {
                    self.have_changed = true;
                    Reader {
                        follower: Follower::new(stream.wanted.clone(), now),
                        queue: stream.queue,
                        since: now,
                        is_limited,
                        position: 0,
                    }
                });
                self.have_changed |= std::mem::replace(&mut reader.is_limited, is_limited) != is_limited;
                if reader.follower.wanted != stream.wanted {
                    if reader.follower.wanted.file != stream.wanted.file {
                        self.left.extend(reader.file().map(|file| (stream.id, file)));
                    }
                    reader.follower.retarget(stream.wanted.clone(), now);
                    self.have_changed = true;
                }
                self.readers.insert(stream.id, reader);
            }
        }
        self.have_changed |= !before.is_empty();
        self.left.extend(before.iter().filter_map(|(&id, reader)| Some((id, reader.file()?))));
    }

    pub fn close_left_files(&mut self) {
        self.left.clear();
    }

    /// The terms of all streams, if any have changed since the last call.
    pub fn changed_terms(&mut self) -> Option<BTreeMap<StreamId, Terms>> {
        let terms = |Reader { follower, queue, is_limited, .. }: &Reader| {
            let Wanted { file, source, may_be_fed, follows, .. } = &follower.wanted;
            Terms {
                queue: *queue,
                file: (file.0, file.1),
                size: source.size,
                layout: source.layout.clone(),
                rate: source.rate,
                price: source.price(),
                may_be_fed: *may_be_fed
                    && !is_limited
                    && follower.access == Access::Buffered
                    && self.feeder.is_ok(),
                follows: *follows,
                is_on_trial: source.is_on_trial,
            }
        };
        let changed =
            self.have_changed.then(|| self.readers.iter().map(|(&id, reader)| (id, terms(reader))).collect());
        self.have_changed = false;
        changed
    }

    fn next_look_at_all(&self) -> Seconds {
        self.looked.0 + (self.readers.len() as f64 * LOOK_FOR_EACH).clamp(LOOK.0, LOOK.1)
    }

    pub fn next_look(&self, now: Seconds) -> Option<Seconds> {
        let has_newcomers = self.readers.values().any(|reader| now - reader.since < FIRST_LOOKS.1);
        let soon = if has_newcomers { self.looked.1 + FIRST_LOOKS.0 } else { f64::INFINITY };
        Some(self.next_look_at_all().min(soon)).filter(|_| !self.is_empty())
    }

    /// Those that have moved, if a look is due.
    pub fn look(&mut self, now: Seconds) -> Option<Vec<(StreamId, Progress)>> {
        self.next_look(now).filter(|&due| now >= due)?;
        let is_for_all = now >= self.next_look_at_all();
        self.looked = (if is_for_all { now } else { self.looked.0 }, now);
        let mut moves = Vec::new();
        for (&id, reader) in
            self.readers.iter_mut().filter(|(_, one)| is_for_all || now - one.since < FIRST_LOOKS.1)
        {
            let access = reader.follower.access;
            if let Some(progress) = reader.follower.look(now) {
                reader.position = progress.position;
                moves.push((id, progress));
            }
            self.have_changed |= reader.follower.access != access;
        }
        if let Some(feeder) = self.feeder.as_ref().ok().filter(|_| now - self.kept >= KEEP) {
            self.kept = now;
            for (id, reader) in self.readers.iter().filter(|(_, one)| one.follower.wanted.source.is_pooled) {
                let _ = feeder.ask(&Request::Keep(id.0, reader.position), None);
            }
        }
        Some(moves)
    }

    fn ask(&self, stream: StreamId, request: &Request) -> Option<()> {
        let file = self.readers.get(&stream)?.follower.borrow()?;
        self.feeder.as_ref().ok()?.ask(request, Some(&file)).ok()
    }

    fn frames(&self, stream: StreamId) -> Option<&Frames> {
        self.readers.get(&stream)?.follower.wanted.source.frames.as_ref()
    }

    /// Returns its end, if it cannot be made.
    pub fn read(&mut self, read: Read) -> Option<Event> {
        trace!("{read:?}");
        let Read { number, stream, bytes, is_urgent } = read;
        let request = match self.frames(stream) {
            Some(frames) => Request::ReadFrames { number, bytes, is_urgent, frames: frames.clone() },
            None => {
                let is_pooled =
                    self.readers.get(&stream).is_some_and(|one| one.follower.wanted.source.is_pooled);
                Request::Read { number, bytes, is_urgent, kept_for: is_pooled.then_some(stream.0) }
            }
        };
        if self.ask(stream, &request).is_none() {
            return Some(Event::Ended(number, Ending::Lost));
        }
        self.under_way.insert(number);
        None
    }

    pub fn release(&self, stream: StreamId, bytes: Range<u64>) {
        let request = Request::Release(stream.0, bytes);
        match self.left.get(&stream) {
            Some(file) => self.feeder.iter().for_each(|feeder| drop(feeder.ask(&request, Some(file)))),
            None => drop(self.ask(stream, &request)),
        }
    }

    pub fn check(&self, stream: StreamId, bytes: Range<u64>, is_lead: bool) -> Option<Event> {
        // Opening a sequence's files could make this thread wait for the disk.
        let file = self.readers.get(&stream)?.file()?;
        let size = file.metadata().ok()?.len();
        if self.settings.is_zfs && is_lead {
            self.ask(stream, &Request::Check(stream.0, bytes.clone()));
        }
        let resident =
            (!self.settings.is_zfs).then(|| sys::resident_until(&file, bytes.clone()).ok()).flatten();
        // What cannot be seen is taken to be as it was left.
        let (bytes, until) = resident.map_or((0..0, 0), |until| (bytes, until));
        Some(Event::Checked { stream, bytes, until, size })
    }

    /// What the feeder has found. This also renews the lease, and replaces a feeder that has ended or stopped.
    pub fn answers(&mut self, now: Seconds) -> Vec<Event> {
        if self.feeder.as_ref().is_err_and(|(_, since)| now - since > RETRY) {
            self.feeder = Feeder::spawn(&self.settings).map_err(|error| (format!("{error:#}"), now));
            self.have_changed = true;
        }
        let mut answers = Vec::new();
        let Ok(feeder) = &mut self.feeder else { return Vec::new() };
        let outcome = std::iter::from_fn(|| feeder.answer().transpose())
            .try_for_each(|one| one.map(|one| answers.push(one)));
        let outcome = outcome.and_then(|()| feeder.renew());
        let mut events: Vec<Event> = answers.into_iter().filter_map(|answer| self.event(answer)).collect();
        if let Err(error) = outcome {
            warn!("{error}");
            self.feeder = Err((error.to_string(), now));
            self.have_changed = true;
            let lost = std::mem::take(&mut self.under_way).into_iter();
            events.extend(lost.map(|number| Event::Ended(number, Ending::Lost)));
        }
        events
    }

    fn event(&mut self, answer: Answer) -> Option<Event> {
        let (number, ending) = match answer {
            Answer::Overlaps { number, own } => return Some(Event::Overlaps(number, own)),
            Answer::Arrived(number) => (number, Ending::Arrived),
            Answer::Failed { number, at } => (number, Ending::FailedAt(at)),
            Answer::Lost { stream, at } => return Some(Event::Evicted(StreamId(stream), at)),
            Answer::Renewed => return None,
        };
        self.under_way.remove(&number).then_some(Event::Ended(number, ending))
    }
}
