//! Measures how long viewers wait and why, remembers that, and sends alerts.
//!
//! The `recorder` looks at every viewing five times a second. A `gauge` sees what holds one up, and its `tracker` turns
//! that into stalls. The database and the alerts each have a thread behind a bounded queue, so neither can delay anyone.

mod alerts;
mod archive;
mod board;
mod census;
mod connection;
mod delivery;
mod disks;
mod gauge;
mod names;
mod notices;
mod recorder;
mod threads;
mod tracker;
mod traffic;

pub use board::{History, Present};
pub use notices::advice;
pub use recorder::start;
