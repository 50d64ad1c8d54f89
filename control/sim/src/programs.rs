//! The players and the hogs.

use crate::drive::{Owner, Request};
use crate::kernel::{CHUNK, Chunk, Kernel};
use crate::{Hog, Scenario, Viewer, Watched};
use reserv_control::Seconds;
use std::ops::Range;

/// The picture is due this long after a start or a seek.
const START: Seconds = 1.0;
const BUFFER: Seconds = 2.0;
const SCENE: Seconds = 10.0;

pub(crate) struct Player<'a> {
    pub viewer: &'a Viewer,
    film: usize,
    /// Its cgroup. All that read through the page cache are in one server.
    pub group: String,
    /// One that is refused plays on as it can.
    pub is_refused: bool,
    /// The most chunks that the kernel reads ahead, and those that it last did. Reaching the first of them sets it off again.
    read_ahead: usize,
    window: Option<Range<usize>>,
    /// The chunk that it reads next, and the bytes that it has asked for in all.
    pub chunk: usize,
    pub consumed: u64,
    /// The time that its reads have taken, and since when it has been waiting for the present one.
    waited: Seconds,
    waiting_since: Option<Seconds>,
    is_first: bool,
    /// When its picture will have caught up with what it has read, and until when it rests.
    dry_at: Seconds,
    paused_until: Seconds,
    seeks: usize,
    pauses: usize,
    watched: Watched,
}

impl<'a> Player<'a> {
    pub fn new(film: usize, scenario: &'a Scenario) -> Self {
        let viewer = &scenario.viewers[film];
        Self {
            viewer,
            film,
            group: if viewer.is_direct { format!("player{film}") } else { "server".into() },
            is_refused: false,
            read_ahead: if viewer.is_direct { 0 } else { (scenario.read_ahead / CHUNK) as usize },
            window: None,
            chunk: 0,
            consumed: 0,
            waited: 0.0,
            waiting_since: None,
            is_first: true,
            dry_at: viewer.start + START,
            paused_until: viewer.start,
            seeks: 0,
            pauses: 0,
            watched: Watched::default(),
        }
    }

    /// The end of the read that it last began.
    pub fn position(&self) -> u64 {
        (self.chunk as u64 + u64::from(self.waiting_since.is_some())) * CHUNK
    }

    pub fn waited(&self, now: Seconds) -> Seconds {
        self.waited + self.waiting_since.map_or(0.0, |since| now - since)
    }

    fn follow_cues(&mut self, now: Seconds, kernel: &Kernel) {
        if self.viewer.seeks.get(self.seeks).is_some_and(|&time| time <= now) {
            self.seeks += 1;
            self.chunk = ((0.618 * self.seeks as f64).fract() / 2.0
                * kernel.films[self.film].chunks.len() as f64) as usize;
            self.dry_at = now + START;
            self.is_first = true;
        }
        if let Some(&(_, seconds)) = self.viewer.pauses.get(self.pauses).filter(|(time, _)| *time <= now) {
            self.pauses += 1;
            self.paused_until = now + seconds;
            self.dry_at += seconds;
        }
    }

    /// Reads as far as it can. Returns when it wants to go on, unless it waits for the disk.
    pub fn go_on(&mut self, now: Seconds, kernel: &mut Kernel) -> Seconds {
        loop {
            if self.waiting_since.is_none() {
                if now >= self.paused_until {
                    self.follow_cues(now, kernel);
                }
                let due = (self.dry_at - BUFFER).max(self.paused_until);
                if due > now {
                    return due;
                }
                self.waiting_since = Some(now);
                self.consumed += CHUNK;
                if let Some(window) = self.window.take_if(|window| window.start == self.chunk) {
                    self.read_ahead(now, window.end, 2 * window.len(), kernel);
                }
            }
            match kernel.films[self.film].chunks[self.chunk] {
                Chunk::Cached => self.show(now, kernel),
                Chunk::Absent => {
                    kernel.read(now, &self.group, self.film, self.chunk..self.chunk + 1, false);
                    self.read_ahead(now, self.chunk + 1, if self.is_first { 3 } else { usize::MAX }, kernel);
                    break;
                }
                Chunk::Coming => break,
                Chunk::Unreadable => {
                    self.dry_at = f64::INFINITY;
                    break;
                }
            }
        }
        f64::INFINITY
    }

