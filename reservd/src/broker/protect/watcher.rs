//! The thread that turns what is seen in the protected folders into bindings.

use super::client::Client;
use super::pool::{PoolClient, Pools};
use super::search::Search;
use super::viewing::{Title, Viewing};
use super::{Plan, role};
use crate::broker::Brokers;
use crate::host::process::Process;
use crate::host::{lock, nfsd};
use crate::sight::{self, Event, OpenId, Opened, Sight};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use reserv_client::protocol::SeenBy;
use reserv_control::{Seconds, ranges};
use reserv_disk::volume::Part;
use reserv_text::inert;
use std::collections::HashMap;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Instant;
use tracing::{info, warn};

/// The time between looks at a reader: while it reads, and once it has long been silent.
const LOOK: (Seconds, Seconds) = (0.05, 0.25);
/// With more open files than this, the silent ones are looked at less often.
const FEW_VIEWINGS: usize = 256;
const MAX_VIEWINGS: usize = 4096;
/// For how long `stat` tells of an open that could not be followed.
const UNPLACED_FOR: Seconds = 60.0;
/// The most background readers that are listed.
const MAX_LISTED: usize = 24;
/// A process has left a file behind when it has been reading only others for this long.
const LEFT_BEHIND: Seconds = 0.3;

pub struct Watcher {
    brokers: Arc<Brokers>,
    plan: Arc<Plan>,
    /// It exists only while a folder is protected, so that other reads cost nothing otherwise.
    sight: Option<Box<dyn Sight>>,
    viewings: Vec<Viewing>,
    pools: Pools,
    search: Search,
    /// How readers are seen, if they are, and why there is no better way.
    way: Option<(Option<SeenBy>, String)>,
    /// What `stat` was last told of readers that cannot be followed.
    reported: Option<String>,
    /// How many opens could not be followed, and when the last was seen.
    unplaced: (u64, Seconds),
    epoch: Instant,
}

impl Watcher {
    pub fn new(brokers: Arc<Brokers>) -> Self {
        Self {
            brokers,
            plan: Arc::default(),
            sight: None,
            viewings: Vec::new(),
            pools: Pools::default(),
            search: Search::default(),
            way: None,
            reported: None,
            unplaced: (0, f64::NEG_INFINITY),
            epoch: Instant::now(),
        }
    }

    fn now(&self) -> Seconds {
        self.epoch.elapsed().as_secs_f64()
    }

    pub fn run(mut self) {
        loop {
            self.take_plan();
            let now = self.now();
            let due = self.viewings.iter().filter(|viewing| now >= viewing.next_look);
            let has_pool = self.has_pool();
            let of_pools = self.pools.opens().filter(|_| has_pool);
            let followed: Vec<OpenId> = of_pools.chain(due.filter_map(Viewing::open)).collect();
            let events = self.sight.as_mut().map(|sight| sight.events(&followed)).unwrap_or_default();
            let mut places: HashMap<OpenId, Vec<usize>> = HashMap::new();
            for (index, viewing) in self.viewings.iter().enumerate() {
                viewing.open().into_iter().for_each(|id| places.entry(id).or_default().push(index));
            }
            for event in events {
                self.note(event, &mut places);
            }
            for opened in self.search.found(now, &self.plan.parts) {
                self.begin(opened);
            }
            self.attend(now);
            if has_pool {
                self.pools.attend(now, &mut self.viewings);
            }
            if self.pools.wants_search(now) {
                self.brokers.protected.survey_again();
            }
            self.brokers.protected.note_served(&self.viewings, now);
            self.brokers.protected.note_subjects(&self.viewings, &self.plan, now);
            self.report();
            self.wait();
        }
    }

    /// Whether the clients of pools have to be followed.
    fn has_pool(&self) -> bool {
        self.viewings.iter().any(|one| one.reader != one.viewer) || self.pools.has_candidate(self.now())
    }

    /// A burst of opens is taken in batches.
    fn wait(&self) {
        let wake = &self.brokers.protected.wake;
        let now = self.now();
        let looks = self.viewings.iter().map(|viewing| (viewing.next_look - now).max(LOOK.0));
        let patience = looks
            .chain((!self.search.is_idle() || self.pools.has_candidate(now)).then_some(LOOK.0))
            .reduce(f64::min);
        let is_idle = patience.is_none_or(|seconds| seconds > LOOK.0);
        let opens = self.sight.as_ref().filter(|_| is_idle).map(|sight| sight.descriptor());
        let sources = [Some(wake.as_fd()), opens].into_iter().flatten();
        let mut watched: Vec<_> = sources.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        let _ = poll(&mut watched, PollTimeout::from(patience.map(|seconds| (seconds * 1e3).ceil() as u16)));
        if watched[0].any() == Some(true) {
            let _ = wake.read();
        }
    }

