//! Gives each viewing the queue that it has a claim to, changes that as the claim changes, and takes it away.

use super::inquiry::{Answer, Finding, Inquiry, Question};
use super::next::NOTICE;
use super::role::Cast;
use super::viewing::{Claim, Viewing};
use super::{Plan, role};
use crate::broker::{Brokers, remote};
use crate::engine::{Anchor, BindRequest, BindingId, Need, Peer, Standing};
use crate::feed::{Access, Source};
use crate::host::{lock, process};
use crate::usher;
use reserv_control::Seconds;
use reserv_control::pace::Activity;
use reserv_disk::volume::Part;
use reserv_model::{ErrorKind, Rate, ResourceKind, Result};
use std::sync::Arc;

/// How long a viewer that was refused waits before it asks again.
const RETRY: Seconds = 1.0;
/// A file with no rate may be about to get one. It is asked again after a part of the time played, within these times.
const RATE_CHECK: (Seconds, Seconds) = (0.1, 5.0);
/// A rate that is only seen changes a queue at most this often, and only when it has left these bounds of the old one.
const REVISION: Seconds = 0.25;
const STABLE: std::ops::Range<f64> = 0.8..1.1;

fn peer(viewing: &Viewing) -> Option<Peer> {
    let uid = *viewing.viewer.users().first().filter(|_| viewing.viewer.is_alive())?;
    Some(Peer { process: viewing.viewer, uid })
}

fn part_of<'a>(viewing: &Viewing, plan: &'a Plan) -> Option<&'a Part> {
    let parts = plan.parts.iter().filter(|part| viewing.title.path.starts_with(&part.folder));
    parts.max_by_key(|part| part.folder.as_os_str().len())
}

/// Whether its binding is for the file that it reads now.
fn is_current(viewing: &Viewing, reserved: &Source) -> bool {
    reserved.cursor.as_ref().is_some_and(|cursor| Arc::ptr_eq(cursor, &viewing.track.cursor))
}

fn is_outdated(viewing: &Viewing, claim: Claim) -> bool {
    viewing.reserved.as_ref().is_some_and(|reserved| {
        let change = claim.rate.bytes_per_second() as f64 / reserved.rate;
        let is_other_rate = if viewing.rate.is_some() { change != 1.0 } else { !STABLE.contains(&change) };
        is_other_rate || reserved.is_on_trial != claim.is_on_trial || !is_current(viewing, reserved)
    })
}

impl Brokers {
    pub(super) fn attend(self: &Arc<Self>, viewing: &mut Viewing, plan: &Plan, now: Seconds) {
        if matches!(viewing.treatment.cast, Cast::Background(_)) && viewing.binding.is_none() {
            return;
        }
        if viewing.pace.wants_sample(now) {
            // A pool's own threads sleep between the requests of a copy too.
            let thread = viewing.through.map_or(viewing.thread, |(_, thread)| thread);
            let activity = match process::state(thread) {
                Some('D') => Activity::WaitingForDisk,
                Some('R') => Activity::Running,
                _ if viewing.through.is_some() && usher::is_kept_waiting(thread) => Activity::WaitingForDisk,
                _ => Activity::Sleeping,
            };
            viewing.pace.sample(now, activity);
        }
        self.find_client(viewing, plan, now);
        let claim = viewing.claim(now);
        if let Some(id) = viewing.binding
            && !claim.is_some_and(|claim| self.engine.set_spare(id, claim.spare))
        {
            self.release(viewing);
            viewing.next_try = now + if claim.is_some() { RETRY } else { 0.0 };
        }
        let is_examined = self.examine(viewing, now, claim.is_some());
        match if is_examined { viewing.claim(now) } else { claim } {
            Some(claim) if viewing.binding.is_none() && is_examined => self.queue(viewing, plan, claim, now),
            Some(claim) if now >= viewing.next_revision && is_outdated(viewing, claim) => {
                self.queue(viewing, plan, claim, now)
            }
            // An open file keeps its filesystem busy. That of a viewer is kept, since its name may change.
            None if viewing.open().is_none() || viewing.rate.is_none() || viewing.pace.played() < RETRY => {
                viewing.finding = None
            }
            _ => {}
        }
        self.prepare_next(viewing, plan, now);
        self.follow_sending(viewing, now);
    }

    pub(super) fn release(&self, viewing: &mut Viewing) {
        viewing.reserved = None;
        if let Some(id) = viewing.binding.take() {
            self.engine.unbind(id);
        }
    }

