//! The thread that looks at every viewing and its surroundings, and passes on what it finds.

use super::alerts::Alerts;
use super::archive::Archive;
use super::board::{History, Present};
use super::census::{Census, Counted};
use super::connection::{self, Candidate};
use super::disks::{DiskWatch, KernelLog};
use super::gauge::{Gauge, Observation};
use super::names::Names;
use super::notices::Notices;
use super::threads::Threads;
use super::tracker::{Moment, News, Tracker};
use super::traffic::Traffic;
use crate::broker::{Brokers, Key, LinkQueue, Scene, Subject};
use crate::cgroup::Home;
use crate::config::Config;
use crate::config::alerts::Event;
use crate::host::lock;
use crate::host::process::{FileId, Process};
use crate::host::unix_time;
use anyhow::{Context, Result};
use reserv_history::{
    Batch, Cause, DiskState, Figure, Load, Notice, NoticeKind, Protection, Resource, Seconds, Viewing, spell,
};
use reserv_model::Rate;
use reserv_text::inert;
use serde_json::json;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};
use tracing::{info, warn};

const TICK: Duration = Duration::from_millis(200);
/// Records are passed on, and idle disks and guarantees are looked at, at each so many ticks.
const SLOW_TICKS: u64 = 5;
/// A viewing's connection is looked for at each second tick while it is this young, and later at each so many.
const SEARCH: (Seconds, u64) = (5.0, 25);
/// A viewing whose reader has not been seen for this long has ended.
const LINGER: Seconds = 5.0;
/// A viewer is seen a moment after its first read. What it did longer ago than this is not known.
const UNSEEN: Seconds = 1.0;
/// The time between counts of who sends or computes: while a viewer waits for that, and otherwise.
const CENSUS: (Seconds, Seconds) = (0.9, 10.0);

/// Starts the threads of the history.
pub fn start(config: &Config, home: Home, brokers: Arc<Brokers>) -> Result<Arc<History>> {
    let history = Arc::new(History {
        archive: Archive::start(config.state_dir.join("history.db"), config.history_bounds())?,
        alerts: Alerts::start(config.alerts.clone())?,
        present: Mutex::default(),
    });
    // The kernel's log belongs to the whole machine.
    let kernel_log = (home.parent == "/").then(KernelLog::open).transpose();
    let recorder = Recorder {
        history: history.clone(),
        brokers,
        kernel_log: kernel_log
            .inspect_err(|error| info!("disks' errors cannot be seen: /dev/kmsg: {error}"))
            .ok()
            .flatten(),
        names: Names::new(home).context("no cgroup hierarchy is mounted")?,
        group_names: HashMap::new(),
        epoch: Instant::now(),
        last_id: 0,
        followed: BTreeMap::new(),
        threads: Threads::default(),
        disks: Vec::new(),
        cpu: Census::new(Counted::Cpu),
        traffic: Traffic::default(),
        notices: Notices::default(),
        batch: Batch::default(),
        present: Present::default(),
    };
    std::thread::Builder::new().name("recorder".into()).spawn(move || recorder.run())?;
    Ok(history)
}

struct Followed {
    /// As it was last seen, and when it was first and last seen.
    subject: Subject,
    began: Seconds,
    seen: Seconds,
    /// Its name among the users of a resource.
    unit: String,
    gauge: Gauge,
    tracker: Tracker,
}

struct Recorder {
    history: Arc<History>,
    brokers: Arc<Brokers>,
    kernel_log: Option<KernelLog>,
    names: Names,
    /// Those of the groups that are being held back, by path.
    group_names: HashMap<String, String>,
    epoch: Instant,
    last_id: u64,
    followed: BTreeMap<Key, Followed>,
    threads: Threads,
    disks: Vec<DiskWatch>,
    cpu: Census,
    traffic: Traffic,
    notices: Notices,
    batch: Batch,
    present: Present,
}

/// One turn of the recorder.
#[derive(Clone, Copy)]
struct Tick {
    count: u64,
    now: Seconds,
    elapsed: Seconds,
    time: u64,
}

/// The link queue of a viewing, which no other can then have.
fn claim_link(links: &mut Vec<LinkQueue>, subject: &Subject, is_present: bool) -> Option<LinkQueue> {
    let fits = |link: &LinkQueue| link.label == subject.label && (link.is_relayed || is_present);
    let own = links.iter().position(|link| fits(link) && link.holder == subject.viewer);
    let index = own.or_else(|| links.iter().position(|link| fits(link) && link.is_relayed))?;
    Some(links.remove(index))
}

