//! Decides who may reach what. The backend cannot: every call comes to it from the shim's address.

mod backend;
mod cache;
mod catalogue;
mod clients;
mod conditions;
pub mod etab;
mod exports;
mod groups;
mod permissions;
mod verdict;

pub use backend::Backend;
pub use catalogue::{Catalogue, Served};
pub use clients::Clients;
pub use exports::{Export, Rule, parse_exports};
pub use verdict::{Denial, Pass, judge};
