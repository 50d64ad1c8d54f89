//! Writes weights, and weighs the top group against the groups that it really competes with.

use super::weights::{self, MAX_WEIGHT, Want};
use crate::cgroup::hierarchy::{descent, parent, within};
use crate::cgroup::overrides::Overrides;
use crate::cgroup::undo::{Undo, weights_scope};
use crate::cgroup::{Groups, Hierarchy, TopSetting, file};
use anyhow::Result;
use reserv_control::{Meter, Seconds};
use std::collections::HashMap;
use std::path::PathBuf;

/// A weight file.
#[derive(Clone)]
pub enum WeightFile {
    CpuWeight,
    CpuShares,
    /// For the disk with this number.
    IoWeight(String),
}

/// The weight of a group that nobody has changed, on the scale of cgroup v2.
pub const DEFAULT_WEIGHT: f64 = 100.0;
const SHARES_PER_WEIGHT: f64 = 10.24;

impl WeightFile {
    pub fn read(&self, hierarchy: &Hierarchy, path: &str) -> Option<f64> {
        self.parse(&file::read(&hierarchy.file(path, self.entry(0).0)).ok()?)
    }

    fn parse(&self, text: &str) -> Option<f64> {
        match self {
            Self::CpuWeight => text.parse().ok(),
            Self::CpuShares => Some(text.parse::<f64>().ok()? / SHARES_PER_WEIGHT),
            Self::IoWeight(disk) => file::keyed(text, disk).or(file::keyed(text, "default"))?.parse().ok(),
        }
    }

    /// The weight that a group has when the daemon has not raised it.
    pub fn owners(&self, groups: &Groups, index: usize, path: &str) -> Option<f64> {
        let hierarchy = &groups.hierarchies[index];
        let original = self.undo(groups).original(&hierarchy.file(path, self.entry(0).0), "");
        original.map_or_else(|| self.read(hierarchy, path), |text| self.parse(&text))
    }

    fn undo(&self, groups: &Groups) -> Undo {
        Undo::new(&groups.live, &self.disk().map_or("cpu.weight".into(), |disk| weights_scope(disk)))
    }

    /// The file's name, and what it holds for this weight.
    fn entry(&self, weight: u64) -> (&'static str, u64) {
        match self {
            Self::CpuWeight => ("cpu.weight", weight),
            Self::CpuShares => ("cpu.shares", (weight as f64 * SHARES_PER_WEIGHT).round() as u64),
            Self::IoWeight(_) => ("io.weight", weight),
        }
    }

    fn disk(&self) -> Option<&String> {
        if let Self::IoWeight(disk) = self { Some(disk) } else { None }
    }

    fn write(&self, hierarchy: &Hierarchy, path: &str, weight: u64) -> Result<()> {
        let (name, value) = self.entry(weight);
        let line = self.disk().map_or(value.to_string(), |disk| format!("{disk} {value}"));
        file::write(&hierarchy.file(path, name), &line)
    }
}

/// The weight that groups bring to bear, from each one's rate and weight. One counts in full if it uses as much for
/// its weight as any other does, and in proportion if it uses less.
pub fn contending(groups: &[(f64, f64)]) -> f64 {
    let hardest = groups.iter().map(|(rate, weight)| rate / weight).fold(1e-9, f64::max);
    groups.iter().map(|(rate, _)| rate / hardest).sum()
}

pub struct WeightWriter {
    pub index: usize,
    weight_file: WeightFile,
    written: HashMap<String, u64>,
    foreign: Overrides,
    /// The least weight of the foreign groups that serve viewers, by path.
    pub favoured: HashMap<String, f64>,
    rivals: HashMap<String, Meter>,
    /// The weight that unreserved work brings to bear.
    sibling_weight: f64,
    /// Whether the top group would need more weight than there is.
    pub outweighed: bool,
}

impl WeightWriter {
    pub fn new(groups: &Groups, index: usize, weight_file: WeightFile) -> Self {
        Self {
            index,
            foreign: Overrides::new(weight_file.undo(groups), weight_file.disk().cloned()),
            favoured: HashMap::new(),
            weight_file,
            written: HashMap::new(),
            rivals: HashMap::new(),
            sibling_weight: 0.0,
            outweighed: false,
        }
    }

    pub fn sibling_weight(&self) -> f64 {
        self.sibling_weight.max(DEFAULT_WEIGHT)
    }

    /// Reads the counter of each child of the parent, and returns their joint rate over the last `window` seconds.
    ///
    /// `loose` is the weight of the parent's own threads. Rates under `noise` are no contest.
    pub fn survey(
        &mut self,
        groups: &Groups,
        now: Seconds,
        counter: impl Fn(&str) -> Option<f64>,
        survey: SurveySettings,
    ) -> f64 {
        let hierarchy = &groups.hierarchies[self.index];
        let children = hierarchy.children(&groups.home.parent);
        self.rivals.retain(|path, _| children.contains(path));
        let mut active = Vec::new();
        let mut unknown = 0.0;
        let mut joint = 0.0;
        for path in children {
            let weight = || self.weight_file.read(hierarchy, &path).unwrap_or(DEFAULT_WEIGHT);
            let count = counter(&path);
            let meter = self.rivals.entry(path.clone()).or_default();
            if let Some(count) = count {
                meter.record(now, count);
            }
            joint += meter.over(survey.window);
            if path == groups.home.top {
                continue;
            } else if meter.span() == 0.0 && !hierarchy.processes(&path).is_empty() {
                unknown += weight();
            } else if meter.over(survey.window) > survey.noise {
                active.push((meter.over(survey.window), weight()));
            }
        }
        let sibling_weight = contending(&active) + unknown + survey.loose;
        // Quick to rise and slower to fall, since counters move in lumps.
        self.sibling_weight = sibling_weight.max(0.85 * self.sibling_weight);
        joint
    }

