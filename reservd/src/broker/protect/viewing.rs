//! One viewer's way through a title, which may span many opens and many files. Nothing here calls the kernel.

use super::address::AddressSearch;
use super::client::Client;
use super::inquiry::{Finding, Inquiry};
use super::next::Next;
use super::outlet::Sending;
use super::role::{Cast, Treatment};
use super::track::{Step, Track};
use crate::engine::BindingId;
use crate::feed::{Access, Frames, Source};
use crate::host::process::Process;
use crate::sight::{Look, OpenId};
use reserv_control::pace::{Circumstances, Habit, Pace, Verdict};
use reserv_control::{Seconds, ranges};
use reserv_model::Rate;
use std::cell::OnceCell;
use std::path::{Path, PathBuf};

/// A file that is closed sooner than this after its first read was only probed.
const PROBE: Seconds = 0.2;
/// How long a closed file keeps its queue, unless it has been opened for a further range.
const AFTER_CLOSE: Seconds = 1.0;
/// A viewer that is this far ahead of real time, or has paused for this long, gives way to one that is not.
const PATIENCE: Seconds = 60.0;
/// The same for a file server's client, whose copies can be told by little else.
const PATIENCE_WITH_CLIENTS: Seconds = 15.0;
/// Numbered files that are opened less than this apart are frames.
const LONGEST_FRAME: Seconds = 1.0;
/// Numbered files of these kinds are frames however long each takes. One of the first kinds is a frame even by itself.
const IMAGES: (&str, &str) = ("ari cin dpx exr j2c", "dng jp2 tga tif tiff");
/// No smaller file is seen. It stands for a frame's size until that is known.
const SMALLEST_FRAME: u64 = 1 << 20;
/// A smaller file with no known rate is over before its reader could be judged.
const SMALLEST_UNRATED: u64 = 8 << 20;

/// How readily a queue gives way, where that is not the seconds for which its viewer can wait.
const UNRATED: u32 = 0;
const ON_TRIAL: u32 = 1;
const DOUBTFUL: u32 = 2;

/// A file, as the kernel reported it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Title {
    pub filesystem: String,
    pub inode: u64,
    pub path: PathBuf,
    /// The same below the protected folder, which is one path for all the branches of a pool.
    pub below: PathBuf,
}

impl Title {
    fn name(&self) -> &str {
        self.path.file_name().and_then(|name| name.to_str()).unwrap_or_default()
    }

    /// `known` is a list with spaces between.
    fn has_extension(&self, known: &str) -> bool {
        self.path.extension().is_some_and(|own| known.split(' ').any(|known| own.eq_ignore_ascii_case(known)))
    }

    pub fn folder(&self) -> Option<&Path> {
        self.below.parent()
    }
}

/// What a viewing asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    pub rate: Rate,
    /// As in [`crate::engine::Standing`].
    pub spare: Option<u32>,
    pub is_on_trial: bool,
}

impl Claim {
    /// Whether it is sure enough to be a viewer's that a refusal is worth reporting.
    pub fn is_firm(self) -> bool {
        self.spare <= Some(UNRATED)
    }
}

pub struct Viewing {
    pub viewer: Process,
    /// The process that reads: the viewer, or that of a pool.
    pub reader: Process,
    /// The thread that read last.
    pub thread: i32,
    /// In a pool: the viewer's own open file, and the thread that read that last.
    pub through: Option<(OpenId, i32)>,
    /// The machine that a file server reads for, and the silence after which that loses its queue.
    pub client: Option<(Client, Seconds)>,
    pub address: AddressSearch,
    pub treatment: Treatment,
    pub title: Title,
    pub access: Access,
    pub track: Track,
    pub pace: Pace,
    /// That of its file, or else that of the file before it in the same folder.
    pub rate: Option<Rate>,
    pub finding: Option<Finding>,
    pub inquiry: Option<Inquiry>,
    pub binding: Option<BindingId>,
    /// What that binding was last given.
    pub reserved: Option<Source>,
    pub sending: Sending,
    pub next: Next,
    /// When its file was last examined, when to do that next, and when its queue may next be changed.
    pub asked: Seconds,
    pub next_try: Seconds,
    pub next_revision: Seconds,
    /// When its position is next looked at.
    pub next_look: Seconds,
    /// Whether the log has said why it has no queue, or too small a one.
    pub was_refused: bool,
    /// Whether admission turned its last request down.
    pub has_no_room: bool,
    /// Whether its process has gone on to read another file, and has left this one open.
    pub is_left_behind: bool,
    /// When its file was last not to be found at its path.
    pub lost_file: Option<Seconds>,
    is_server: OnceCell<bool>,
    /// Or else since when it has been closed.
    open: Result<OpenId, Seconds>,
    is_ranged: bool,
    /// For how long after its close the next file is waited for, if it was played to its end.
    interval: Option<Seconds>,
    /// When it began, and when it came to its present file.
    pub began: Seconds,
    entered: Seconds,
}

