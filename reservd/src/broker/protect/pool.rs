//! Who reads through a pool. Each request goes to the pool's own process, which then reads a file on a branch.

use super::client::Client;
use super::role::{Cast, Treatment};
use super::viewing::Viewing;
use crate::host::process::Process;
use crate::sight::{Look, OpenId};
use crate::usher::{self, Usher};
use reserv_control::Seconds;
use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use tracing::debug;

const MOST_CLIENTS: usize = 4096;
/// A viewer whose request has not been taken up for this long is let through ahead of other clients.
const PATIENCE: Seconds = 0.04;
/// So is the first request for a file, which may be a viewer's: for so long after it is made, and so rarely for a process.
const WELCOME: (Seconds, Seconds) = (1.0, 10.0);
/// A client counts as at work for this long after a read.
const ACTIVE_FOR: Seconds = 2.0;
/// The time between searches for the branch of a file. It doubles while they find none.
const SEARCH: (Seconds, Seconds) = (1.0, 60.0);

/// An open file of a pool.
#[derive(Clone)]
pub struct PoolClient {
    pub name: OsString,
    pub filesystem: String,
    pub process: Process,
    pub treatment: Treatment,
    pub client: Option<Client>,
    pub look: Look,
}

struct Known {
    open: PoolClient,
    /// Whether the pool's process has been seen to read its file, and whether that may be on an unknown branch.
    is_served: bool,
    may_be_hidden: bool,
    opened: Seconds,
    moved: Seconds,
    /// Since when it has asked for more than the pool has begun to read.
    queued: Option<Seconds>,
}

/// Who is let through ahead of whom.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Viewer,
    Candidate,
    Other,
}

#[derive(Default)]
pub struct Pools {
    clients: HashMap<OpenId, Known>,
    /// Whether each process that has read on a branch is a pool's.
    daemons: HashMap<Process, bool>,
    /// The last file of each process whose first request was to be let through, and when that was made.
    welcomed: HashMap<Process, (OpenId, Seconds)>,
    usher: Usher,
    next_search: Seconds,
    search_interval: Seconds,
}

impl Pools {
    pub fn opened(&mut self, now: Seconds, id: OpenId, open: PoolClient, may_be_hidden: bool) {
        self.welcomed.retain(|_, (_, then)| now - *then < WELCOME.1);
        if self.clients.len() < MOST_CLIENTS {
            if !matches!(open.treatment.cast, Cast::Background(_)) {
                self.welcomed.entry(open.process).or_insert((id, now));
            }
            self.clients.insert(
                id,
                Known { open, is_served: false, may_be_hidden, opened: now, moved: now, queued: None },
            );
        }
    }

    pub fn moved(&mut self, now: Seconds, id: OpenId, look: Look) {
        if let Some(known) = self.clients.get_mut(&id) {
            known.moved = if known.open.look.position == look.position { known.moved } else { now };
            known.open.look = look;
        }
    }

    /// Returns where it ended, if it was a client's.
    pub fn closed(&mut self, id: OpenId) -> Option<Look> {
        self.clients.remove(&id).map(|known| known.open.look)
    }

    pub fn opens(&self) -> impl Iterator<Item = OpenId> {
        self.clients.keys().copied()
    }

    /// The client for whom `reader` has opened a file of this name on a branch, if it is a pool's process.
    pub fn served_by(&mut self, reader: Process, name: &OsStr) -> Option<(OpenId, PoolClient)> {
        let clients = self.clients.iter_mut().filter(|(_, known)| known.open.name == name);
        let (&id, known) = clients
            .min_by(|(_, a), (_, b)| (a.is_served.cmp(&b.is_served)).then(a.opened.total_cmp(&b.opened)))?;
        if !self.daemons.contains_key(&reader) {
            self.daemons.retain(|process, _| process.is_alive());
        }
        let is_daemon =
            self.daemons.entry(reader).or_insert_with(|| reserv_disk::pool::serves_fuse(reader.pid));
        known.is_served |= *is_daemon;
        self.search_interval = 0.0;
        is_daemon.then(|| (id, known.open.clone()))
    }

    fn newcomers(&self, now: Seconds) -> impl Iterator<Item = &Known> {
        let recent = self.welcomed.values().filter(move |(_, then)| now - then < WELCOME.0);
        recent.filter_map(|(id, _)| self.clients.get(id)).filter(|known| !known.is_served)
    }

