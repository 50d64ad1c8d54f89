//! MPEG program streams: `.mpg` files, and the `.VOB` files of a DVD.

use super::pes;
use crate::curve::Point;
use crate::reader::Reader;
use crate::sampler::Timeline;
use std::ops::Range;

const PACK_HEADER: u8 = 0xba;
/// The ids of packs and packets start here. Lower ones belong to the video inside them.
const FIRST_SYSTEM_ID: u8 = 0xb9;
/// A DVD has a pack in each sector.
const SECTOR: u64 = 2048;
/// A packet's length has 16 bits, so a longer run without a start code is not media.
const MAX_PACKET: u64 = 66_000;
const MAX_HEADER: u64 = 40;

pub struct ProgramStream;

impl ProgramStream {
    pub fn at(reader: &mut Reader, position: u64) -> Option<Self> {
        let is_pack = |code: &[u8]| code[..3] == pes::START_CODE && code[3] == PACK_HEADER;
        reader.search(position, position + SECTOR, 4, is_pack).map(|_| Self)
    }
}

impl Timeline for ProgramStream {
    fn find(&mut self, reader: &mut Reader, range: Range<u64>) -> Option<Point> {
        let is_start = |code: &[u8]| code[3] >= FIRST_SYSTEM_ID && code[..3] == pes::START_CODE;
        let mut position = range.start;
        loop {
            let Some(start) = reader.search(position, range.end.min(position + MAX_PACKET), 4, is_start)
            else {
                return (position + MAX_PACKET <= range.end).then_some(Point { position, seconds: None });
            };
            match pes::timestamp(reader.bytes(start, MAX_HEADER)?) {
                // A DVD dates its video only twice a second, and its audio in every pack.
                Some((id, seconds)) if pes::is_video(id) || pes::is_audio(id) => {
                    return Some(Point::new(start, seconds));
                }
                _ => position = start + 4,
            }
        }
    }
}
