//! Life under systemd: telling it how the daemon is, keeping to the daemon's slice, and keeping its units whole.

mod bus;
mod slice;
pub mod stand_in;

use crate::cgroup::hierarchy::{descent, join};
use crate::cgroup::{Hierarchy, Home, ServiceManager};
use anyhow::{Context, Result};
use std::fs;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::Path;
use tracing::warn;

/// The top-level slice that holds nothing but the daemon's unit.
const SLICE: &str = "reserv.slice";

/// Whether systemd manages this machine.
pub fn is_booted() -> bool {
    Path::new("/run/systemd/system").is_dir()
}

/// Sends a state such as `READY=1` to the service manager, if one is listening.
pub fn notify(state: &str) {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET") else { return };
    let address = match socket.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name),
        None => SocketAddr::from_pathname(&socket),
    };
    if let Err(error) =
        address.and_then(|address| UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address))
    {
        warn!("cannot notify systemd at {}: {error}", socket.display());
    }
}

/// If the daemon runs as a unit in [`SLICE`], says where its groups go, and who sets their weight at the top.
///
/// They go beside the unit. Inside it, `systemctl kill` would signal the players too.
pub fn delegation(hierarchies: &[Hierarchy]) -> Result<Option<(Home, Box<dyn ServiceManager>)>> {
    let membership = fs::read_to_string("/proc/self/cgroup").context("cannot read /proc/self/cgroup")?;
    let top = join("/", SLICE);
    let is_a_unit_there = |path: String| matches!(descent(&path).collect::<Vec<_>>()[..], [slice, unit, ..] if slice == top && unit.ends_with(".service"));
    if !is_booted() || !hierarchies.iter().filter_map(|one| one.path_in(&membership)).any(is_a_unit_there) {
        return Ok(None);
    }
    let home = Home { parent: "/".into(), base: join(&top, "reserv"), top };
    Ok(Some((home, Box::new(slice::Slice::start(SLICE)?))))
}
