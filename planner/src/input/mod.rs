//! Reads decoded text: traces, ffprobe's packets, popularity lists and disk profiles.

mod number;
pub mod packets;
pub mod popularity;
pub mod profile;
mod table;
pub mod trace;
