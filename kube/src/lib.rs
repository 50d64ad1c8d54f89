//! The Kubernetes node agent. It advertises what the local reservd can promise, and reserves for the node's pods.
//!
//! The main thread talks to the daemon and another to the API server, so neither holds the other up.

mod agent;
mod api;
mod cgroup;
mod config;
mod events;
mod pod;
mod quantity;
mod resources;

use anyhow::{Context, Result};
use reserv_text::inert;
use std::path::PathBuf;
use tracing::{info, warn};

/// Gives Kubernetes pods the disk and link rates that they request
#[derive(clap::Parser)]
#[command(name = "reserv-kube", version)]
pub struct Args {
    /// The configuration file
    #[arg(long, value_name = "FILE", default_value = "/etc/reserv/kube.toml")]
    config: PathBuf,
    /// Check the configuration file, print what it says, and exit
    #[arg(long)]
    check: bool,
}

pub fn run(args: Args) -> Result<()> {
    let config = config::Config::read(&args.config).with_context(|| args.config.display().to_string())?;
    if args.check {
        println!("node {}", config.node);
        for resource in &config.resources {
            println!("{} is {}", resource.name, inert(resource.device.to_string()));
        }
        return Ok(());
    }
    let cluster = api::connect(&config)?;
    agent::run(&config, cluster)
}

/// Something that is tried again and again. It logs a failure once, and the recovery.
#[derive(Default)]
struct Health {
    failure: Option<String>,
}

impl Health {
    fn failed(&mut self, what: &str, cause: impl std::fmt::Display) {
        let cause = inert(format!("{cause:#}"));
        if self.failure.as_ref() != Some(&cause) {
            warn!("{what}: {cause}");
        }
        self.failure = Some(cause);
    }

    fn succeeded(&mut self, what: &str) {
        if self.failure.take().is_some() {
            info!("{what}: working again");
        }
    }
}
