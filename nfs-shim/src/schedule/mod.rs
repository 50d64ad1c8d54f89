//! Decides whose work goes next, and bounds what is under way.

mod budget;
mod fair;
mod turnstile;

pub use budget::{Budget, Lease, Pool};
pub use fair::Flow;
pub use turnstile::{Limits, Turn, Turnstile};
