//! Does for a daemon that was started by hand what its unit has systemd do: kills it if it hangs, and undoes its
//! changes once it is dead.

use crate::config::Args;
use anyhow::{Context, Result};
use clap::Parser;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{Signal, kill};
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use tracing::{info, warn};

/// The name that the daemon's own program is run under to be the warden. `pkill reserv` must not match it.
const NAME: &str = "lease-warden";
/// As `WatchdogSec` in the unit.
const SILENT_SECONDS: u32 = 60;
/// A daemon that is started again within this time takes over, and nothing is undone in between.
const GRACE: Duration = Duration::from_secs(5);

/// The daemon's end. Dropping it dismisses the warden.
pub(super) struct Warden(Child);

impl Warden {
    /// `None` under systemd.
    pub fn start() -> Result<Option<Self>> {
        if std::env::var_os("NOTIFY_SOCKET").is_some() {
            return Ok(None);
        }
        let mut command = Command::new("/proc/self/exe");
        command.arg0(NAME).args(std::env::args_os().skip(1)).process_group(0);
        let child =
            command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().context("cannot start the warden")?;
        child
            .stdin
            .iter()
            .try_for_each(|pipe| fcntl(pipe, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).map(drop))?;
        Ok(Some(Self(child)))
    }

    pub fn reassure(&self) {
        self.0.stdin.iter().for_each(|mut pipe| drop(pipe.write(b".")));
    }
}

impl Drop for Warden {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// If this process was started as the warden, does its work, and exits.
pub fn watch_if_asked() {
    if std::env::args_os().next().is_none_or(|name| name != NAME) {
        return;
    }
    let _ = nix::sys::prctl::set_name(c"lease-warden");
    outlive_the_daemon();
    std::thread::sleep(GRACE);
    match super::clean_up_after_a_death(Args::parse()) {
        Ok(true) => info!("the daemon has died, and its changes are undone"),
        Ok(false) => {}
        Err(error) => warn!("the daemon has died, and its changes cannot be undone: {error:#}"),
    }
    std::process::exit(0);
}

fn outlive_the_daemon() {
    let daemon = nix::unistd::getppid();
    // Its start may take long. Seconds are counted one by one, since a container is paused with both in it.
    let mut silence = None;
    loop {
        if poll(&mut [PollFd::new(io::stdin().as_fd(), PollFlags::POLLIN)], 1000u16) != Ok(1) {
            silence = silence.map(|seconds| seconds + 1);
        } else if let Ok(1..) = io::stdin().read(&mut [0; 8192]) {
            silence = Some(0);
        } else {
            return;
        }
        if silence == Some(SILENT_SECONDS) && nix::unistd::getppid() == daemon {
            warn!("the daemon has hung for {SILENT_SECONDS} s, and is killed");
            let _ = kill(daemon, Signal::SIGKILL);
        }
    }
}
