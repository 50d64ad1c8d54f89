//! The event loop.

use super::{
    agenda::{Agenda, Event},
    flow::{Flow, Tag},
    report::{LinkReport, Report},
    scenario::Scenario,
    sender::{Echo, Segment},
    tally::Tally,
};
use crate::{Bitrate, Cause, Ecn, Packet, Queue, Random, Time};
use std::collections::VecDeque;

/// How often picture quality is sampled over a run.
const QUALITY_SAMPLES: u64 = 4000;

struct Link {
    queue: Queue<Tag>,
    rate: Bitrate,
    delay: Time,
    busy_until: Time,
    /// Whether a `LinkFree` event is on the agenda.
    awaited: bool,
    /// Packets on their way to the next link, and when each arrives.
    wire: VecDeque<(Time, Packet<Tag>)>,
    /// Time spent sending, while measured.
    busy: Time,
}

struct Network<'a> {
    scenario: &'a Scenario,
    agenda: Agenda,
    links: Vec<Link>,
    flows: Vec<Flow<'a>>,
    tally: Tally,
    random: Random,
    dropped: Vec<(Packet<Tag>, Cause)>,
}

/// Runs `scenario` until every packet is delivered or lost. The same seed gives the same report.
pub fn run(scenario: &Scenario, seed: u64) -> Result<Report, reserv_text::Error> {
    scenario.check()?;
    let mut network = Network::new(scenario, seed);
    let mut segments = Vec::new();
    while let Some((now, event, index)) = network.agenda.next() {
        network.handle(now, event, index, &mut segments);
    }
    let links = network.links.iter().map(|link| LinkReport {
        rate_kbit: link.rate.kbit(),
        utilisation: link.busy.secs() / scenario.duration.secs(),
        state: link.queue.state().into_iter().collect(),
    });
    Ok(Report {
        version: 1,
        discipline: scenario.discipline.to_string(),
        seed,
        seconds: scenario.duration.secs(),
        packets: network.tally.packets,
        links: links.collect(),
        classes: network.tally.classes(),
    })
}

impl<'a> Network<'a> {
    fn new(scenario: &'a Scenario, seed: u64) -> Self {
        let mut random = Random::new(seed);
        let flow_count = scenario.classes.iter().map(|class| class.flows as usize).sum();
        let mut agenda = Agenda::new(scenario.links.len(), flow_count);
        let mut tally = Tally::new(scenario.warmup, scenario.duration);
        let mut flows = Vec::new();
        for class in &scenario.classes {
            for _ in 0..class.flows {
                agenda.add(class.start, Event::Wake, flows.len());
                flows.push(Flow::new(scenario, class, tally.add_flow(&class.name), random.fork()));
            }
        }
        agenda.add(scenario.warmup, Event::Sample, 0);
        let links = scenario.links.iter().map(|link| Link {
            queue: Queue::new(&scenario.discipline, link.rate),
            rate: link.rate,
            delay: link.delay,
            busy_until: Time::ZERO,
            awaited: false,
            wire: VecDeque::new(),
            busy: Time::ZERO,
        });
        Network { scenario, agenda, links: links.collect(), flows, tally, random, dropped: Vec::new() }
    }

    fn handle(&mut self, now: Time, event: Event, index: usize, segments: &mut Vec<Segment>) {
        match event {
            Event::LinkFree => {
                self.links[index].awaited = false;
                self.serve(index, now);
            }
            Event::Crossed => {
                let wire = &mut self.links[index].wire;
                if let Some((_, mut packet)) = wire.pop_front() {
                    if let Some(&(next, _)) = wire.front() {
                        self.agenda.add(next, Event::Crossed, index);
                    }
                    packet.label.cross_hop(now - packet.tag.queued);
                    packet.tag.queued = now;
                    self.offer(index + 1, packet, now);
                }
            }
            Event::Echo | Event::Wake if now >= self.flows[index].stop => {}
            Event::Echo => {
                let flow = &mut self.flows[index];
                if let Some((_, echo)) = flow.echoes.pop_front() {
                    if let Some(&(next, _)) = flow.echoes.front() {
                        self.agenda.add(next, Event::Echo, index);
                    }
                    flow.sender.echo(echo, now, segments);
                    self.send(index, segments, now);
                }
            }
            Event::Wake => {
                self.agenda.add(self.flows[index].sender.wake(now, segments), Event::Wake, index);
                self.send(index, segments, now);
            }
            Event::Sample => self.sample_quality(now),
        }
    }

    fn send(&mut self, index: usize, segments: &mut Vec<Segment>, now: Time) {
        for segment in segments.drain(..) {
            let flow = &mut self.flows[index];
            let packet = flow.pack(index, segment, now);
            let first = flow.path.start;
            self.tally.packets += 1;
            self.offer(first, packet, now);
        }
    }

    fn offer(&mut self, index: usize, packet: Packet<Tag>, now: Time) {
        self.links[index].queue.enqueue(packet, now, &mut self.random, &mut self.dropped);
        while let Some((packet, _)) = self.dropped.pop() {
            self.tally.lost(self.flows[packet.tag.flow as usize].row, &packet.tag);
        }
        if !self.links[index].awaited {
            self.serve(index, now);
        }
    }

    /// Starts the next packet if the link is free, and arranges to come back if more wait.
    fn serve(&mut self, index: usize, now: Time) {
        let link = &mut self.links[index];
        if link.busy_until <= now
            && let Some(packet) = link.queue.dequeue(now)
        {
            link.busy_until = now + link.rate.time_for(packet.size);
            link.busy =
                link.busy + (link.busy_until.min(self.scenario.end()) - now.max(self.scenario.warmup));
            let arrival = link.busy_until + link.delay;
            let flow = &mut self.flows[packet.tag.flow as usize];
            if index + 1 < flow.path.end {
                if link.wire.is_empty() {
                    self.agenda.add(arrival, Event::Crossed, index);
                }
                link.wire.push_back((arrival, packet));
            } else {
                self.tally.delivered(flow.row, &packet, arrival);
                if let Some(back) = flow.echo_delay {
                    let Tag { number, sent, flow: flow_index, .. } = packet.tag;
                    if flow.echoes.is_empty() {
                        self.agenda.add(arrival + back, Event::Echo, flow_index as usize);
                    }
                    let echo = Echo { number, sent, marked: packet.ecn == Ecn::Congested };
                    flow.echoes.push_back((arrival + back, echo));
                }
            }
        }
        if !link.queue.is_empty() {
            link.awaited = true;
            self.agenda.add(link.busy_until, Event::LinkFree, index);
        }
    }

    fn sample_quality(&mut self, now: Time) {
        for flow in self.flows.iter().filter(|flow| now < flow.stop) {
            if let Some(quality) = flow.sender.quality() {
                self.tally.quality(flow.row, now, quality);
            }
        }
        let next = now + Time(self.scenario.duration.0 / QUALITY_SAMPLES);
        if next < self.scenario.end() {
            self.agenda.add(next, Event::Sample, 0);
        }
    }
}