fn ending(viewing: &Viewing) -> String {
    let mut line =
        format!("ended {}: played {}, waited {}", viewing.who, spell(viewing.played), spell(viewing.waited));
    line.extend(
        viewing.others.iter().map(|other| format!("; beside {} at {}", other.unit, Rate(other.rate))),
    );
    line.extend(
        viewing.held_back.iter().map(|held| format!("; held {} back for {}", held.unit, spell(held.seconds))),
    );
    inert(line)
}

impl Recorder {
    fn run(mut self) {
        let mut then = 0.0;
        for count in 0.. {
            std::thread::sleep(TICK);
            let now = self.epoch.elapsed().as_secs_f64();
            let tick =
                Tick { count, now, elapsed: now - std::mem::replace(&mut then, now), time: unix_time() };
            let is_slow = count.is_multiple_of(SLOW_TICKS);
            if is_slow || !self.followed.is_empty() || self.brokers.has_subjects() {
                self.look(tick, self.brokers.scene());
            }
            self.take_notices(tick, is_slow);
            if is_slow {
                let interval = SLOW_TICKS as f64 * tick.elapsed;
                let changed = self.followed.values().filter(|one| one.tracker.has_changed_within(interval));
                changed.filter_map(|one| one.tracker.record()).for_each(|record| self.batch.put(record));
                self.history.archive.save(std::mem::take(&mut self.batch));
            }
            lock(&self.history.present).clone_from(&self.present);
        }
    }

    fn count(&mut self, time: u64, figure: Figure, amount: f64) {
        self.present.totals.add(&figure, amount);
        self.batch.count(time, figure, amount);
    }

