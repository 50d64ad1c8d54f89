//! The daemon: owns the one model, watches holders, persists, and makes the kernel match.
//!
//! A module uses only those that are listed after it, so a request goes down and never back.

// Start, ticks and stop.
pub mod daemon;

// The ways in: /reserv and the web pages, the socket, and the brokers' requests on it.
mod server;
mod views;

// What viewers have waited for, and why.
mod history;

mod broker;

// The one model, and every change to it.
mod engine;

// What makes the kernel match.
mod enforce;
mod link;

// What sees the readers of protected folders.
mod sight;

mod backend;
mod discipline;
pub mod feed;
pub mod systemd;
pub mod usher;

// What all of them stand on.
mod cgroup;
pub mod config;
mod host;
