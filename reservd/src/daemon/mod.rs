//! The daemon's life: start, tick, stop.

mod disks;
mod folders;
mod nfsd;
mod preset;
mod site;
mod tagger;
pub mod warden;

use crate::backend::{Backend, Host};
use crate::broker::{Brokers, Protected, publish::publish};
use crate::cgroup::undo::Undo;
use crate::cgroup::{Groups, HOME_SCOPE, Hierarchy, Home, ServiceManager};
use crate::config::{Args, Config};
use crate::enforce::{CgroupPlacement, Enforcer};
use crate::engine::{self, Engine, Records, World};
use crate::host::store::Store;
use crate::host::{lock, sys};
use crate::link::{self, Links};
use crate::views::{files::Files, web};
use crate::{history, server, systemd};
use anyhow::{Context, Result, ensure};
use disks::{Disks, Found};
use folders::Folders;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::SignalFd;
use nix::unistd::{AccessFlags, access};
use reserv_client::rate_cache::RateCache;
use reserv_model::{ResourceKind, Tree};
use site::Site;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tagger::Tagger;
use tracing::{info, warn};
use warden::Warden;

/// The time between measurements. With nothing reserved, only one tick in [`IDLE_TICKS`] does anything.
const TICK: Duration = Duration::from_millis(200);
const IDLE_TICKS: u64 = 3;
/// A sweep looks at every binding. It takes place at every second tick, or at every fourth with more than this many.
const MANY_BINDINGS: usize = 100;

pub fn run(args: Args) -> Result<()> {
    // Before any thread starts, so that none of them takes the signal.
    let signals: SigSet = [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP].into_iter().collect();
    signals.thread_block()?;
    let cleanup = args.cleanup;
    let keep_records = args.keep_records;
    let mut config = Config::load(args)?;
    if cleanup {
        return clean_up(&config, keep_records);
    }
    let site = Site::claim(&config)?;
    let home = Home::under(&config.cgroup_parent);
    let hierarchies = hierarchies(&config)?;
    let (home, manager) = match systemd::delegation(&hierarchies)? {
        Some((delegated, manager)) => {
            ensure!(home.parent == delegated.parent, "a cgroup parent cannot be chosen for the systemd unit");
            (delegated, Some(manager))
        }
        None => (home, None),
    };
    site.prepare_mount()?;
    let mut warden = Warden::start(site.live.location())?;
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    sys::stay_responsive();

    // What can be wrong with the disks is found before anything is changed.
    let survey = folders::survey(config.protect_settings().folders).recv_timeout(disks::PATIENCE_AT_START);
    config.disk.extend(folders::disks(&survey.unwrap_or_default()));
    let found = disks::find(&config, &site).inspect_err(|_| site.live.clear("probe/"))?;
    let (parts, disks) = start(&config, &site, home, manager, hierarchies)?;
    let changing_disks = disks.changing.clone();
    let outcome = serve(config, &site, &parts, (disks, found), &SignalFd::new(&signals)?, &mut warden);
    site.withdraw();
    std::mem::forget(lock(&changing_disks));
    parts.engine.stop();
    outcome
}

/// The engine and its back ends.
#[derive(Clone)]
struct Parts {
    engine: Arc<Engine>,
    enforcer: Arc<Mutex<Enforcer>>,
    links: Arc<Mutex<Links>>,
}

fn retire(groups: Arc<Groups>) {
    engine::retire(&groups.live.clone(), &CgroupPlacement(groups), &Host);
}

/// The hierarchies in which processes have to be moved.
fn hierarchies(config: &Config) -> Result<Vec<Hierarchy>> {
    let has_links = !config.net.is_empty() || !config.net_in.is_empty();
    let has_disks = !config.disk.is_empty() || !config.protect_settings().folders.is_empty();
    let is_needed = |hierarchy: &Hierarchy| match hierarchy.is_unified() {
        true => has_links || ["cpu", "io", "memory"].iter().any(|controller| hierarchy.has(controller)),
        false => has_disks || hierarchy.v1 != ["blkio"],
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
        retire(Groups::open(hierarchies, home, None, live.clone())?.into());
    }
    Ok(())
}

fn clean_up(config: &Config, keep_records: bool) -> Result<()> {
    let site = Site::claim(config)?;
    let home = Home::under(&config.cgroup_parent);
    let mut hierarchies = hierarchies(config)?;
    site.withdraw();
    retire_other(&site.live, None)?;
    // Groups can outlive the record of them.
    hierarchies.retain(|hierarchy| hierarchy.dir(&home.base).exists());
    retire(Groups::open(hierarchies, home, None, site.live.clone())?.into());
    link::cleanup(&site.live)?;
    site.live.clear(if keep_records { "probe/" } else { "" });
    Ok(())
}

/// As `--cleanup --keep-records`. Returns false if that is not needed, because another process has come since.
fn clean_up_after_a_death(args: Args) -> Result<bool> {
    let config = Config::load(Args { cleanup: true, ..args }).ok().filter(Site::is_abandoned);
    config.map_or(Ok(false), |config| clean_up(&config, true).map(|()| true))
}