impl Viewing {
    pub fn new(now: Seconds, id: OpenId, process: Process, title: Title, access: Access) -> Self {
        Self {
            viewer: process,
            reader: process,
            thread: process.pid,
            through: None,
            client: None,
            address: AddressSearch::default(),
            treatment: Treatment::default(),
            title,
            access,
            track: Track::default(),
            pace: Pace::new(now),
            rate: None,
            finding: None,
            inquiry: None,
            binding: None,
            reserved: None,
            sending: Sending::default(),
            next: Next::default(),
            asked: f64::NEG_INFINITY,
            next_try: now + PROBE,
            next_revision: now,
            next_look: now,
            was_refused: false,
            has_no_room: false,
            is_left_behind: false,
            lost_file: None,
            is_server: OnceCell::new(),
            open: Ok(id),
            is_ranged: false,
            interval: None,
            began: now,
            entered: now,
        }
    }

    pub fn treat(&mut self, treatment: Treatment) {
        self.sending.fixed = treatment.link;
        self.treatment = treatment;
    }

    pub fn open(&self) -> Option<OpenId> {
        self.open.ok()
    }

    /// Whether its process reads for many people, so that its next file may be anyone's.
    pub fn is_server(&self) -> bool {
        *self.is_server.get_or_init(|| self.client.is_some() || self.viewer.is_listening())
    }

    fn take(&mut self, now: Seconds, step: Option<Step>) {
        if let Some(Step { bytes, has_jumped }) = step {
            self.pace.advance(now, bytes, has_jumped);
        }
    }

    pub fn advance(&mut self, now: Seconds, look: Look) {
        let step = self.track.follow(now, look);
        self.thread = look.thread;
        self.take(now, step);
    }

    /// A viewing for the second position, once its descriptor has been seen to carry two.
    pub fn branch_off(&mut self, now: Seconds) -> Option<Self> {
        let (id, track) = self.open().zip(self.track.split())?;
        Some(Self {
            reader: self.reader,
            through: self.through,
            client: self.client,
            treatment: self.treatment.clone(),
            track,
            ..Self::new(now, id, self.viewer, self.title.clone(), self.access)
        })
    }

    pub fn close(&mut self, now: Seconds) {
        let has_played_it = self.is_near_its_end(100) && self.pace.run() > 2.0 * AFTER_CLOSE;
        let buffered = if self.next.is_found() { self.pace.ahead(now).min(PATIENCE) + 2.0 } else { 0.0 };
        self.interval = has_played_it.then_some(AFTER_CLOSE + buffered);
        self.open = Err(now);
        self.track.cursor.set_tap(None);
    }

    /// The bytes of its file that lie beyond its reader.
    pub fn remaining(&self) -> Option<u64> {
        Some(self.finding.as_ref()?.source.size.saturating_sub(self.track.reached()?))
    }

    /// Whether no more than one of so many `parts` of its file is left. A player does not read the index at the end.
    fn is_near_its_end(&self, parts: u64) -> bool {
        let sizes = self.remaining().zip(self.track.reached());
        sizes.is_some_and(|(remaining, reached)| remaining <= (reached / parts).max(256 << 10))
    }