    /// The kernel stops reading ahead once it finds that someone else has.
    fn read_ahead(&mut self, now: Seconds, start: usize, chunks: usize, kernel: &mut Kernel) {
        let film = &kernel.films[self.film].chunks;
        let window = start..(start + chunks.min(self.read_ahead)).min(film.len());
        self.window =
            Some(window.clone()).filter(|window| !window.is_empty() && film[start] == Chunk::Absent);
        kernel.read(now, &self.group, self.film, window, false);
    }

    fn show(&mut self, now: Seconds, kernel: &mut Kernel) {
        let wait = now - self.waiting_since.take().unwrap_or(now);
        self.waited += wait;
        if std::mem::take(&mut self.is_first) {
            self.watched.longest_wait = self.watched.longest_wait.max(wait);
        }
        self.watched.frozen += (now - self.dry_at).max(0.0);
        let Viewer { rate, variation, is_direct, .. } = *self.viewer;
        let scene = ((self.chunk as u64 * CHUNK) as f64 / rate / SCENE).floor();
        let rate = rate * (1.0 + variation * (2.4 * scene + self.film as f64).sin());
        self.dry_at = self.dry_at.max(now) + CHUNK as f64 / rate;
        if is_direct {
            kernel.release(self.film, self.position()..self.position() + CHUNK);
        }
        self.chunk += 1;
    }

    fn ahead(&self, kernel: &Kernel) -> f64 {
        let size = kernel.films[self.film].chunks.len() as u64 * CHUNK;
        kernel.resident_until(self.film, &(self.position()..size)).saturating_sub(self.position()) as f64
    }

    pub fn watched(&self, now: Seconds, kernel: &Kernel) -> Watched {
        Watched {
            frozen: self.watched.frozen + (now - self.dry_at).max(0.0),
            lead: self.ahead(kernel) / self.viewer.rate,
            was_refused: self.is_refused,
            ..self.watched
        }
    }

    /// What its own bytes take with no seek.
    pub fn disk_time(&self, kernel: &Kernel) -> Seconds {
        (self.consumed as f64 + self.ahead(kernel)) / kernel.drive.disk.rate_at(kernel.films[self.film].place)
    }
}

pub(crate) struct Worker {
    hog: Hog,
    index: usize,
    group: String,
    in_flight: usize,
    requests: u64,
    /// What it has moved since the scenario's time began.
    pub bytes: f64,
}

impl Worker {
    pub fn new((index, &hog): (usize, &Hog)) -> Self {
        Self { hog, index, group: format!("hog{index}"), in_flight: 0, requests: 0, bytes: 0.0 }
    }

    /// The bytes of each request, and how many it keeps under way.
    fn shape(&self) -> (u64, usize) {
        match self.hog {
            Hog::Copy { request, depth } => (request, depth),
            Hog::RandomReader { depth } => (16 << 10, depth),
            Hog::Writer => (1 << 20, 8),
            Hog::Listing => (16 << 10, 1),
        }
    }

    pub fn finish(&mut self, now: Seconds) {
        self.in_flight -= 1;
        self.bytes += if now > 0.0 { self.shape().0 as f64 } else { 0.0 };
    }

    pub fn go_on(&mut self, now: Seconds, kernel: &mut Kernel) {
        let (bytes, depth) = self.shape();
        let area = kernel.drive.disk.bytes() / 64;
        while self.in_flight < depth {
            let is_sequential = matches!(self.hog, Hog::Copy { .. } | Hog::Writer);
            let offset = self.requests * if is_sequential { bytes } else { area / 1000 * 618 + 4096 } % area;
            let place = (self.index as u64 * 23 + 5) % 56 * area + offset;
            let request = Request {
                owner: Owner::Hog(self.index),
                place,
                bytes,
                is_write: self.hog == Hog::Writer,
                is_real_time: false,
            };
            kernel.submit(now, &self.group, request);
            self.in_flight += 1;
            self.requests += 1;
        }
    }
}
