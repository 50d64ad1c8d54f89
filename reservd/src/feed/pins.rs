//! Keeps the part of a file between a stream and its last follower in memory, however short memory is.
//!
//! The pages are locked in pieces, in the feeder's process. Locking one that is missing reads it.

use crate::host::sys::Locked;
use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::ops::Range;

const PIECE: u64 = 1 << 20;

/// The whole pieces that hold `bytes`, but for the last, which may not have been read yet.
pub fn whole_pieces(bytes: Range<u64>) -> Range<u64> {
    bytes.start / PIECE * PIECE..bytes.end / PIECE * PIECE
}

/// By stream, and by offset.
#[derive(Default)]
pub struct Pins(HashMap<u64, BTreeMap<u64, Locked>>);

impl Pins {
    /// Makes `bytes` all that is locked for a stream. With no file that is nothing.
    pub fn set(&mut self, stream: u64, file: Option<File>, bytes: Range<u64>) -> std::io::Result<()> {
        let Some(file) = file else {
            self.0.remove(&stream);
            return Ok(());
        };
        let pieces = self.0.entry(stream).or_default();
        pieces.retain(|offset, _| bytes.contains(offset));
        for offset in bytes.step_by(PIECE as usize) {
            if let std::collections::btree_map::Entry::Vacant(place) = pieces.entry(offset) {
                place.insert(Locked::new(&file, offset, PIECE as usize)?);
            }
        }
        Ok(())
    }
}