    /// How far a new open of the same file at `position` is from where this one was closed, if it may be its next.
    pub fn gap_to(&self, title: &Title, position: Option<u64>) -> Option<u64> {
        let is_same = (&self.title.filesystem, self.title.inode) == (&title.filesystem, title.inode);
        let gap = self.track.position().unwrap_or(0).abs_diff(position.unwrap_or(0));
        (is_same && self.open.is_err() && self.track.frames().is_none()).then_some(gap)
    }

    /// The file may have been renamed meanwhile.
    pub fn reopen(&mut self, now: Seconds, id: OpenId, title: Title, look: Look) {
        let position = self.track.position();
        self.is_ranged |=
            ranges::goes_on(position.unwrap_or(0), look.position.unwrap_or(0)) && look.position > position;
        if !self.is_ranged && self.binding.is_none() {
            self.next_try = self.next_try.max(now + PROBE);
        }
        self.title = title;
        self.open = Ok(id);
        self.track.reopen();
        self.advance(now, look);
    }

    /// Takes its file for the first of a sequence, if the name says so.
    pub fn begin_frames(&mut self, now: Seconds) {
        let name = self.title.name();
        let frames = Frames::of(name, SMALLEST_FRAME).and_then(|frames| Some((frames.number(name)?, frames)));
        if let Some((number, frames)) =
            frames.filter(|_| self.access == Access::Buffered && self.title.has_extension(IMAGES.0))
        {
            self.track = Track::of_frames(frames, number);
            self.pace.advance(now, SMALLEST_FRAME, false);
        }
    }

    /// Moves on to `title` if that is a frame of the sequence that it plays, or that it is now seen to.
    pub fn take_frame(&mut self, now: Seconds, id: OpenId, title: &Title, thread: i32) -> bool {
        if self.title.path.parent() != title.path.parent() || self.access != Access::Buffered {
            return false;
        }
        // On a busy disk a single frame may take longer.
        if self.track.frames().is_none()
            && (now - self.entered < LONGEST_FRAME || title.has_extension(IMAGES.1))
        {
            let frames = Frames::of(self.title.name(), self.track.reached().unwrap_or(0).max(SMALLEST_FRAME));
            let numbers = |frames: &Frames| frames.number(self.title.name()).zip(frames.number(title.name()));
            if let Some((last, this)) = frames.as_ref().and_then(numbers)
                && let Some(frames) = frames.filter(|_| this == last + 1)
            {
                self.track = Track::of_frames(frames, last);
                (self.finding, self.inquiry) = (None, None);
            }
        }
        let Some(number) = self.track.frames().and_then(|frames| frames.number(title.name())) else {
            return false;
        };
        let step = self.track.show_frame(number);
        self.take(now, step);
        (self.title, self.open, self.is_ranged) = (title.clone(), Ok(id), true);
        self.thread = thread;
        true
    }

    /// Whether the same process's open of another file goes on from this one.
    pub fn leads_to(&self, now: Seconds, title: &Title) -> bool {
        let has_left = match self.closed_for(now) {
            None => self.is_near_its_end(u64::MAX),
            Some(_) if self.finding.is_some() => self.interval.is_some() || !self.is_server(),
            Some(time) => {
                time < AFTER_CLOSE && self.binding.is_none() && self.track.transferred() > 1 << 20
                    || !self.is_server()
            }
        };
        has_left
            && self.title.inode != title.inode
            && (self.title.folder() == title.folder() || !self.is_server())
    }

    /// It keeps its queue, and what is known of its pace.
    pub fn change_file(&mut self, now: Seconds, id: OpenId, title: Title, look: Look) {
        // No file that is seen is smaller, so less than this was a look at its head.
        let was_skimmed = self.track.reached().is_some_and(|reached| reached < 1 << 20);
        self.pace.change_file();
        self.pace.advance(now, 0, was_skimmed);
        if self.title.folder() != title.folder() && self.binding.is_none() {
            self.set_rate(None);
        }
        self.next_try = if self.binding.is_some() { now } else { now + PROBE };
        self.next_revision = now;
        (self.title, self.open, self.entered) = (title, Ok(id), now);
        (self.track, self.next) = Default::default();
        (self.finding, self.inquiry, self.interval) = (None, None, None);
        (self.is_ranged, self.was_refused) = (false, false);
        self.advance(now, look);
    }