    fn take_plan(&mut self) {
        let plan = self.brokers.protected.plan();
        if Arc::ptr_eq(&plan, &self.plan) {
            return;
        }
        self.plan = plan;
        let is_outside = |viewing: &mut Viewing| {
            let Title { path, filesystem, .. } = &viewing.title;
            !self.plan.parts.iter().any(|part| path.starts_with(&part.folder))
                || self.plan.parts.iter().any(|part| part.is_pool && part.filesystem == *filesystem)
        };
        for mut viewing in self.viewings.extract_if(.., is_outside) {
            self.brokers.stop_sending(&mut viewing.sending);
            self.brokers.release(&mut viewing);
        }
        for viewing in self.viewings.iter_mut().filter(|one| self.plan.only_watches(&one.title.path)) {
            self.brokers.release(viewing);
        }
        if let Err(error) = self.watch() {
            self.sight = None;
            self.way = Some((None, format!("{error:#}")));
        }
        let seen_by = self.way.as_ref().and_then(|way| way.0);
        lock(&self.brokers.enforcer).seen_by = seen_by;
        let has_probe = seen_by == Some(SeenBy::Probe);
        self.brokers.protected.has_probe.store(has_probe, std::sync::atomic::Ordering::Relaxed);
    }

    fn watch(&mut self) -> anyhow::Result<()> {
        if self.plan.parts.is_empty() {
            self.sight = None;
            self.pools = Pools::default();
            self.way = None;
        } else if self.sight.is_none() {
            let (sight, seen_by, why) = sight::start(self.brokers.protected.may_use_bpf)?;
            self.sight = Some(sight);
            if seen_by == SeenBy::SystemCalls {
                info!("readers are seen by their system calls: {}", inert(&why));
            }
            self.way = Some((Some(seen_by), why));
        }
        if let Some(sight) = &mut self.sight {
            let protected = &self.brokers.protected;
            let has_nfsd = protected.has_nfsd.load(std::sync::atomic::Ordering::Relaxed);
            sight.watch(&self.plan.parts, has_nfsd.then_some(protected.client_idle))?;
            let folders: Vec<_> = self.plan.parts.iter().map(|part| part.folder.to_string_lossy()).collect();
            info!(
                "watching {}{}",
                inert(folders.join(", ")),
                if has_nfsd { ", and the NFS server" } else { "" }
            );
        }
        Ok(())
    }

    fn blind_spot(&self) -> Option<String> {
        let (seen_by, why) = self.way.as_ref()?;
        match seen_by {
            Some(SeenBy::Probe) => None,
            Some(SeenBy::SystemCalls) => (nfsd::count() > 0)
                .then(|| format!("the clients of the kernel's NFS server are not seen: {why}")),
            Some(SeenBy::Offsets) => Some(format!(
                "without BPF ({why}), a protected program that reads with pread or sendfile cannot be read ahead for, and NFS clients are not seen"
            )),
            None => Some(format!("the readers of protected folders cannot be seen: {why}")),
        }
    }

    fn report(&mut self) {
        let now = self.now();
        let background = self.viewings.iter().filter_map(|one| {
            let reason = one.why_background(now)?;
            Some((one.viewer, one.label(), reason))
        });
        *lock(&self.brokers.protected.background) = background.take(MAX_LISTED).collect();
        let (count, last) = self.unplaced;
        // The count is rounded, so that the log has few lines of it.
        let unplaced = (now - last < UNPLACED_FOR).then(|| {
            format!(
                "{} or more opens of files could not be followed, since too many came at once",
                10u64.pow(count.ilog10())
            )
        });
        let reason = self.blind_spot().or(unplaced);
        if reason != self.reported {
            self.reported = reason.inspect(|why| warn!("{}", inert(why)));
            lock(&self.brokers.enforcer).unprotected_reason = self.reported.clone();
        }
    }

