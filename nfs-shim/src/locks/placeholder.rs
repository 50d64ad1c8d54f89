//! Exports an empty folder to the shim's clients, so that the kernel's lock manager knows their addresses.
//!
//! It then refuses their locks in its own protocol, which a client reports at once.

use crate::access::{Backend, Clients, etab};
use std::collections::BTreeSet;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::{fs, io, process::Command};
use tracing::info;

pub struct Placeholder {
    clients: Vec<Clients>,
    /// The shim's port keeps two shims apart.
    port: u16,
    in_use: bool,
}

impl Placeholder {
    pub fn new(clients: impl Iterator<Item = Clients>, port: u16) -> Self {
        Self { clients: clients.filter(|clients| !clients.are_loopback()).collect(), port, in_use: false }
    }

    fn folder(&self) -> PathBuf {
        format!("/run/reserv-nfs-{}", self.port).into()
    }

    pub fn ensure(&mut self, backend: &Backend) -> io::Result<()> {
        if self.clients.is_empty() {
            return Ok(());
        }
        let table = etab::read()?;
        // An earlier shim may have left it.
        self.in_use |= table.iter().any(|entry| entry.path == self.folder());
        let is_known = |clients: &&Clients| {
            table
                .iter()
                .any(|entry| entry.client == clients.to_string() || entry.client == as_network(clients))
        };
        let unknown: BTreeSet<_> =
            self.clients.iter().filter(|clients| !is_known(clients)).map(as_network).collect();
        if unknown.is_empty() || backend.ping().is_err() {
            return Ok(());
        }
        self.in_use = true;
        fs::DirBuilder::new().recursive(true).mode(0o500).create(self.folder())?;
        // The filesystem under /run has no id of its own. This one spells the program's name.
        let options = format!("ro,all_squash,subtree_check,fsid=7265736572762d6e6673{:012x}", self.port);
        self.exportfs(&["-i", "-o", &options], &unknown)?;
        let unknown = Vec::from_iter(unknown).join(", ");
        info!(
            "locks from {unknown} fail unless the backend exports the folder to them too; or mount with nolock"
        );
        Ok(())
    }

    pub fn withdraw(&mut self) -> io::Result<()> {
        if !self.in_use {
            return Ok(());
        }
        let own = etab::read()?.into_iter().filter(|entry| entry.path == self.folder());
        let clients: BTreeSet<_> = own.map(|entry| entry.client).collect();
        if !clients.is_empty() {
            self.exportfs(&["-u"], &clients)?;
        }
        fs::remove_dir(self.folder())
    }

    fn exportfs(&self, options: &[&str], clients: &BTreeSet<String>) -> io::Result<()> {
        let export = |client: &String| match client.split_once('/') {
            Some((address, length)) if address.contains(':') => {
                format!("[{address}]/{length}:{}", self.folder().display())
            }
            _ => format!("{client}:{}", self.folder().display()),
        };
        let output = Command::new("exportfs").args(options).args(clients.iter().map(export)).output();
        let output = output.map_err(|error| io::Error::other(format!("cannot run exportfs: {error}")))?;
        if !output.status.success() {
            return Err(io::Error::other(String::from_utf8_lossy(&output.stderr).trim()));
        }
        Ok(())
    }
}

/// exportfs leaves a network as it is written, but may replace a host's address by its name.
fn as_network(clients: &Clients) -> String {
    match *clients {
        Clients::Host(address) => ipnet::IpNet::from(address).to_string(),
        _ => clients.to_string(),
    }
}
