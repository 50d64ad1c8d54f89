//! Finds a title's blocks in its file, where the container's own bytes lie around and between the packets.

use crate::trace::close_discontinuities;
use crate::{Packet, Trace};
use reserv_text::Error;

/// A packet of a media file, and where it starts.
#[derive(Clone, Copy, Debug)]
pub struct Located {
    pub position: u64,
    pub packet: Packet,
    /// False for a cover, which is read once.
    pub is_played: bool,
}

/// Each packet's position and size, in file order.
#[derive(Clone, Debug, Default)]
pub struct FileMap(Vec<(u64, u64)>);

impl FileMap {
    pub fn new(mut packets: Vec<(u64, u64)>) -> Self {
        packets.sort_unstable();
        Self(packets)
    }

    /// Takes packets in the order of play. The disk delivers every byte, so each packet counts with all that lies
    /// between it and the next: headers, padding and indexes. Packets at one position divide that by their sizes.
    pub fn with_trace(located: Vec<Located>) -> Result<(Trace, Self), Error> {
        let (mut located, covers): (Vec<_>, Vec<_>) = located.into_iter().partition(|one| one.is_played);
        let mut packets: Vec<Packet> = located.iter().map(|one| one.packet).collect();
        close_discontinuities(&mut packets);
        for (one, packet) in located.iter_mut().zip(packets.drain(..)) {
            one.packet = packet;
        }
        located.extend(covers);
        located.sort_by_key(|one| one.position);

        let mut extents = Vec::with_capacity(located.len());
        let mut groups = located.chunk_by(|a, b| a.position == b.position).peekable();
        while let Some(group) = groups.next() {
            let played = || group.iter().filter(|one| one.is_played).map(|one| one.packet);
            let mut position = group[0].position;
            let mut sizes_left: u64 = played().map(|packet| packet.bytes).sum();
            let mut bytes_left = match groups.peek() {
                // A cover lies among the file's other metadata.
                Some(next) if group.iter().chain(*next).all(|one| one.is_played) => {
                    next[0].position - position
                }
                _ => sizes_left,
            };
            for packet in played() {
                let bytes = match packet.bytes == sizes_left {
                    true => bytes_left,
                    false => {
                        (u128::from(bytes_left) * u128::from(packet.bytes) / u128::from(sizes_left)) as u64
                    }
                };
                packets.push(Packet { bytes, ..packet });
                extents.push((position, bytes));
                position = position.saturating_add(bytes);
                bytes_left -= bytes;
                sizes_left -= packet.bytes;
            }
        }
        Ok((Trace::of_media(packets)?, Self(extents)))
    }

    /// Cuts a file into consecutive pieces that end on multiples of `unit`: one for each of `blocks`, with
    /// the container's bytes between its packets. A long header or index becomes pieces of its own, no
    /// larger than the mean block, because play does not wait for it.
    pub fn cut(&self, blocks: &[u64], file_bytes: u64, unit: u64) -> Vec<u64> {
        let mean = (blocks.iter().sum::<u64>() / blocks.len().max(1) as u64).max(unit);
        let first = self.0.first().map_or(0, |packet| packet.0).min(file_bytes);
        let mut ends: Vec<u64> = (1..=first / mean).map(|piece| piece * mean).collect();

        let mut packets = self.0.iter().peekable();
        let mut passed = 0;
        let mut due = 0;
        let mut end = first;
        for block in blocks {
            due += block;
            while let Some((position, bytes)) = packets.next_if(|(_, bytes)| passed + bytes <= due) {
                passed += bytes;
                end = end.max(position.saturating_add(*bytes));
            }
            let started = packets.peek().map_or(end, |packet| packet.0.saturating_add(due - passed));
            end = end.max(started).min(file_bytes);
            ends.push(end);
        }
        let rest = (file_bytes - end) / mean;
        ends.extend((1..=rest).map(|piece| end + piece * mean));
        ends.pop();

        let mut start = 0;
        let rounded = ends.into_iter().map(|end| ((end + unit / 2) / unit * unit).min(file_bytes));
        rounded.chain([file_bytes]).map(|end| end - std::mem::replace(&mut start, end)).collect()
    }
}

#[test]
fn blocks_follow_their_packets_past_a_long_header() {
    let map = FileMap::new(vec![(400, 100), (510, 400), (920, 100)]);
    assert_eq!(map.cut(&[100, 400, 100], 1030, 10), [200, 200, 110, 410, 110]);
}