    fn set_rate(&mut self, rate: Option<Rate>) {
        self.rate = rate;
        self.pace.set_stated(rate.map(|rate| rate.bytes_per_second() as f64));
    }

    /// Its folder is only watched.
    pub fn learn_only(&mut self, rate: Option<Rate>) {
        self.set_rate(rate.or(self.rate));
        (self.finding, self.has_no_room, self.was_refused) = (None, false, false);
    }

    pub fn learn(&mut self, finding: Finding) {
        // The rate of a file is not that of a second position in it, which may be its sound.
        self.set_rate(finding.rate.or(self.rate).filter(|_| !self.track.is_second()));
        if let Some(frames) = &finding.source.frames {
            self.track.set_frames(frames.clone());
        }
        self.finding = Some(finding);
    }

    pub fn transferred(&self) -> u64 {
        self.track.transferred()
    }

    pub fn age(&self, now: Seconds) -> Seconds {
        now - self.began
    }

    fn closed_for(&self, now: Seconds) -> Option<Seconds> {
        self.open.err().map(|since| now - since)
    }

    pub fn is_over(&self, now: Seconds) -> bool {
        self.closed_for(now).is_some_and(|time| time > ranges::BETWEEN.max(self.interval.unwrap_or(0.0)))
    }

    /// What its queues are for.
    pub fn label(&self) -> String {
        let path = self.title.path.to_string_lossy();
        self.client.map_or_else(|| path.to_string(), |(client, _)| client.label(&path))
    }

    /// Whether it has lately read, and is likely to go on.
    pub fn is_reading(&self, now: Seconds) -> bool {
        let longest = self.client.map_or(ranges::BETWEEN, |(_, idle)| idle.min(ranges::BETWEEN));
        (self.open.is_ok() || self.is_ranged) && now - self.pace.moved() < longest
    }

    fn circumstances(&self) -> Circumstances {
        Circumstances {
            can_be_fed: self.access == Access::Buffered,
            reads_frames: self.track.frames().is_some(),
            patience: self.client.map_or(PATIENCE, |_| PATIENCE_WITH_CLIENTS),
        }
    }

    pub fn verdict(&self, now: Seconds) -> Verdict {
        match (self.pace.verdict(now, self.circumstances()), self.treatment.cast) {
            // Its rate is known, and not where it reads.
            (_, _) if self.rate.is_some() && self.track.position().is_none() => Verdict::Viewer,
            (Verdict::Background(Habit::FarAhead), Cast::Viewer) => {
                Verdict::CanWait(self.pace.ahead(now) as u32)
            }
            (Verdict::Background(_) | Verdict::OnTrial, Cast::Viewer) => Verdict::Viewer,
            (verdict, _) => verdict,
        }
    }

