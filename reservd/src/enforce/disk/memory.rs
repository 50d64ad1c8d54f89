//! The one budget of memory for the leads of all disks. It shrinks when the machine is short of memory.

use crate::cgroup::Groups;
use crate::host::lock;
use procfs::{Current, Meminfo};
use reserv_control::{Memory, MemoryUse};
use reserv_disk::zfs;
use reserv_model::Id;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tracing::debug;

const SAMPLE: Duration = Duration::from_secs(1);
/// Eviction comes in bursts, so memory counts as contended for this long after one.
const CONTENDED_FOR: Duration = Duration::from_secs(10);

pub(super) struct LeadMemory {
    /// In bytes.
    pub limit: f64,
    groups: Arc<Groups>,
    ledger: Mutex<Ledger>,
}

#[derive(Default)]
struct Ledger {
    /// Each with whether it is in the ARC.
    uses: BTreeMap<Id, (MemoryUse, bool)>,
    sampled: Option<Instant>,
    /// What the machine could give without swapping. The leads are part of that.
    available: f64,
    arc: zfs::Arc,
    /// The pages that the kernel has evicted, and when that last grew.
    evicted: Option<i64>,
    contended: Option<Instant>,
    protected: f64,
}

fn evicted_pages() -> Option<i64> {
    let counters = procfs::vmstat().ok()?;
    Some(["pgsteal_kswapd", "pgsteal_direct"].iter().filter_map(|name| counters.get(*name)).sum())
}

impl LeadMemory {
    pub fn new(groups: Arc<Groups>, limit: f64) -> Self {
        Self { limit, groups, ledger: Mutex::new(Ledger { available: f64::INFINITY, ..Ledger::default() }) }
    }

    /// Notes what one disk's leads take, and returns what they may.
    pub fn share(&self, disk: Id, own: MemoryUse, is_in_arc: bool) -> Memory {
        let is_due = {
            let mut ledger = lock(&self.ledger);
            ledger.uses.insert(disk, (own, is_in_arc));
            let is_due = ledger.sampled.is_none_or(|then| then.elapsed() >= SAMPLE);
            ledger.sampled = if is_due { Some(Instant::now()) } else { ledger.sampled };
            is_due
        };
        if is_due {
            self.sample();
        }
        let ledger = lock(&self.ledger);
        let others = || ledger.uses.iter().filter(|(id, _)| **id != disk).map(|(_, one)| *one);
        let mut bytes =
            own.share(&others().map(|one| one.0).collect::<Vec<_>>(), self.limit, ledger.available);
        if is_in_arc && ledger.arc.most > 0.0 {
            let in_arc: Vec<MemoryUse> = others().filter(|one| one.1).map(|one| one.0).collect();
            bytes = bytes.min(own.share(&in_arc, self.limit, ledger.arc.most));
        }
        Memory { bytes, is_contended: ledger.contended.is_some_and(|then| then.elapsed() < CONTENDED_FOR) }
    }

    /// For a disk that has no streams.
    pub fn forget(&self, disk: Id) {
        if lock(&self.ledger).uses.remove(&disk).is_some() {
            self.sample();
        }
    }

    fn sample(&self) {
        let available = Meminfo::current().ok().and_then(|memory| memory.mem_available);
        let evicted = evicted_pages();
        let arc = zfs::Arc::read();
        let mut ledger = lock(&self.ledger);
        ledger.available =
            available.map_or(f64::INFINITY, |bytes| bytes as f64 + (arc.size - arc.least).max(0.0));
        ledger.arc = arc;
        if std::mem::replace(&mut ledger.evicted, evicted).is_some_and(|before| Some(before) != evicted) {
            ledger.contended = Some(Instant::now());
        }
        // Only what the streams need is protected. What others have left behind is evicted like any page.
        let wanted = ledger.uses.values().map(|one| one.0.wanted).sum::<f64>().min(self.limit);
        if (wanted - ledger.protected).abs() > 0.05 * wanted {
            ledger.protected = wanted;
            drop(ledger);
            self.groups.protect_feeder(wanted as u64).unwrap_or_else(|error| debug!("{error:#}"));
        }
    }
}
