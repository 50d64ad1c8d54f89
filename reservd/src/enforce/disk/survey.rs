//! Reads what each cgroup does on one disk.

use super::throttles::Throttles;
use crate::backend::Workload;
use crate::cgroup::hierarchy::within;
use crate::cgroup::{Groups, Place};
use crate::enforce::pressure;
use crate::host::process;
use anyhow::Result;
use reserv_control::{
    Controller, DeviceCounters, Direction, GroupCounters, Measurement, Meter, Seconds, Traffic,
};
use std::collections::BTreeMap;

/// How often a leaf is looked at that has no guarantee of its own and does not use the disk, as a fed viewer's.
const QUIET_INTERVAL: Seconds = 1.0;
/// Without pressure counters, this many of a leaf's threads are asked whether they are waiting.
const THREADS_ASKED: usize = 64;
/// Up to this many unreserved groups are all read at each measurement. Of more, only those are that have used the disk
/// within `ACTIVE_FOR`. The others are searched when the disk does work that none of these accounts for.
const FEW_GROUPS: usize = 32;
const ACTIVE_FOR: Seconds = 30.0;
/// The time between such searches. It doubles while they find nobody, as for work in the root cgroup.
const SEARCH: (Seconds, Seconds) = (0.4, 10.0);
/// There is no search while the known groups account for this part of the disk's work.
const ACCOUNTED: f64 = 0.8;
const LARGE_REQUEST: f64 = 2_097_152.0;

#[derive(Default)]
struct Watched {
    traffic: [Traffic; 2],
    waited: Seconds,
    uncounted: Seconds,
    seen: Option<Seconds>,
    used: Option<Seconds>,
}

#[derive(Default)]
pub(super) struct Survey {
    /// Both are by path.
    members: BTreeMap<String, Watched>,
    others: BTreeMap<String, Watched>,
    feeder: Watched,
    feeder_bytes: Meter,
    /// What the device has done, and what these groups have of that.
    device: [Meter; 2],
    attributed: Meter,
    done: Option<DeviceCounters>,
    attributed_total: Traffic,
    /// The bytes and the requests that these groups have asked for, less the [`ACCOUNTED`] part of what the device has done.
    balance: [f64; 2],
    /// When all groups were last listed, for which shared members, and how long until they may be again.
    searched: Option<(Seconds, Vec<String>)>,
    search_interval: Seconds,
}

/// What a survey is made with.
pub(super) struct Instruments<'a> {
    pub groups: &'a Groups,
    pub index: usize,
    pub throttle: &'a Throttles,
    pub controller: &'a Controller,
    pub now: Seconds,
}

impl Watched {
    /// Adds what it has moved since the last time to `moved`. A group that is gone keeps its old figures.
    fn read(
        &mut self,
        path: &str,
        with_children: bool,
        with: &Instruments,
        moved: &mut Traffic,
    ) -> Result<()> {
        let Some(traffic) = with.throttle.traffic(path, with_children)? else { return Ok(()) };
        let before = std::mem::replace(&mut self.traffic, traffic);
        if self.seen.replace(with.now).is_some() && before != traffic {
            self.used = Some(with.now);
            for (after, before) in traffic.iter().zip(before) {
                moved.bytes += (after.bytes - before.bytes).max(0.0);
                moved.operations += (after.operations - before.operations).max(0.0);
            }
        }
        Ok(())
    }

