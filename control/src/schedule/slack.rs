//! How long a block should be, and how much lead the streams will have left when their turn comes.

use super::Scheduler;
use crate::stream::Stream;
use crate::streams::Streams;
use crate::{Seconds, TimeShare, Tuning};

impl Scheduler {
    /// The block, in seconds of its stream, at which seeks take one of so many `parts` of the time that the streams leave,
    /// and the wait for it one of so many parts of what it brings.
    fn block(&self, parts: f64, now: Seconds, streams: &Streams, tuning: &Tuning) -> Seconds {
        let playing =
            streams.all.values().filter(|one| one.is_playing(now, tuning) && one.terms.follows.is_none());
        let seeks = playing.count() as f64 * self.access;
        let left = 1.0 - tuning.unreserved_floor - self.interference - streams.load + seeks / self.round;
        (parts * seeks / left.max(1e-3)).clamp(tuning.dry_lead, self.round).max(parts * self.delay)
    }

    /// The shortest block that is worth its seek.
    fn shortest_block(&self, now: Seconds, streams: &Streams, tuning: &Tuning) -> Seconds {
        self.block(4.0, now, streams, tuning)
    }

    /// That, or as much of it as all can wait for. But never so little that the seeks would leave no time to catch up.
    pub(super) fn next_block(
        &self,
        lane: usize,
        now: Seconds,
        streams: &Streams,
        tuning: &Tuning,
    ) -> Seconds {
        let least = self.block(1.5, now, streams, tuning);
        let is_in_time = |block: &Seconds| {
            let settled =
                self.waiting_for(lane, now, streams).map(|(_, one)| one).filter(|one| one.is_settled(tuning));
            self.slack_of(now, settled, Stream::asked_lead, *block, tuning)
                .is_none_or(|slack| slack > tuning.dry_lead)
        };
        let shorter =
            std::iter::successors(Some(self.shortest_block(now, streams, tuning)), |block| Some(0.8 * block));
        shorter.take_while(|&block| block > least).find(is_in_time).unwrap_or(least)
    }

    /// The least lead that a stream will have left when its turn comes, if the emptiest are served first and the disk
    /// does nothing else: of all, and of those that are not just starting. `None` if nothing is being read for them.
    pub fn slack(&self, now: Seconds, streams: &Streams, tuning: &Tuning) -> [Option<Seconds>; 2] {
        let is_reading = self.is_draining || self.under_way().chain(&self.set_aside).next().is_some();
        let block = self.shortest_block(now, streams, tuning);
        let waiting =
            streams.all.values().filter(|one| is_reading && one.lead() < streams.target(one, tuning));
        let settled = waiting.clone().filter(|one| one.is_settled(tuning));
        [
            self.slack_of(now, waiting, Stream::lead, block, tuning),
            self.slack_of(now, settled, Stream::lead, block, tuning),
        ]
    }

    /// Whether the first lead of one more stream would be at the cost of those that are playing.
    pub fn is_overtaxed(&self, now: Seconds, streams: &Streams, tuning: &Tuning) -> bool {
        let settled = streams.all.values().filter(|one| one.is_settled(tuning));
        let slack = self.slack_of(
            now,
            settled,
            Stream::asked_lead,
            self.shortest_block(now, streams, tuning),
            tuning,
        );
        slack.is_some_and(|slack| slack < tuning.dry_lead)
    }

    pub(super) fn slack_of<'a>(
        &self,
        now: Seconds,
        streams: impl Iterator<Item = &'a Stream>,
        lead: fn(&Stream) -> Seconds,
        block: Seconds,
        tuning: &Tuning,
    ) -> Option<Seconds> {
        let urgent = streams.filter(|one| one.is_playing(now, tuning) && one.is_entitled(tuning));
        let mut turns: Vec<(Seconds, TimeShare)> =
            urgent.map(|one| (lead(one) - one.strides() / 2.0, one.load())).collect();
        turns.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut wait = 0.0;
        let slack = |(lead, load): (Seconds, TimeShare)| {
            let slack = lead - wait;
            wait += load * block + self.access;
            slack
        };
        turns.into_iter().map(slack).reduce(f64::min)
    }
}
