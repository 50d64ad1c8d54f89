//! Fixtures for the tests and benchmarks that run against a real kernel and the built programs.
//!
//! A fixture panics, naming the cause, when it cannot be set up. It removes what it made when dropped,
//! and also when the test is killed: see [`Undo`].

mod arms;
mod built;
pub mod ceilings;
mod cgroup;
pub mod clips;
pub mod contained;
pub mod container;
pub mod contention;
mod daemon;
mod disk;
pub mod evening;
pub mod ffmpeg;
pub mod file_server;
pub mod hierarchy;
pub mod history;
pub mod home;
mod in_vm;
pub mod library;
pub mod load;
pub mod media;
pub mod media_server;
mod netns;
pub mod nfs;
pub mod placement;
mod process;
pub mod profile;
mod puppet;
mod report;
mod scratch;
pub mod sharing;
mod shell;
#[allow(unsafe_code)]
mod sys;
pub mod traffic;
pub mod transcode;
mod undo;
pub mod vm;
mod wait;

pub use arms::{Control, both_arms, holds, needs_reserv};
pub use built::{binary, preload, workspace};
pub use cgroup::Cgroup;
pub use daemon::{Daemon, DaemonOptions};
pub use disk::{LoopDisk, fill, tag};
pub use load::Load;
pub use netns::Netns;
pub use process::{NOBODY, Process, Run, cpu_seconds};
pub use puppet::{Puppet, compile};
pub use report::{Report, Target, allow_only, chosen, run_benchmark, run_parts};
pub use scratch::Scratch;
pub use shell::sh;
pub use undo::{Undo, quoted};
pub use wait::{eventually, within};
