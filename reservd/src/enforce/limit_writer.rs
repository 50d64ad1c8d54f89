//! Writes the ceilings of CPU and memory, as a limit on each leaf under one.

use super::weighted::Plan;
use crate::cgroup::hierarchy::within;
use crate::cgroup::{Groups, file};
use anyhow::Result;
use std::collections::HashMap;

/// The parts by which a limit may be above and below the wanted one. Each write of a CPU limit gives its group a whole
/// new period, so one that followed every flicker of a neighbour's use would be exceeded.
const ABOVE: f64 = 0.005;
const BELOW: f64 = 0.03;

fn may_stand(limit: u64, wanted: u64) -> bool {
    (1.0 - BELOW..=1.0 + ABOVE).contains(&(limit as f64 / wanted as f64)) || limit == wanted
}

pub struct LimitWriter {
    index: usize,
    name: &'static str,
    /// What the file is given for an amount in base units, or for no limit.
    spell: fn(Option<u64>) -> String,
    /// `None` until the first leaves have come, which may have limits from a daemon that was killed.
    written: Option<HashMap<String, u64>>,
    has_foreign: bool,
}

impl LimitWriter {
    pub fn new(index: usize, name: &'static str, spell: fn(Option<u64>) -> String) -> Self {
        Self { index, name, spell, written: None, has_foreign: false }
    }

    pub fn apply(&mut self, groups: &Groups, plan: &Plan) -> Result<()> {
        self.has_foreign = false;
        if plan.leaves.is_empty() {
            return Ok(());
        }
        let before = self.written.take();
        let written = self.written.insert(HashMap::new());
        let mut outcome = Ok(());
        for leaf in &plan.leaves {
            let path = &leaf.places[self.index].path;
            if !within(path, &groups.home.base) {
                self.has_foreign |= leaf.ceiling.is_some();
                continue;
            }
            let wanted = leaf.ceiling.map(|ceiling| ceiling.round() as u64);
            let old = before.as_ref().and_then(|before| before.get(path)).copied();
            let is_close = old.zip(wanted).map_or(old == wanted, |(old, wanted)| may_stand(old, wanted));
            if is_close && before.is_some() {
                written.extend(old.map(|old| (path.clone(), old)));
                continue;
            }
            let control = groups.hierarchies[self.index].file(path, self.name);
            match file::write(&control, &(self.spell)(wanted)) {
                // cgroup v1 takes no quota above that of a group around it, which then is the limit.
                Err(error) if wanted.is_some() && file::errno(&error) != Some(libc::EINVAL) => {
                    outcome = Err(error)
                }
                _ => written.extend(wanted.map(|wanted| (path.clone(), wanted))),
            }
        }
        outcome
    }

    pub fn degraded_reason(&self) -> Option<String> {
        self.has_foreign.then(|| "a ceiling is not applied to a container's own cgroup".into())
    }
}

#[test]
fn a_limit_does_not_follow_a_neighbour_that_flickers() {
    let mut written = vec![300];
    for wanted in [591, 587, 592, 588, 591, 587, 592, 300] {
        if !may_stand(written[written.len() - 1], wanted) {
            written.push(wanted);
        }
    }
    assert_eq!(written, [300, 591, 587, 300]);
}