    /// Why it is reading with no queue and no claim to one, if that is so.
    pub fn why_background(&self, now: Seconds) -> Option<&'static str> {
        if !self.is_reading(now) || self.binding.is_some() || self.access == Access::Writing {
            return None;
        }
        Some(match (self.treatment.cast, self.verdict(now)) {
            (Cast::Background(reason), _) => reason,
            _ if self.lost_file.is_some_and(|then| now - then < 2.0 * AFTER_CLOSE) => {
                "its file cannot be opened by its name"
            }
            (_, Verdict::Background(Habit::Jumps)) => "it jumps about in the file",
            (_, Verdict::Background(Habit::NeverRests)) => "it reads flat out, and never rests",
            (_, Verdict::Background(Habit::FasterThanAnyFilm)) => "it reads faster than any film plays",
            (_, Verdict::Background(Habit::FarAhead)) => "it reads far faster than its film plays",
            (_, Verdict::OnTrial) if self.finding.is_some() => {
                "its file has no known rate, and there is no room to try it"
            }
            _ => return None,
        })
    }

    /// `None` if it is to have no queue.
    pub fn claim(&self, now: Seconds) -> Option<Claim> {
        let is_small = |finding: &Finding| finding.source.size < SMALLEST_UNRATED;
        let is_writing = self.access == Access::Writing;
        if matches!(self.treatment.cast, Cast::Background(_))
            || self.is_left_behind && self.binding.is_none()
            || self.rate.is_none() && (is_writing || self.finding.as_ref().is_some_and(is_small))
            || self
                .client
                .is_some_and(|(_, idle)| self.pace.idle(now) > idle && !self.pace.is_draining(now, PATIENCE))
        {
            return None;
        }
        let verdict = self.verdict(now);
        // The NFS server's threads sleep between the requests of a copy too, so their rests prove little.
        let unrated = if matches!(self.client, Some((Client::Nfs(_), _))) { DOUBTFUL } else { UNRATED };
        let doubt = self.rate.is_none().then_some(unrated).filter(|_| self.treatment.cast != Cast::Viewer);
        let mut spare = match verdict {
            Verdict::Idle => return None,
            _ if is_writing => self.doubt_of_a_writer(),
            Verdict::Background(_) => return None,
            Verdict::OnTrial => Some(ON_TRIAL),
            Verdict::CanWait(seconds) => Some(seconds.max(DOUBTFUL)),
            Verdict::Viewer => doubt,
        };
        if self.is_left_behind {
            spare = spare.max(Some(DOUBTFUL));
        }
        if let Some(time) = self.closed_for(now) {
            let limit = if self.is_ranged { ranges::BETWEEN } else { self.interval.unwrap_or(AFTER_CLOSE) };
            if time > limit.max(self.interval.unwrap_or(0.0)) {
                return None;
            } else if !self.is_ranged && self.interval.is_none() {
                spare = Some(u32::MAX);
            }
        }
        let seen = || Rate::from_bytes_per_second(self.pace.wanted(self.circumstances()));
        Some(Claim { rate: self.rate.unwrap_or_else(seen), spare, is_on_trial: verdict == Verdict::OnTrial })
    }

    /// A download writes just as a recorder does. So a writer gives way to viewers, unless a person has said what it is,
    /// or it writes a transport stream, as broadcasts are recorded, no faster than that plays.
    fn doubt_of_a_writer(&self) -> Option<u32> {
        let is_tagged = self.finding.as_ref().is_some_and(|finding| finding.is_tagged);
        let is_broadcast =
            self.title.has_extension("ts m2ts mts") && self.pace.ahead(self.pace.moved()) < ranges::BETWEEN;
        (!is_tagged && !is_broadcast && self.treatment.cast != Cast::Viewer).then_some(DOUBTFUL)
    }

    /// If its queue may go to another viewer, how readily. The highest goes first.
    pub fn spare(&self, now: Seconds) -> Option<u32> {
        self.claim(now).map_or(Some(u32::MAX), |claim| claim.spare)
    }
}

#[test]
fn a_probe_that_jumps_about_wants_no_queue_and_a_server_that_goes_on_by_ranges_does() {
    const RATE: u64 = 1_000_000;
    let look = |position, transferred| Look { position: Some(position), transferred, ..Look::default() };
    let title = Title { filesystem: "8:1".into(), inode: 1, path: PathBuf::new(), below: PathBuf::new() };
    for (next, goes_on) in [(0, false), (900 * RATE, false), (5 * RATE + 4096, true)] {
        let process = Process { pid: 1, start: 0 };
        let mut viewing = Viewing::new(0.0, OpenId(1), process, title.clone(), Access::Buffered);
        viewing.set_rate(Some(Rate(RATE / 125)));
        viewing.advance(0.0, look(5 * RATE, 5 * RATE));
        viewing.close(0.05);
        viewing.reopen(0.5, OpenId(2), title.clone(), look(next, 0));
        viewing.close(0.55);
        assert_eq!((viewing.is_reading(1.0), viewing.claim(5.0).is_some()), (goes_on, goes_on));
    }
}
