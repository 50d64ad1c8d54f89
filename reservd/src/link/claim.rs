//! Takes a device for shaping and gives it back, recording each change before it is made.

use super::branch::Branch;
use super::classes::DEFAULT;
use super::device::{self, Device};
use super::original::Original;
use super::tc::{self, Tc};
use super::wire::Wire;
use super::{Direction, Kernel, Settings, classifier};
use crate::host::netlink::Socket;
use crate::host::store::{Location, Store};
use anyhow::{Context, Result, bail, ensure};
use nix::sys::socket::SockProtocol;
use serde::{Deserialize, Serialize};

const PREFIX: &str = "link/";

/// What the daemon has changed on one link, stored under the resource's name. It covers the link's uplink too.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Claim {
    index: u32,
    direction: Direction,
    /// The limit on offloaded segments before the daemon lowered it, and after.
    segments: Option<(u32, u32)>,
    original: Original,
}

/// The IFB that shapes what an interface receives, or that its qdiscs are tried on.
pub fn ifb_name(direction: Direction, index: u32) -> String {
    match direction {
        Direction::In => format!("reserv-in{index}"),
        Direction::Out => format!("reserv-t{index}"),
    }
}

/// The resources that something is recorded for.
pub fn recorded(live: &Store) -> Vec<String> {
    live.under::<Claim>(PREFIX).into_iter().map(|(name, _)| name).collect()
}

/// Puts the daemon's qdisc in place, or keeps the one from before a crash. Returns the index of its device.
pub fn take(
    kernel: &mut Kernel,
    direction: Direction,
    settings: &Settings,
    device: &Device,
    wire: &Wire,
) -> Result<u32> {
    let name = direction.resource(&settings.interface);
    let key = format!("{PREFIX}{name}");
    if kernel.live.get::<Claim>(&key).is_some_and(|claim| claim.index != device.index) {
        give_back(kernel, &name)?;
    }
    let earlier = kernel.live.get::<Claim>(&key);
    let is_resumed = earlier.is_some();
    let fresh = Claim { index: device.index, direction, segments: None, original: Original::default() };
    let mut claim = earlier.unwrap_or(fresh);
    let route = &mut kernel.route;
    let ifb = ifb_name(direction, device.index);

    if direction == Direction::In {
        let found = device::named(route, &ifb)?;
        ensure!(
            is_resumed || found.is_none(),
            "{ifb} exists: {}",
            in_other_hands(&format!("ip link del {ifb}"))
        );
        kernel.live.put(&key, &claim)?;
        let index = match found {
            Some(found) => found.index,
            None => device::add_ifb(route, &ifb, 1).context("cannot make an IFB device (module ifb)")?.index,
        };
        install(&mut Tc { route, index })?;
        device::bring_up(route, index)?;
        return Ok(index);
    }

    match (Tc { route, index: device.index }).installed_root()? {
        Some(root) if root.handle == tc::HANDLE => {
            let remedy = format!("tc qdisc del dev {name} root");
            ensure!(is_resumed, "it has reserv's qdisc already: {}", in_other_hands(&remedy));
        }
        Some(root) if !settings.replace_qdisc => bail!(
            "it has a {} qdisc that an administrator installed: remove that, or set replace-qdisc = true \
             under [[net]] in the configuration",
            root.kind
        ),
        Some(root) => {
            kernel.live.put(&key, &claim)?;
            claim.original = Original::rehearsed(route, device, &ifb).with_context(|| {
                format!("its {} qdisc could not be put back at exit, so remove it yourself", root.kind)
            })?;
        }
        None => {}
    }
    let before = claim.segments.filter(|&(_, ours)| ours == device.segments).map_or(device.segments, |s| s.0);
    let segments = before.min(wire.segments());
    claim.segments = Some((before, segments));
    kernel.live.put(&key, &claim)?;
    install(&mut Tc { route, index: device.index })?;
    if segments != device.segments {
        device::set_segments(route, device.index, segments).context("cannot limit offloaded packets")?;
    }
    Ok(device.index)
}

fn in_other_hands(remedy: &str) -> String {
    format!("another reservd manages the link, or one with another socket left it (`{remedy}`)")
}

fn install(tc: &mut Tc) -> Result<()> {
    if tc.installed_root()?.is_none_or(|root| root.handle != tc::HANDLE) {
        tc.add_htb(DEFAULT).context("cannot install an HTB qdisc (module sch_htb)")?;
    }
    Ok(())
}

fn remove_own(tc: &mut Tc) -> Result<()> {
    if tc.installed_root()?.is_some_and(|root| root.handle == tc::HANDLE) {
        tc.remove_qdisc(tc::ROOT)?;
    }
    Ok(())
}

/// Removes the qdiscs of a daemon that has hung, from outside it. It installs them again if it wakes.
pub fn lift(live: &Location) -> Result<()> {
    let route = &mut Socket::open(SockProtocol::NetlinkRoute)?;
    let lift_one = |(_, Claim { index, direction, .. }): (String, Claim)| {
        let shaped = match direction {
            Direction::Out => device::numbered(route, index)?,
            Direction::In => device::named(route, &ifb_name(direction, index))?,
        };
        shaped.map_or(Ok(()), |device| remove_own(&mut Tc { route, index: device.index }))
    };
    live.under(PREFIX).into_iter().map(lift_one).reduce(Result::and).unwrap_or(Ok(()))
}

/// Undoes what is recorded for a resource. Whatever an administrator has changed since then stays.
pub fn give_back(kernel: &mut Kernel, name: &str) -> Result<()> {
    let key = format!("{PREFIX}{name}");
    let Some(claim) = kernel.live.get::<Claim>(&key) else { return Ok(()) };
    // The redirection goes before the IFB, or incoming packets would be dropped in between.
    classifier::remove(&mut kernel.netfilter, name)?;
    if claim.direction == Direction::Out {
        classifier::remove(&mut kernel.netfilter, &Branch::Uplink.resource(Direction::Out, name))?;
    }
    let route = &mut kernel.route;
    device::remove_ifb(route, &ifb_name(claim.direction, claim.index))?;
    if let (Direction::Out, Some(device)) = (claim.direction, device::numbered(route, claim.index)?) {
        if let Some((before, ours)) = claim.segments
            && device.segments == ours
            && ours != before
        {
            device::set_segments(route, claim.index, before)?;
        }
        let mut tc = Tc { route, index: claim.index };
        // Both could use the same handles for their leaves, so ours has to go first.
        remove_own(&mut tc)?;
        if tc.installed_root()?.is_none() {
            claim.original.restore(&mut tc)?;
        }
    }
    kernel.live.remove(&key);
    Ok(())
}
