//! Finds the rate that a media file needs: quickly, from its index or from samples, or exactly, with ffprobe.
//!
//! The files are other people's, so the daemon must not depend on this crate.
#![forbid(unsafe_code)]

mod curve;
pub mod ffprobe;
mod format;
pub mod names;
mod reader;
mod sampler;

use reader::Reader;
use std::fs::File;
use std::io;
use std::time::Duration;

/// What a quick look at a file found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Estimate {
    Kbit(u64),
    /// A disc image that holds no film.
    NotMedia,
    /// The container is not one of those known here, or it is damaged. [`ffprobe`] may read it.
    Unknown,
}

/// The rate at which `file` plays from any starting point, for a player that reads `buffer` ahead.
pub fn estimate(file: &File, buffer: Duration) -> io::Result<Estimate> {
    let mut reader = Reader::new(file)?;
    let estimate = match format::kbit(&mut reader, buffer) {
        Some(kbit) => Estimate::Kbit(kbit),
        None if format::is_disc_image(&mut reader) => Estimate::NotMedia,
        None => Estimate::Unknown,
    };
    reader.finish().map(|()| estimate)
}
