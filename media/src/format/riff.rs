//! The chunks of RIFF, on which AVI and WAV are built.

use crate::reader::Reader;
use std::ops::Range;

/// No list that is searched has more.
const MAX_CHILDREN: usize = 256;

pub struct Chunk {
    /// For a list, the kind of list.
    pub kind: [u8; 4],
    pub data: Range<u64>,
}

impl Chunk {
    pub fn at(reader: &mut Reader, position: u64) -> Option<Self> {
        let is_list = matches!(reader.bytes(position, 4)?, b"RIFF" | b"RF64" | b"LIST");
        let end = position + 8 + reader.little_endian(position + 4, 4)?;
        let kind = reader.bytes(if is_list { position + 8 } else { position }, 4)?.try_into().ok()?;
        Some(Self { kind, data: position + if is_list { 12 } else { 8 }..end })
    }

    pub fn children(&self, reader: &mut Reader) -> Vec<Self> {
        let mut children = Vec::new();
        let mut position = self.data.start;
        while position < self.data.end
            && children.len() < MAX_CHILDREN
            && let Some(child) = Self::at(reader, position)
        {
            position = child.data.end.next_multiple_of(2);
            children.push(child);
        }
        children
    }

    pub fn bytes<'a>(&self, reader: &'a mut Reader) -> Option<&'a [u8]> {
        reader.bytes(self.data.start, self.data.end.checked_sub(self.data.start)?)
    }
}
