//! A process that watches the daemon. It lifts every limit when the daemon hangs or dies.
//!
//! For a daemon that was started by hand, it also does what the unit has systemd do: it kills a daemon that stays hung,
//! and cleans up after a dead one.

use crate::cgroup::{HOME_SCOPE, undo};
use crate::config::Args;
use crate::host::store::Location;
use crate::host::sys;
use crate::link;
use anyhow::{Context, Result};
use clap::Parser;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::{Pid, getppid};
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use tracing::{info, warn};

/// The name that the daemon's own program is run under to be the warden. `pkill reserv` must not match it.
const NAME: &str = "lease-warden";
/// The seconds of silence after which the limits are lifted, and after which the daemon is killed. The second is the
/// unit's `WatchdogSec`.
const LEASE: u32 = undo::Lease::SECONDS;
const PATIENCE: u32 = 60;
/// A daemon that is started again within this time takes over, and nothing more is undone in between.
const GRACE: Duration = Duration::from_secs(5);

/// The daemon's end. Dropping it dismisses the warden.
pub(super) struct Warden {
    child: Child,
    live: Location,
}

impl Warden {
    pub fn start(live: Location) -> Result<Self> {
        let mut command = Command::new("/proc/self/exe");
        command.arg0(NAME).args(std::env::args_os().skip(1)).env(NAME, serde_json::to_string(&live)?);
        command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::null());
        let warden = Self { child: command.spawn().context("cannot start the warden")?, live };
        warden
            .child
            .stdin
            .iter()
            .try_for_each(|pipe| fcntl(pipe, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).map(drop))?;
        Ok(warden)
    }

    /// Also replaces a warden that has ended or stopped. If the daemon `holds_packets`, only its death frees them after a hang.
    pub fn reassure(&mut self, holds_packets: bool) {
        let changes =
            WaitPidFlag::WEXITED | WaitPidFlag::WSTOPPED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        if waitid(Id::Pid(Pid::from_raw(self.child.id() as i32)), changes) != Ok(WaitStatus::StillAlive)
            && let Ok(next) = Self::start(self.live.clone())
        {
            *self = next;
        }
        self.child.stdin.iter().for_each(|mut pipe| drop(pipe.write(&[holds_packets.into()])));
    }
}

impl Drop for Warden {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// If this process was started as the warden, does its work, and exits.
pub fn watch_if_asked() {
    let Some(live) = std::env::var(NAME).ok().and_then(|text| serde_json::from_str(&text).ok()) else {
        return;
    };
    let _ = nix::sys::prctl::set_name(c"lease-warden");
    sys::stay_responsive();
    let has_systemd = std::env::var_os("NOTIFY_SOCKET").is_some();
    outlive_the_daemon(&live, has_systemd);
    if !has_systemd {
        lift_settings(&live);
        std::thread::sleep(GRACE);
        match super::clean_up_after_a_death(Args::parse()) {
            Ok(true) => info!("the daemon has died, and its changes are undone"),
            Ok(false) => {}
            Err(error) => warn!("the daemon has died, and its changes cannot be undone: {error:#}"),
        }
    }
    std::process::exit(0);
}

/// The daemon reads its settings back, so it makes them again if it wakes.
fn lift_settings(live: &Location) {
    undo::put_back(live, |scope| scope != HOME_SCOPE);
}

fn outlive_the_daemon(live: &Location, has_systemd: bool) {
    let daemon = getppid();
    // Its start may take long. Seconds are counted one by one, since a container is paused with both in it.
    let mut silence = None;
    let mut holds_packets = false;
    loop {
        let mut heard = [0; 256];
        if poll(&mut [PollFd::new(io::stdin().as_fd(), PollFlags::POLLIN)], 1000u16) != Ok(1) {
            silence = silence.map(|seconds| seconds + 1);
        } else if let Ok(length @ 1..) = io::stdin().read(&mut heard) {
            (silence, holds_packets) = (Some(0), heard[length - 1] != 0);
        } else {
            return;
        }
        if silence == Some(LEASE) {
            let live = live.clone();
            let lifted = link::lift(&live);
            let _ = std::thread::Builder::new().spawn(move || lift_settings(&live));
            warn!("the daemon has been silent for {LEASE} s, so its limits are lifted");
            lifted.unwrap_or_else(|error| warn!("a link is still shaped: {error:#}"));
        }
        let patience = if holds_packets { Some(LEASE) } else { (!has_systemd).then_some(PATIENCE) };
        if let Some(seconds) = patience.filter(|_| patience == silence && getppid() == daemon) {
            let _ = kill(daemon, Signal::SIGKILL);
            warn!("the daemon has hung for {seconds} s, and is killed");
        }
    }
}
