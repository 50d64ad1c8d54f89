//! The daemon: owns the one model, watches holders, persists, and makes the kernel match.

pub mod discipline;
pub mod link;
pub mod netlink;
pub mod shaper;
pub mod store;
