//! What a player is to do.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Cue {
    /// To this part of the present file, from 0 to 1.
    Seek(f64),
    /// For so many seconds.
    Pause(f64),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Script {
    /// Played one after another.
    pub files: Vec<PathBuf>,
    /// The mean, in bytes a second.
    pub rate: f64,
    /// The rate of each three seconds of a file over the mean, round and round.
    pub profile: Vec<f64>,
    /// The most seconds that it reads ahead of what it shows.
    pub buffer: f64,
    /// Each with its second, counted from the player's start.
    pub cues: Vec<(f64, Cue)>,
    /// Whether it opens the file again for every 2 MiB, as a web server does for each range.
    pub reopens: bool,
}
