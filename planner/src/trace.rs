//! When a title needs its bytes: cuts that into rounds, and finds the lowest rate that keeps up with it.

use reserv_text::Error;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Packet {
    pub micros: i64,
    pub bytes: u64,
}

/// Packets in order of time, the first at 0.
#[derive(Clone, Debug, PartialEq)]
pub struct Trace(Vec<Packet>);

impl Packet {
    /// `None` for a time that no title has.
    pub fn at(seconds: f64, bytes: u64) -> Option<Self> {
        (seconds.abs() < 1e11).then(|| Self { micros: (seconds * 1e6).round() as i64, bytes })
    }
}

impl Trace {
    /// With these limits a block's size and its number share one word while they are sorted.
    pub const MAX_BYTES: u64 = 1_000_000_000_000;
    pub const MAX_ROUNDS: u64 = 4_000_000;

    pub fn new(mut packets: Vec<Packet>) -> Result<Self, Error> {
        match packets.iter().fold(0, |sum, packet| packet.bytes.saturating_add(sum)) {
            0 => return Err(Error::Whole("the title holds no bytes".into())),
            1..=Self::MAX_BYTES => {}
            _ => return Err(Error::Whole("the title is larger than the limit of 1 TB".into())),
        }
        packets.sort_by_key(|packet| packet.micros);
        let start = packets[0].micros;
        packets.iter_mut().for_each(|packet| packet.micros -= start);
        Ok(Self(packets))
    }

    /// The bytes played in each round. A packet belongs to the round in which it is due, but rows that
    /// are usually more than a round apart are segments, and each is spread over its length.
    pub fn blocks(&self, round: Duration) -> Result<Vec<u64>, Error> {
        let round = round.as_micros().clamp(1, 1 << 60) as u64;
        let length = Some(self.usual_gap()).filter(|&gap| gap > round).unwrap_or(1);
        let rounds = (self.0[self.0.len() - 1].micros as u64 + length).div_ceil(round);
        if rounds > Self::MAX_ROUNDS {
            return Err(Error::Whole(format!(
                "the title lasts {rounds} rounds and the limit is {}: are its times in seconds?",
                Self::MAX_ROUNDS
            )));
        }
        let mut blocks = vec![0; rounds as usize];
        let mut segments = self.0.chunk_by(|a, b| a.micros == b.micros).peekable();
        while let Some(segment) = segments.next() {
            let mut now = segment[0].micros as u64;
            let end = segments.peek().map_or(u64::MAX, |next| next[0].micros as u64).min(now + length);
            let mut left: u64 = segment.iter().map(|packet| packet.bytes).sum();
            while now < end {
                let until = end.min((now / round + 1) * round);
                let part = (left as u128 * (until - now) as u128 / (end - now) as u128) as u64;
                blocks[(now / round) as usize] += part;
                (now, left) = (until, left - part);
            }
        }
        Ok(blocks)
    }

    fn usual_gap(&self) -> u64 {
        let mut gaps: Vec<_> = self
            .0
            .windows(2)
            .map(|pair| (pair[1].micros - pair[0].micros) as u64)
            .filter(|&gap| gap > 0)
            .collect();
        match gaps.len() {
            0 => 0,
            count => *gaps.select_nth_unstable((count - 1) / 2).1,
        }
    }

    /// The lowest constant rate, in kbit/s, at which a player that starts anywhere and reads `buffer`
    /// ahead never stalls: the greatest bytes / (span + buffer) over all runs of packets.
    pub fn lowest_kbit(&self, buffer: Duration) -> u64 {
        let buffer = buffer.as_micros().clamp(1, 1 << 60) as i128;
        // A kbit/s is a thousandth of a bit each microsecond, so whole numbers keep this exact.
        let keeps_up = |kbit: u64| {
            let (mut backlog, mut before) = (0i128, 0);
            self.0.iter().all(|packet| {
                backlog = (backlog - kbit as i128 * (packet.micros - before) as i128).max(0);
                backlog += packet.bytes as i128 * 8000;
                before = packet.micros;
                backlog <= kbit as i128 * buffer
            })
        };
        let (mut stalls, mut plays) = (0, Self::MAX_BYTES * 8000);
        while plays - stalls > 1 {
            let middle = stalls.midpoint(plays);
            *(if keeps_up(middle) { &mut plays } else { &mut stalls }) = middle;
        }
        plays
    }
}
