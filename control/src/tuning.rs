//! Every figure of the control laws.

use crate::{BytesPerSecond, Seconds, TimeShare};

#[derive(Clone, Debug)]
pub struct Tuning {
    // Admission.
    /// The rate for which a disk's round is chosen.
    pub typical_rate: BytesPerSecond,
    /// A round is long enough for a typical stream's transfer to take this many times its seek.
    pub transfer_per_seek: f64,
    /// An access that takes less than this is no seek.
    pub shortest_seek: Seconds,

    // Leads.
    /// A reader that has taken fewer bytes than this in a row is only having a look.
    pub glance: u64,
    /// The lead that a stream is given at its start or after a seek. It earns a second more for each that it plays.
    pub first_lead: Seconds,
    pub longest_lead: Seconds,
    /// Of the time that the streams leave to other work, the growth of leads takes no more than this part. While a
    /// lead is low it is the other way round, and this part is what the other work keeps.
    pub growth_share: f64,
    /// Other work runs free while every stream will be reached with this much lead left. Below that it is held to
    /// its floor, until there is `dry_lead` more. A stream with less than `dry_lead` is about to stall.
    pub safe_lead: Seconds,
    pub dry_lead: Seconds,
    /// What a first read takes. A lead may be low for this long before anyone is held back.
    pub start_time: Seconds,
    /// A stream's demand is its rate over about this much of its playing time.
    pub demand_memory: Seconds,
    /// A reader that has played what it had read, and has read nothing for this long, is paused.
    pub pause: Seconds,
    /// A reader may average this many times its reserved rate, and get this far ahead of that, and count as playing.
    pub overrun: f64,
    pub head_start: Seconds,
    /// A viewer this close behind another of its film takes no disk time, even where there is some to spare.
    pub close_behind: Seconds,
    /// The disk time of one read, and about that of the longest block.
    pub read_time: Seconds,
    pub longest_visit: Seconds,

    // Restraint.
    /// The part of the disk that is handed out. The rest keeps a queue from standing in the device.
    pub fill: TimeShare,
    /// What unreserved work keeps, whatever the streams need. Work that takes less needs no restraint.
    pub unreserved_floor: TimeShare,
    /// A group wants more than it gets when it waits for this part of the time, or uses this part of what it may.
    pub busy: f64,
    /// Writeback comes in bursts, and a capped group's requests far apart. So a group counts as at work for this long
    /// after its last, and a writer may be this far ahead of its guarantee.
    pub burst: Seconds,
    /// A flush is counted whole when it starts. While a writer waits for it, it stays ahead for up to this long.
    pub write_credit: Seconds,
    /// What a reader that waits all the time takes beyond its guarantee counts this many times more.
    pub restless_excess: f64,
    /// The cap of one that is behind rises to this many times its guarantee, so that it can catch up.
    pub catch_up: f64,
    /// An unfed reader that is this far behind its guarantee is short, and one that is as far ahead is greedy. Others are
    /// cut for as long as it is a quarter of that behind, and lastingly from half.
    pub leeway: Seconds,
    /// Each such time more that it is behind cuts others' caps by a factor of e, at once.
    pub deficit_scale: Seconds,
    /// A lasting cut grows by that factor in the first of these times, and is taken back in the second.
    pub response: Seconds,
    pub recovery: Seconds,
    /// Greedy claimants' caps make up a difference between their shares in about this time.
    pub fairness_time: Seconds,
    /// While nobody is being cut, a cap on bytes may rise by this factor.
    pub highest_gain: f64,
    /// The kernel loses count at each change of a cap. So a cap stands for this many requests, unless it is far off,
    /// and shares are made up over twice as many.
    pub requests_per_cap: f64,
    /// The limit on all writes is changed only when it is off by this factor, and falls at most so often. A change makes
    /// the disk wait for the requests under way, and for a write that the old limit is holding.
    pub write_limit_step: f64,
    pub write_limit_fall: Seconds,
    /// So that limit is not cut below one large request a second.
    pub slowest_writes: BytesPerSecond,
    /// The part of their share that writers get while an unfed stream has to wait behind each of their requests.
    pub writes_beside_unfed: f64,

    // The disk's speed.
    /// A disk that is busy all the time and delivers less than this part of its model is slower than stated.
    pub slow_below: f64,
    /// Requests that take this long on average are queueing.
    pub queueing_latency: Seconds,
    pub lowest_speed: f64,
    /// A slow disk is counted on for `retry_step` times more after each `retry_after` without trouble.
    pub retry_after: Seconds,
    pub retry_step: f64,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            typical_rate: 2.5e6,
            transfer_per_seek: 25.0,
            shortest_seek: 0.002,

            glance: 160 << 10,
            first_lead: 5.0,
            longest_lead: 120.0,
            growth_share: 0.15,
            safe_lead: 2.5,
            dry_lead: 1.0,
            start_time: 0.3,
            demand_memory: 20.0,
            pause: 1.5,
            overrun: 1.1,
            head_start: 12.0,
            close_behind: 30.0,
            read_time: 0.05,
            longest_visit: 0.5,

            fill: 0.98,
            unreserved_floor: 0.03,
            busy: 0.6,
            burst: 3.5,
            write_credit: 0.7,
            restless_excess: 3.0,
            catch_up: 1.3,
            leeway: 0.5,
            deficit_scale: 0.4,
            response: 1.0,
            recovery: 5.0,
            fairness_time: 1.5,
            highest_gain: 20.0,
            requests_per_cap: 4.0,
            write_limit_step: 1.2,
            write_limit_fall: 0.6,
            slowest_writes: 1.3e6,
            writes_beside_unfed: 0.85,

            slow_below: 0.8,
            queueing_latency: 0.02,
            lowest_speed: 0.2,
            retry_after: 30.0,
            retry_step: 1.05,
        }
    }
}

impl Tuning {
    /// The lead that a stream needs on a full disk, whose streams are priced with this `round`.
    pub fn least_lead(&self, round: Seconds) -> Seconds {
        self.first_lead.max(round + self.safe_lead)
    }

    /// The disk time that heavy work keeps while a lead is low, beside streams that take `load`.
    pub(crate) fn floor(&self, load: TimeShare) -> TimeShare {
        (self.growth_share * (1.0 - load)).max(self.unreserved_floor)
    }

    /// How far an unfed stream may be behind at no cost to others.
    pub(crate) fn tolerated_deficit(&self) -> Seconds {
        self.leeway / 4.0
    }
}
