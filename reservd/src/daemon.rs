//! The daemon's life: start, tick, stop.

use crate::broker::{Brokers, publish::publish};
use crate::cgroup::undo::Undo;
use crate::cgroup::{Groups, HOME_SCOPE, Hierarchy, Home, Steward};
use crate::config::{Args, Config};
use crate::enforce::Enforcer;
use crate::enforce::disk::Disk;
use crate::engine::{Engine, Records, Shared, retire};
use crate::site::Site;
use crate::store::Store;
use crate::{link, preset, server, sys, systemd, web};
use anyhow::{Context, Result, ensure};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::eventfd::EventFd;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::SignalFd;
use nix::unistd::{AccessFlags, access};
use reserv_model::Tree;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::{Duration, Instant};
use tracing::{info, warn};

/// The time between measurements. With nothing reserved, only one tick in [`IDLE_TICKS`] does anything.
const TICK: Duration = Duration::from_millis(200);
const IDLE_TICKS: u64 = 3;

pub fn run(args: Args) -> Result<()> {
    // Before any thread starts, so that none of them takes the signal.
    let signals: SigSet = [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP].into_iter().collect();
    signals.thread_block()?;
    let (cleanup, keep_records, config) = (args.cleanup, args.keep_records, Config::load(args)?);
    let site = Site::claim(&config)?;
    let (home, hierarchies) = (Home::under(&config.cgroup_parent), hierarchies(&config)?);
    if cleanup {
        clean_up(&site, home, hierarchies)?;
        site.live.clear(if keep_records { "probe/" } else { "" });
        return Ok(());
    }
    let (home, steward) = match systemd::delegation(&hierarchies)? {
        Some((delegated, steward)) => {
            ensure!(home.parent == delegated.parent, "a cgroup parent cannot be chosen for the systemd unit");
            (delegated, Some(steward))
        }
        None => (home, None),
    };
    site.prepare_mount()?;
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    sys::stay_responsive();

    let engine = Shared::new(start(&config, &site, home, steward, hierarchies)?);
    let outcome = serve(&config, &site, &engine, &SignalFd::new(&signals)?);
    site.withdraw();
    // The lock is never given back: no request may change the kernel after this.
    let mut engine = engine.lock();
    engine.stop();
    std::mem::forget(engine);
    outcome
}

/// The hierarchies in which processes have to be moved.
fn hierarchies(config: &Config) -> Result<Vec<Hierarchy>> {
    let has_links = !config.net.is_empty() || !config.net_in.is_empty();
    let is_needed = |hierarchy: &Hierarchy| match hierarchy.is_unified() {
        true => has_links || ["cpu", "io", "memory"].iter().any(|controller| hierarchy.has(controller)),
        false => !config.disk.is_empty() || hierarchy.v1 != ["blkio"],
    };
    let is_writable =
        |hierarchy: &Hierarchy| access(&hierarchy.mount, AccessFlags::W_OK) != Err(nix::Error::EROFS);
    Ok(Hierarchy::mounted()?.into_iter().filter(is_needed).filter(is_writable).collect())
}

fn mounts(hierarchies: &[Hierarchy]) -> Vec<PathBuf> {
    hierarchies.iter().map(|hierarchy| hierarchy.mount.clone()).collect()
}

/// Removes the groups that a killed daemon left, unless they are just where this one wants them.
fn retire_other(live: &Store, wanted: Option<(&Home, &[Hierarchy])>) -> Result<()> {
    let Some((home, used)) = live.get::<Home>("home").zip(live.get::<Vec<PathBuf>>("hierarchies")) else {
        return Ok(());
    };
    if wanted.is_none_or(|(wanted, hierarchies)| *wanted != home || mounts(hierarchies) != used) {
        let mut hierarchies = Hierarchy::mounted()?;
        hierarchies.retain(|hierarchy| used.contains(&hierarchy.mount));
        retire(&Groups::open(hierarchies, home, None, live.clone())?);
    }
    Ok(())
}

fn clean_up(site: &Site, home: Home, mut hierarchies: Vec<Hierarchy>) -> Result<()> {
    site.withdraw();
    retire_other(&site.live, None)?;
    // Groups can outlive the record of them.
    hierarchies.retain(|hierarchy| hierarchy.dir(&home.base).exists());
    retire(&Groups::open(hierarchies, home, None, site.live.clone())?);
    link::cleanup(&site.live)
}

