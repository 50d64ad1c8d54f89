//! The rules of reservations: units, admission, entitlement, domains, collection, ceilings, ladders and bookings.
//!
//! This crate decides and does no I/O. The filesystem and the socket are two views of one [`Tree`].
#![forbid(unsafe_code)]

mod access;
pub mod allotment;
mod booking;
pub mod ceiling;
mod entitlement;
pub mod ephemeral;
mod error;
pub mod ladder;
mod reservation;
mod tree;
pub mod units;

pub use access::{Caller, Domain, acts_for, owner_of_process};
pub use booking::Booking;
pub use entitlement::entitle;
pub use error::{Error, ErrorKind, Result};
pub use reservation::{Id, Kind, Reservation, Resource, ResourceKind, Share};
pub use tree::{Change, Limits, Saved, Tree};
pub use units::Rate;
