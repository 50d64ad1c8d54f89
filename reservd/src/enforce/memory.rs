//! Memory, by `memory.min` on each leaf and on the groups above it, without which it protects nothing.

use super::limit_writer::LimitWriter;
use super::watch::{Usage, Watch};
use super::weighted::{Mechanism, Plan, Watches};
use crate::cgroup::hierarchy::{descent, within};
use crate::cgroup::overrides::Overrides;
use crate::cgroup::undo::Undo;
use crate::cgroup::{Groups, HOME_SCOPE, Place, TopSetting, file};
use anyhow::{Context, Result};
use procfs::Current;
use reserv_control::Seconds;
use std::collections::BTreeMap;

pub struct Memory {
    index: usize,
    written: BTreeMap<String, u64>,
    foreign: Overrides,
    ceilings: LimitWriter,
    in_use: f64,
    /// A group above the cgroup parent that protects less than the reservations need.
    uncovered: Option<String>,
}

/// KiB that the cgroup parent can use.
pub fn capacity(groups: &Groups) -> u64 {
    let limit = |path: &str| file::number(&groups.hierarchies[groups.unified()?].file(path, "memory.max"));
    let installed = procfs::Meminfo::current().map_or(0, |memory| memory.mem_total);
    descent(&groups.home.parent).chain(["/"]).filter_map(limit).fold(installed, |a, b| a.min(b as u64)) / 1024
}

/// KiB in use on the machine, not counting what can be dropped.
pub fn machine_use() -> f64 {
    let used = |memory: procfs::Meminfo| memory.mem_total - memory.mem_available.unwrap_or(memory.mem_free);
    procfs::Meminfo::current().map_or(0, used) as f64 / 1024.0
}

impl Memory {
    pub fn start(groups: &Groups) -> Result<Self> {
        let index =
            groups.with("memory").context("only the memory controller of cgroup v2 can keep a floor")?;
        groups.require(index, "memory")?;
        let foreign = Overrides::new(Undo::new(&groups.live, "memory.min"), None);
        let in_bytes =
            |ceiling: Option<u64>| ceiling.map_or("max".into(), |kibibytes| format!("{kibibytes}K"));
        let ceilings = LimitWriter::new(index, "memory.high", in_bytes);
        Ok(Self { index, written: BTreeMap::new(), foreign, ceilings, in_use: 0.0, uncovered: None })
    }

    fn protect(&self, groups: &Groups, path: &str, bytes: u64) -> Result<()> {
        let control = groups.hierarchies[self.index].file(path, "memory.min");
        match &groups.manager {
            Some(manager) if path == groups.home.top => manager.set(TopSetting::MemoryMin(bytes)),
            _ if path == groups.home.parent => {
                let before =
                    Undo::new(&groups.live, HOME_SCOPE).record(&control, "", || file::read(&control))?;
                file::write(
                    &control,
                    &bytes.saturating_add(before.parse().unwrap_or(u64::MAX / 2)).to_string(),
                )?;
            }
            _ => file::write(&control, &bytes.to_string())?,
        }
        Ok(())
    }
}

impl Mechanism for Memory {
    fn read(&self, groups: &Groups, places: &[Place]) -> Result<Usage> {
        let current =
            file::read(&groups.hierarchies[self.index].file(&places[self.index].path, "memory.current"))?;
        Ok(Usage { level: current.parse::<f64>()? / 1024.0, ..Usage::default() })
    }

    fn survey(&mut self, _: &Groups, _: Seconds, _: &Watches) {
        self.in_use = machine_use();
    }

    /// Leaves that share a reservation are protected in proportion to their size.
    fn part(&self, watch: &Watch) -> f64 {
        watch.level + 1024.0
    }

    fn apply(&mut self, groups: &Groups, plan: &Plan) -> Result<()> {
        let mut wanted: BTreeMap<String, u64> = BTreeMap::new();
        for leaf in &plan.leaves {
            for step in descent(&leaf.places[self.index].path) {
                *wanted.entry(step.into()).or_default() += (leaf.watch.guaranteed * 1024.0).round() as u64;
            }
        }
        for step in descent(&groups.home.base) {
            wanted.entry(step.into()).or_default();
        }
        let hierarchy = &groups.hierarchies[self.index];
        let (ours, above): (BTreeMap<_, _>, BTreeMap<_, _>) =
            wanted.into_iter().partition(|(path, _)| within(path, &groups.home.parent));
        let covers = |path: &str, bytes| {
            file::number(&hierarchy.file(path, "memory.min")).is_none_or(|min| min >= bytes)
        };
        self.uncovered = above
            .into_iter()
            .find(|(path, bytes)| *bytes > 0 && !covers(path, *bytes as f64))
            .map(|found| found.0);
        let (foreign, ours): (BTreeMap<_, _>, BTreeMap<_, _>) = ours
            .into_iter()
            .partition(|(path, _)| groups.home.governs(path) && !within(path, &groups.home.top));
        let foreign: BTreeMap<_, _> =
            foreign.into_iter().map(|(path, bytes)| (hierarchy.file(&path, "memory.min"), bytes)).collect();
        self.foreign.retain(|control| foreign.contains_key(control));
        for (control, bytes) in &foreign {
            // It is `max` unless it is a number.
            self.foreign
                .set(control, |theirs| Some(theirs? + bytes.next_multiple_of(procfs::page_size())))?;
        }
        let before = std::mem::take(&mut self.written);
        for (path, bytes) in ours {
            if before.get(&path) != Some(&bytes) {
                self.protect(groups, &path, bytes)?;
            }
            self.written.insert(path, bytes);
        }
        self.ceilings.apply(groups, plan)
    }

    fn delivered(&self) -> f64 {
        self.in_use
    }

    fn degraded_reason(&self) -> Option<String> {
        let Some(path) = &self.uncovered else { return self.ceilings.degraded_reason() };
        Some(format!(
            "memory.min of the cgroup {path}, above the cgroup parent, is less than what is reserved"
        ))
    }
}
