//! Counts what happens to each class during the measured part of a run.

use super::{
    flow::Tag,
    report::{ClassReport, Sample},
};
use crate::{Ecn, Packet, Time};

const SLICES: usize = 100;

#[derive(Clone, Copy, Default)]
struct Mean {
    sum: f64,
    count: u64,
}

impl Mean {
    fn add(&mut self, value: f64) {
        self.sum += value;
        self.count += 1;
    }

    fn value(self) -> Option<f64> {
        (self.count > 0).then(|| self.sum / self.count as f64)
    }

    fn and(self, other: Mean) -> Mean {
        Mean { sum: self.sum + other.sum, count: self.count + other.count }
    }
}

/// Packets count in the slice in which they were sent, but their bytes in the one in which they arrived.
#[derive(Clone, Copy, Default)]
struct Slice {
    lost: u64,
    bytes: u64,
    /// In nanoseconds, one for each packet delivered.
    delay: Mean,
    quality: Mean,
}

impl Slice {
    fn sample(&self, second: f64, length: f64) -> Sample {
        Sample {
            second,
            throughput_kbit: self.bytes as f64 * 8e-3 / length,
            loss: Mean { sum: self.lost as f64, count: self.lost + self.delay.count }.value(),
            delay_ms: self.delay.value().map(|nanos| nanos / 1e6),
            quality_db: self.quality.value(),
        }
    }
}

struct Row {
    name: String,
    slices: [Slice; SLICES],
    marked: u64,
    /// Pairs of neighbours in a flow that were both lost.
    pairs: u64,
    longest: Time,
}

pub struct Tally {
    pub packets: u64,
    start: Time,
    duration: Time,
    slices_per_nano: f64,
    rows: Vec<Row>,
    /// For each flow, a bit for each packet lost. Pushout and later hops lose packets out of order.
    losses: Vec<Vec<u64>>,
}

impl Tally {
    pub fn new(start: Time, duration: Time) -> Tally {
        let slices_per_nano = SLICES as f64 / duration.0 as f64;
        Tally { packets: 0, start, duration, slices_per_nano, rows: Vec::new(), losses: Vec::new() }
    }

    /// Registers the next flow and returns the row of its class.
    pub fn add_flow(&mut self, class: &str) -> usize {
        self.losses.push(Vec::new());
        self.rows.iter().position(|row| row.name == class).unwrap_or_else(|| {
            let slices = [Slice::default(); SLICES];
            self.rows.push(Row { name: class.into(), slices, marked: 0, pairs: 0, longest: Time::ZERO });
            self.rows.len() - 1
        })
    }

    fn slice(&self, at: Time) -> Option<usize> {
        let offset = at.0.checked_sub(self.start.0).filter(|&offset| offset < self.duration.0)?;
        Some(((offset as i64 as f64 * self.slices_per_nano) as u32 as usize).min(SLICES - 1))
    }

    pub fn lost(&mut self, row: usize, tag: &Tag) {
        let Some(slice) = self.slice(tag.sent) else { return };
        let bits = &mut self.losses[tag.flow as usize];
        // Offset by one, so that the first packet has a neighbour on each side.
        let place = tag.serial as usize + 1;
        bits.resize(bits.len().max((place + 1) / 64 + 1), 0);
        bits[place / 64] |= 1 << (place % 64);
        let bit = |place: usize| bits[place / 64] >> (place % 64) & 1;
        self.rows[row].pairs += bit(place - 1) + bit(place + 1);
        self.rows[row].slices[slice].lost += 1;
    }

    #[inline]
    pub fn delivered(&mut self, row: usize, packet: &Packet<Tag>, arrival: Time) {
        let sent = self.slice(packet.tag.sent);
        let arrived = self.slice(arrival);
        let row = &mut self.rows[row];
        if let Some(slice) = sent {
            let delay = arrival - packet.tag.sent;
            row.slices[slice].delay.add(delay.0 as i64 as f64);
            row.longest = row.longest.max(delay);
            row.marked += u64::from(packet.ecn == Ecn::Congested);
        }
        if let Some(slice) = arrived {
            row.slices[slice].bytes += u64::from(packet.size);
        }
    }

    pub fn quality(&mut self, row: usize, now: Time, decibels: f64) {
        if let Some(slice) = self.slice(now) {
            self.rows[row].slices[slice].quality.add(decibels);
        }
    }

    pub fn classes(&self) -> Vec<ClassReport> {
        self.rows.iter().map(|row| self.class(row)).collect()
    }

    fn class(&self, row: &Row) -> ClassReport {
        let total = row.slices.iter().fold(Slice::default(), |sum, slice| Slice {
            lost: sum.lost + slice.lost,
            bytes: sum.bytes + slice.bytes,
            delay: sum.delay.and(slice.delay),
            quality: sum.quality.and(slice.quality),
        });
        let whole = total.sample(0.0, self.duration.secs());
        let length = self.duration.secs() / SLICES as f64;
        let middle = |index: usize| self.start.secs() + (index as f64 + 0.5) * length;
        ClassReport {
            name: row.name.clone(),
            sent: total.lost + total.delay.count,
            lost: total.lost,
            marked: row.marked,
            loss: whole.loss.unwrap_or(0.0),
            conditional_loss: row.pairs as f64 / total.lost.max(1) as f64,
            mean_delay_ms: whole.delay_ms.unwrap_or(0.0),
            max_delay_ms: row.longest.millis(),
            throughput_kbit: whole.throughput_kbit,
            quality_db: whole.quality_db,
            timeline: row
                .slices
                .iter()
                .enumerate()
                .map(|(at, slice)| slice.sample(middle(at), length))
                .collect(),
        }
    }
}