    fn counters(&self, path: &str) -> GroupCounters {
        GroupCounters { group: path.into(), traffic: self.traffic, waited: self.waited + self.uncounted }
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
fn unreserved_groups(foreign: &[String], with: &Instruments) -> Vec<String> {
    let home = &with.groups.home;
    let hierarchy = with.throttle.hierarchy();
    let mut paths =
        if hierarchy.is_unified() { hierarchy.children(&home.parent) } else { hierarchy.walk(&home.parent) };
    // A group with a reserving one inside it gives way to its children.
    let encloses = |path: &String| {
        hierarchy.is_unified() && !foreign.contains(path) && foreign.iter().any(|inner| within(inner, path))
    };
    while let Some(index) = paths.iter().position(encloses) {
        let outer = paths.swap_remove(index);
        paths.extend(hierarchy.children(&outer));
    }
    let feeder = home.feeder();
    let is_foreign = |path: &str| {
        foreign.iter().any(|outer| path == outer || with.groups.home.governs(outer) && within(path, outer))
    };
    paths.retain(|path| !within(path, &home.top) && *path != feeder && !is_foreign(path));
    paths.extend(Some(home.tagger()).filter(|path| within(path, &home.top) && hierarchy.dir(path).exists()));
    paths
}

impl Survey {
    /// The members and all other groups, or none while there is no member.
    pub fn groups_beside_members(&self) -> impl Iterator<Item = &String> {
        self.members.keys().chain(self.others.keys()).filter(|_| !self.members.is_empty())
    }

    pub fn feeder_rate(&self) -> f64 {
        self.feeder_bytes.over(2.0)
    }

    /// The bytes a second that the disk has lately moved for none of the groups.
    pub fn unattributed_rate(&self) -> f64 {
        if self.attributed.span() > 1.5 { self.device[0].over(3.0) - self.attributed.over(3.0) } else { 0.0 }
    }

    /// What the unreserved groups at or below `path` have written, if there are any.
    pub fn written_below(&self, path: &str) -> Option<f64> {
        let groups = self.others.range(path.to_owned()..).take_while(|(group, _)| group.starts_with(path));
        let written = groups
            .filter(|(group, _)| within(group, path))
            .map(|(_, one)| one.traffic[Direction::Write as usize].bytes);
        written.reduce(|a, b| a + b)
    }

    /// Adds the groups' counters to a measurement. It goes on after an error, and returns the first.
    pub fn take(
        &mut self,
        workloads: &[Workload],
        with: &Instruments,
        measurement: &mut Measurement,
    ) -> Result<()> {
        let device = measurement.device.unwrap_or_default();
        let asked_before = self.attributed_total;
        let done_before = self.done.replace(device).unwrap_or(device);
        self.device[0].record(with.now, device.bytes);
        self.device[1].record(with.now, device.operations);
        let mut outcome = Ok(());
        if !workloads.is_empty() || self.device[1].over(2.0) > 0.0 {
            outcome = self.feeder.read(&with.groups.home.feeder(), false, with, &mut self.attributed_total);
            outcome = outcome.and(self.take_members(workloads, with, measurement));
            outcome = outcome.and(self.take_others(workloads, with, measurement));
        }
        self.feeder_bytes.record(with.now, self.feeder.traffic[0].bytes);
        let asked = self.attributed_total;
        self.attributed.record(with.now, asked.bytes);
        // A group counts a request when it starts, and the device when it ends. So those under way are credit.
        let settle = |balance: f64, asked: f64, done: f64, each: f64| {
            (balance + asked - ACCOUNTED * done).min((device.in_flight + 1) as f64 * each)
        };
        self.balance = [
            settle(
                self.balance[0],
                asked.bytes - asked_before.bytes,
                device.bytes - done_before.bytes,
                LARGE_REQUEST,
            ),
            settle(
                self.balance[1],
                asked.operations - asked_before.operations,
                device.operations - done_before.operations,
                1.0,
            ),
        ];
        outcome
    }

    fn take_members(
        &mut self,
        workloads: &[Workload],
        with: &Instruments,
        measurement: &mut Measurement,
    ) -> Result<()> {
        let mut before = std::mem::take(&mut self.members);
        let mut outcome = Ok(());
        for workload in workloads {
            let path = &workload.places[with.index].path;
            // The counters of the cgroup parent are everyone's.
            if !with.groups.home.governs(path) || self.members.contains_key(path) {
                continue;
            }
            let member = self.members.entry(path.clone()).or_insert(before.remove(path).unwrap_or_default());
            let elapsed = member.seen.map(|then| with.now - then);
            let is_watched = with.controller.is_watching(path);
            if !is_watched && !workload.is_foreign && elapsed.is_some_and(|elapsed| elapsed < QUIET_INTERVAL)
            {
                continue;
            }
            outcome = outcome.and(member.read(path, true, with, &mut self.attributed_total));
            if is_watched || member.used == Some(with.now) {
                let elapsed = elapsed.unwrap_or(0.0);
                let waited = waited(&workload.places, member.waited, elapsed, with);
                let counted = waited - std::mem::replace(&mut member.waited, waited);
                // The kernel does not count the time in which the disk's queue is shut as waiting.
                member.uncounted += if measurement.was_shut { (elapsed - counted).max(0.0) } else { 0.0 };
            }
            measurement.members.push(member.counters(path));
        }
        outcome
    }

    fn take_others(
        &mut self,
        workloads: &[Workload],
        with: &Instruments,
        measurement: &mut Measurement,
    ) -> Result<()> {
        let foreign = workloads.iter().filter(|workload| workload.is_foreign);
        let foreign: Vec<String> = foreign.map(|workload| workload.places[with.index].path.clone()).collect();
        let has_stranger = self.balance.iter().any(|&balance| balance < 0.0);
        let is_search = self.others.len() <= FEW_GROUPS
            || self.searched.as_ref().is_none_or(|(then, around)| {
                *around != foreign || has_stranger && with.now - then >= self.search_interval
            });
        if is_search {
            let mut before = std::mem::take(&mut self.others);
            let listed = unreserved_groups(&foreign, with).into_iter();
            self.others =
                listed.map(|path| (path.clone(), before.remove(&path).unwrap_or_default())).collect();
            self.searched = Some((with.now, foreign));
            self.balance = self.balance.map(|balance| balance.max(0.0));
            self.search_interval = (2.0 * self.search_interval).clamp(SEARCH.0, SEARCH.1);
        }
        let are_few = self.others.len() <= FEW_GROUPS;
        let is_active =
            |group: &Watched| are_few || group.used.is_some_and(|then| with.now - then < ACTIVE_FOR);
        let mut outcome = Ok(());
        for (path, group) in self.others.iter_mut().filter(|(_, group)| is_search || is_active(group)) {
            outcome = outcome.and(group.read(path, false, with, &mut self.attributed_total));
            if is_active(group) {
                measurement.others.push(group.counters(path));
            }
        }
        if !has_stranger
            && self.searched.as_ref().is_some_and(|(then, _)| with.now - then > self.search_interval)
        {
            self.search_interval = SEARCH.0;
        }
        outcome
    }
}