    /// `places` has the viewings of each open file. Some of them may have gone on to another since.
    fn note(&mut self, event: Event, places: &mut HashMap<OpenId, Vec<usize>>) {
        let now = self.now();
        let find = |id| -> Vec<usize> {
            let known = places.get(&id).into_iter().flatten().copied();
            known.filter(|&index| self.viewings[index].open() == Some(id)).collect()
        };
        match event {
            Event::Opened(opened) if opened.path.is_none() => {
                if self.search.ask(opened).is_some() {
                    self.unplaced = (self.unplaced.0 + 1, now);
                }
            }
            Event::Opened(opened) => {
                let id = opened.id;
                places.insert(id, self.begin(opened).into_iter().collect());
            }
            Event::Moved(id, look) => {
                self.pools.moved(now, id, look);
                for index in find(id) {
                    let viewing = &mut self.viewings[index];
                    viewing.advance(now, look);
                    // A child has inherited the descriptor.
                    if look.pid != viewing.reader.pid && !viewing.reader.is_alive() {
                        viewing.reader = Process::of(look.pid).unwrap_or(viewing.reader);
                        viewing.viewer = viewing.reader;
                    }
                    if let Some(second) = viewing.branch_off(now) {
                        places.entry(id).or_default().extend(self.add(second));
                    }
                }
            }
            Event::Closed(id) => {
                find(id).into_iter().for_each(|index| self.viewings[index].close(now));
                // The pool closes its own file later, which may be after the next range has been opened.
                if let Some(last) = self.pools.closed(id) {
                    let is_its = |one: &&mut Viewing| one.through.is_some_and(|(open, _)| open == id);
                    for viewing in self.viewings.iter_mut().filter(is_its) {
                        viewing.through = None;
                        if viewing.open().is_some() {
                            viewing.advance(now, last);
                            viewing.close(now);
                        }
                    }
                }
                self.search.cancel(id);
            }
        }
    }

    /// Returns the viewing that the open belongs to, if it belongs to one.
    fn begin(&mut self, opened: Opened) -> Option<usize> {
        let now = self.now();
        let Opened { id, filesystem, inode, path, access, look, client } = opened;
        let locate = |part| Some((part, Part::locate(part, &filesystem, path.as_ref()?)?));
        let (part, path) = self.plan.parts.iter().find_map(locate)?;
        let reader = Process::of(look.pid).filter(|&reader| !role::is_the_daemon(reader))?;
        let name = path.file_name()?;
        let mut viewer = reader;
        let mut through = None;
        let mut client = client.map(Client::Nfs).or_else(|| Client::of_samba(reader));
        let mut treatment = role::of(reader, look.thread, client.map(Client::address), &self.plan.readers);
        if part.is_pool || part.may_hide_branches() {
            let (name, filesystem, treatment) = (name.into(), filesystem.clone(), treatment.clone());
            let open = PoolClient { name, filesystem, process: reader, treatment, client, look };
            self.pools.opened(now, id, open, part.may_hide_branches());
        }
        if part.is_pool {
            return None;
        } else if let Some((open, served)) =
            part.pool.as_ref().and_then(|_| self.pools.served_by(reader, name))
        {
            through = Some((open, served.look.thread));
            (viewer, treatment, client) = (served.process, served.treatment, served.client);
        }
        let client = client.map(|client| (client, self.brokers.protected.client_idle.as_secs_f64()));
        let title = Title { below: path.strip_prefix(&part.folder).ok()?.into(), filesystem, inode, path };
        let is_theirs = |one: &Viewing| {
            let is_same_viewer = one.viewer == viewer || matches!(client, Some((Client::Nfs(_), _)));
            is_same_viewer && (one.client, one.access, one.treatment.cast) == (client, access, treatment.cast)
        };
        let theirs: Vec<usize> =
            (0..self.viewings.len()).filter(|&index| is_theirs(&self.viewings[index])).collect();
        let gaps = theirs
            .iter()
            .filter_map(|&index| Some((self.viewings[index].gap_to(&title, look.position)?, index)));
        let index = if let Some((_, index)) = gaps.min() {
            self.viewings[index].reopen(now, id, title, look);
            index
        } else if let Some(&index) =
            theirs.iter().find(|&&index| self.viewings[index].take_frame(now, id, &title, look.thread))
        {
            (self.viewings[index].next_look, self.viewings[index].through) = (now, through);
            return Some(index);
        } else if let Some(index) = self.predecessor(now, &theirs, &title) {
            // If the reader comes back to a file that it has left open, that is seen as a new open.
            if let Some((left, sight)) = self.viewings[index].open().zip(self.sight.as_mut()) {
                sight.forget(left);
            }
            self.viewings[index].change_file(now, id, title, look);
            self.viewings[index].begin_frames(now);
            index
        } else {
            let mut viewing = Viewing::new(now, id, reader, title, access);
            viewing.viewer = viewer;
            viewing.client = client;
            viewing.treat(treatment);
            viewing.advance(now, look);
            viewing.begin_frames(now);
            self.add(viewing)?
        };
        (self.viewings[index].next_look, self.viewings[index].through) = (now, through);
        self.viewings[index].track.tap(self.sight.as_deref()?, id, inode);
        Some(index)
    }

