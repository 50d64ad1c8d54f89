//! The control laws for disks. This crate decides and does no I/O: time and measurements are arguments.
//!
//! - [`DiskModel`] prices a stream in disk time, for admission.
//! - [`Rounds`] decides what the feeder reads next.
//! - [`Restraint`] decides how far other work is held back.
//! - [`Handover`] decides which of a recorder's first writes are flushed, so that they are charged to it.
//! - [`sharing`] decides which viewers of one film are served from memory.
//! - [`Speed`] finds out whether a disk is slower than its model.
//!
//! Every figure that they depend on is in [`Tuning`]. [`sim`] runs them on a simulated disk.
#![forbid(unsafe_code)]

mod demand;
mod handover;
mod meter;
mod price;
pub mod ranges;
mod restraint;
mod rounds;
pub mod sharing;
pub mod sim;
mod speed;
mod stream;
mod tuning;
mod turns;
mod write_limit;

pub use demand::{Direction, Traffic, Usage};
pub use handover::Handover;
pub use meter::Meter;
pub use price::{DiskModel, Extent, Layout, Schedule};
pub use restraint::{Cap, Claimant, Feeding, Restraint, Sample, Settings};
pub use rounds::{Ending, Read, Rounds, StreamId};
pub use speed::{DeviceCounters, Speed};
pub use stream::{Progress, Stream};
pub use tuning::Tuning;
pub use turns::Turn;

/// A length of time, or a moment counted from any fixed one.
pub type Seconds = f64;
pub type BytesPerSecond = f64;
/// A part of a disk's time, from 0 to 1.
pub type TimeShare = f64;
