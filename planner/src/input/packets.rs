//! Collects the packets that ffprobe lists for a media file.

use super::table::quoted;
use crate::{FileMap, Packet, Trace};
use reserv_text::Error;
use std::collections::HashMap;

/// What to ask ffprobe for, with `-of compact`.
pub const ENTRIES: &str = "packet=stream_index,pts_time,dts_time,size,pos";

/// A stream whose time falls back by more than this has restarted its clock, as joined recordings do.
const RESTART_SECONDS: f64 = 5.0;

#[derive(Default)]
pub struct Packets {
    timed: Vec<Packet>,
    placed: Vec<(u64, u64)>,
    clocks: HashMap<u32, Clock>,
    /// Bytes that came before any time, and before any position.
    untimed: u64,
    unplaced: u64,
}

struct Clock {
    last: f64,
    shift: f64,
}

impl Packets {
    /// Takes one line of ffprobe's output. A packet without a time or a position joins the one before.
    pub fn push(&mut self, line: &str) -> Result<(), Error> {
        let Some(fields) = line.strip_prefix("packet|") else { return Ok(()) };
        let field = |key: &str| fields.split('|').find_map(|field| field.strip_prefix(key));
        let seconds = |key: &str| field(key)?.parse::<f64>().ok();
        let unreadable = || Error::Whole(format!("cannot read ffprobe's line {}", quoted(line)));
        let bytes: u64 =
            field("size=").and_then(|size| size.parse::<u32>().ok()).ok_or_else(unreadable)?.into();

        // The decoder needs a packet at its decoding time, which can be well before it is shown.
        if let Some(time) = seconds("dts_time=").or_else(|| seconds("pts_time=")) {
            let stream = field("stream_index=").and_then(|index| index.parse().ok()).unwrap_or(0);
            let clock = self.clocks.entry(stream).or_insert(Clock { last: time, shift: 0.0 });
            if time < clock.last - RESTART_SECONDS {
                clock.shift += clock.last - time;
            }
            clock.last = time;
            let bytes = bytes + std::mem::take(&mut self.untimed);
            self.timed.push(Packet::at(time + clock.shift, bytes).ok_or_else(unreadable)?);
        } else {
            *self.timed.last_mut().map_or(&mut self.untimed, |packet| &mut packet.bytes) += bytes;
        }
        match field("pos=").and_then(|position| position.parse().ok()) {
            Some(position) => self.placed.push((position, bytes + std::mem::take(&mut self.unplaced))),
            None => *self.placed.last_mut().map_or(&mut self.unplaced, |packet| &mut packet.1) += bytes,
        }
        Ok(())
    }

    pub fn finish(self) -> Result<(Trace, FileMap), Error> {
        if self.timed.is_empty() {
            return Err(Error::Whole("ffprobe found no packets with timestamps".into()));
        }
        Ok((Trace::new(self.timed)?, FileMap::new(self.placed)))
    }
}

#[test]
fn joined_recordings_play_one_after_the_other() {
    let mut packets = Packets::default();
    for time in (0..10).chain(0..10) {
        packets
            .push(&format!("packet|stream_index=0|pts_time=N/A|dts_time={time}.0|size=5|pos=N/A|"))
            .unwrap();
    }
    let blocks = packets.finish().unwrap().0.blocks(std::time::Duration::from_secs(1)).unwrap();
    assert_eq!((blocks.len(), blocks.iter().sum::<u64>()), (19, 100));
}
