//! Puts the restraint's settings in force.

use super::Disk;
use super::iocost::IoCost;
use super::recorders::Recorders;
use super::survey::Survey;
use super::throttle::Throttle;
use crate::backend::Workload;
use crate::cgroup::Groups;
use crate::cgroup::hierarchy::within;
use crate::cgroup::undo::Undo;
use crate::enforce::weight_writer::{SurveySettings, WeightFile, WeightWriter};
use crate::enforce::weights::Want;
use anyhow::Result;
use reserv_control::{Cap, Direction, Sample, Seconds, Settings, TimeShare, Tuning};
use std::collections::HashMap;

/// A writer within its guarantee outweighs others by this much more than its share, so that its syncs are short.
const RECORDER_WEIGHT: f64 = 20.0;
/// The kernel's means of holding groups back.
pub struct Controls {
    pub index: usize,
    pub throttle: Throttle,
    pub iocost: Option<IoCost>,
    /// Only cgroup v2 charges writeback to anyone.
    pub recorders: Option<Recorders>,
    weights: WeightWriter,
}

impl Controls {
    pub fn is_busy(&self) -> bool {
        self.iocost.as_ref().is_some_and(IoCost::is_being_changed)
    }

    pub fn start(groups: &Groups, index: usize, disk: &Disk, tuning: &Tuning) -> Result<Self> {
        let number = &disk.device.number;
        let hierarchy = &groups.hierarchies[index];
        let throttle =
            Throttle::start(hierarchy.clone(), number, &groups.home.base, Undo::new(&groups.live, number))?;
        let iocost =
            IoCost::start(hierarchy, disk, tuning, Undo::new(&groups.live, &format!("{number}-writes")))?;
        Ok(Self {
            index,
            throttle,
            iocost,
            recorders: hierarchy.is_unified().then(Recorders::start).transpose()?,
            weights: WeightWriter::new(groups, index, WeightFile::IoWeight(number.clone())),
        })
    }

    /// Reads the settings back, and mends those that others have changed.
    pub fn verify(&mut self, groups: &Groups) {
        self.throttle.verify();
        if let Some(iocost) = &self.iocost {
            iocost.verify();
        }
        self.weights.verify(groups);
    }

    /// Each of the `ceilings` has the index of its workload.
    pub fn cap(
        &mut self,
        groups: &Groups,
        settings: &Settings<String>,
        workloads: &[Workload],
        ceilings: &[(usize, Direction, Cap)],
    ) -> Result<()> {
        let has_iocost = self.iocost.as_ref().is_some_and(|iocost| iocost.failure().is_none());
        let mut caps = HashMap::new();
        let may_be_capped = |path: &str| {
            groups.home.governs(path) || path == groups.home.parent && !self.throttle.hierarchy().is_unified()
        };
        for (path, direction, cap) in settings
            .caps
            .iter()
            .filter(|(path, way, _)| (*way == Direction::Read || !has_iocost) && may_be_capped(path))
        {
            caps.entry(path.as_str()).or_insert([None; 2])[*direction as usize] = Some(*cap);
        }
        for &(index, direction, ceiling) in ceilings {
            let path = workloads[index].places[self.index].path.as_str();
            if may_be_capped(path) {
                let cap = caps.entry(path).or_insert([None; 2])[direction as usize].get_or_insert(ceiling);
                if ceiling.bytes < cap.bytes {
                    *cap = Cap { operations: cap.operations, ..ceiling };
                }
            }
        }
        self.throttle.set(&caps)
    }

    /// Weights count only while iocost is on.
    pub fn weigh_writers(
        &mut self,
        groups: &Groups,
        now: Seconds,
        survey: &Survey,
        sample: &Sample<String>,
        tuning: &Tuning,
    ) -> Result<()> {
        let Some(iocost) = &self.iocost else { return Ok(()) };
        if !iocost.is_on() {
            return self.weights.weigh_foreign(groups, &[], 1.0);
        }
        let written = |path: &str| {
            let groups = survey.unreserved.iter().filter(|(group, _)| within(group, path));
            groups.map(|(_, group)| group.traffic[Direction::Write as usize].bytes).reduce(|a, b| a + b)
        };
        self.weights.survey(groups, now, written, SurveySettings { window: 2.0, noise: 1e4, loose: 0.0 });
        let want = |share: TimeShare| Want { entitled: share, allotted: share, floor: 0.0, busy: true };
        let writers = sample.claimants.iter().filter(|one| one.usage.has_written()).map(|one| {
            let is_recorder = one.usage.guaranteed() > 0.0 && !one.usage.is_greedy();
            let guaranteed = one.usage.guaranteed() / sample.disk.write_rate;
            (
                one.key.as_str(),
                want(if is_recorder { RECORDER_WEIGHT * guaranteed } else { one.allotted.max(one.entitled) }),
            )
        });
        let writers: Vec<_> = writers.collect();
        let unreserved = want(sample.unreserved_share.max(tuning.unreserved_floor));
        self.weights.apply(groups, &writers, unreserved)
    }
}
