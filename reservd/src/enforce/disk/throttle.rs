//! The kernel's throttle on one disk: `io.max` on cgroup v2, and four files on v1. Also the counters beside it.

use crate::cgroup::undo::Undo;
use crate::cgroup::{Hierarchy, V1_THROTTLES, file};
use anyhow::Result;
use reserv_control::{Cap, Direction, Traffic};
use reserv_model::Id;
use std::collections::{BTreeMap, HashMap};
use std::time::Instant;
use tracing::debug;

/// Bytes read, bytes written, reads and writes, each a second. `None` is no limit.
type Limits = [Option<u64>; 4];

/// The caps on each group's reads and writes.
pub type Caps = HashMap<String, [Option<Cap>; 2]>;

const V2_KEYS: [&str; 4] = ["rbps", "wbps", "riops", "wiops"];
/// Each write restarts the kernel's accounting for the group, so a cap is left alone within these factors: the first
/// while the group presses on it and it has stood for its time, and the second otherwise.
const CLOSE_ENOUGH: (f64, f64) = (1.02, 1.5);

/// A group that has been capped.
struct Capped {
    /// The administrator's limits, which ours never exceed, and ours.
    theirs: Limits,
    ours: Limits,
    changed: Instant,
}

impl Capped {
    fn in_force(&self) -> Limits {
        std::array::from_fn(|index| self.theirs[index].into_iter().chain(self.ours[index]).min())
    }
}

pub struct Throttle {
    hierarchy: Hierarchy,
    /// The disk's `MAJOR:MINOR`.
    disk: String,
    undo: Undo,
    capped: HashMap<String, Capped>,
    /// What each managed disk that uses it wants. The lowest cap holds.
    wanted: BTreeMap<Id, Caps>,
}