    /// Raises each foreign group, and those above it, far enough for its part of the `whole` when all around it are busy.
    pub fn weigh_foreign(&mut self, groups: &Groups, foreign: &[(&str, Want)], whole: f64) -> Result<()> {
        let hierarchy = &groups.hierarchies[self.index];
        let mut parts: HashMap<&str, f64> = HashMap::new();
        for (path, want) in foreign.iter().filter(|(_, want)| want.entitled > 0.0) {
            let steps: Vec<&str> = descent(path).filter(|step| groups.home.governs(step)).collect();
            let at_each_step = (want.entitled.max(want.floor) / whole).powf(1.0 / steps.len().max(1) as f64);
            for step in steps {
                *parts.entry(step).or_default() += at_each_step;
            }
        }
        let mut weights = self.favoured.clone();
        for (&path, &part) in &parts {
            let siblings = hierarchy.children(parent(path));
            let is_raised = |sibling: &&String| parts.contains_key(sibling.as_str());
            let raised: f64 = siblings.iter().filter(is_raised).map(|one| parts[one.as_str()]).sum();
            // The top group is weighed against these in turn.
            let others = siblings.iter().filter(|one| !is_raised(one) && !within(one, &groups.home.top));
            let others: f64 = others.filter_map(|one| self.weight_file.read(hierarchy, one)).sum();
            let weight = others * part / (1.0 - raised).max(0.05);
            weights.entry(path.into()).and_modify(|least| *least = least.max(weight)).or_insert(weight);
        }
        let entry = |(path, weight): (String, f64)| {
            let (name, value) = self.weight_file.entry(weight.ceil().clamp(1.0, MAX_WEIGHT) as u64);
            (hierarchy.file(&path, name), value)
        };
        let mut wanted: HashMap<PathBuf, u64> = weights.into_iter().map(entry).collect();
        self.foreign.retain(|control| wanted.contains_key(control));
        wanted.retain(|control, _| control.exists());
        let raise = |(control, &value): (&PathBuf, &u64)| {
            self.foreign.set(control, |theirs| {
                Some(value).filter(|&value| value > theirs.unwrap_or(DEFAULT_WEIGHT as u64))
            })
        };
        wanted.iter().try_for_each(raise)
    }

    /// `leaves` are given oldest first, each by its path.
    pub fn apply(&mut self, groups: &Groups, leaves: &[(&str, Want)], mut unreserved: Want) -> Result<()> {
        let hierarchy = &groups.hierarchies[self.index];
        let whole = unreserved.entitled + leaves.iter().map(|(_, want)| want.entitled).sum::<f64>();
        let (leaves, foreign): (Vec<_>, Vec<_>) =
            leaves.iter().partition(|(path, _)| within(path, &groups.home.base));
        let leaves = &leaves[..];
        for (_, want) in &foreign {
            unreserved.add(want);
        }
        let mut outcome = self.weigh_foreign(groups, &foreign, whole);
        let weights = weights::weigh(&groups.home.base, leaves, unreserved);
        let top = match leaves.is_empty() {
            true => DEFAULT_WEIGHT,
            false => self.sibling_weight() * weights.top_ratio,
        };
        self.outweighed = top > 1.1 * MAX_WEIGHT && leaves.iter().any(|(_, want)| want.floor > 0.0);
        let mut wanted = weights.below;
        wanted.push((groups.home.top.clone(), top.ceil().clamp(1.0, MAX_WEIGHT) as u64));

        let before = std::mem::take(&mut self.written);
        for (path, weight) in wanted {
            let close_enough = before.get(&path).filter(|&&old| old.abs_diff(weight) * 100 <= weight);
            let written = match (close_enough, &groups.manager, &self.weight_file) {
                (Some(&old), ..) => Ok(old),
                (_, Some(manager), weight_file) if path == groups.home.top => {
                    manager.set(match weight_file {
                        WeightFile::IoWeight(disk) => TopSetting::IoWeight(disk.clone(), weight),
                        _ => TopSetting::CpuWeight(weight),
                    });
                    Ok(weight)
                }
                (.., weight_file) => weight_file.write(hierarchy, &path, weight).map(|()| weight),
            };
            match written {
                Ok(weight) => drop(self.written.insert(path, weight)),
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }

    /// Makes the next [`WeightWriter::apply`] write every weight that someone else has changed.
    pub fn verify(&mut self, groups: &Groups) {
        let hierarchy = &groups.hierarchies[self.index];
        let weight_file = &self.weight_file;
        self.written.retain(|path, weight| {
            weight_file.read(hierarchy, path).is_some_and(|read| read.round() as u64 == *weight)
        });
    }
}

/// How to tell which groups compete: see [`WeightWriter::survey`].
pub struct SurveySettings {
    pub window: f64,
    pub noise: f64,
    pub loose: f64,
}
