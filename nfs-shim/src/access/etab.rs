//! Reads the export table of the kernel's server, which exportfs keeps with every option spelt out.

use super::{Clients, exports::unescape};
use std::path::{Path, PathBuf};
use std::{io, net::IpAddr};

const ETAB: &str = "/var/lib/nfs/etab";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub path: PathBuf,
    pub client: String,
    subtree_check: bool,
}

pub fn read() -> io::Result<Vec<Entry>> {
    let bytes =
        std::fs::read(ETAB).map_err(|error| io::Error::other(format!("cannot read {ETAB}: {error}")))?;
    Ok(String::from_utf8_lossy(&bytes).lines().filter_map(entry).collect())
}

fn entry(line: &str) -> Option<Entry> {
    let (path, rule) = line.split_once('\t')?;
    let (client, options) = rule.split_once('(')?;
    let subtree_check = options.split([',', ')']).any(|option| option == "subtree_check");
    Some(Entry { path: unescape(path), client: client.into(), subtree_check })
}

/// Whether the server applies `subtree_check` to the calls of `caller`. `None` if it does not export `folder` to it.
pub fn checks_subtree(table: &[Entry], folder: &Path, caller: IpAddr) -> Option<bool> {
    let mut candidates = Vec::new();
    for entry in table.iter().filter(|entry| entry.path == folder) {
        match Clients::parse(&entry.client) {
            Ok(clients) if clients.contains(&Clients::Host(caller)) => return Some(entry.subtree_check),
            Ok(clients) if !clients.iter().any(|clients| clients.include(caller)) => {}
            // A wildcard or a netgroup may include it too.
            _ => candidates.push(entry.subtree_check),
        }
    }
    candidates.into_iter().reduce(|all, this| all && this)
}

#[test]
fn the_subtree_counts_as_checked_only_if_every_entry_that_may_apply_checks_it() {
    let checks = |rules: &[&str]| {
        let table: Vec<_> = rules.iter().filter_map(|rule| entry(&format!("/a\\040b\t{rule}"))).collect();
        checks_subtree(&table, Path::new("/a b"), [127, 0, 0, 1].into())
    };
    assert_eq!(checks(&["*(no_subtree_check)", "127.0.0.1(rw,subtree_check)"]), Some(true));
    assert_eq!(checks(&["*(subtree_check)", "10.0.0.0/8(no_subtree_check)"]), Some(true));
    assert_eq!(checks(&["*(subtree_check)", "@hosts(no_subtree_check)"]), Some(false));
    assert_eq!(checks(&["10.0.0.0/8(subtree_check)"]), None);
}