    /// Applies the rules that name a client's address, once that of a web server's client is known.
    fn find_client(&self, viewing: &mut Viewing, plan: &Plan, now: Seconds) {
        if viewing.client.is_some() || plan.readers.iter().all(|rule| rule.client.is_empty()) {
            return;
        }
        let Some(address) = viewing.address.look(now, viewing.viewer, viewing.track.transferred()) else {
            return;
        };
        let treatment = role::of(viewing.viewer, viewing.thread, Some(address), &plan.readers);
        if treatment.under != viewing.treatment.under {
            self.release(viewing);
            viewing.next_try = now;
        }
        viewing.treat(treatment);
    }

    /// Returns whether its file has just been examined.
    fn examine(self: &Arc<Self>, viewing: &mut Viewing, now: Seconds, has_claim: bool) -> bool {
        let is_settled =
            viewing.binding.is_some() && viewing.finding.as_ref().is_some_and(|one| one.rate.is_some());
        if viewing.inquiry.is_none() && !is_settled && now >= viewing.next_try && viewing.is_reading(now) {
            viewing.next_try = now + RETRY;
            // A rate would give no claim to one that is only open, and there may be thousands of those.
            let wants_rate =
                viewing.rate.is_none() && !viewing.is_left_behind && viewing.pace.moved() > viewing.asked;
            let Some(peer) = (has_claim || wants_rate).then(|| peer(viewing)).flatten() else {
                viewing.next_try = now + REVISION;
                return false;
            };
            viewing.asked = now;
            let question = Question {
                peer,
                path: viewing.title.path.clone(),
                inode: viewing.title.inode,
                access: viewing.access,
                is_frame: viewing.track.frames().is_some(),
                known: viewing.finding.clone(),
                has_claim,
            };
            viewing.inquiry = Some(Inquiry::start(self.clone(), question));
        }
        let Some(answer) = viewing.inquiry.as_mut().and_then(Inquiry::answer) else { return false };
        viewing.inquiry = None;
        viewing.next_try = now + (viewing.pace.played() / 4.0).clamp(RATE_CHECK.0, RATE_CHECK.1);
        match answer {
            Ok(Answer::Found(finding)) => viewing.learn(*finding),
            Ok(Answer::OnlyWatched(rate)) => viewing.learn_only(rate),
            Err(error) => {
                viewing.lost_file = (error.kind == ErrorKind::NotFound).then_some(now);
                if error.kind != ErrorKind::NoRequirement {
                    viewing.next_try = now + RETRY;
                }
                self.release(viewing);
                return false;
            }
        }
        true
    }

    /// Makes or changes its queue, if its file has been examined.
    fn queue(&self, viewing: &mut Viewing, plan: &Plan, claim: Claim, now: Seconds) {
        let Some((peer, finding)) = viewing.finding.clone().and_then(|one| Some((peer(viewing)?, one)))
        else {
            return;
        };
        let is_new = viewing.binding.is_none();
        let outcome = self.reserve_for(viewing, plan, (peer, &finding), claim);
        viewing.next_revision = now + if outcome.is_ok() { REVISION } else { RETRY };
        match outcome {
            Ok(()) if is_new && claim.is_on_trial => viewing.pace.begin_trial(),
            Ok(()) => {}
            Err(ref error) => {
                viewing.next_try = now + RETRY;
                if claim.is_firm() && !viewing.was_refused {
                    self.engine.log_refusal(&self.engine.holder(peer, Some(viewing.label())), error);
                }
            }
        }
        viewing.has_no_room = outcome.as_ref().is_err_and(|error| error.is_refusal());
        viewing.was_refused = outcome.is_err() && (claim.is_firm() || viewing.was_refused);
    }

    /// A trial leaves half of the room for the next reader's.
    fn affordable(&self, viewing: &Viewing, finding: &Finding, claim: Claim) -> Rate {
        let own =
            viewing.reserved.as_ref().map_or(0, |reserved| Rate::from_bytes_per_second(reserved.rate).0);
        let half = || (own + self.engine.state().tree.available(finding.source.disk)) / 2;
        if claim.is_on_trial { Rate(claim.rate.0.min(half().max(own).max(1000))) } else { claim.rate }
    }