/// Sets the kernel up. On an error it is left as it was before any daemon.
fn start(
    config: &Config,
    site: &Site,
    home: Home,
    manager: Option<Box<dyn ServiceManager>>,
    hierarchies: Vec<Hierarchy>,
) -> Result<(Parts, Disks)> {
    retire_other(&site.live, Some((&home, &hierarchies)))?;
    Undo::restore_all_but(&site.live, |scope| scope == HOME_SCOPE);
    site.live.put("hierarchies", &mounts(&hierarchies))?;

    let mut tree = Tree::new(config.model_limits());
    let groups = Groups::open(hierarchies, home, manager, site.live.clone())?;
    let (mut enforcer, disk_site) = Enforcer::start(groups, &mut tree, config.lead_memory)?;
    let groups = enforcer.groups.clone();
    let links = link::start(&config.net, &config.net_in, &mut tree, site.live.clone(), groups.unified());
    let links = links.inspect_err(|_| {
        enforcer.stop();
        retire(groups.clone());
    })?;
    let enforcer = Arc::new(Mutex::new(enforcer));
    let links = Arc::new(Mutex::new(links));
    // One who waits for netlink must not hold up the cgroups meanwhile, so the links are locked first.
    let backends: [Arc<Mutex<dyn Backend>>; 2] = [links.clone(), enforcer.clone()];
    let world = World {
        backends: backends.into(),
        placement: Arc::new(CgroupPlacement(groups)),
        processes: Arc::new(Host),
        clock: Arc::new(Host),
    };
    let records = Records::new(site.state.clone(), site.live.clone());
    let engine = Arc::new(Engine::new(tree, records, site.mount.clone(), world));
    let disks = Disks::new(config, site, disk_site, engine.clone(), enforcer.clone());
    Ok((Parts { engine, enforcer, links }, disks))
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(work)?;
    Ok(())
}

/// Answers until a signal comes or the filesystem is unmounted.
fn serve(
    config: Config,
    site: &Site,
    parts: &Parts,
    (mut disks, found): (Disks, Vec<Found>),
    signals: &SignalFd,
    warden: &mut Warden,
) -> Result<()> {
    let Parts { engine, enforcer, links } = parts;
    disks.start(found)?;
    engine.recover()?;
    engine.sweep();
    let waiting = preset::apply(engine, config.reservation.clone(), disks.are_all_there())?;
    engine.tick(ResourceKind::Disk);
    engine.tick(ResourceKind::LinkOut);
    let stores = [site.state.clone(), site.live.clone()];
    spawn("stores", move || {
        loop {
            std::thread::sleep(Duration::from_secs(1));
            for error in stores.iter().filter_map(|store| store.maintain().err()) {
                warn!("{error:#}");
            }
        }
    })?;
    let protected = Arc::new(Protected::new(
        config.origin.clone(),
        config.protect_settings(),
        config.bpf,
        config.client_idle,
    )?);
    let tagger = Tagger::new(lock(enforcer).groups.clone(), protected.clone(), config.state_dir.clone());
    let folders = Folders::new(protected.clone(), tagger);
    // The kernel's threads belong to the whole machine.
    if config.cgroup_parent == "/" {
        let server = nfsd::NfsServer::new(engine.clone(), lock(enforcer).groups.clone(), protected.clone());
        let changing = disks.changing.clone();
        spawn("nfsd", move || server.follow(&changing))?;
    }
    spawn("disks", move || disks.follow(waiting, folders))?;
    let rules = config.broker_rules();
    publish(&config.socket, &rules, !config.net.is_empty() || !config.net_in.is_empty())?;
    let cache = RateCache::in_state_dir(&config.state_dir);
    let brokers = Brokers::new(engine.clone(), enforcer.clone(), links.clone(), rules, cache, protected);
    let protector = brokers.clone();
    spawn("protect", move || protector.protect())?;
    let home = lock(enforcer).groups.home.clone();
    let history = history::start(&config, home, brokers.clone())?;
    server::serve(server::listen(&config.socket)?, brokers.clone(), history.clone(), config.limits)?;
    spawn("upkeep", move || keep_up(&brokers))?;
    if let Some(address) = config.metrics {
        web::serve(address, &config, engine.clone(), history.clone())?;
    }
    let mount = reservfs::mount(Files(engine.clone()), &site.mount);
    let mount = mount.with_context(|| format!("cannot mount {}", site.mount.display()))?;
    info!("ready: {} is mounted, and clients connect to {}", site.mount.display(), config.socket.display());
    systemd::notify("READY=1");

    for count in 1u64.. {
        if !rest(signals) || mount.is_finished() {
            break;
        }
        if is_due(count, engine) {
            engine.tick(ResourceKind::Disk);
            systemd::notify("WATCHDOG=1");
            let holds_packets = engine.state().has_disciplines();
            warden.reassure(holds_packets);
        }
    }
    info!("stopping");
    systemd::notify("STOPPING=1");
    engine.sweep();
    history.close();
    Ok(())
}

fn is_due(tick: u64, engine: &Engine) -> bool {
    tick.is_multiple_of(IDLE_TICKS) || !engine.state().is_idle()
}

/// The periodic work that moves processes or talks to netlink. The disks' ticks never wait for it.
fn keep_up(brokers: &Brokers) {
    for count in 1u64.. {
        std::thread::sleep(TICK);
        if is_due(count, &brokers.engine) {
            brokers.tick();
            brokers.engine.tick(ResourceKind::LinkOut);
            let has_many = brokers.engine.state().bindings().count() > MANY_BINDINGS;
            if count.is_multiple_of(if has_many { 4 } else { 2 }) {
                brokers.engine.sweep();
            }
        }
    }
}

/// Waits out a tick. Returns false if a signal has come.
fn rest(signals: &SignalFd) -> bool {
    poll(&mut [PollFd::new(signals.as_fd(), PollFlags::POLLIN)], TICK.as_millis() as u16) != Ok(1)
}
