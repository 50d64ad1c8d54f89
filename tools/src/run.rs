//! `reserv run`: becomes a command, in a domain and under the broker.

use anyhow::{Context, Result};
use reserv_client::Client;
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;

const BROKER: &str = "libreserv_preload.so";

#[derive(clap::Args)]
pub struct Args {
    /// Run in this internal reservation; one for each resource
    #[arg(long = "in", value_name = "RESERVATION")]
    domain: Vec<String>,
    /// What an open does when there is no room for its file
    #[arg(long, env = "RESERV_ON_REFUSAL", default_value = "best-effort", value_parser = ["best-effort", "wait", "fail"])]
    on_refusal: String,
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

pub fn run(args: Args) -> Result<()> {
    if !args.domain.is_empty() {
        let paths: Vec<String> = args.domain.iter().map(|path| reservation_path(path)).collect();
        Client::connect()?.enter(&paths)?;
    }
    let mut preload = broker().with_context(|| format!("cannot find {BROKER}"))?.into_os_string();
    if let Some(others) = std::env::var_os("LD_PRELOAD") {
        preload.extend([":".into(), others]);
    }
    let mut command = std::process::Command::new(&args.command[0]);
    command.args(&args.command[1..]).env("LD_PRELOAD", preload).env("RESERV_ON_REFUSAL", args.on_refusal);
    Err(command.exec()).with_context(|| format!("cannot run {}", args.command[0].display()))
}

/// Spells out `.`, `../r1` and the like for someone whose shell is inside /reserv.
pub fn reservation_path(path: &str) -> String {
    match std::fs::canonicalize(path) {
        Ok(full) if full.join("share").exists() => full.to_string_lossy().into(),
        _ => path.into(),
    }
}

fn broker() -> Option<PathBuf> {
    let folder = std::env::current_exe().ok()?.parent()?.to_owned();
    [".", "../lib", "../lib/reserv"]
        .iter()
        .find_map(|place| folder.join(place).join(BROKER).canonicalize().ok())
}
