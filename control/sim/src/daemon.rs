//! What the daemon does around the controller: it admits viewers, observes, and carries out actions.

use crate::Scenario;
use crate::kernel::{CHUNK, Chunk, FEEDER, Kernel};
use crate::programs::Player;
use reserv_control::{
    Action, ArrayState, BYTES_PER_KBIT, Controller, DiskModel, Ending, Event, Extent, Layout, Measurement,
    Member, Memory, Progress, Read, Roster, Seconds, StreamId, Terms, Tuning,
};
use reserv_model::{Caller, Id, Limits, Resource, ResourceKind, Tree};
use std::collections::BTreeMap;
use std::sync::Arc;

const LOOK: Seconds = 0.1;
/// A viewer in a protected folder is admitted this long after its first read.
const ADMISSION: Seconds = 0.2;

pub(crate) struct Daemon {
    model: DiskModel,
    round: Seconds,
    lead_memory: f64,
    read_ahead: u64,
    controller: Controller,
    tree: Tree,
    root: Id,
    streams: BTreeMap<StreamId, Terms>,
    /// What each player had consumed when it was last seen.
    seen: BTreeMap<StreamId, u64>,
    reads: Vec<Read>,
    began: Seconds,
    looks: u32,
    /// The bytes that the leads take.
    pub held: f64,
}

impl Daemon {
    pub fn new(scenario: &Scenario, now: Seconds) -> Self {
        let tuning = Tuning::default();
        let rate = scenario.disk.rate_at(0);
        let model =
            DiskModel { profile: Some(scenario.disk.clone()), ..DiskModel::uniform(rate, 9000.0, 120.0) };
        let round = model.round(scenario.lead_memory, &tuning);
        let mut tree = Tree::new(Limits::default());
        let resource = Resource::new(ResourceKind::Disk, (rate / BYTES_PER_KBIT) as u64);
        let root = tree.add_resource("sda", resource).expect("the tree is empty");
        tree.set_default_cost_factor(root, 1.0);
        Self {
            controller: Controller::new(model.clone(), round, 1 << 20, tuning),
            model,
            round,
            lead_memory: scenario.lead_memory,
            read_ahead: scenario.read_ahead,
            tree,
            root,
            streams: BTreeMap::new(),
            seen: BTreeMap::new(),
            reads: Vec::new(),
            began: now,
            looks: 0,
            held: 0.0,
        }
    }

    /// Returns when there is more to do, unless a read ends sooner.
    pub fn go_on(&mut self, now: Seconds, kernel: &mut Kernel, players: &mut [Player]) -> Seconds {
        let ending = |read: &Read| {
            let film = read.stream.0 as usize;
            let mut states =
                kernel.chunks(film, &read.bytes).map(|index| (index, kernel.films[film].chunks[index]));
            let bad = states.clone().find(|(_, state)| *state == Chunk::Unreadable);
            let ending = bad.map_or(Ending::Arrived, |(index, _)| Ending::FailedAt(index as u64 * CHUNK));
            states.all(|(_, state)| state != Chunk::Coming).then_some((read.number, ending))
        };
        for (number, ending) in self.reads.iter().filter_map(ending).collect::<Vec<_>>() {
            self.reads.retain(|read| read.number != number);
            self.step(now, Event::Ended(number, ending), kernel);
        }
        if now >= self.next_look() {
            self.looks += 1;
            self.admit(now, kernel, players);
            self.look(now, kernel, players);
            if self.looks.is_multiple_of(2) {
                self.measure(now, kernel, players);
            }
        }
        let next_due =
            |daemon: &Self| daemon.controller.next_due().map_or(f64::INFINITY, |due| daemon.began + due);
        if now >= next_due(self) {
            self.step(now, Event::Due, kernel);
        }
        self.next_look().min(next_due(self))
    }

    fn next_look(&self) -> Seconds {
        self.began + f64::from(self.looks) * LOOK
    }

    fn step(&mut self, now: Seconds, event: Event, kernel: &mut Kernel) {
        let mut overlaps = Vec::new();
        for action in self.controller.step(now - self.began, event) {
            match action {
                Action::Read(read) => {
                    let film = read.stream.0 as usize;
                    let own =
                        kernel.read(now, FEEDER, film, kernel.chunks(film, &read.bytes), read.is_urgent);
                    if own + CHUNK < read.bytes.end - read.bytes.start {
                        overlaps.push(Event::Overlaps(read.number, own));
                    }
                    self.reads.push(read);
                }
                Action::Check { stream, bytes, .. } => {
                    let until = kernel.resident_until(stream.0 as usize, &bytes);
                    self.step(
                        now,
                        Event::Checked { stream, bytes, until, size: self.streams[&stream].size },
                        kernel,
                    );
                }
                Action::Release { stream, bytes } => kernel.release(stream.0 as usize, bytes),
                Action::Limit(settings) => kernel.limit(&settings),
            }
        }
        overlaps.into_iter().for_each(|event| self.step(now, event, kernel));
    }

