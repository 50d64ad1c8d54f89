//! What both probes stand on: their objects, and the map in which they keep a track for each open file.

use super::Look;
use crate::host::lock;
use anyhow::{Context, Result, ensure};
use aya::Ebpf;
use aya::maps::{HashMap, MapData};
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Mutex};

/// As in `track.h`.
pub const LARGEST_REQUEST: u64 = 8 << 20;
pub const WORDS: usize = 6;
/// So much of a request is taken to have been read. `sendfile` asks for far more than a socket takes.
const SURELY_READ: u64 = 128 << 10;
/// The inode of the first PID namespace, whose numbers are those that BPF gives.
const FIRST_PID_NAMESPACE: u64 = 0xefff_fffc;

/// `struct track`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Track {
    pub tag: u64,
    pub task: u64,
    pub start: u64,
    pub length: u64,
    transferred: u64,
    left: u64,
}

impl From<[u64; WORDS]> for Track {
    fn from([tag, task, start, length, transferred, left]: [u64; WORDS]) -> Self {
        Self { tag, task, start, length, transferred, left }
    }
}

impl Track {
    pub fn look(self) -> Look {
        let read_from = |start: u64| start.min(1 << 60) + self.length.min(SURELY_READ);
        Look {
            pid: (self.task >> 32) as i32,
            thread: self.task as i32,
            position: Some(read_from(self.start)),
            left: self.left.checked_sub(1).map(read_from),
            transferred: (self.transferred as i64).max(0) as u64,
            pending: if self.length > LARGEST_REQUEST { 0 } else { self.length.saturating_sub(SURELY_READ) },
        }
    }
}

/// Fails where neither probe could be believed.
pub fn check_machine() -> Result<()> {
    let namespace = std::fs::metadata("/proc/self/ns/pid")?.ino();
    ensure!(namespace == FIRST_PID_NAMESPACE, "reservd is in a PID namespace");
    ensure!(
        cfg!(all(target_pointer_width = "64", target_endian = "little")),
        "the probe is for 64-bit systems"
    );
    Ok(())
}

pub fn take_map<T: TryFrom<aya::maps::Map, Error = aya::maps::MapError>>(
    object: &mut Ebpf,
    name: &str,
) -> Result<T> {
    Ok(object.take_map(name).with_context(|| format!("the probe has no map {name}"))?.try_into()?)
}

#[derive(Clone)]
pub struct Tracks(Arc<Mutex<HashMap<MapData, u64, [u64; WORDS]>>>);

impl Tracks {
    pub fn of(object: &mut Ebpf) -> Result<Self> {
        Ok(Self(Arc::new(Mutex::new(take_map(object, "tracks")?))))
    }

    pub fn get(&self, key: u64) -> Option<Track> {
        lock(&self.0).get(&key, 0).ok().map(Track::from)
    }

    /// Makes an empty one.
    pub fn begin(&self, key: u64) {
        let _ = lock(&self.0).insert(key, [0; WORDS], 0);
    }

    pub fn remove(&self, key: u64) {
        let _ = lock(&self.0).remove(&key);
    }
}

#[test]
fn each_compiled_probe_is_of_its_present_sources() {
    let sh = r#"cd src/sight/bpf; for name in files calls; do
        grep -qa "$(cat track.h $name.c | sha256sum | cut -c -64)" $name.o || exit 1; done"#;
    assert!(std::process::Command::new("sh").args(["-c", sh]).status().unwrap().success(), "run make probes");
}
