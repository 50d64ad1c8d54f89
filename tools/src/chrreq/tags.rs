//! Keeps a file's rate in its attributes or else in the cache, and never lowers one that a person chose.

use super::attribute;
use super::record::{self, Method, Record, Stamp};
use anyhow::{Context, Result};
use reserv_client::rate_cache::{Key, RateCache};
use reserv_model::Rate;
use std::fs::{File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

pub struct Tags {
    pub buffer: Duration,
    pub cache: Option<RateCache>,
}

fn record_of(path: &Path) -> Option<Record> {
    Record::parse(str::from_utf8(&xattr::get_deref(path, record::ATTRIBUTE).ok()??).ok()?)
}

fn cannot_carry_a_tag(error: &anyhow::Error) -> bool {
    use ErrorKind::{PermissionDenied, ReadOnlyFilesystem, StorageFull, Unsupported};
    let kind = error.downcast_ref::<io::Error>().map(io::Error::kind);
    matches!(kind, Some(ReadOnlyFilesystem | Unsupported | PermissionDenied | StorageFull))
}

impl Tags {
    /// The tag or the cached rate, whichever is higher.
    pub fn get(&self, path: &Path) -> Result<Rate> {
        let tag = attribute::get(path)?;
        let file = File::options().read(true).custom_flags(libc::O_PATH).open(path)?;
        Ok(tag.max(self.cache.as_ref().and_then(|cache| cache.lookup(&file))).unwrap_or_default())
    }

    /// Sets a person's choice, or clears the tag.
    pub fn set(&self, path: &Path, rate: Option<Rate>) -> Result<()> {
        attribute::set(path, rate)?;
        if record_of(path).is_some() {
            xattr::remove_deref(path, record::ATTRIBUTE)?;
        }
        Ok(())
    }

    /// The file's rate, if it was measured at least as well as by `method` and has not changed since.
    pub fn current(&self, path: &Path, about: &Metadata, method: Method) -> Option<Rate> {
        let is_current =
            |record: &Record| record.method >= method && record.stamp == Stamp::of(about, self.buffer);
        if let Some(record) = record_of(path).filter(is_current) {
            return attribute::get(path).ok()?.filter(|&tag| tag == record.tag());
        }
        let cache = self.cache.as_ref()?;
        let key = Key::of(&path.canonicalize().ok()?, about);
        let (rate, note) = cache.get(&key)?;
        Record::parse(&note).filter(is_current)?;
        // At worst it is pruned, and measured again.
        let _ = cache.keep(&key);
        Some(rate)
    }

    /// Returns the rate that the file now has. `about` is from before it was measured.
    pub fn save(&self, path: &Path, about: &Metadata, measured: Rate, method: Method) -> Result<Rate> {
        // An unreadable tag is nobody's choice.
        let tag = attribute::get(path).ok().flatten().unwrap_or_default();
        let chosen = record_of(path).filter(|record| record.tag() == tag).map_or(tag, |record| record.chosen);
        let record = Record { method, measured, chosen, stamp: Stamp::of(about, self.buffer) };
        match (attribute::set(path, Some(record.tag())), &self.cache) {
            // NFSv3 carries the tag and nothing else. The cache then only saves reading the file again.
            (Ok(()), cache) => {
                if xattr::set_deref(path, record::ATTRIBUTE, record.to_string().as_bytes()).is_err()
                    && let Some(cache) = cache
                {
                    put(cache, path, about, record)?;
                }
            }
            (Err(error), Some(cache)) if cannot_carry_a_tag(&error) => {
                put(cache, path, about, record).with_context(|| format!("{error}, and the cache failed"))?;
            }
            (Err(error), None) if cannot_carry_a_tag(&error) => {
                return Err(error.context("cannot tag it, and no --state-dir is given for a cache"));
            }
            (Err(error), _) => return Err(error),
        }
        Ok(record.tag())
    }
}

fn put(cache: &RateCache, path: &Path, about: &Metadata, record: Record) -> io::Result<()> {
    let path = path.canonicalize()?;
    let while_growing = Key::of_growing(&path, about);
    if record.method == Method::Growing {
        return cache.put(&while_growing, record.tag(), &record.to_string());
    }
    cache.put(&Key::of(&path, about), record.tag(), &record.to_string())?;
    cache.remove(&while_growing)
}
