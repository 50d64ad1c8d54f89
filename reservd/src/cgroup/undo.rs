//! Records how to put back each control file that is not ours, before it is changed.

use super::file;
use crate::host::store::{Location, Store};
use anyhow::Result;
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};
use tracing::warn;

#[derive(Serialize, Deserialize)]
struct Original {
    file: PathBuf,
    value: String,
}

/// The changes that another process is to take back if the daemon dies or hangs.
#[derive(Clone, Serialize, Deserialize)]
pub struct Lease {
    live: Location,
    scopes: Vec<String>,
}

impl Lease {
    /// It ends when the daemon has been silent for so many seconds.
    pub const SECONDS: u32 = 5;

    pub fn of(live: &Store, scopes: Vec<String>) -> Self {
        Self { live: live.location(), scopes }
    }

    pub fn end(&self) {
        put_back(&self.live, |scope| self.scopes.iter().any(|own| own == scope));
    }
}

/// Takes back the changes in the `chosen` scopes, from outside the daemon. The records stay, since they are the daemon's.
///
/// Each scope has a thread, because a write to one disk's files waits for as long as that disk does not answer.
pub fn put_back(live: &Location, chosen: impl Fn(&str) -> bool) {
    let records = live.under::<Original>("undo/");
    let scopes = records.chunk_by(|(one, _), (other, _)| scope_of(one) == scope_of(other));
    std::thread::scope(|threads| {
        for records in scopes.filter(|records| chosen(scope_of(&records[0].0))) {
            let restore = || records.iter().rev().for_each(|(_, it)| drop(file::write(&it.file, &it.value)));
            if std::thread::Builder::new().stack_size(64 << 10).spawn_scoped(threads, restore).is_err() {
                restore();
            }
        }
    });
}

/// The scope of the cgroups' weights on the disk with this number.
pub fn weights_scope(disk: &str) -> String {
    format!("{disk}-weights")
}

fn scope_of(key: &str) -> &str {
    key.split_once('/').map_or(key, |(scope, _)| scope)
}

fn prefix(scope: &str) -> String {
    format!("undo/{scope}/")
}

/// The changes made for one purpose, such as one disk.
#[derive(Clone)]
pub struct Undo {
    live: Store,
    prefix: String,
}

impl Undo {
    pub fn new(live: &Store, scope: &str) -> Self {
        Self { live: live.clone(), prefix: prefix(scope) }
    }

    /// Restores what was changed in every scope that `keep` does not claim.
    pub fn restore_all_but(live: &Store, keep: impl Fn(&str) -> bool) {
        let records = live.under::<Original>("undo/");
        let mut scopes: Vec<&str> = records.iter().map(|(key, _)| scope_of(key)).collect();
        scopes.dedup();
        scopes
            .into_iter()
            .rev()
            .filter(|scope| !keep(scope))
            .for_each(|scope| Self::new(live, scope).restore());
    }

    fn key(&self, file: &Path, entry: &str) -> String {
        format!("{}{}#{entry}", self.prefix, file.display())
    }

    /// What [`Undo::restore`] will write for one entry of a file.
    pub fn original(&self, file: &Path, entry: &str) -> Option<String> {
        self.live.get::<Original>(&self.key(file, entry)).map(|record| record.value)
    }

    /// Stores `value` as the text that restores the entry, unless one is stored already. Returns the stored text.
    pub fn record(&self, file: &Path, entry: &str, value: impl FnOnce() -> Result<String>) -> Result<String> {
        if let Some(known) = self.original(file, entry) {
            return Ok(known);
        }
        let record = Original { file: file.into(), value: value()? };
        self.live.put(&self.key(file, entry), &record).map(|()| record.value)
    }

    /// Stores `value` as the text that restores a whole file, in place of any earlier one.
    pub fn replace(&self, file: &Path, value: String) -> Result<()> {
        self.live.put(&self.key(file, ""), &Original { file: file.into(), value })
    }

    /// For a file that has been put back, or is gone.
    pub fn discard(&self, file: &Path) {
        self.live.remove(&self.key(file, ""));
    }

    pub fn restore(&self) {
        for (key, record) in self.live.under::<Original>(&self.prefix).into_iter().rev() {
            if let Err(error) = file::write(&record.file, &record.value)
                && !matches!(file::errno(&error), Some(libc::ENOENT | libc::ENODEV))
            {
                warn!("{error:#}");
            }
            self.forget(&key);
        }
    }

    fn forget(&self, key: &str) {
        self.live.remove(&format!("{}{key}", self.prefix));
    }
}
