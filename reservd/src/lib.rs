//! The daemon: owns the one model, watches holders, persists, and makes the kernel match.

pub mod address;
pub mod broker;
pub mod cgroup;
pub mod config;
pub mod daemon;
pub mod discipline;
pub mod enforce;
pub mod engine;
pub mod feed;
mod files;
pub mod link;
mod metrics;
pub mod netlink;
mod preset;
pub mod process;
pub mod server;
pub mod shaper;
mod site;
mod status;
pub mod store;
mod sys;
pub mod systemd;
mod web;