    /// The one among `theirs` that an open of `title` goes on from. One that has a queue comes first.
    fn predecessor(&self, now: Seconds, theirs: &[usize], title: &Title) -> Option<usize> {
        let candidates = theirs.iter().copied().filter(|&index| self.viewings[index].leads_to(now, title));
        let rank =
            |index: &usize| (self.viewings[*index].binding.is_some(), self.viewings[*index].pace.moved());
        candidates.max_by(|a, b| rank(a).partial_cmp(&rank(b)).unwrap_or(std::cmp::Ordering::Equal))
    }

    /// In a full table it takes the place of the one with no queue that has been silent for longest.
    fn add(&mut self, viewing: Viewing) -> Option<usize> {
        if self.viewings.len() < MAX_VIEWINGS {
            self.viewings.push(viewing);
            return Some(self.viewings.len() - 1);
        }
        let unbound = self.viewings.iter().enumerate().filter(|(_, one)| one.binding.is_none());
        let Some((index, _)) = unbound.min_by(|a, b| a.1.pace.moved().total_cmp(&b.1.pace.moved())) else {
            self.unplaced = (self.unplaced.0 + 1, self.now());
            return None;
        };
        let mut oldest = std::mem::replace(&mut self.viewings[index], viewing);
        self.brokers.stop_sending(&mut oldest.sending);
        if let Some((id, sight)) = oldest.open().zip(self.sight.as_mut()) {
            sight.forget(id);
        }
        Some(index)
    }

    /// Attends to the viewings that were due to be `looked` at.
    fn attend(&mut self, looked: Seconds) {
        // When each process last read, and each of its threads.
        let mut latest: HashMap<(Process, Option<i32>), Seconds> = HashMap::new();
        for viewing in &self.viewings {
            for thread in [None, Some(viewing.thread)] {
                let moved = latest.entry((viewing.viewer, thread)).or_default();
                *moved = moved.max(viewing.pace.moved());
            }
        }
        let crowding = (self.viewings.len() / FEW_VIEWINGS).max(1) as f64;
        let mut viewings = std::mem::take(&mut self.viewings);
        viewings.retain_mut(|viewing| {
            if looked < viewing.next_look {
                return true;
            }
            let now = self.now();
            let since = |thread| latest[&(viewing.viewer, thread)] - viewing.pace.moved();
            let idle = viewing.pace.idle(now);
            let is_passed = match viewing.track.transferred() {
                0 => since(Some(viewing.thread)) > 0.0 || since(None) > 0.0 && idle > LEFT_BEHIND / 2.0,
                _ => since(None).min(idle) > LEFT_BEHIND,
            };
            let is_followed = viewing.track.position().is_some() && !viewing.track.is_shared();
            viewing.is_left_behind = is_passed && is_followed && !viewing.is_server();
            self.brokers.attend(viewing, &self.plan, now);
            // One of two positions in a descriptor has come to rest or has sought. The open is then seen anew.
            if let Some((id, sight)) = viewing.open().zip(self.sight.as_mut())
                && viewing.track.is_shared()
                && viewing.pace.idle(now) > ranges::BETWEEN / 4.0
            {
                sight.forget(id);
            }
            // Its file has been renamed since its path was reported.
            if let Some((id, sight)) = viewing.open().zip(self.sight.as_mut())
                && viewing.lost_file.is_some_and(|then| then >= now)
            {
                sight.forget(id);
            }
            let silence = now - viewing.pace.moved();
            let wait = (silence / 16.0 * crowding).min(LOOK.1 * crowding);
            viewing.next_look = now + if viewing.inquiry.is_some() { 0.0 } else { wait };
            let is_over = viewing.is_over(now);
            if is_over {
                self.brokers.stop_sending(&mut viewing.sending);
                self.brokers.release(viewing);
            }
            !is_over
        });
        self.viewings = viewings;
    }
}
