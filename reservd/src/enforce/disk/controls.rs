//! Puts the controller's limits in force.

use super::iocost::IoCost;
use super::recorders::Recorders;
use super::survey::{Instruments, Survey};
use super::throttle::Caps;
use super::throttles::{InUse, Throttles};
use super::{Disk, Pricing};
use crate::backend::Workload;
use crate::cgroup::hierarchy::descent;
use crate::cgroup::undo::Undo;
use crate::cgroup::{Groups, Place};
use crate::enforce::weight_writer::{SurveySettings, WeightFile, WeightWriter};
use crate::enforce::weights::Want;
use anyhow::{Context, Result, ensure};
use reserv_control::{Cap, Controller, Direction, Seconds, Settings};
use reserv_model::Id;
use std::collections::HashMap;

/// The kernel's means of holding groups back.
pub(super) struct Controls {
    /// That of the hierarchy with the io controller.
    pub index: usize,
    throttle: Throttles,
    iocost: Option<IoCost>,
    /// Only cgroup v2 charges writeback to anyone.
    recorders: Option<Recorders>,
    weights: WeightWriter,
    /// For each cgroup that readers come from, whether the administrator limits their reads.
    is_limited: HashMap<String, bool>,
}

/// Gives every leaf the io controller, and returns its hierarchy.
fn require_controller(groups: &Groups) -> Result<usize> {
    let index = groups.with("io").or(groups.with("blkio"));
    let index = index
        .context("no io or blkio controller is mounted, or reservd started with no disk on cgroup v1")?;
    if groups.hierarchies[index].is_unified() {
        groups.require(index, "io")?;
    }
    Ok(index)
}

impl Controls {
    /// The settings of iocost are recorded in `of_writes`.
    pub fn start(groups: &Groups, in_use: &InUse, pricing: &Pricing, of_writes: Undo) -> Result<Self> {
        let Disk { device, ways, .. } = &pricing.disk;
        ensure!(
            !ways.is_empty() && device.zfs_pool().is_none(),
            "this filesystem's reads do not reach a disk in their reader's name"
        );
        let index = require_controller(groups)?;
        let hierarchy = &groups.hierarchies[index];
        Ok(Self {
            index,
            throttle: Throttles::start(in_use, groups, index, pricing.root, ways)?,
            iocost: IoCost::start(hierarchy, &pricing.disk, &pricing.tuning, of_writes)?,
            recorders: hierarchy.is_unified().then(Recorders::start).transpose()?,
            weights: WeightWriter::new(groups, index, WeightFile::IoWeight(device.number.clone())),
            is_limited: HashMap::new(),
        })
    }

    pub fn is_unified(&self) -> bool {
        self.throttle.hierarchy().is_unified()
    }

    /// Whether iocost is being changed. A write to any of the disk's cgroup files would wait for that.
    pub fn is_busy(&self) -> bool {
        self.iocost.as_ref().is_some_and(IoCost::is_being_changed)
    }

    pub fn failure(&self) -> Option<String> {
        self.iocost.as_ref().and_then(IoCost::failure)
    }

    pub fn instruments<'a>(
        &'a self,
        groups: &'a Groups,
        controller: &'a Controller,
        now: Seconds,
    ) -> Instruments<'a> {
        Instruments { groups, index: self.index, throttle: &self.throttle, controller, now }
    }

    /// Whether the administrator limits the reads of a leaf.
    pub fn has_read_limit(&mut self, places: &[Place]) -> bool {
        let origin = &places[self.index].origin;
        if let Some(&known) = self.is_limited.get(origin) {
            return known;
        }
        let is_limited = descent(origin).chain(["/"]).any(|path| self.throttle.limits_reads(path));
        self.is_limited.insert(origin.clone(), is_limited);
        is_limited
    }

    pub fn follow_writers(&self, root: Id, workloads: &[Workload]) {
        if let Some(recorders) = &self.recorders {
            recorders.follow(root, workloads);
        }
    }

    /// Reads the settings back, and mends those that others have changed.
    pub fn verify(&mut self, groups: &Groups) {
        self.is_limited.clear();
        self.throttle.verify();
        if let Some(iocost) = &self.iocost {
            iocost.verify();
        }
        self.weights.verify(groups);
    }

    pub fn apply(
        &mut self,
        groups: &Groups,
        now: Seconds,
        settings: &Settings<String>,
        survey: &Survey,
    ) -> Result<()> {
        if self.is_busy() {
            return Ok(());
        }
        let capped = self.cap(groups, settings, survey);
        let weighed = self.weigh_writers(groups, now, settings, survey);
        if let Some(iocost) = &mut self.iocost {
            iocost.set(settings.writes);
        }
        capped.and(weighed)
    }

    fn cap(&mut self, groups: &Groups, settings: &Settings<String>, survey: &Survey) -> Result<()> {
        let has_iocost = self.iocost.as_ref().is_some_and(|iocost| iocost.failure().is_none());
        let may_be_capped =
            |path: &str| groups.home.governs(path) || path == groups.home.parent && !self.is_unified();
        let restraint = settings.caps.iter().filter(|(_, way, _)| *way == Direction::Read || !has_iocost);
        let mut caps = Caps::new();
        for (path, direction, wanted) in
            restraint.chain(&settings.ceilings).filter(|(path, ..)| may_be_capped(path))
        {
            let cap = caps.entry(path.clone()).or_default()[*direction as usize].get_or_insert(*wanted);
            if wanted.bytes < cap.bytes {
                *cap = Cap { operations: cap.operations, ..*wanted };
            }
        }
        if self.throttle.counts_only_capped_groups() {
            let never_reached = Cap { bytes: f64::MAX, operations: f64::MAX, is_binding: false, lasts: 0.0 };
            for path in survey.groups_beside_members().filter(|path| may_be_capped(path)) {
                caps.entry(path.clone())
                    .or_default()
                    .iter_mut()
                    .for_each(|cap| _ = cap.get_or_insert(never_reached));
            }
        }
        self.throttle.set(&caps)
    }

    /// Weights count only while iocost is on.
    fn weigh_writers(
        &mut self,
        groups: &Groups,
        now: Seconds,
        settings: &Settings<String>,
        survey: &Survey,
    ) -> Result<()> {
        let Some(iocost) = &self.iocost else { return Ok(()) };
        if !iocost.is_on() {
            return self.weights.weigh_foreign(groups, &[], 1.0);
        }
        let contest = SurveySettings { window: 2.0, noise: 1e4, loose: 0.0 };
        self.weights.survey(groups, now, |path| survey.written_below(path), contest);
        let want = |share| Want { entitled: share, allotted: share, floor: 0.0, busy: true };
        let writers: Vec<_> =
            settings.writers.iter().map(|(path, weight)| (path.as_str(), want(*weight))).collect();
        self.weights.apply(groups, &writers, want(settings.other_writers))
    }
}
