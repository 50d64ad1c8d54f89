//! `reserv run`: becomes a command, in a domain and under the broker.

mod gate;
mod linkage;
#[allow(unsafe_code)]
mod seccomp;

use crate::Usage;
use anyhow::{Context, Result, bail};
use linkage::{PRIVILEGED, out_of_reach};
use reserv_client::{Client, protocol::Request};
use std::ffi::{OsStr, OsString};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};

const BROKER: &str = "libreserv_preload.so";

#[derive(clap::Args)]
pub struct Args {
    /// Run in this internal reservation; one for each resource
    #[arg(long = "in", value_name = "RESERVATION")]
    domain: Vec<String>,
    /// Wait for this booking to begin, and run in it
    #[arg(long, value_name = "NAME")]
    booking: Option<String>,
    /// What an open does when there is no room for its file
    #[arg(long, env = "RESERV_ON_REFUSAL", default_value = "best-effort", value_parser = ["best-effort", "wait", "fail"])]
    on_refusal: String,
    /// Also have reservd watch for opens, to cover static and Go programs that the command starts
    #[arg(long)]
    watch: bool,
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

pub fn run(args: Args) -> Result<()> {
    let mut paths: Vec<String> = args.domain.iter().map(|path| reservation_path(path)).collect();
    if let Some(name) = &args.booking {
        paths.extend(crate::book::reservations(name)?);
    }
    if !paths.is_empty() {
        Client::connect()?.enter(&paths)?;
    }
    let mut command = std::process::Command::new(&args.command[0]);
    command.args(&args.command[1..]).env("RESERV_ON_REFUSAL", &args.on_refusal);
    let name = args.command[0].display();
    let unreachable = out_of_reach(&args.command[0]);
    let obstacle = match broker() {
        None => Some(format!("cannot find {BROKER} beside this program, in ../lib or in ../lib/reserv")),
        // The loader splits its list there, and has no way to quote.
        Some(library) if library.to_string_lossy().contains([' ', ':']) => {
            Some(format!("cannot preload {}: its path holds a space or a colon", library.display()))
        }
        Some(library) => {
            let mut preload = library.into_os_string();
            if let Some(others) = std::env::var_os("LD_PRELOAD") {
                preload.extend([":".into(), others]);
            }
            command.env("LD_PRELOAD", preload);
            unreachable.map(|why| format!("{name} {why}, so no preloaded library reaches it"))
        }
    };
    let strict = args.on_refusal != "best-effort";
    let wait = args.on_refusal == "wait";
    if strict && unreachable == Some(PRIVILEGED) {
        let choice = &args.on_refusal;
        bail!(Usage(format!(
            "{name} {PRIVILEGED}; reservd sees its opens only afterwards, too late to {choice}"
        )));
    }
    if let Some(obstacle) = &obstacle {
        warn(format!("{obstacle}; asking reservd to reserve for its files (not its sockets)"));
    }
    if args.watch || obstacle.is_some() {
        match watch(&args.command[0], wait) {
            Ok(()) if strict => {
                gate::install(wait).with_context(|| format!("cannot hold up the opens of {name}"))?
            }
            Ok(()) => {}
            Err(refusal) if strict && refusal.is_refusal() => return Err(refusal.into()),
            Err(error) => warn(format!("{error}; carrying on without")),
        }
    }
    Err(command.exec()).with_context(|| format!("cannot run {name}"))
}

/// Has the daemon reserve for the files that this process and its descendants open.
fn watch(program: &OsStr, wait: bool) -> reserv_client::Result<()> {
    let program = Path::new(program).file_name().unwrap_or_default().to_string_lossy().into();
    let mut client = Client::connect()?;
    let watched = client.request(&Request::Watch, &[]);
    match client.request(&Request::Start { program, wait }, &[]) {
        Err(refusal) if refusal.is_refusal() => Err(refusal),
        _ => watched.map(drop),
    }
}

fn warn(message: String) {
    eprintln!("reserv: {}", reserv_text::inert(message));
}

/// Spells out `.`, `../r1` and the like for someone whose shell is inside /reserv.
pub fn reservation_path(path: &str) -> String {
    match std::fs::canonicalize(path) {
        Ok(full) if full.join("share").exists() => full.to_string_lossy().into(),
        _ => path.into(),
    }
}

/// The preloaded library that belongs with this program, if it is installed.
pub fn broker() -> Option<PathBuf> {
    let folder = std::env::current_exe().ok()?.parent()?.to_owned();
    [".", "../lib", "../lib/reserv"]
        .iter()
        .find_map(|place| folder.join(place).join(BROKER).canonicalize().ok())
}
