//! Collects the packets that ffprobe lists for a media file.

use super::table::quoted;
use crate::{FileMap, Located, Packet, Trace};
use reserv_text::Error;
use std::collections::HashMap;

/// What to ask ffprobe for, with `-of compact`.
pub const ENTRIES: &str =
    "packet=stream_index,pts_time,dts_time,size,pos:stream=index:stream_disposition=attached_pic";

#[derive(Default)]
pub struct Packets {
    listed: Vec<Listed>,
    streams: HashMap<u32, Stream>,
}

struct Listed {
    stream: u32,
    micros: Option<i64>,
    position: Option<u64>,
    bytes: u64,
}

#[derive(Default)]
struct Stream {
    packets: usize,
    last_position: Option<u64>,
    is_attached_picture: bool,
}

/// Whether a text is what ffprobe prints with `-of compact`.
pub(super) fn is_listing(text: &str) -> bool {
    text.lines().take(20).any(|line| line.trim_start().starts_with("packet|") && line.contains("|size="))
}

impl Packets {
    /// Takes one line of ffprobe's output. A packet without a time or a position joins the one before.
    pub fn push(&mut self, line: &str) -> Result<(), Error> {
        let Some((section, fields)) = line.trim().split_once('|') else { return Ok(()) };
        let field = |key: &str| fields.split('|').find_map(|field| field.strip_prefix(key));
        let index = |key: &str| field(key).and_then(|index| index.parse().ok()).unwrap_or(0);
        if section == "stream" && field("disposition:attached_pic=") == Some("1") {
            self.streams.entry(index("index=")).or_default().is_attached_picture = true;
        }
        if section != "packet" {
            return Ok(());
        }
        let unreadable = || Error::Whole(format!("cannot read ffprobe's line {}", quoted(line)));
        let seconds = |key: &str| match field(key) {
            None | Some("N/A") => Ok(None),
            Some(text) => {
                text.parse().ok().and_then(|time| Packet::at(time, 0)).map(Some).ok_or_else(unreadable)
            }
        };
        let bytes = field("size=").and_then(|size| size.parse::<u32>().ok()).ok_or_else(unreadable)?.into();
        // The decoder needs a packet at its decoding time, which can be well before it is shown.
        let micros = seconds("dts_time=")?.or(seconds("pts_time=")?).map(|packet| packet.micros);
        let stream = index("stream_index=");
        let about = self.streams.entry(stream).or_default();
        about.packets += 1;
        about.last_position =
            field("pos=").and_then(|position| position.parse().ok()).or(about.last_position);
        self.listed.push(Listed { stream, micros, position: about.last_position, bytes });
        Ok(())
    }

    pub fn finish(self) -> Result<(Trace, FileMap), Error> {
        let is_played = |listed: &Listed| {
            let stream = &self.streams[&listed.stream];
            !stream.is_attached_picture && (stream.packets > 1 || self.listed.len() == 1)
        };
        let played = || self.listed.iter().filter(|listed| is_played(listed));
        let Some(mut micros) = played().find_map(|listed| listed.micros) else {
            return Err(Error::Whole("ffprobe found no packets with timestamps".into()));
        };
        let mut position = played().find_map(|listed| listed.position).unwrap_or(0);
        let mut located = Vec::with_capacity(self.listed.len());
        for listed in &self.listed {
            let is_played = is_played(listed);
            if is_played {
                micros = listed.micros.unwrap_or(micros);
            } else if listed.position.is_none() {
                continue;
            }
            position = listed.position.unwrap_or(position);
            located.push(Located { position, packet: Packet { micros, bytes: listed.bytes }, is_played });
        }
        FileMap::with_trace(located)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn blocks(lines: impl IntoIterator<Item = String>) -> Vec<u64> {
        let mut packets = Packets::default();
        lines.into_iter().for_each(|line| packets.push(&line).unwrap());
        packets.finish().unwrap().0.blocks(std::time::Duration::from_secs(1)).unwrap()
    }

    #[test]
    fn joined_recordings_play_one_after_the_other() {
        let line = |time| format!("packet|stream_index=0|pts_time=N/A|dts_time={time}.0|size=5|pos=N/A|");
        assert_eq!(blocks((0..10).chain(0..10).chain(500..510).map(line)), [5; 30]);
    }

    #[test]
    fn the_bytes_between_packets_count_and_a_cover_does_not() {
        let lines = [
            "packet|stream_index=0|dts_time=0.0|size=10|pos=1000",
            "packet|stream_index=0|dts_time=1.0|size=30|pos=N/A",
            "packet|stream_index=0|dts_time=2.0|size=10|pos=1400",
            "packet|stream_index=1|dts_time=0.0|size=5000|pos=2000",
            "packet|stream_index=0|dts_time=3.0|size=10|pos=7000",
            "stream|index=1|disposition:attached_pic=1",
        ];
        assert_eq!(blocks(lines.map(String::from)), [100, 300, 10, 10]);
    }
}
