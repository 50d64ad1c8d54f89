//! Which stream gets the next block, in which I/O class, and when that block ends.

use super::{Scheduler, Visit};
use crate::stream::Stream;
use crate::streams::Streams;
use crate::{Seconds, StreamId, Tuning};

impl Scheduler {
    pub(super) fn begin_visit(
        &mut self,
        lane: usize,
        now: Seconds,
        streams: &Streams,
        tuning: &Tuning,
    ) -> Option<Visit> {
        let is_starting =
            |(_, one): (StreamId, &Stream)| !one.is_settled(tuning) && one.asked_lead() < tuning.dry_lead;
        let is_pressing = self.is_stampede(lane, now, streams, tuning)
            || self.waiting_for(lane, now, streams).any(is_starting);
        let longest = tuning.longest_visit * if is_pressing { 1.0 } else { 0.5 };
        self.is_draining |= now - self.gap > longest && !self.is_held_up(tuning);
        // md keeps consecutive reads on one disk, and gives any other to a disk that is idle.
        if self.is_draining || self.open_lanes > 1 && !self.lanes[lane].in_flight.is_empty() {
            return None;
        }
        self.choose(lane, now, streams, tuning)
    }

    /// Those that want more now, and that no other lane is reading for.
    pub(super) fn waiting_for<'a>(
        &self,
        lane: usize,
        now: Seconds,
        streams: &'a Streams,
    ) -> impl Iterator<Item = (StreamId, &'a Stream)> {
        let is_taken =
            move |id| self.lanes.iter().enumerate().any(|(index, other)| index != lane && other.serves(id));
        streams
            .fed(now)
            .filter(move |&(id, one)| one.asked < one.end() && !is_taken(id) && !streams.is_put_off(one))
    }

    /// Whether many readers are about to read for themselves. With a seek for each small request they would take
    /// the whole disk and never catch up, so their blocks are asked for at once, whatever that does to the queue.
    pub(super) fn is_stampede(&self, lane: usize, now: Seconds, streams: &Streams, tuning: &Tuning) -> bool {
        let is_dry = |(_, one): &(StreamId, &Stream)| {
            one.is_entitled(tuning) && one.is_settled(tuning) && one.asked_lead() < tuning.start_time
        };
        self.waiting_for(lane, now, streams).filter(is_dry).count() > 3
    }

    /// The seconds that a block still lacks.
    pub(super) fn missing(&self, visit: &Visit, streams: &Streams, tuning: &Tuning) -> Seconds {
        let Some(stream) = streams.all.get(&visit.stream) else { return 0.0 };
        let wanted = (streams.target(stream, tuning) - stream.asked_lead()).max(visit.least - visit.brought);
        wanted.min(streams.most(stream) - stream.asked_lead())
    }

    /// A block is cut short when it has kept the disk for long, or other streams could not wait for its end.
    pub(super) fn goes_on(
        &self,
        visit: &Visit,
        lane: usize,
        now: Seconds,
        streams: &Streams,
        tuning: &Tuning,
    ) -> bool {
        let current =
            self.waiting_for(lane, now, streams).find(|(id, _)| *id == visit.stream).map(|(_, one)| one);
        let Some(current) = current.filter(|_| self.missing(visit, streams, tuning) > 0.0) else {
            return false;
        };
        if visit.brought > visit.least.max(tuning.longest_visit / current.load()) + current.strides() {
            return false;
        }
        let others =
            || self.waiting_for(lane, now, streams).filter(|(id, _)| *id != visit.stream).map(|(_, one)| one);
        let slack = self.slack_of(now, others(), Stream::asked_lead, visit.least, tuning);
        if slack.is_none_or(|slack| slack >= tuning.safe_lead) {
            return true;
        }
        // One that is starting does not wait for the end of a long block. Cutting short ones would only add seeks.
        let is_rescue = (visit.least - visit.brought) * current.load() > tuning.start_time / 2.0
            && current.asked_lead() > tuning.safe_lead + current.strides()
            && others().any(|one| {
                one.is_entitled(tuning) && !one.is_settled(tuning) && one.asked_lead() < tuning.dry_lead
            });
        current.is_entitled(tuning) && !is_rescue && visit.brought < visit.least + current.strides()
    }

    fn choose(&self, lane: usize, now: Seconds, streams: &Streams, tuning: &Tuning) -> Option<Visit> {
        let least = self.next_block(lane, now, streams, tuning);
        let waiting = || self.waiting_for(lane, now, streams);
        let slack = self.slack_of(now, waiting().map(|(_, one)| one), Stream::asked_lead, least, tuning);
        let is_tight = slack.is_some_and(|slack| slack < tuning.safe_lead);
        // Seeks are short only along the sweep. It takes in as many as the emptiest can wait for.
        let emptiest = waiting().map(|(_, one)| one.asked_lead()).fold(f64::INFINITY, f64::min);
        let reach = emptiest
            + slack.filter(|_| is_tight).map_or(f64::INFINITY, |slack| (slack - tuning.start_time).max(0.0));
        // A block is a third of the lead, unless that would keep the disk from all other work for long.
        let is_due = |stream: &Stream| {
            let target = streams.target(stream, tuning);
            let block = (target / 3.0).min((tuning.longest_visit / stream.load()).max(least));
            stream.asked_lead()
                < target - if is_tight || self.is_hurried { block.min(tuning.start_time) } else { block }
        };
        let rank = |stream: &Stream| {
            let along_the_sweep =
                stream.terms.layout.physical(stream.asked).wrapping_sub(self.lanes[lane].head);
            let beyond_reach = ((stream.asked_lead() - reach) * 1e3).ceil() as u64;
            (!stream.is_entitled(tuning) || stream.terms.is_on_trial, beyond_reach, along_the_sweep)
        };
        let (stream, chosen) =
            waiting().filter(|(_, stream)| is_due(stream)).min_by_key(|(_, stream)| rank(stream))?;
        let is_urgent = self.is_urgent(chosen, lane, least, now, streams, tuning);
        // After a rest the drive may serve others first. The block then waits for its first piece to end.
        let sets_out =
            (self.is_hurried && self.lanes[lane].in_flight.is_empty()).then_some(now + tuning.start_time);
        Some(Visit { stream, brought: 0.0, least, reads: 0, is_urgent, sets_out })
    }

    /// While an urgent read is under way nothing else starts, not even another viewer's first. So the feeder takes its
    /// turn with other work until that proves too slow. It does so for a start too, where each read takes long. On a full
    /// disk it hardly rests, so there it does not go before work that is held to a trickle.
    fn is_urgent(
        &self,
        stream: &Stream,
        lane: usize,
        block: Seconds,
        now: Seconds,
        streams: &Streams,
        tuning: &Tuning,
    ) -> bool {
        let settled =
            self.waiting_for(lane, now, streams).map(|(_, one)| one).filter(|one| one.is_settled(tuning));
        let slack = self.slack_of(now, settled, Stream::lead, block, tuning);
        if self.has_the_disk
            && streams.is_nearly_full(tuning)
            && slack.is_none_or(|slack| slack > tuning.safe_lead)
        {
            return false;
        }
        let is_low = stream.lead() < streams.target(stream, tuning) / 2.0;
        let is_slow = self.delay > tuning.start_time;
        let is_seldom_urgent = self.lets_others_in() && streams.reserve < tuning.start_time;
        slack.is_some_and(|slack| slack < tuning.safe_lead + streams.reserve)
            || is_low && (stream.is_settled(tuning) || !is_slow || !is_seldom_urgent)
    }
}
