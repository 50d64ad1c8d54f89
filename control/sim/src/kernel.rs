//! The page cache, the cgroups with their two kinds of limit, and the filesystem's lock.

use crate::drive::{Drive, Owner, Request};
use crate::{Fault, Hog, Scenario};
use reserv_control::{Cap, Direction, GroupCounters, Seconds, Settings, Traffic};
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

/// The unit in which films are cached.
pub(crate) const CHUNK: u64 = 128 << 10;
const CHUNKS_IN_A_REQUEST: usize = 8;
pub(crate) const FEEDER: &str = "feeder";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Chunk {
    Absent,
    Coming,
    Cached,
    Unreadable,
}

pub(crate) struct Film {
    pub place: u64,
    pub chunks: Vec<Chunk>,
    bad_chunk: Option<usize>,
}

#[derive(Default)]
struct Group {
    traffic: [Traffic; 2],
    read_cap: Option<Cap>,
    /// The requests that wait at a limit, and when the last read was let through.
    held: VecDeque<Request>,
    passed: Seconds,
}

pub(crate) struct Kernel {
    pub drive: Drive,
    pub films: Vec<Film>,
    /// Oldest first. Some may have been dropped since.
    cached: VecDeque<(usize, usize)>,
    cached_bytes: f64,
    cache_size: f64,
    pub last_eviction: Seconds,
    groups: BTreeMap<String, Group>,
    /// iocost: the part of the disk's time for all writes, and when the next may start.
    write_limit: Option<f64>,
    next_write: Seconds,
    /// The hogs that take the filesystem's lock, how many of their requests hold it, and who waits for it.
    lockers: Vec<usize>,
    lock_holders: usize,
    lock_waiters: Vec<(String, Request)>,
}

impl Kernel {
    pub fn new(scenario: &Scenario) -> Self {
        let count = scenario.viewers.len() as u64;
        let film = |(index, viewer): (u64, &crate::Viewer)| Film {
            // Neighbours in the list lie far apart.
            place: (index * 37 % count.max(1) * 8 + 1) * (scenario.disk.bytes() / 9 / count),
            chunks: vec![
                Chunk::Absent;
                (viewer.rate * 3.0 * (scenario.seconds + 200.0)) as usize / CHUNK as usize
            ],
            bad_chunk: None,
        };
        Self {
            drive: Drive::new(scenario.disk.clone(), scenario.seed),
            films: (0..).zip(&scenario.viewers).map(film).collect(),
            cached: VecDeque::new(),
            cached_bytes: 0.0,
            cache_size: scenario.cache,
            last_eviction: f64::NEG_INFINITY,
            groups: BTreeMap::new(),
            write_limit: None,
            next_write: f64::NEG_INFINITY,
            lockers: (0..scenario.hogs.len()).filter(|&index| scenario.hogs[index] == Hog::Listing).collect(),
            lock_holders: 0,
            lock_waiters: Vec::new(),
        }
    }

    pub fn suffer(&mut self, now: Seconds, fault: Fault) {
        match fault {
            Fault::DiskStops(seconds) => self.drive.stopped_until = now + seconds,
            Fault::BadSector(offset) => self.films[0].bad_chunk = Some((offset / CHUNK) as usize),
            Fault::CacheDropped => (0..self.films.len()).for_each(|film| self.release(film, 0..u64::MAX)),
            Fault::DaemonAway(_) => {}
        }
    }

    /// The chunks that hold these bytes of a film.
    pub fn chunks(&self, film: usize, bytes: &Range<u64>) -> Range<usize> {
        let end = (bytes.end.div_ceil(CHUNK) as usize).min(self.films[film].chunks.len());
        ((bytes.start / CHUNK) as usize).min(end)..end
    }

    pub fn resident_until(&self, film: usize, bytes: &Range<u64>) -> u64 {
        let missing = self.chunks(film, bytes).find(|&chunk| self.films[film].chunks[chunk] != Chunk::Cached);
        missing.map_or(bytes.end, |chunk| chunk as u64 * CHUNK)
    }

    /// Drops the chunks that lie wholly within these bytes.
    pub fn release(&mut self, film: usize, bytes: Range<u64>) {
        for index in self.chunks(film, &(bytes.start.next_multiple_of(CHUNK)..bytes.end / CHUNK * CHUNK)) {
            let chunk = &mut self.films[film].chunks[index];
            if *chunk == Chunk::Cached {
                *chunk = Chunk::Absent;
                self.cached_bytes -= CHUNK as f64;
            }
        }
    }

