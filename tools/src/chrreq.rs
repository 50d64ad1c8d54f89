//! `chrreq`: sets, shows and clears the requirements of files.

use crate::Usage;
use anyhow::{Context, Result, bail};
use reserv_client::nfs::{Remote, rpc::User};
use reserv_client::{Client, protocol::Request, requirement};
use reserv_model::Rate;
use reserv_text::inert;
use std::fs::File;
use std::io::{ErrorKind, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

const NFS_PATIENCE: Duration = Duration::from_secs(15);

/// Tags files with the rate they need
#[derive(clap::Parser)]
#[command(name = "chrreq", version, group = clap::ArgGroup::new("action"))]
#[command(override_usage = "chrreq [-R] RATE FILE...\n       chrreq [-R] --get|--auto|--clear FILE...")]
pub struct Args {
    /// Print KBIT<tab>FILE, with 0 for an untagged file
    #[arg(long, group = "action")]
    get: bool,
    /// Set the lowest rate at which each file plays without a stall
    #[arg(long, group = "action")]
    auto: bool,
    /// Remove the tag
    #[arg(long, group = "action")]
    clear: bool,
    /// The player's buffer, for --auto [default: 2]
    #[arg(long, value_name = "SECONDS", requires = "auto", value_parser = seconds)]
    buffer: Option<Duration>,
    /// Descend into folders, without following the links in them
    #[arg(short = 'R', long)]
    recursive: bool,
    /// A rate such as 1500 (kbit/s), 24Mbit or 3MB/s, and then the files
    #[arg(required = true, value_name = "FILE")]
    operands: Vec<PathBuf>,
}

enum Action {
    Get,
    Set(Option<Rate>),
    Auto(Duration),
}

fn seconds(text: &str) -> Result<Duration> {
    Ok(Duration::try_from_secs_f64(text.trim_end_matches('s').trim().replace(',', ".").parse()?)?)
}

pub fn run(mut args: Args) -> Result<()> {
    let action = if args.get {
        Action::Get
    } else if args.clear {
        Action::Set(None)
    } else if args.auto {
        Action::Auto(args.buffer.unwrap_or(Duration::from_secs(2)))
    } else {
        let rate = args.operands.remove(0).to_string_lossy().parse::<Rate>();
        Action::Set(Some(rate.map_err(|error| Usage(error.message))?))
    };
    if args.operands.is_empty() {
        bail!(Usage("name a file after the rate".into()));
    }
    let mut failures = 0;
    let mut pending: Vec<PathBuf> = args.operands.into_iter().rev().collect();
    while let Some(path) = pending.pop() {
        let result = match path.metadata() {
            Ok(kind) if kind.is_file() => apply(&action, &path),
            Ok(kind) if kind.is_dir() && args.recursive => entries(&path).map(|found| pending.extend(found)),
            Ok(kind) if kind.is_dir() => Err(anyhow::anyhow!("is a folder; -R descends into it")),
            Ok(_) => Err(anyhow::anyhow!("is not a regular file")),
            Err(error) => Err(error.into()),
        };
        match result {
            Err(error) if error.is::<Unwritable>() => return Err(error),
            Err(error) => {
                eprintln!("chrreq: {}: {}", inert(&path), inert(format!("{error:#}")));
                failures += 1;
            }
            Ok(()) => {}
        }
    }
    if failures > 0 {
        bail!("{failures} failed");
    }
    Ok(())
}

#[derive(Debug, thiserror::Error)]
#[error("cannot write the output")]
struct Unwritable;

fn apply(action: &Action, path: &Path) -> Result<()> {
    let shown = match *action {
        Action::Set(rate) => return set(path, rate),
        Action::Get => get(path)?.unwrap_or_default(),
        Action::Auto(buffer) => {
            let rate = crate::plan::lowest_rate(path, buffer)?;
            set(path, Some(rate))?;
            rate
        }
    };
    writeln!(std::io::stdout(), "{}\t{}", shown.0, inert(path)).context(Unwritable)
}

fn get(path: &Path) -> Result<Option<Rate>> {
    on_nfs(path, None)?.map_or_else(|| Ok(requirement::get(path)?), |rate| Ok(Some(rate)))
}

fn set(path: &Path, rate: Option<Rate>) -> Result<()> {
    if on_nfs(path, Some(rate.unwrap_or_default()))?.is_none() {
        requirement::set(path, rate)?;
    }
    Ok(())
}

/// Gets the requirement from the file's server, or sets it there. `None` unless the file is on an NFSv3 mount.
fn on_nfs(path: &Path, new: Option<Rate>) -> Result<Option<Rate>> {
    let file = File::options().read(true).custom_flags(libc::O_PATH).open(path)?;
    let Some(remote) = Remote::of(&file)? else { return Ok(None) };
    let outcome = match new {
        Some(rate) => remote.set(new, &User::current(), NFS_PATIENCE).map(|()| rate),
        None => remote.get(&User::current(), NFS_PATIENCE).map(Option::unwrap_or_default),
    };
    match outcome {
        // The daemon has a privileged port, and knows who is asking.
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
            let mut daemon =
                Client::connect().context(format!("{error}; run chrreq as root, or start reservd here"))?;
            let request = Request::RemoteRequirement { fd: file.as_raw_fd(), set: new.map(|rate| rate.0) };
            Ok(Some(Rate(daemon.request(&request, &[file.as_fd()])?.rate.unwrap_or(0))))
        }
        outcome => Ok(Some(outcome?)),
    }
}

/// The files and folders in `folder`, last name first.
fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in folder.read_dir()? {
        let entry = entry?;
        let kind = entry.file_type()?;
        if kind.is_file() || kind.is_dir() {
            found.push(entry.path());
        }
    }
    found.sort_by(|a, b| b.cmp(a));
    Ok(found)
}
