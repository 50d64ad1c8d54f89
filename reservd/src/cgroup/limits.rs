//! The limits of the group that a process leaves, which have to go with it.

use super::undo::Undo;
use super::{Hierarchy, file};
use crate::host::store::Store;
use crate::host::sys;
use anyhow::{Context, Result};
use std::fs::{self, File};
use std::os::fd::AsFd;

/// In the order of writing. Huge pages have a file for each size besides.
const FILES: [&str; 14] = [
    "cpu.cfs_period_us",
    "cpu.cfs_quota_us",
    "cpu.max",
    "cpuset.cpus",
    "cpuset.mems",
    "io.max",
    "memory.high",
    "memory.max",
    "memory.swap.high",
    "memory.swap.max",
    "memory.zswap.max",
    "misc.max",
    "pids.max",
    "rdma.max",
];
/// These limit only a group's own processes, not those of its children.
pub const V1_THROTTLES: [&str; 4] = [
    "blkio.throttle.read_bps_device",
    "blkio.throttle.write_bps_device",
    "blkio.throttle.read_iops_device",
    "blkio.throttle.write_iops_device",
];
/// More attachment points than any kernel has.
const BPF_POINTS: u32 = 64;

/// What one group imposes on everything below it.
pub struct Limits {
    /// Each limit file that the group has, with its content.
    files: Vec<(String, String)>,
    /// Device filters and firewalls, by attachment point and program id.
    programs: Vec<(u32, u32)>,
}

fn is_set(name: &str, value: &str) -> bool {
    match name {
        "cpu.cfs_period_us" => false,
        "cpu.max" => !value.starts_with("max"),
        "io.max" | "misc.max" | "rdma.max" => {
            let mut settings = value.lines().flat_map(|line| line.split_whitespace().skip(1));
            settings.any(|setting| !setting.ends_with("max"))
        }
        // Huge pages spell "none" as a number near 2^63.
        _ => !matches!(value, "" | "max" | "-1") && value.parse::<u64>().ok().is_none_or(|n| n < 1 << 62),
    }
}

fn programs(hierarchy: &Hierarchy, path: &str) -> Vec<(u32, u32)> {
    let Some(group) = File::open(hierarchy.dir(path)).ok().filter(|_| hierarchy.is_unified()) else {
        return Vec::new();
    };
    // Asking about a point that is not one for cgroups fails.
    let at =
        |point| sys::attached_programs(group.as_fd(), point).into_iter().flatten().map(move |id| (point, id));
    (0..BPF_POINTS).flat_map(at).collect()
}

impl Limits {
    pub fn of(hierarchy: &Hierarchy, path: &str) -> Result<Self> {
        let dir = hierarchy.dir(path);
        let entries = fs::read_dir(&dir).with_context(|| format!("cannot list {}", dir.display()))?;
        let mut names: Vec<String> =
            entries.flatten().filter_map(|entry| entry.file_name().into_string().ok()).collect();
        names.retain(|name| {
            FILES.contains(&name.as_str()) || name.starts_with("hugetlb.") && name.ends_with(".max")
        });
        names.sort();
        let files = names.into_iter().map(|name| file::read(&dir.join(&name)).map(|value| (name, value)));
        Ok(Self { files: files.collect::<Result<_>>()?, programs: programs(hierarchy, path) })
    }

    /// Leaves out the caps that the daemon itself has put on the group at `path`.
    pub fn without_restraint(mut self, hierarchy: &Hierarchy, path: &str, live: &Store) -> Self {
        if let Some((name, value)) = self.files.iter_mut().find(|(name, _)| name == "io.max") {
            let original = |line: &str| {
                Undo::new(live, line.split(' ').next()?).original(&hierarchy.file(path, name), "")
            };
            *value = value
                .lines()
                .map(|line| original(line).unwrap_or(line.into()))
                .collect::<Vec<_>>()
                .join("\n");
        }
        self
    }

    pub fn is_empty(&self) -> bool {
        self.programs.is_empty() && self.controllers().next().is_none()
    }

    /// The controllers that a group needs to hold these limits.
    pub fn controllers(&self) -> impl Iterator<Item = &str> {
        let set = self.files.iter().filter(|(name, value)| is_set(name, value));
        set.filter_map(|(name, _)| name.split('.').next())
    }

    pub fn copy_to(&self, hierarchy: &Hierarchy, path: &str) -> Result<()> {
        for (name, value) in &self.files {
            let target = hierarchy.file(path, name);
            let present = file::read(&target).ok();
            if present.as_ref().map_or(is_set(name, value), |present| present != value) {
                value.lines().try_for_each(|line| file::write(&target, line))?;
            }
        }
        let present = if self.programs.is_empty() { Vec::new() } else { programs(hierarchy, path) };
        for &(point, id) in self.programs.iter().filter(|program| !present.contains(program)) {
            let attached =
                File::open(hierarchy.dir(path)).and_then(|dir| sys::attach_program(dir.as_fd(), point, id));
            attached.with_context(|| format!("cannot attach BPF program {id} to {path}"))?;
        }
        Ok(())
    }
}
