//! `reserv protect`: measures the disks under a folder, adds it to the configuration, and has the daemon take it up.

mod tables;
mod uplink;

use crate::stack::{self, Holding};
use crate::{Usage, calibrate};
use anyhow::{Context, Result, bail, ensure};
use reserv_client::Client;
use reserv_client::protocol::{Enforcement, Request, Stat};
use reserv_disk::volume::{self, Part};
use reserv_disk::{Device, Model, pool};
use reserv_model::Rate;
use reserv_text::inert;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use tables::Configuration;

/// The daemon probes each disk that it has no model of.
const PATIENCE: Duration = Duration::from_secs(30);
const NOT_RUNNING: &str = "reservd is not running. Start it with: systemctl enable --now reservd";

#[derive(clap::Args)]
pub struct Args {
    /// Folders of media
    #[arg(required_unless_present = "uplink", value_name = "PATH")]
    folders: Vec<PathBuf>,
    /// What each disk delivers, such as 150MB/s, in place of a measurement
    #[arg(long, conflicts_with = "undo")]
    rate: Option<Rate>,
    /// What the line to the internet can send, such as 38Mbit. Remote viewers then keep their rates against uploads
    #[arg(long, value_name = "RATE")]
    uplink: Option<Option<Rate>>,
    /// Only record who waits and why, for reserv history. Nothing is read ahead or limited
    #[arg(long, conflicts_with_all = ["undo", "rate", "uplink"])]
    watch_only: bool,
    /// Say what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Stop protecting these folders, or with --uplink the uplink. Tags and measurements stay
    #[arg(long)]
    undo: bool,
    /// The daemon's configuration
    #[arg(long, value_name = "FILE", default_value = "/etc/reserv/reservd.toml")]
    config: PathBuf,
    /// Where reservd looks for the disks' models
    #[arg(long, value_name = "DIR", default_value = "/var/lib/reserv")]
    state_dir: PathBuf,
}

fn say(line: String) -> std::io::Result<()> {
    writeln!(std::io::stdout(), "{}", inert(line))
}

pub fn run(args: Args) -> Result<()> {
    if args.rate == Some(Rate(0)) {
        bail!(Usage("the rate must be above 0".into()));
    }
    ensure!(args.dry_run || nix::unistd::geteuid().is_root(), "this needs root; try it with sudo");
    if let Some(rate) = args.uplink {
        uplink::run(rate, &args)?;
    }
    if args.folders.is_empty() {
        return Ok(());
    }
    let mut configuration = Configuration::read(&args.config)?;
    let mut disks = Vec::new();
    let parts = args
        .folders
        .iter()
        .filter(|_| !args.undo)
        .flat_map(|folder| volume::parts(folder).unwrap_or_default());
    // These stay open until the daemon has found the branches too.
    let _samples: Vec<_> =
        parts.filter(Part::may_hide_branches).map(|part| pool::open_samples(&part.folder)).collect();
    for folder in &args.folders {
        if args.undo {
            let folder = folder.canonicalize().or_else(|_| std::path::absolute(folder))?;
            configuration.remove(&folder)?;
            let verb = if args.dry_run { "Would remove" } else { "Removing" };
            say(format!("{verb} {} from {}.", folder.display(), args.config.display()))?;
        } else {
            disks.extend(add(folder, &mut configuration, &args)?);
        }
    }
    if args.dry_run {
        return Ok(());
    }
    // Measuring takes minutes, in which someone may have edited the file.
    let mut configuration = Configuration::read(&args.config)?;
    for folder in &args.folders {
        let folder = folder.canonicalize().or_else(|_| std::path::absolute(folder))?;
        match (configuration.rate_of(&folder)?, args.undo) {
            (Some(_), true) => configuration.remove(&folder)?,
            (None, false) => drop(configuration.add(&folder, args.rate)?),
            (Some(None), false) if args.rate.is_some() => {
                configuration.remove(&folder)?;
                configuration.add(&folder, args.rate)?;
            }
            _ => {}
        }
        configuration.set_watch_only(&folder, args.watch_only)?;
    }
    configuration.save()?;
    let Ok(mut daemon) = Client::connect() else {
        return Ok(say(NOT_RUNNING.into())?);
    };
    daemon
        .request(&Request::Reload, &[])
        .context("the configuration is saved, but reservd has not taken it up")?;
    disks.sort();
    disks.dedup();
    disks.iter().try_for_each(|name| report(&managed(&mut daemon, name)?, name))
}

