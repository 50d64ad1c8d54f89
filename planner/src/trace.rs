//! When a title needs its bytes: cuts that into rounds, and finds the lowest rate that keeps up with it.

use reserv_text::Error;
use std::time::Duration;

const MAX_MICROS: i64 = 100_000_000_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Packet {
    pub micros: i64,
    pub bytes: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Trace {
    /// In order of time, the first at 0.
    packets: Vec<Packet>,
    /// What [`Trace::lowest_kbit`] never goes below.
    floor_kbit: u64,
}

impl Packet {
    /// `None` for a time that no title has.
    pub fn at(seconds: f64, bytes: u64) -> Option<Self> {
        (seconds.abs() * 1e6 < MAX_MICROS as f64)
            .then(|| Self { micros: (seconds * 1e6).round() as i64, bytes })
    }
}

impl Trace {
    /// With these limits a block's size and its number share one word while they are sorted.
    pub const MAX_BYTES: u64 = 1_000_000_000_000;
    pub const MAX_ROUNDS: u64 = 4_000_000;
    /// A longer step in time between two packets of a media file, either way, is no time of play.
    pub const DISCONTINUITY: Duration = Duration::from_secs(2);

    pub fn new(mut packets: Vec<Packet>) -> Result<Self, Error> {
        match packets.iter().fold(0, |sum, packet| packet.bytes.saturating_add(sum)) {
            0 => return Err(Error::Whole("the title holds no bytes".into())),
            1..=Self::MAX_BYTES => {}
            _ => return Err(Error::Whole("the title is larger than the limit of 1 TB".into())),
        }
        packets.sort_by_key(|packet| packet.micros);
        let start = packets[0].micros;
        packets.iter_mut().for_each(|packet| packet.micros -= start);
        Ok(Self { packets, floor_kbit: 0 })
    }

    /// The trace of a media file. Its lowest rate is at least its mean: a short file would play at less, but only
    /// by using up the player's buffer.
    pub fn of_media(packets: Vec<Packet>) -> Result<Self, Error> {
        let mut trace = Self::new(packets)?;
        let bytes: u64 = trace.packets.iter().map(|packet| packet.bytes).sum();
        let micros = trace.last_micros() + usual_gap(&trace.packets);
        trace.floor_kbit = if micros == 0 { 0 } else { (bytes * 8000).div_ceil(micros) };
        Ok(trace)
    }

    fn last_micros(&self) -> u64 {
        self.packets[self.packets.len() - 1].micros as u64
    }

    /// The bytes played in each round. A packet belongs to the round in which it is due, but rows that
    /// are usually more than a round apart are segments, and each is spread over its length.
    pub fn blocks(&self, round: Duration) -> Result<Vec<u64>, Error> {
        let round = round.as_micros().clamp(1, 1 << 60) as u64;
        let length = Some(usual_gap(&self.packets)).filter(|&gap| gap > round).unwrap_or(1);
        let rounds = (self.last_micros() + length).div_ceil(round);
        if rounds > Self::MAX_ROUNDS {
            return Err(Error::Whole(format!(
                "the title lasts {rounds} rounds and the limit is {}: are its times in seconds?",
                Self::MAX_ROUNDS
            )));
        }
        let mut blocks = vec![0; rounds as usize];
        let mut segments = self.packets.chunk_by(|a, b| a.micros == b.micros).peekable();
        while let Some(segment) = segments.next() {
            let mut now = segment[0].micros as u64;
            let end = segments.peek().map_or(u64::MAX, |next| next[0].micros as u64).min(now + length);
            let mut left: u64 = segment.iter().map(|packet| packet.bytes).sum();
            while now < end {
                let until = end.min((now / round + 1) * round);
                let part = (left as u128 * (until - now) as u128 / (end - now) as u128) as u64;
                blocks[(now / round) as usize] += part;
                now = until;
                left -= part;
            }
        }
        Ok(blocks)
    }

    /// The lowest constant rate, in kbit/s, at which a player that starts anywhere and reads `buffer`
    /// ahead never stalls: the greatest bytes / (span + buffer) over all runs of packets.
    pub fn lowest_kbit(&self, buffer: Duration) -> u64 {
        let buffer = buffer.as_micros().clamp(1, 1 << 60) as i128;
        let mut kbit = i128::from(self.floor_kbit.max(1));
        // Dinkelbach's method: the run that falls furthest behind gives the next rate to try.
        loop {
            let (millibits, span) = self.furthest_behind(kbit);
            if millibits <= kbit * (span + buffer) {
                return kbit as u64;
            }
            kbit = (millibits - 1) / (span + buffer) + 1;
        }
    }

    /// The size and the span of the run of packets that leaves the largest backlog at that rate. A kbit/s is a
    /// thousandth of a bit each microsecond, so whole numbers of those keep this exact.
    fn furthest_behind(&self, kbit: i128) -> (i128, i128) {
        let mut start = 0;
        let mut millibits = 0;
        let mut worst = (0, 0);
        let mut worst_backlog = 0;
        for packet in &self.packets {
            if millibits <= kbit * i128::from(packet.micros - start) {
                start = packet.micros;
                millibits = 0;
            }
            millibits += i128::from(packet.bytes) * 8000;
            let span = i128::from(packet.micros - start);
            let backlog = millibits - kbit * span;
            if backlog > worst_backlog {
                worst = (millibits, span);
                worst_backlog = backlog;
            }
        }
        worst
    }
}

/// The median step in time from one packet to the next, among those that are not 0.
fn usual_gap(packets: &[Packet]) -> u64 {
    let steps = packets.windows(2).map(|pair| pair[1].micros.abs_diff(pair[0].micros));
    let mut gaps: Vec<_> = steps.filter(|&gap| gap > 0).collect();
    match gaps.len() {
        0 => 0,
        count => *gaps.select_nth_unstable((count - 1) / 2).1,
    }
}

/// Makes packets, in the order of their listing, play on where their time jumps, as in joined recordings.
pub(crate) fn close_discontinuities(packets: &mut [Packet]) {
    let gap = usual_gap(packets) as i64;
    let longest_step = (Trace::DISCONTINUITY.as_micros() as i64).max(4 * gap);
    // Segments differ in length, and no segment is a step back.
    let longest_step_forward = longest_step.max(10 * gap);
    let mut now = packets.first().map_or(0, |packet| packet.micros);
    let mut shift = 0;
    let mut earlier_shift = 0;
    for packet in packets {
        let step = packet.micros + shift - now;
        if step.abs() > longest_step {
            // The streams of a file do not all jump at the same place.
            if (packet.micros + earlier_shift - now).abs() <= longest_step {
                std::mem::swap(&mut shift, &mut earlier_shift);
            } else if !(0..=longest_step_forward).contains(&step) {
                earlier_shift = shift;
                shift += gap - step;
            }
        }
        now = (packet.micros + shift).clamp(-MAX_MICROS, MAX_MICROS);
        packet.micros = now;
    }
}
