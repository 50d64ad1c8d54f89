//! What the engine tells: `stat`, and a log line for each admission, refusal and shortfall.

use super::Engine;
use reserv_client::protocol::{Holder, Refusal, Stat};
use reserv_model::{Error, ErrorKind, Id, Result};
use reserv_text::inert;
use std::time::SystemTime;
use tracing::{info, warn};

/// The most holders that one `stat` names, and the most refusals that are remembered.
const MAX_HOLDERS: usize = 32;
const MAX_REFUSALS: usize = 16;
/// Characters of a file's name that are shown. The end is the part that tells files apart.
const MAX_LABEL: usize = 256;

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
        let shown = |refusal: &Refusal| Refusal { holder: shown_to(uid, &refusal.holder), ..refusal.clone() };
        self.refusals.iter().map(shown).collect()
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
            let time = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs());
            self.refusals.push_back(Refusal { time, holder: holder.clone(), message: error.message.clone() });
            if self.refusals.len() > MAX_REFUSALS {
                self.refusals.pop_front();
            }
        }
    }

    pub(super) fn fell_short(&mut self, queue: Id, shortfall: u64) {
        self.tally.shortfalls += 1;
        let holder = self.tree.lineage(queue).find_map(|id| self.holders_of(id).next());
        let (path, amount) = (self.tree.path(queue), self.tree.resource(queue).kind.unit().show(shortfall));
        warn!("shortfall of {amount} in {path}: {}", holder.map_or("no holder".into(), describe));
    }
}
