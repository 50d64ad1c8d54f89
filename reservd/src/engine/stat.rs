//! What the engine tells: `stat`, and a log line for each admission, refusal and shortfall.

use super::{Engine, Shared};
use reserv_client::protocol::{Holder, Refusal, Stat};
use reserv_model::{Error, ErrorKind, Id, ResourceKind, Result};
use reserv_text::inert;
use std::mem::discriminant;
use std::time::SystemTime;
use tracing::{info, warn};

/// The most holders that one `stat` names, and the most incidents of one kind that are remembered.
const MAX_HOLDERS: usize = 32;
const MAX_INCIDENTS: usize = 16;
/// Characters of a file's name that are shown. The end is the part that tells files apart.
const MAX_LABEL: usize = 256;
/// Reservations that are read under one hold of the engine's lock.
const BATCH: usize = 64;
/// A user who owns nothing, and so is shown no file's name.
pub const STRANGER: u32 = u32::MAX;

/// A recent refusal or shortfall.
#[derive(Clone, Debug)]
pub struct Incident {
    /// Seconds since 1970.
    pub time: u64,
    pub holder: Option<Holder>,
    pub cause: Cause,
}

#[derive(Clone, Debug)]
pub enum Cause {
    Refusal(Error),
    Shortfall { path: String, resource: ResourceKind, amount: u64 },
}

/// Counts since the daemon started.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub admissions: u64,
    pub refusals: u64,
    pub shortfalls: u64,
}

fn shown_to(uid: u32, holder: &Holder) -> Holder {
    let tail = |file: &String| file.chars().skip(file.chars().count().saturating_sub(MAX_LABEL)).collect();
    let file = holder.file.as_ref().filter(|_| uid == 0 || uid == holder.uid).map(tail);
    Holder { file, program: holder.program.clone(), ..*holder }
}

fn describe(holder: &Holder) -> String {
    let file = shown_to(0, holder).file.map_or(String::new(), |file| format!(" for {file}"));
    inert(format!("{} (pid {}, user {}){file}", holder.program, holder.pid, holder.uid))
}

impl Engine {
    fn holders_of(&self, id: Id) -> impl Iterator<Item = &Holder> {
        self.holders.range((id, 0)..=(id, u64::MAX)).map(|(_, holder)| holder)
    }

    /// A reservation as the user `uid` may see it.
    pub fn stat(&self, uid: u32, id: Id) -> Result<Stat> {
        let (tree, reservation) = (&self.tree, self.tree.get(id)?);
        let (share, resource) = (tree.share(id), tree.resource(id).kind);
        let observed =
            if resource.is_link() { self.shaper.observe(tree, id) } else { self.enforcer.observe(tree, id) };
        let mut holders: Vec<Holder> =
            self.holders_of(id).take(MAX_HOLDERS).map(|one| shown_to(uid, one)).collect();
        holders.dedup();
        Ok(Stat {
            path: self.full_path(id),
            resource,
            kind: reservation.kind,
            depth: tree.lineage(id).count() - 1,
            owner: reservation.owner,
            collect: reservation.collect,
            min: share.min,
            weight: share.weight,
            entitlement: tree.entitlement(id).round() as u64,
            available: tree.available(id),
            rate: observed.rate,
            shortfall: observed.shortfall,
            enforcement: observed.enforcement,
            reason: observed.reason,
            holders,
            more: observed.more,
        })
    }

    /// Every reservation, parents first.
    pub fn all(&self) -> impl Iterator<Item = Id> {
        self.tree.roots().values().flat_map(|&root| self.tree.walk(root))
    }

    pub fn refusals(&self, uid: u32) -> Vec<Refusal> {
        let refusal = |Incident { time, holder, cause }| match cause {
            Cause::Refusal(error) => Some(Refusal { time, holder: holder?, message: error.message }),
            Cause::Shortfall { .. } => None,
        };
        self.incidents(uid).into_iter().filter_map(refusal).collect()
    }

    /// Oldest first, as the user `uid` may see them.
    pub fn incidents(&self, uid: u32) -> Vec<Incident> {
        let shown = |incident: &Incident| Incident {
            holder: incident.holder.as_ref().map(|holder| shown_to(uid, holder)),
            ..incident.clone()
        };
        self.incidents.iter().map(shown).collect()
    }

    fn remember(&mut self, holder: Option<Holder>, cause: Cause) {
        let is_alike = |incident: &Incident| discriminant(&incident.cause) == discriminant(&cause);
        if self.incidents.iter().filter(|incident| is_alike(incident)).count() == MAX_INCIDENTS
            && let Some(oldest) = self.incidents.iter().position(is_alike)
        {
            self.incidents.remove(oldest);
        }
        let time = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs());
        self.incidents.push_back(Incident { time, holder, cause });
    }

    pub(super) fn admitted(&mut self, holder: &Holder, ids: &[Id]) {
        let tree = &self.tree;
        let grant = |&id: &Id| {
            format!("{} as {}", tree.resource(id).kind.unit().show(tree.share(id).min), tree.path(id))
        };
        let grants: Vec<String> = ids.iter().filter(|&&id| tree.share(id).min > 0).map(grant).collect();
        if !grants.is_empty() {
            self.tally.admissions += 1;
            info!("admitted {}: {}", grants.join(", "), describe(holder));
        }
    }

    /// Notes that admission turned a request down. Mere mistakes in requests are the asker's business.
    pub fn refused(&mut self, holder: &Holder, error: &Error) {
        if error.is_refusal() || matches!(error.kind, ErrorKind::Unenforceable | ErrorKind::Failed) {
            self.tally.refusals += 1;
            warn!("refused {}: {}", describe(holder), inert(&error.message));
            self.remember(Some(holder.clone()), Cause::Refusal(error.clone()));
        }
    }

    pub(super) fn fell_short(&mut self, queue: Id, shortfall: u64) {
        self.tally.shortfalls += 1;
        let holder = self.tree.lineage(queue).find_map(|id| self.holders_of(id).next());
        let path = self.tree.path(queue);
        let resource = self.tree.resource(queue).kind;
        let amount = resource.unit().show(shortfall);
        warn!("shortfall of {amount} in {path}: {}", holder.map_or("no holder".into(), describe));
        self.remember(holder.cloned(), Cause::Shortfall { path, resource, amount: shortfall });
    }
}

impl Shared {
    /// Every reservation as the user `uid` may see it, with its path below the mount. Parents come first.
    pub fn stats(&self, uid: u32) -> Vec<(Stat, String)> {
        let ids: Vec<Id> = self.lock().all().collect();
        let mut stats = Vec::new();
        for batch in ids.chunks(BATCH) {
            let engine = self.lock();
            stats.extend(
                batch.iter().filter_map(|&id| Some((engine.stat(uid, id).ok()?, engine.tree.path(id)))),
            );
        }
        stats
    }
}
