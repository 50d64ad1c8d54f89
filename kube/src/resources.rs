//! Finds the configured disks and links among the daemon's reservations.

use crate::config::{Device, Resource};
use anyhow::{Context, Result, bail, ensure};
use reserv_client::protocol::{Enforcement, Stat};
use reserv_client::{Client, Error};
use reserv_model::ResourceKind;
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// Every reservation, by its path.
pub type Tree = BTreeMap<String, Stat>;
/// The root of each resource by its name, or why it has none.
pub type Roots<'a> = BTreeMap<&'a str, Result<Stat>>;

pub fn last_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// Fails only if the daemon has gone away.
pub fn roots<'a>(resources: &'a [Resource], daemon: &mut Client, tree: &Tree) -> Result<Roots<'a>, Error> {
    let mut roots = Roots::new();
    for Resource { name, device } in resources {
        let root = find(device, daemon, tree).and_then(|root| {
            let is_taken = roots.values().flatten().any(|other| other.path == root.path);
            ensure!(!is_taken, "{device} is advertised under another name already");
            Ok(root.clone())
        });
        match root {
            Err(error) if matches!(error.downcast_ref(), Some(Error::Unreachable { .. })) => {
                return Err(error.downcast().expect("it has that type"));
            }
            root => roots.insert(name, root),
        };
    }
    Ok(roots)
}

fn find<'a>(device: &Device, daemon: &mut Client, tree: &'a Tree) -> Result<&'a Stat> {
    let unmanaged = || format!("reservd does not manage {device}");
    let root = match device {
        Device::Disk(path) => tree.get(&daemon.disk_of(open_mount_point(path)?).with_context(unmanaged)?),
        Device::Link(name) => tree.values().find(|stat| {
            let is_link = matches!(stat.resource, ResourceKind::LinkOut | ResourceKind::LinkIn);
            is_link && stat.depth == 0 && last_name(&stat.path) == name
        }),
    };
    root.with_context(unmanaged)
}

/// An empty mount point must not be taken for the disk below it.
fn open_mount_point(path: &Path) -> Result<File> {
    let unreadable = || format!("cannot open {}", path.display());
    let folder = File::open(path).with_context(unreadable)?;
    let own = folder.metadata().with_context(unreadable)?;
    let above = fs::metadata(path.join("..")).with_context(unreadable)?;
    ensure!(own.dev() != above.dev() || own.ino() == above.ino(), "nothing is mounted on {}", path.display());
    Ok(folder)
}

/// The root, if promises on it are kept.
pub fn enforced(root: &Result<Stat>) -> Result<&Stat> {
    match root {
        Err(error) => bail!("{error:#}"),
        Ok(root) if root.enforcement == Enforcement::None => {
            bail!("{}", root.reason.as_deref().unwrap_or("reservd cannot enforce it"))
        }
        Ok(root) => Ok(root),
    }
}