    fn reserve_for(
        &self,
        viewing: &mut Viewing,
        plan: &Plan,
        (peer, finding): (Peer, &Finding),
        claim: Claim,
    ) -> Result<()> {
        let Finding { file, pricing, .. } = finding;
        if self.engine.state().is_brokered(viewing.reader, file.id) {
            return Err(ErrorKind::Exists.because("its broker has reserved for it"));
        }
        let cursor = Some(viewing.track.cursor.clone());
        let is_pooled = viewing.reader != viewing.viewer;
        let unpriced = Source { cursor, is_pooled, is_on_trial: claim.is_on_trial, ..finding.source.clone() };
        let source = self.with_gap(pricing.at_rate(unpriced, self.affordable(viewing, finding, claim)), file);
        let server = part_of(viewing, plan).and_then(|part| part.server);
        let way = if source.access == Access::Writing { ResourceKind::LinkOut } else { ResourceKind::LinkIn };
        let link = server.and_then(|server| lock(&self.links).link_towards(server.ip(), way));
        let needs = |source: &Source| -> Vec<Need> {
            let min = Rate::from_bytes_per_second(source.rate).0;
            std::iter::once(source.disk).chain(link).map(|resource| Need { resource, min }).collect()
        };
        let under = viewing.treatment.under.clone();
        let request = BindRequest {
            anchor: Anchor::Seen {
                reader: viewing.reader,
                file: file.id,
                number: self.protected.next_number(),
            },
            stream: Some(&source),
            label: Some(server.map_or_else(|| viewing.label(), |server| remote::label(file, server))),
            standing: Standing { under: under.as_deref(), spare: claim.spare },
            ..file.bind_request(peer)
        };
        if let Some((id, old)) = viewing.binding.zip(viewing.reserved.clone()) {
            match self.engine.revise(id, &request, &needs(&source)) {
                Ok(()) => {
                    viewing.reserved = Some(source);
                    return Ok(());
                }
                Err(error) if error.kind == ErrorKind::NotFound => self.release(viewing),
                // It keeps the room that it has, for the new file if it has gone on to one.
                Err(refusal) => {
                    let Source { rate, price_fed, price_unfed, least_lead, .. } = old;
                    let kept = Source { rate, price_fed, price_unfed, least_lead, ..source.clone() };
                    self.engine.revise(id, &BindRequest { stream: Some(&kept), ..request }, &needs(&kept))?;
                    viewing.reserved = Some(kept);
                    return Err(refusal);
                }
            }
        }
        let id = self.bind_first_come(&request, &needs(&source), claim.is_firm() && !viewing.was_refused)?;
        if let Some((client, _)) = viewing.client {
            self.engine.set_client(id, client.address());
        }
        (viewing.binding, viewing.reserved) = (Some(id), Some(source));
        Ok(())
    }

    /// A viewer whose own reservation is full takes its chance with all others.
    fn bind_first_come(&self, request: &BindRequest, needs: &[Need], may_sweep: bool) -> Result<BindingId> {
        let among_all =
            BindRequest { standing: Standing { under: None, ..request.standing }, ..request.clone() };
        let attempt = || match self.engine.bind_ahead_of_spare(request, needs) {
            Err(_) if request.standing.under.is_some() => self.engine.bind_ahead_of_spare(&among_all, needs),
            outcome => outcome,
        };
        if may_sweep { self.engine.retry_after_sweep(attempt) } else { attempt() }
    }

    fn prepare_next(&self, viewing: &mut Viewing, plan: &Plan, now: Seconds) {
        let Some(Source { rate, is_on_trial: false, access: Access::Buffered, .. }) = viewing.reserved else {
            return;
        };
        let is_ending = viewing.remaining().is_some_and(|bytes| (bytes as f64) < NOTICE * rate);
        // A player also goes to the end of a file for its index.
        if !is_ending || viewing.pace.run() < 2.0 * RETRY || !viewing.is_reading(now) {
            return;
        }
        let (pool, title) = (part_of(viewing, plan).and_then(|part| part.pool.as_ref()), &viewing.title);
        let folders = || {
            let branches = plan.parts.iter().filter(|part| pool.is_some() && part.pool.as_ref() == pool);
            let others = branches.filter(|part| part.filesystem != title.filesystem);
            let others = others.filter_map(|part| Some(part.folder.join(title.folder()?)));
            title.path.parent().map(Into::into).into_iter().chain(others).collect()
        };
        if let Some(next) = viewing.next.prepare(now, &title.path, rate, folders) {
            self.protected.played.announce(&next);
        }
    }
}
