//! The one budget of memory for the leads of all disks. It shrinks when the machine is short of memory.
//!
//! `memory.low` keeps the leads in the page cache. But the multi-generational LRU, which many distributions now use, only
//! puts a group with that setting last in a round, so any large copy evicts leads all the time. There they need
//! `memory.min`. That could cause an OOM kill, so it covers only a small part of the cache, and follows that closely.

use crate::cgroup::{Groups, file};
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
/// `memory.min` is at most this part of the page cache, not counting the second figure in bytes, and is revised this
/// often. So a program would have to take more than twice the leads' memory from the cache within that time to miss it.
const FLOOR: (f64, f64) = (1.0 / 3.0, 128e6);
const FLOOR_SAMPLE: Duration = Duration::from_millis(90);
/// The rest of it is for what has just been played. The kernel evicts leads as soon as the group is over its floor.
const LEADS_IN_FLOOR: f64 = 0.8;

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
    /// Whether the kernel's LRU is multi-generational.
    needs_floor: bool,
    /// When `memory.min` was last revised, and what it is.
    floor_sampled: Option<Instant>,
    floor: f64,
}

/// Whether it is time to do something again. If so, `last` becomes now.
fn is_due(last: &mut Option<Instant>, interval: Duration) -> bool {
    let is_due = last.is_none_or(|then| then.elapsed() >= interval);
    *last = if is_due { Some(Instant::now()) } else { *last };
    is_due
}

/// The most that `memory.min` may be, with a page cache of so many bytes.
fn highest_floor(cache: f64) -> f64 {
    FLOOR.0 * (cache - FLOOR.1).max(0.0)
}

fn has_generations() -> bool {
    let flags = file::read("/sys/kernel/mm/lru_gen/enabled".as_ref()).unwrap_or_default();
    u32::from_str_radix(flags.trim_start_matches("0x"), 16).is_ok_and(|flags| flags & 1 != 0)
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
        let (samples, revises_floor) = {
            let mut ledger = lock(&self.ledger);
            ledger.uses.insert(disk, (own, is_in_arc));
            (
                is_due(&mut ledger.sampled, SAMPLE),
                ledger.needs_floor && is_due(&mut ledger.floor_sampled, FLOOR_SAMPLE),
            )
        };
        if samples {
            self.sample();
        } else if revises_floor {
            self.revise_floor(Meminfo::current().ok(), false);
        }
        let ledger = lock(&self.ledger);
        let others = || ledger.uses.iter().filter(|(id, _)| **id != disk).map(|(_, one)| *one);
        let is_contended = ledger.contended.is_some_and(|then| then.elapsed() < CONTENDED_FOR);
        let limit = match ledger.needs_floor && is_contended && !is_in_arc {
            // Leads that the floor would not cover once the cache is full would only be read to be evicted.
            true => (LEADS_IN_FLOOR * self.limit.min(highest_floor(ledger.available)))
                .max(own.least + others().map(|one| one.0.least).sum::<f64>())
                .min(self.limit),
            false => self.limit,
        };
        let mut bytes = own.share(&others().map(|one| one.0).collect::<Vec<_>>(), limit, ledger.available);
        if is_in_arc && ledger.arc.most > 0.0 {
            let in_arc: Vec<MemoryUse> = others().filter(|one| one.1).map(|one| one.0).collect();
            bytes = bytes.min(own.share(&in_arc, self.limit, ledger.arc.most));
        }
        Memory { bytes, is_contended }
    }

    /// For a disk that has no streams.
    pub fn forget(&self, disk: Id) {
        if lock(&self.ledger).uses.remove(&disk).is_some() {
            self.sample();
        }
    }

    fn sample(&self) {
        let memory = Meminfo::current().ok();
        let available = memory.as_ref().and_then(|memory| memory.mem_available);
        let evicted = evicted_pages();
        let arc = zfs::Arc::read();
        let needs_floor = has_generations();
        let mut ledger = lock(&self.ledger);
        ledger.needs_floor = needs_floor;
        ledger.available =
            available.map_or(f64::INFINITY, |bytes| bytes as f64 + (arc.size - arc.least).max(0.0));
        ledger.arc = arc;
        if std::mem::replace(&mut ledger.evicted, evicted).is_some_and(|before| Some(before) != evicted) {
            ledger.contended = Some(Instant::now());
        }
        // Only what the streams need is protected. What others have left behind is evicted like any page.
        let wanted = ledger.uses.values().map(|one| one.0.wanted).sum::<f64>().min(self.limit);
        let has_changed = (wanted - ledger.protected).abs() > 0.05 * wanted;
        ledger.protected = if has_changed { wanted } else { ledger.protected };
        let has_floor = needs_floor || ledger.floor > 0.0;
        drop(ledger);
        if has_changed {
            self.groups.protect_feeder(wanted as u64).unwrap_or_else(|error| debug!("{error:#}"));
        }
        if has_floor {
            self.revise_floor(memory, true);
        }
    }

    /// It falls at once. It rises, and is set again after the end of a lease, only if `is_renewed`.
    fn revise_floor(&self, memory: Option<Meminfo>, is_renewed: bool) {
        let cache = |memory: Meminfo| Some(memory.mem_available?.saturating_sub(memory.mem_free) as f64);
        let cache = memory.and_then(cache).unwrap_or(0.0);
        let mut ledger = lock(&self.ledger);
        let floor = if ledger.needs_floor {
            (ledger.protected / LEADS_IN_FLOOR).min(self.limit).min(highest_floor(cache))
        } else {
            0.0
        };
        if is_renewed || floor < ledger.floor {
            ledger.floor = floor;
            // It is written under the lock, so that another disk's older figure cannot land on top of it.
            self.groups.set_feeders_floor(floor as u64).unwrap_or_else(|error| debug!("{error:#}"));
        }
    }
}