/// Returns the names of the folder's disks.
fn add(folder: &Path, configuration: &mut Configuration, args: &Args) -> Result<Vec<String>> {
    let folder = folder.canonicalize().with_context(|| format!("cannot find {}", folder.display()))?;
    ensure!(folder.is_dir(), "{} is not a folder", folder.display());
    let holdings = stack::under(&folder)?;
    let known = configuration.rate_of(&folder)?;
    let was_watched = configuration.only_watches(&folder)?;
    if args.watch_only {
        holdings.iter().try_for_each(|holding| say(holding.to_string()))?;
        let verb = if args.dry_run { "Would watch" } else { "Watching" };
        say(format!(
            "{verb} {}, and protecting nothing there. See reserv history in a few days.",
            folder.display()
        ))?;
        return Ok(Vec::new());
    }
    ensure!(
        args.rate.is_none()
            || was_watched && known == Some(None)
            || known.is_none_or(|rate| rate == args.rate),
        "{} is protected at another rate; use --undo first",
        folder.display()
    );
    for holding in &holdings {
        say(holding.to_string())?;
        let Holding { part, device, span } = holding;
        if args.rate.or(known.flatten()).is_some() {
            continue;
        } else if device.stands_in_for().is_none() {
            measure(device, &part.anchor, false, args)?;
        }
        span.iter()
            .flat_map(|span| &span.disks)
            .try_for_each(|disk| measure(disk, &disk.node(), true, args))?;
    }
    if was_watched {
        let verb = if args.dry_run { "Would protect" } else { "Protecting" };
        say(format!("{verb} {}, which was only watched.", folder.display()))?;
    } else if known.is_some() {
        say(format!("{} is in {} already.", folder.display(), args.config.display()))?;
    } else {
        let table = configuration.add(&folder, args.rate)?;
        say(format!("{} to {}:", if args.dry_run { "Would add" } else { "Adding" }, args.config.display()))?;
        table.lines().try_for_each(|line| say(format!("    {line}")))?;
    }
    Ok(holdings.into_iter().map(|holding| holding.device.name).collect())
}

/// Measures a disk through `path`, unless that has been done.
fn measure(device: &Device, path: &Path, read_only: bool, args: &Args) -> Result<()> {
    let name = &device.name;
    if Model::load(&args.state_dir, device)?.is_some() {
        return Ok(());
    } else if args.dry_run {
        return Ok(say(format!("Would measure {name}, in about half a minute."))?);
    }
    say(format!("Measuring {name}, in about half a minute."))?;
    match calibrate::measure(path, &args.state_dir, read_only) {
        Err(error) if error.is::<calibrate::Busy>() => {
            Ok(say(format!("{name} is too busy to be measured, so it starts with a cautious rate."))?)
        }
        measured => {
            measured.map(drop).with_context(|| format!("cannot measure {name} (--rate does without)"))
        }
    }
}

fn managed(daemon: &mut Client, name: &str) -> Result<Stat> {
    let start = Instant::now();
    while start.elapsed() < PATIENCE {
        if let Some(stat) = daemon.stat(name).ok().filter(|stat| stat.enforcement != Enforcement::None) {
            return Ok(stat);
        }
        std::thread::sleep(Duration::from_millis(200));
    }
    bail!(
        "reservd has not taken up {name}: see its log, and whether it uses the same --config and --state-dir"
    )
}

fn report(disk: &Stat, name: &str) -> Result<()> {
    let fit = |rate: &str| disk.more.get("streams_fit").and_then(|fit| fit[rate].as_u64()).unwrap_or(0);
    say(format!(
        "{name} has room for {} streams of 8 Mbit/s, or {} of 25 Mbit/s.",
        fit("8000"),
        fit("25000")
    ))?;
    Ok(crate::why::caveats(disk).try_for_each(say)?)
}
