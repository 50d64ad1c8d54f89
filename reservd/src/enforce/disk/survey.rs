//! Reads what each cgroup does on one disk.

use super::throttle::Throttle;
use crate::backend::{LeafId, Workload};
use crate::cgroup::hierarchy::within;
use crate::cgroup::{Groups, Place};
use crate::enforce::pressure;
use crate::host::process;
use anyhow::Result;
use reserv_control::{DiskModel, Meter, Seconds, Traffic, Tuning, Usage};
use std::collections::BTreeMap;

/// How often a leaf is looked at that has no guarantee of its own and does not use the disk, as a fed viewer's.
const QUIET_INTERVAL: Seconds = 1.0;
/// Without pressure counters, this many of a leaf's threads are asked whether they are waiting.
const THREADS_ASKED: usize = 64;

#[derive(Default)]
pub struct Watched {
    pub usage: Usage,
    pub traffic: [Traffic; 2],
    waited: Seconds,
    uncounted: Seconds,
    seen: Option<Seconds>,
}

#[derive(Default)]
pub struct Survey {
    pub leaves: BTreeMap<LeafId, Watched>,
    /// By path.
    pub unreserved: BTreeMap<String, Watched>,
    /// The bytes of all these groups and of the feeder.
    pub attributed: Meter,
    attributed_total: f64,
    feeder: Watched,
}

/// What a survey is made with.
pub struct Instruments<'a> {
    pub groups: &'a Groups,
    pub index: usize,
    pub throttle: &'a Throttle,
    pub model: &'a DiskModel,
    pub tuning: &'a Tuning,
    pub now: Seconds,
    /// Whether the disk's queue has been shut since the last survey. The kernel does not count that as waiting.
    pub was_frozen: bool,
}

impl Watched {
    /// Returns the bytes that it has moved since the last time.
    fn record(&mut self, path: &str, places: Option<&[Place]>, with: &Instruments) -> Result<f64> {
        let Some(traffic) = with.throttle.traffic(path, places.is_some())? else { return Ok(0.0) };
        let bytes = |traffic: [Traffic; 2]| traffic[0].bytes + traffic[1].bytes;
        let before = std::mem::replace(&mut self.traffic, traffic);
        let elapsed = self.seen.replace(with.now).map(|then| with.now - then);
        if let Some(places) = places.filter(|_| self.usage.guaranteed() > 0.0 || before != traffic) {
            let elapsed = elapsed.unwrap_or(0.0);
            let before = self.waited;
            self.waited = waited(places, before, elapsed, with);
            self.uncounted += if with.was_frozen { (elapsed - (self.waited - before)).max(0.0) } else { 0.0 };
        }
        self.usage.record(with.now, traffic, self.waited + self.uncounted, with.model, with.tuning);
        Ok(elapsed.map_or(0.0, |_| (bytes(traffic) - bytes(before)).max(0.0)))
    }

    fn is_quiet(&self, now: Seconds) -> bool {
        let is_idle = self.usage.guaranteed() == 0.0 && self.usage.rate(QUIET_INTERVAL) == 0.0;
        is_idle && self.seen.is_some_and(|then| now - then < QUIET_INTERVAL)
    }
}

/// The time in which some thread of a leaf has waited for a disk.
fn waited(places: &[Place], before: Seconds, elapsed: Seconds, with: &Instruments) -> Seconds {
    let hierarchy = with.throttle.hierarchy();
    let counted = hierarchy.is_unified().then(|| pressure(with.groups, with.index, places, "io.pressure"));
    counted.flatten().unwrap_or_else(|| {
        let mut threads = hierarchy.threads(&places[with.index].path).into_iter().take(THREADS_ASKED);
        before + if threads.any(|tid| process::state(tid) == Some('D')) { elapsed } else { 0.0 }
    })
}

/// The groups whose caps hold all the unreserved work. A cap on cgroup v1 is not inherited, so there it is every group.
fn unreserved_groups(workloads: &[Workload], with: &Instruments) -> Vec<String> {
    let home = &with.groups.home;
    let hierarchy = with.throttle.hierarchy();
    let foreign = workloads.iter().filter(|workload| workload.is_foreign);
    let foreign: Vec<&str> = foreign.map(|workload| workload.places[with.index].path.as_str()).collect();
    let mut paths =
        if hierarchy.is_unified() { hierarchy.children(&home.parent) } else { hierarchy.walk(&home.parent) };
    // A group with a reserving one inside it gives way to its children.
    let encloses = |path: &String| {
        hierarchy.is_unified()
            && !foreign.contains(&path.as_str())
            && foreign.iter().any(|inner| within(inner, path))
    };
    while let Some(index) = paths.iter().position(encloses) {
        let outer = paths.swap_remove(index);
        paths.extend(hierarchy.children(&outer));
    }
    let feeder = home.feeder();
    let is_foreign = |path: &str| {
        foreign.iter().any(|&outer| path == outer || with.groups.home.governs(outer) && within(path, outer))
    };
    paths.retain(|path| !within(path, &home.top) && *path != feeder && !is_foreign(path));
    paths.extend(Some(home.tagger()).filter(|path| within(path, &home.top) && hierarchy.dir(path).exists()));
    paths
}

impl Survey {
    pub fn feeder_rate(&self) -> f64 {
        self.feeder.usage.rate(2.0)
    }

    /// It goes on after an error, and returns the last. A group that could not be read keeps its old figures.
    pub fn take(&mut self, workloads: &[Workload], with: &Instruments) -> Result<()> {
        let mut moved = vec![self.feeder.record(&with.groups.home.feeder(), None, with)];
        for workload in workloads {
            let leaf = self.leaves.entry(workload.leaf).or_default();
            let path = &workload.places[with.index].path;
            // The counters of the cgroup parent are everyone's.
            if with.groups.home.governs(path) && (workload.is_foreign || !leaf.is_quiet(with.now)) {
                moved.push(leaf.record(path, Some(&workload.places), with));
            }
        }
        let mut before = std::mem::take(&mut self.unreserved);
        for path in unreserved_groups(workloads, with) {
            let mut group = before.remove(&path).unwrap_or_default();
            moved.push(group.record(&path, None, with));
            self.unreserved.insert(path, group);
        }
        self.attributed_total += moved.iter().flatten().sum::<f64>();
        self.attributed.record(with.now, self.attributed_total);
        moved.into_iter().try_for_each(|outcome| outcome.map(drop))
    }
}
