//! The throttles of all the devices through which work reaches one managed disk's spindles.
//!
//! Two arrays on the same disks each hold back the other's work. So a device has one [`Throttle`], whoever uses it.

use super::throttle::{Caps, Throttle};
use crate::cgroup::undo::Undo;
use crate::cgroup::{Groups, Hierarchy};
use crate::host::lock;
use anyhow::Result;
use procfs::KernelVersion;
use reserv_control::Traffic;
use reserv_disk::Device;
use reserv_model::Id;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

/// By the device's number.
#[derive(Default)]
pub(super) struct InUse(Mutex<HashMap<String, Weak<Mutex<Throttle>>>>);

pub(super) struct Throttles {
    /// The root of the managed disk.
    owner: Id,
    hierarchy: Hierarchy,
    all: Vec<Arc<Mutex<Throttle>>>,
}

impl Throttles {
    /// `index` is that of the hierarchy with the io controller. A device's caps are recorded under its number.
    pub fn start(
        in_use: &InUse,
        groups: &Groups,
        index: usize,
        owner: Id,
        devices: &[Device],
    ) -> Result<Self> {
        let hierarchy = groups.hierarchies[index].clone();
        let mut in_use = lock(&in_use.0);
        in_use.retain(|_, throttle| throttle.strong_count() > 0);
        let mut all = Vec::new();
        for Device { number, .. } in devices {
            let undo = Undo::new(&groups.live, number);
            let start =
                || Throttle::start(hierarchy.clone(), number, &groups.home.base, undo).map(Mutex::new);
            let known = in_use.get(number).and_then(Weak::upgrade);
            let throttle = known.map_or_else(|| start().map(Arc::new), Ok)?;
            in_use.insert(number.clone(), Arc::downgrade(&throttle));
            all.push(throttle);
        }
        Ok(Self { owner, hierarchy, all })
    }

    pub fn hierarchy(&self) -> &Hierarchy {
        &self.hierarchy
    }

    /// On cgroup v1, Linux 6.1 to 6.4 count nothing for a group that has no limit.
    pub fn counts_only_capped_groups(&self) -> bool {
        let is_affected = |kernel: KernelVersion| kernel.major == 6 && (1..=4).contains(&kernel.minor);
        !self.hierarchy.is_unified() && KernelVersion::current().is_ok_and(is_affected)
    }

    /// The sum of [`Throttle::traffic`].
    pub fn traffic(&self, path: &str, with_children: bool) -> Result<Option<[Traffic; 2]>> {
        let mut sums = [Traffic::default(); 2];
        for throttle in &self.all {
            let Some(traffic) = lock(throttle).traffic(path, with_children)? else { return Ok(None) };
            for (sum, one) in sums.iter_mut().zip(traffic) {
                sum.bytes += one.bytes;
                sum.operations += one.operations;
            }
        }
        Ok(Some(sums))
    }

    pub fn limits_reads(&self, path: &str) -> bool {
        self.all.iter().any(|throttle| lock(throttle).limits_reads(path))
    }

    /// Each device gets the whole of a cap, since a group's work may all be on one.
    pub fn set(&self, caps: &Caps) -> Result<()> {
        self.all.iter().map(|throttle| lock(throttle).set(self.owner, caps)).fold(Ok(()), Result::and)
    }

    pub fn verify(&self) {
        self.all.iter().for_each(|throttle| lock(throttle).verify());
    }
}

impl Drop for Throttles {
    fn drop(&mut self) {
        let _ = self.set(&Caps::new());
    }
}