    /// Whether a client may turn out to be a viewer.
    pub fn has_candidate(&self, now: Seconds) -> bool {
        self.newcomers(now).next().is_some() || self.has_unplaced(now)
    }

    /// Whether a file is being read from a branch that is not known.
    fn has_unplaced(&self, now: Seconds) -> bool {
        self.clients
            .values()
            .any(|known| known.may_be_hidden && !known.is_served && now - known.moved < ACTIVE_FOR)
    }

    /// Whether to look for branches again.
    pub fn wants_search(&mut self, now: Seconds) -> bool {
        let is_due = now >= self.next_search && self.has_unplaced(now);
        if is_due {
            self.search_interval = (2.0 * self.search_interval).clamp(SEARCH.0, SEARCH.1);
            self.next_search = now + self.search_interval;
        }
        is_due
    }

    /// A pool has few threads, and takes requests in turn. So a viewer can wait behind copies although its film is in
    /// memory, and no limit on a disk can help that. The other clients are then kept waiting until it has been served.
    pub fn attend(&mut self, now: Seconds, viewings: &mut [Viewing]) {
        for (open, thread) in viewings.iter_mut().filter_map(|one| one.through.as_mut()) {
            *thread = self.clients.get(open).map_or(*thread, |known| known.open.look.thread);
        }
        if self.clients.values().filter(|known| now - known.moved < ACTIVE_FOR).count() < 2 {
            return self.clients.values_mut().for_each(|known| known.queued = None);
        }
        let pooled = viewings.iter().filter(|one| one.reader != one.viewer);
        let pooled: Vec<_> = pooled.filter_map(|one| Some((one, one.claim(now)?))).collect();
        let newcomers: Vec<i32> = self.newcomers(now).map(|known| known.open.look.thread).collect();
        let mut ranked: Vec<(Rank, &Known)> = Vec::new();
        for known in self.clients.values_mut() {
            let PoolClient { process, name, look, .. } = &known.open;
            let its = pooled
                .iter()
                .filter(|(one, _)| one.viewer == *process && one.title.path.file_name() == Some(name));
            let own = its.max_by_key(|(one, _)| one.track.reached());
            let (rank, is_asking) = match own {
                Some((one, claim)) => (
                    if claim.is_firm() { Rank::Viewer } else { Rank::Candidate },
                    look.position != one.track.reached(),
                ),
                None if newcomers.contains(&look.thread) => (Rank::Candidate, true),
                None => (Rank::Other, false),
            };
            let is_queued = is_asking && usher::waits_for_a_pool(look.thread);
            known.queued =
                is_queued.then(|| known.queued.unwrap_or(if known.is_served { now } else { known.opened }));
            if let Some((viewing, _)) =
                own.filter(|_| known.queued.is_some_and(|since| now - since >= PATIENCE))
            {
                viewing.track.cursor.note_queued();
            }
            ranked.push((rank, known));
        }
        let waiting =
            || ranked.iter().filter(|(_, known)| known.queued.is_some_and(|since| now - since >= PATIENCE));
        let Some(first) = waiting().map(|(rank, _)| *rank).min().filter(|_| self.usher.is_ready()) else {
            return;
        };
        let (viewers, mut rivals): (Vec<(Rank, &Known)>, Vec<_>) =
            ranked.iter().partition(|(rank, _)| *rank <= first);
        rivals.retain(|(_, rival): &(Rank, &Known)| {
            now - rival.moved < ACTIVE_FOR
                && waiting().any(|(_, known)| known.open.filesystem == rival.open.filesystem)
        });
        let mut threads = HashSet::new();
        let mut listed = HashSet::new();
        for (_, Known { open, .. }) in rivals {
            // Any other thread of a server may be at work for a viewer.
            if viewers.iter().any(|(_, known)| known.open.process == open.process) {
                threads.insert(open.look.thread);
            } else if listed.insert(open.process) {
                threads.extend(open.process.threads());
            }
        }
        let viewers: Vec<i32> = viewers.iter().map(|(_, known)| known.open.look.thread).collect();
        threads.retain(|thread| !viewers.contains(thread) && usher::waits_for_a_pool(*thread));
        if !threads.is_empty() {
            debug!("{} threads wait while a pool serves its viewers", threads.len());
            self.usher.let_through(viewers, threads.into_iter().collect());
        }
    }
}