    fn admit(&mut self, now: Seconds, kernel: &mut Kernel, players: &mut [Player]) {
        let tuning = Tuning::default();
        let before = self.streams.len();
        for (film, player) in players.iter_mut().enumerate() {
            let id = StreamId(film as u64);
            if player.is_refused || now < player.viewer.start + ADMISSION || self.streams.contains_key(&id) {
                continue;
            }
            let size = kernel.films[film].chunks.len() as u64 * CHUNK;
            let extent = Extent { logical: 0, physical: kernel.films[film].place, bytes: size };
            let layout = Arc::new(Layout { extents: vec![extent], is_located: true });
            let rate = player.viewer.tag;
            let fed: f64 = self.streams.values().filter(|one| one.may_be_fed).map(|one| one.rate).sum();
            let may_be_fed =
                !player.viewer.is_direct && tuning.least_lead(self.round) * (fed + rate) <= self.lead_memory;
            let price = match may_be_fed {
                true => self.model.price_fed(rate, &layout, self.round, &tuning),
                false => self.model.price_unfed(rate, &layout, false, self.round, &tuning),
            };
            let factor = Some(price * self.model.read_rate / rate);
            match self.tree.reserve_at(&Caller::root(), self.root, (rate / BYTES_PER_KBIT) as u64, factor) {
                Ok(queue) => {
                    let terms = Terms {
                        is_on_trial: false,
                        queue,
                        file: (0, id.0),
                        size,
                        layout,
                        rate,
                        price,
                        may_be_fed,
                        follows: None,
                    };
                    self.streams.insert(id, terms);
                }
                Err(_) => player.is_refused = true,
            }
        }
        if self.streams.len() == before {
            return;
        }
        let mut members: BTreeMap<&String, Member> = BTreeMap::new();
        for (id, terms) in &self.streams {
            let player = &players[id.0 as usize];
            let member = members.entry(&player.group).or_insert_with(|| Member {
                group: player.group.clone(),
                uid: 0,
                is_shared: !player.viewer.is_direct,
                may_write: false,
                queues: Vec::new(),
                default_queue: self.tree.default_queue(self.root),
                uncharged: 0.0,
            });
            member.queues.push(terms.queue);
        }
        let tree = Some((Arc::new(self.tree.clone()), self.root));
        self.step(now, Event::Streams(self.streams.clone()), kernel);
        self.step(
            now,
            Event::Roster(Roster { tree, members: members.into_values().collect(), ..Roster::default() }),
            kernel,
        );
    }

    fn look(&mut self, now: Seconds, kernel: &mut Kernel, players: &[Player]) {
        for id in self.streams.keys().copied().collect::<Vec<_>>() {
            let player = &players[id.0 as usize];
            // A daemon that has just started knows nothing of what was read before.
            let before =
                self.seen.insert(id, player.consumed).unwrap_or(player.consumed.saturating_sub(8 * CHUNK));
            if player.consumed > before {
                let progress = Progress {
                    position: player.position(),
                    consumed: Some(player.consumed - before),
                    pending: 0,
                };
                self.step(now, Event::Moved(id, progress), kernel);
            }
        }
        let memory_use = self.controller.memory_use(now - self.began);
        self.held = memory_use.held;
        let bytes = memory_use.share(&[], self.lead_memory, f64::INFINITY);
        self.step(
            now,
            Event::Looked(Memory { bytes, is_contended: now - kernel.last_eviction < 10.0 }),
            kernel,
        );
    }

    fn measure(&mut self, now: Seconds, kernel: &mut Kernel, players: &[Player]) {
        let admitted = || self.streams.keys().map(|id| &players[id.0 as usize]);
        let (mut members, others): (Vec<_>, Vec<_>) =
            kernel.counters().partition(|one| admitted().any(|player| player.group == one.group));
        for member in &mut members {
            member.waited = admitted()
                .filter(|player| player.group == member.group)
                .map(|player| player.waited(now))
                .sum();
        }
        let array = ArrayState { open_lanes: 1, overhead: 0.0 };
        let measurement = Measurement {
            device: Some(kernel.drive.counters()),
            was_shut: false,
            array,
            read_ahead: self.read_ahead,
            reads_follow_writes: false,
            tied_up: Vec::new(),
            members,
            others,
        };
        self.step(now, Event::Measured(measurement), kernel);
        let status = self.controller.status(now - self.began);
        self.tree.revise(self.root, |disk| {
            disk.capacity = (status.capacity / BYTES_PER_KBIT) as u64;
            disk.overhead = (status.overhead * disk.capacity as f64) as u64;
        });
    }
}