    /// It is the time of day in microseconds, so that no earlier daemon has used it.
    fn next_id(&mut self) -> u64 {
        let now = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as u64);
        self.last_id = now.max(self.last_id + 1);
        self.last_id
    }

    fn look(&mut self, tick: Tick, Scene { subjects, mut links, disks }: Scene) {
        let mut news = News::default();
        subjects.into_iter().for_each(|subject| self.take_up(tick, subject, &mut news));
        // One that has gone is watched for as long as it has viewers, who then fail.
        let is_in_use =
            |device: &_| self.followed.values().any(|one| one.subject.disk.as_ref() == Some(device));
        self.disks.retain(|watch| {
            disks.iter().any(|(device, _)| *device == watch.device) || is_in_use(&watch.device)
        });
        for (device, _) in &disks {
            if self.disks.iter().all(|watch| watch.device != *device) {
                self.disks.push(DiskWatch::new(device.clone(), tick.now));
            }
        }
        let observations = self.observe(tick);
        self.survey_disks(tick);
        self.survey_cpu();
        self.survey_traffic();

        let mut known = std::mem::take(&mut self.group_names);
        let mut name = |group: &String| {
            let name = known.remove(group).unwrap_or_else(|| self.names.of_group(group));
            self.group_names.entry(group.clone()).or_insert(name).clone()
        };
        let held: Vec<(_, BTreeSet<String>)> =
            disks.iter().map(|(device, groups)| (device, groups.iter().map(&mut name).collect())).collect();
        let mut all_held: BTreeSet<String> = held.iter().flat_map(|(_, units)| units.clone()).collect();
        all_held.extend(links.iter().filter_map(|link| link.held_back.clone()));
        news.figures.extend(all_held.into_iter().map(|unit| (Figure::HeldBack(unit), tick.elapsed)));

        let idle = Load::default();
        let mut content = Vec::new();
        self.present.viewings.clear();
        // Those whose readers are still there have the first claim on a link's queue.
        let mut followed: Vec<_> = self.followed.values_mut().zip(observations).collect();
        followed.sort_by_key(|(_, observed)| observed.is_none());
        for (one, observed) in followed {
            let link = claim_link(&mut links, &one.subject, observed.is_some());
            let disk = self.disks.iter().find(|watch| Some(&watch.device) == one.subject.disk.as_ref());
            let on_disk = held.iter().filter(|(device, _)| Some(*device) == one.subject.disk.as_ref());
            let on_link = link.iter().filter_map(|link| link.held_back.clone());
            let held_back: Vec<String> =
                on_disk.flat_map(|(_, units)| units.clone()).chain(on_link).collect();
            let moment = Moment {
                time: tick.time,
                elapsed: observed.map_or(tick.elapsed, |(_, elapsed)| elapsed),
                subject: observed.map(|_| &one.subject),
                observed: observed.map(|(observed, _)| observed).unwrap_or_default(),
                link: link.as_ref(),
                disk_state: disk.map_or(DiskState::Working, |disk| disk.state),
                disk_load: disk.map_or(&idle, |disk| &disk.load),
                cpu_load: &self.cpu.rates,
                traffic: &self.traffic.sides,
                held_back: &held_back,
            };
            one.tracker.step(&moment, one.gauge.connection.found.map(|found| found.peer), &mut news);
            if observed.is_some() || link.is_some() {
                one.seen = tick.now;
                self.present.viewings.extend(one.tracker.live());
            }
            let is_content = observed.is_some() && one.subject.lead.is_some() && !one.tracker.wants_more();
            content.extend(one.subject.queue_id.filter(|_| is_content));
        }
        self.present.viewings.sort_by_key(|live| (live.waits_for.is_none(), live.id));
        self.brokers.set_content(content);
        let ended: Vec<_> = self.followed.extract_if(.., |_, one| tick.now - one.seen > LINGER).collect();
        ended.into_iter().for_each(|(_, one)| self.end(one.tracker, &mut news));
        self.tell(tick, news);
    }

    fn take_up(&mut self, tick: Tick, subject: Subject, news: &mut News) {
        let key = subject.key;
        let followed = match self.followed.remove(&key) {
            Some(mut one) => {
                if matches!(key, Key::Seen(..)) && one.gauge.has_other_cursor(&subject) {
                    let who = self.names.who(subject.viewer, &subject.label);
                    let next = one.tracker.successor(self.next_id(), tick.time, who);
                    self.end(std::mem::replace(&mut one.tracker, next), news);
                    one.gauge.change_file();
                }
                Followed { subject, seen: tick.now, ..one }
            }
            None => Followed {
                began: tick.now,
                seen: tick.now,
                unit: self.names.of_process(subject.viewer),
                gauge: Gauge::default(),
                tracker: Tracker::new(
                    self.next_id(),
                    tick.time,
                    self.names.who(subject.viewer, &subject.label),
                ),
                subject,
            },
        };
        self.followed.insert(key, followed);
    }

    fn sockets(&self) -> Vec<FileId> {
        self.followed.values().filter_map(|one| Some(one.gauge.connection.found?.socket)).collect()
    }

    /// For each that is followed and still has its reader: what is seen of it, and over what time.
    fn observe(&mut self, tick: Tick) -> Vec<Option<(Observation, Seconds)>> {
        self.threads.advance(tick.now);
        let mut viewings: HashMap<Process, usize> = HashMap::new();
        let present = self.followed.values().filter(|one| one.seen == tick.now);
        present.for_each(|one| *viewings.entry(one.subject.viewer).or_default() += 1);
        let mut candidates: HashMap<Process, Vec<Candidate>> = HashMap::new();
        let mut taken = self.sockets();
        let observe = |one: &mut Followed| {
            let Followed { subject, gauge, began, .. } = Some(one).filter(|one| one.seen == tick.now)?;
            let mut elapsed = tick.elapsed;
            let mut observed =
                gauge.look(subject, viewings[&subject.viewer] == 1, &mut self.threads, elapsed);
            if *began == tick.now {
                let age = subject.began.elapsed().as_secs_f64();
                (elapsed, observed.bytes) = if age < UNSEEN && tick.count > 0 {
                    (age.max(0.01), observed.bytes)
                } else {
                    (elapsed, 0.0)
                };
            }
            let interval = if tick.now - *began < SEARCH.0 { 2 } else { SEARCH.1 };
            if gauge.connection.found.is_none() && tick.count.is_multiple_of(interval) {
                let viewer = subject.viewer;
                gauge.search(
                    candidates.entry(viewer).or_insert_with(|| connection::candidates(viewer)),
                    &taken,
                );
                taken.extend(gauge.connection.found.map(|found| found.socket));
            }
            Some((observed, elapsed))
        };
        self.followed.values_mut().map(observe).collect()
    }

    /// What the chosen viewings' own work comes to, by unit.
    fn own(&self, amount: impl Fn(&Followed) -> Option<f64>) -> BTreeMap<String, f64> {
        let mut own = BTreeMap::new();
        for (one, amount) in self
            .followed
            .values()
            .filter(|one| one.tracker.is_viewer())
            .filter_map(|one| Some((one, amount(one)?)))
        {
            *own.entry(one.unit.clone()).or_default() += amount;
        }
        own
    }

    fn survey_disks(&mut self, tick: Tick) {
        let failed = self.kernel_log.as_mut().map(KernelLog::failed_disks).unwrap_or_default();
        let mut disks = std::mem::take(&mut self.disks);
        for watch in &mut disks {
            let device = Some(watch.device.clone());
            let trackers =
                || self.followed.values().filter(|one| one.subject.disk == device).map(|one| &one.tracker);
            watch.look(tick.now, trackers().any(Tracker::is_playing), &failed);
            if !trackers().any(Tracker::is_viewer) {
                watch.rest();
            } else if watch
                .count_users(&self.names, trackers().any(|one| one.waits_for() == Some(Resource::Disk)))
            {
                for (unit, own) in
                    self.own(|one| (one.subject.disk == device).then(|| one.tracker.own_rate()))
                {
                    // Its requests weigh about as much again as their bytes.
                    watch.load.leave_out(&unit, own, 4.0 * own + 2.0 * watch.read_ahead);
                }
            }
        }
        self.disks = disks;
    }

    fn is_anyone_waiting_for(&self, resource: Resource) -> bool {
        self.followed.values().any(|one| one.tracker.is_viewer() && one.tracker.waits_for() == Some(resource))
    }

    fn survey_cpu(&mut self) {
        if self.cpu.age() >= CENSUS.0 && self.is_anyone_waiting_for(Resource::Cpu) {
            self.cpu.take(&self.names, None);
            for one in self.followed.values().filter(|one| one.tracker.waits_for() == Some(Resource::Cpu)) {
                let own = self.threads.cpu(one.subject.viewer).used;
                self.cpu.rates.leave_out(&one.unit, own, 1.5 * own + 0.1);
            }
        } else if self.cpu.age() >= CENSUS.1 {
            self.cpu.forget();
        }
    }

    fn survey_traffic(&mut self) {
        let leaves_the_machine = |one: &Followed| {
            one.tracker.is_remote()
                || one.gauge.connection.found.is_some_and(|found| !found.peer.is_loopback())
        };
        let interval = if self.is_anyone_waiting_for(Resource::Link) { CENSUS.0 } else { CENSUS.1 };
        if !self.followed.values().any(leaves_the_machine) {
            self.traffic = Traffic::default();
        } else if self.traffic.age() >= interval {
            self.traffic.take(&self.names, &self.sockets());
            for (unit, own) in self.own(|one| Some(one.tracker.own_rate())) {
                self.traffic.sides.iter_mut().for_each(|side| side.load.leave_out(&unit, own, 2.0 * own));
            }
        }
    }

    fn end(&mut self, mut tracker: Tracker, news: &mut News) {
        tracker.finish(news);
        if let Some(record) = tracker.record() {
            info!("{}", ending(&record));
            self.batch.put(record);
        }
    }

    fn tell(&mut self, tick: Tick, News { figures, stalls }: News) {
        figures.into_iter().for_each(|(figure, amount)| self.count(tick.time, figure, amount));
        for (who, protection, stall) in stalls {
            let is_broken = protection == Protection::Protected && stall.cause != Cause::ClientPath;
            self.present.shortfalls += u64::from(is_broken);
            let message =
                format!("Playback of {who} waited {} or more. {}", spell(stall.waited), stall.message);
            warn!("stall: {}", inert(&message));
            let details = json!({"viewer": who, "stall": stall});
            self.history.alerts.raise(Event::Stall, format!("{message} {}", stall.advice), details);
        }
    }

    fn take_notices(&mut self, tick: Tick, with_guarantees: bool) {
        let engine = self.brokers.engine.clone();
        let (refusals, mut notices) = self.notices.refusals(&engine);
        if refusals > 0 {
            self.count(tick.time, Figure::Refusals, refusals as f64);
        }
        if with_guarantees {
            let is_viewer_held = self.followed.values().any(|one| one.tracker.wants_more());
            notices.extend(self.notices.lost_guarantees(&engine, tick.now, tick.time, is_viewer_held));
        }
        for notice in notices {
            let Notice { who, message, advice, .. } = &notice;
            let (event, message) = match notice.kind {
                NoticeKind::Refusal => {
                    (Event::Refusal, format!("No guarantee for {who}: {message}. {advice}"))
                }
                NoticeKind::LostGuarantee => {
                    warn!("lost a guarantee: {}", inert(message));
                    self.count(tick.time, Figure::LostGuarantees, 1.0);
                    (Event::LostGuarantee, format!("A guarantee is lost: {message}. {advice}"))
                }
            };
            self.history.alerts.raise(event, message, json!(notice));
            self.batch.notify(notice);
        }
    }
}