/// Sets the kernel up. On an error it is left as it was before any daemon.
fn start(
    config: &Config,
    site: &Site,
    home: Home,
    steward: Option<Box<dyn Steward>>,
    hierarchies: Vec<Hierarchy>,
) -> Result<Engine> {
    let mut disks: Vec<Disk> = Vec::new();
    for settings in &config.disk {
        let disk = Disk::prepare(settings, &config.state_dir, &site.live)
            .inspect_err(|_| site.live.clear("probe/"))?;
        ensure!(
            disks.iter().all(|other| other.device != disk.device),
            "the disk {} is named twice",
            disk.device.name
        );
        disks.push(disk);
    }
    retire_other(&site.live, Some((&home, &hierarchies)))?;
    Undo::restore_all_but(&site.live, |scope| scope == HOME_SCOPE);
    site.live.put("hierarchies", &mounts(&hierarchies))?;

    let mut tree = Tree::new(config.model_limits());
    let mut enforcer = Enforcer::new(Groups::open(hierarchies, home, steward, site.live.clone())?)?;
    let shaper = enforcer
        .start(&mut tree, disks, config.lead_memory)
        .and_then(|()| link::start(&config.net, &config.net_in, &mut tree, site.live.clone()));
    let shaper = shaper.inspect_err(|_| {
        enforcer.stop();
        retire(&enforcer.groups);
    })?;
    Ok(Engine::new(
        tree,
        enforcer,
        shaper,
        Records::new(site.state.clone(), site.live.clone()),
        site.mount.clone(),
    ))
}

/// Answers until a signal comes or the filesystem is unmounted.
fn serve(config: &Config, site: &Site, engine: &Shared, signals: &SignalFd) -> Result<()> {
    engine.change(Engine::recover)?;
    engine.sweep();
    engine.change(|engine| preset::apply(engine, &config.reservation))?;
    engine.change(Engine::tick);
    let stores = [site.state.clone(), site.live.clone()];
    std::thread::Builder::new().name("stores".into()).spawn(move || {
        loop {
            std::thread::sleep(Duration::from_secs(1));
            stores.iter().for_each(|store| store.maintain().unwrap_or_else(|error| warn!("{error:#}")));
        }
    })?;
    let rules = config.broker_rules();
    publish(&config.socket, &rules, !config.net.is_empty() || !config.net_in.is_empty())?;
    let brokers = Brokers::new(engine.clone(), rules);
    server::serve(server::listen(&config.socket)?, brokers.clone(), config.limits)?;
    config.metrics.map_or(Ok(()), |address| web::serve(address, config, engine.clone()))?;
    let mount = reservfs::mount(engine.clone(), &site.mount);
    let mount = mount.with_context(|| format!("cannot mount {}", site.mount.display()))?;
    info!("ready: {} is mounted, and clients connect to {}", site.mount.display(), config.socket.display());
    systemd::notify("READY=1");

    let attention = engine.lock().enforcer.attention.clone();
    for count in 1u64.. {
        if !rest(signals, &attention, engine) || mount.is_finished() {
            break;
        }
        if count % IDLE_TICKS == 0 || !engine.lock().is_idle() {
            brokers.tick();
            if count % 2 == 0 {
                engine.sweep();
            }
            engine.change(Engine::tick);
        }
    }
    info!("stopping");
    systemd::notify("STOPPING=1");
    engine.sweep();
    Ok(())
}

/// Waits out a tick, and meanwhile makes way for streams that start or jump. Returns false if a signal has come.
fn rest(signals: &SignalFd, attention: &EventFd, engine: &Shared) -> bool {
    let start = Instant::now();
    while let Some(left) = TICK.checked_sub(start.elapsed()) {
        let mut watched = [signals.as_fd(), attention.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let _ = poll(&mut watched, left.as_millis() as u8 + 1);
        if watched[0].any() == Some(true) {
            return false;
        }
        if watched[1].any() == Some(true) && attention.read().is_ok() {
            engine.lock().restrain();
        }
    }
    true
}
