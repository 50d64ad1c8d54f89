//! Finds the disk behind a path, and measures what it delivers. The daemon and `reserv calibrate` share this.

mod array;
#[allow(unsafe_code)]
mod btrfs;
mod counters;
mod device;
mod folder;
pub mod layout;
pub mod measure;
mod model;
pub mod pool;
pub mod presence;
mod span;
mod stacking;
pub mod volume;
pub mod zfs;
pub mod zones;

pub use array::Array;
pub use counters::Counters;
pub use device::Device;
pub use model::{Costs, Model};
pub use span::Span;