/// A group may go at any moment, and that is no failure.
fn unless_gone<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if matches!(file::errno(&error), Some(libc::ENOENT | libc::ENODEV)) => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl Throttle {
    /// `own` is a group of the daemon's. A write there proves that the disk can be throttled, and newer kernels count
    /// nothing on cgroup v1 before one.
    pub fn start(hierarchy: Hierarchy, disk: &str, own: &str, undo: Undo) -> Result<Self> {
        let throttle =
            Self { hierarchy, disk: disk.into(), undo, capped: HashMap::new(), wanted: BTreeMap::new() };
        for (name, line) in throttle.lines([None; 4]) {
            file::write(&throttle.hierarchy.file(own, name), &line)?;
        }
        Ok(throttle)
    }

    /// A group's reads and writes, or `None` if it is gone. Those of its children count too on cgroup v2, and on v1
    /// `with_children`.
    pub fn traffic(&self, path: &str, with_children: bool) -> Result<Option<[Traffic; 2]>> {
        let suffix = if with_children && !self.hierarchy.is_unified() { "_recursive" } else { "" };
        let read = |name| file::read(&self.hierarchy.file(path, &format!("{name}{suffix}")));
        if self.hierarchy.is_unified() {
            let Some(text) = unless_gone(read("io.stat"))? else { return Ok(None) };
            // Old kernels run the lines of idle devices together.
            let is_ours = |line: &&str| {
                line.split(' ').take_while(|word| !word.contains('=')).last() == Some(&self.disk)
            };
            let count =
                |name| text.lines().find(is_ours).and_then(|line| file::pair(line, name)).unwrap_or(0.0);
            let traffic = |[bytes, operations]: [&'static str; 2]| Traffic {
                bytes: count(bytes),
                operations: count(operations),
            };
            return Ok(Some([["rbytes", "rios"], ["wbytes", "wios"]].map(traffic)));
        }
        let Some(bytes) = unless_gone(read("blkio.throttle.io_service_bytes"))? else { return Ok(None) };
        let Some(operations) = unless_gone(read("blkio.throttle.io_serviced"))? else { return Ok(None) };
        let count =
            |text: &str, way| file::keyed(text, &format!("{} {way}", self.disk)).and_then(|n| n.parse().ok());
        let traffic = |way| Traffic {
            bytes: count(&bytes, way).unwrap_or(0.0),
            operations: count(&operations, way).unwrap_or(0.0),
        };
        Ok(Some(["Read", "Write"].map(traffic)))
    }

    /// Each file that holds the limits, with the line that sets them.
    fn lines(&self, limits: Limits) -> Vec<(&'static str, String)> {
        if !self.hierarchy.is_unified() {
            let line =
                |(name, limit): (_, Option<u64>)| (name, format!("{} {}", self.disk, limit.unwrap_or(0)));
            return V1_THROTTLES.into_iter().zip(limits).map(line).collect();
        }
        let pair = |(key, limit): (&str, Option<u64>)| {
            format!(" {key}={}", limit.map_or("max".into(), |n| n.to_string()))
        };
        vec![("io.max", self.disk.clone() + &V2_KEYS.into_iter().zip(limits).map(pair).collect::<String>())]
    }

    fn read(&self, path: &str) -> Result<Limits> {
        let line = |name| -> Result<String> {
            let text = file::read(&self.hierarchy.file(path, name))?;
            Ok(file::keyed(&text, &self.disk).unwrap_or_default().into())
        };
        if self.hierarchy.is_unified() {
            let line = line("io.max")?;
            return Ok(V2_KEYS.map(|key| file::pair(&line, key).map(|limit| limit as u64)));
        }
        let mut limits = [None; 4];
        for (limit, name) in limits.iter_mut().zip(V1_THROTTLES) {
            *limit = line(name)?.parse().ok();
        }
        Ok(limits)
    }

    /// Whether the administrator limits a group's reads from this disk.
    pub fn limits_reads(&self, path: &str) -> bool {
        let theirs = self.capped.get(path).map(|capped| capped.theirs).or_else(|| self.read(path).ok());
        theirs.is_some_and(|[bytes, _, operations, _]| bytes.or(operations).is_some())
    }

    /// Puts these caps in force, and lifts the owner's others. It goes on after an error, and returns the last.
    pub fn set(&mut self, owner: Id, caps: &Caps) -> Result<()> {
        self.wanted.insert(owner, caps.clone());
        let mut caps = Caps::new();
        for (path, wanted) in self.wanted.values().flatten() {
            for (cap, wanted) in caps.entry(path.clone()).or_default().iter_mut().zip(wanted) {
                *cap = cap.iter().chain(wanted).copied().min_by(|a, b| a.bytes.total_cmp(&b.bytes));
            }
        }
        let lifted: Vec<String> =
            self.capped.keys().filter(|path| !caps.contains_key(path.as_str())).cloned().collect();
        let lifted = lifted.iter().map(|path| (path.as_str(), [None; 2]));
        let mut outcome = Ok(());
        for (path, caps) in lifted.chain(caps.iter().map(|(path, &caps)| (path.as_str(), caps))) {
            match self.cap(path, caps) {
                Err(_) if !self.hierarchy.dir(path).exists() => self.forget(path),
                Err(error) => outcome = Err(error),
                Ok(()) => {}
            }
        }
        outcome
    }

    fn cap(&mut self, path: &str, caps: [Option<Cap>; 2]) -> Result<()> {
        let before = self.capped.get(path).map_or([None; 4], |capped| capped.ours);
        let age = self.capped.get(path).map_or(0.0, |capped| capped.changed.elapsed().as_secs_f64());
        let mut ours = [None; 4];
        let mut is_close = true;
        for (direction, cap) in Direction::BOTH.into_iter().zip(caps) {
            let index = direction as usize;
            ours[index] = cap.map(|cap| cap.bytes.clamp(4096.0, 1e15) as u64);
            ours[index + 2] = cap.map(|cap| cap.operations.clamp(2.0, 1e9).round() as u64);
            let is_due = caps.iter().flatten().all(|cap| age >= cap.lasts);
            let factor =
                if is_due && cap.is_some_and(|cap| cap.is_binding) { CLOSE_ENOUGH.0 } else { CLOSE_ENOUGH.1 };
            is_close &= [index, index + 2].into_iter().all(|index| match (before[index], ours[index]) {
                (Some(old), Some(new)) => (old.max(new) as f64) <= factor * old.min(new) as f64,
                (old, new) => old == new,
            });
        }
        if is_close { Ok(()) } else { self.write(path, ours) }
    }

    /// Any limit that is not as it was left is the administrator's new one.
    fn write(&mut self, path: &str, ours: Limits) -> Result<()> {
        let present = self.read(path)?;
        let known = self.capped.get(path);
        let theirs = std::array::from_fn(|index| match known {
            Some(known) if known.in_force()[index] == present[index] => known.theirs[index],
            _ => present[index],
        });
        if known.is_none_or(|known| known.theirs != theirs) {
            for (name, line) in self.lines(theirs) {
                self.undo.replace(&self.hierarchy.file(path, name), line)?;
            }
        }
        let changed =
            known.filter(|known| known.ours == ours).map_or_else(Instant::now, |known| known.changed);
        let capped = Capped { theirs, ours, changed };
        let wanted = self.lines(capped.in_force());
        self.capped.insert(path.into(), capped);
        for ((name, line), (_, old)) in wanted.into_iter().zip(self.lines(present)) {
            if line != old {
                debug!("{path} is limited to {line}");
                file::write(&self.hierarchy.file(path, name), &line)?;
            }
        }
        if ours == [None; 4] {
            self.forget(path);
        }
        Ok(())
    }

    fn forget(&mut self, path: &str) {
        self.capped.remove(path);
        for (name, _) in self.lines([None; 4]) {
            self.undo.discard(&self.hierarchy.file(path, name));
        }
    }

    /// Takes up the limits that others have changed, and puts ours back on top.
    pub fn verify(&mut self) {
        let capped: Vec<(String, Limits)> =
            self.capped.iter().map(|(path, capped)| (path.clone(), capped.ours)).collect();
        for (path, ours) in capped {
            if self.write(&path, ours).is_err() && !self.hierarchy.dir(&path).exists() {
                self.forget(&path);
            }
        }
    }
}

impl Drop for Throttle {
    /// Another disk may get this one's number.
    fn drop(&mut self) {
        self.undo.restore();
    }
}