    /// Starts reading those of the chunks that nobody has asked for yet, and returns their bytes.
    pub fn read(
        &mut self,
        now: Seconds,
        group: &str,
        film: usize,
        chunks: Range<usize>,
        is_real_time: bool,
    ) -> u64 {
        let mut bytes = 0;
        let mut start = chunks.start;
        while start < chunks.end {
            let states = &mut self.films[film].chunks[start..chunks.end.min(start + CHUNKS_IN_A_REQUEST)];
            let count = states.iter().take_while(|&&state| state == Chunk::Absent).count();
            states[..count].fill(Chunk::Coming);
            if count > 0 {
                let place = self.films[film].place + start as u64 * CHUNK;
                let owner = Owner::Film { film, chunks: start..start + count };
                self.submit(
                    now,
                    group,
                    Request { owner, place, bytes: count as u64 * CHUNK, is_write: false, is_real_time },
                );
            }
            bytes += count as u64 * CHUNK;
            start += count.max(1);
        }
        bytes
    }

    pub fn submit(&mut self, now: Seconds, group: &str, request: Request) {
        match request.owner {
            Owner::Film { .. } if self.lock_holders > 0 => {
                return self.lock_waiters.push((group.into(), request));
            }
            Owner::Hog(hog) if self.lockers.contains(&hog) => self.lock_holders += 1,
            _ => {}
        }
        if group == FEEDER {
            return self.drive.submit(now, request);
        }
        if !self.groups.contains_key(group) {
            self.groups.insert(group.into(), Group::default());
        }
        self.groups.get_mut(group).expect("it has just been made").held.push_back(request);
    }

    /// Ends the request that is done, if one is. Returns the hog that it was for.
    pub fn advance(&mut self, now: Seconds) -> Option<usize> {
        match self.drive.finish(now)?.owner {
            Owner::Hog(hog) => {
                // Those who have waited get the lock before a listing does again.
                if self.lockers.contains(&hog) {
                    let holders = std::mem::take(&mut self.lock_holders) - 1;
                    for (group, request) in std::mem::take(&mut self.lock_waiters) {
                        self.submit(now, &group, request);
                    }
                    self.lock_holders = holders;
                }
                Some(hog)
            }
            Owner::Film { film, chunks } => {
                for chunk in chunks {
                    let is_bad = self.films[film].bad_chunk == Some(chunk);
                    self.films[film].chunks[chunk] = if is_bad { Chunk::Unreadable } else { Chunk::Cached };
                    self.cached.push_back((film, chunk));
                    self.cached_bytes += CHUNK as f64;
                }
                while self.cached_bytes > self.cache_size
                    && let Some((film, chunk)) = self.cached.pop_front()
                {
                    self.release(film, chunk as u64 * CHUNK..(chunk as u64 + 1) * CHUNK);
                    self.last_eviction = now;
                }
                None
            }
        }
    }

    /// Lets through what the limits allow, and keeps the drive busy. Returns when there is more to do.
    pub fn dispatch(&mut self, now: Seconds) -> Seconds {
        let mut next = f64::INFINITY;
        for group in self.groups.values_mut() {
            while let Some(request) = group.held.front() {
                let bytes = request.bytes as f64;
                let due = match (request.is_write, self.write_limit, group.read_cap) {
                    (true, Some(_), _) => self.next_write,
                    (false, _, Some(cap)) => group.passed + (bytes / cap.bytes).max(1.0 / cap.operations),
                    _ => now,
                };
                if due > now {
                    next = next.min(due);
                    break;
                }
                match self.write_limit.filter(|_| request.is_write) {
                    Some(limit) => self.next_write = now + bytes / self.drive.disk.rate_at(0) / limit,
                    None => group.passed = now,
                }
                let traffic = &mut group.traffic[usize::from(request.is_write)];
                traffic.bytes += bytes;
                traffic.operations += 1.0;
                self.drive.submit(now, group.held.pop_front().expect("it is the first"));
            }
        }
        next.min(self.drive.dispatch(now))
    }

    pub fn limit(&mut self, settings: &Settings<String>) {
        self.write_limit = settings.writes;
        for (name, group) in &mut self.groups {
            let mut caps =
                settings.caps.iter().filter(|(key, way, _)| key == name && *way == Direction::Read);
            group.read_cap = caps.next().map(|(.., cap)| *cap);
        }
    }

    pub fn is_limited(&self) -> bool {
        self.write_limit.is_some() || self.groups.values().any(|group| group.read_cap.is_some())
    }

    pub fn counters(&self) -> impl Iterator<Item = GroupCounters> {
        self.groups.iter().map(|(name, group)| GroupCounters {
            group: name.clone(),
            traffic: group.traffic,
            waited: 0.0,
        })
    }
}
