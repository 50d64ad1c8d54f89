//! Every figure of the control laws.

use crate::{BytesPerSecond, Seconds, TimeShare};

#[derive(Clone, Debug)]
pub struct Tuning {
    // Rounds and admission.
    /// The rate for which a disk's round is chosen.
    pub typical_rate: BytesPerSecond,
    /// A round is long enough for a typical stream's transfer to take this many times its seek.
    pub transfer_per_seek: f64,
    pub shortest_round: Seconds,
    pub longest_round: Seconds,
    /// A stream is read again when its lead is down to half a round and this much more.
    pub refill_margin: Seconds,
    /// In short rounds, going from one stream to the next takes this many accesses: they are not in the disk's order.
    pub switch_cost: f64,
    /// Admission takes no block to be shorter than this, and any stream to be able to wait as long as a start takes.
    pub shortest_block: Seconds,
    pub start_time: Seconds,
    /// If only a few streams cannot wait, their short blocks cost little. This part of all makes the whole round short.
    pub hurried_part: f64,
    /// A stream that is not fed is taken to seek once for this many bytes: what drives read ahead by themselves.
    pub unfed_bytes_per_seek: f64,
    /// Extents that lie closer together than this are read without a seek.
    pub contiguous_gap: u64,
    /// An access that takes less than this is no seek.
    pub shortest_seek: Seconds,

    // The feeder.
    /// The disk time of one read, and how many are under way at once. A new stream waits behind no more than that.
    pub read_time: Seconds,
    pub reads_in_flight: usize,
    /// One more is started this part of a read's time before the disk should be through them.
    pub spare_read_ahead: f64,
    /// When this many streams are short, their own small reads fill the device's queue and would keep it so. The feeder
    /// then reads whole blocks, with this many reads under way.
    pub overload_streams: usize,
    pub overload_reads: usize,
    pub smallest_read: u64,
    pub largest_read: u64,
    /// Below this lead a stream may cut another's block short.
    pub lead_floor: Seconds,
    /// Below this lead a stream is about to run dry.
    pub dry_lead: Seconds,
    /// No block is cut to less than this many times the shortest round that the disk could keep up: the first for a
    /// stream that would fall below the floor, and the second for one that would run dry.
    pub round_reserve: f64,
    pub least_round_reserve: f64,
    /// Nor is it cut while its reader takes it as it comes: while the lead stays below this, for up to a start's time.
    pub filling_lead: Seconds,
    /// The lead that a stream is given at its start or after a seek, and how much more for each second that it takes.
    /// That outruns most disks, so a player's first block is a whole one. A look at a header is not worth one.
    pub first_lead: Seconds,
    pub lead_growth: f64,
    /// The most that a reader is expected to take at once, and for about how long after it has done so.
    pub largest_burst: Seconds,
    pub burst_memory: Seconds,
    /// A reader may average this many times its rate and still count as playing.
    pub overrun: f64,
    /// One that has got this far ahead of that, and has used up its lead, is greedy and reads for itself.
    pub greedy_excess: Seconds,
    /// A reader that has paused, or been held up, may make up this much at once without counting as greedy.
    pub longest_catch_up: Seconds,
    /// A stream that has not read for this long is paused.
    pub pause: Seconds,
    /// A stream that has been without data for this long is short.
    pub short_after: Seconds,
    /// A viewer this close behind another of its film takes no disk time, even where there is some to spare.
    pub close_behind: Seconds,

    // Restraint.
    /// Readers run free while every stream will be reached with this part of its refill level left. Below that they
    /// are held back more and more, and at `least_margin` to their floor.
    pub safe_margin: f64,
    pub least_margin: f64,
    /// They stay there for this long after a start. More often follow, and a cap that swings lets bursts through.
    pub after_start: Seconds,
    /// The part of the disk that is handed out. The rest keeps a queue from standing in the device.
    pub fill: TimeShare,
    /// What unreserved work keeps, whatever the streams need.
    pub unreserved_floor: TimeShare,
    /// A group that has made no request for two of those that its cap allows, within these bounds, may make the next.
    pub longest_hold: (Seconds, Seconds),
    /// The seconds of its guarantee that a claimant may read, or write, at once before it is capped.
    pub read_burst: Seconds,
    pub write_burst: Seconds,
    /// A flush is counted whole when it starts. While a writer waits for it, it stays ahead for up to this long.
    pub write_credit: Seconds,
    /// What a reader that waits all the time takes beyond its guarantee counts this many times more.
    pub restless_excess: f64,
    /// The cap of one that is behind rises to this many times its guarantee, so that it can catch up.
    pub catch_up: f64,
    /// Below this lead a reader reads for itself, in requests of about that size. All else in its cgroup gains by that.
    pub own_read_lead: Seconds,
    pub own_read: f64,
    /// The most of a disk's rate that such reads are allowed. Greedy readers in the same cgroup take all that is allowed,
    /// and the feeder needs the rest to build the lead.
    pub most_own_reads: f64,
    /// The same while no reader has to read for itself.
    pub shared_floor: f64,
    /// A claimant that waits for this part of the time wants more than it gets.
    pub busy_waiting: f64,
    /// So does a group that uses this part of its cap.
    pub busy_use: f64,
    /// Writeback comes in bursts, so a writer counts as busy for this long after one.
    pub writer_hold: Seconds,
    /// Writes that take less of the disk than this need no restraint.
    pub light_writes: TimeShare,
    /// A device whose queue can hold more than this of writes has it kept short at all times.
    pub deep_queue: Seconds,
    /// An unfed stream may be this far behind. Each `deficit_scale` more cuts others' caps by a factor of e, at once.
    pub tolerated_deficit: Seconds,
    pub deficit_scale: Seconds,
    /// A deficit above this also cuts them lastingly, by `trim_cut` e-folds a second. They regain `trim_gain`.
    pub lasting_deficit: Seconds,
    /// Not so in a stream's first moments, when it waits behind what was in the device before it.
    pub settling: Seconds,
    pub trim_cut: f64,
    pub trim_gain: f64,
    /// The deficit at which an unfed stream is short.
    pub short_deficit: Seconds,
    /// A claimant that has this part of the disk's random operations is served, whatever bytes they bring.
    pub enough_operations: f64,
    /// Greedy claimants' caps make up a difference between their shares in about this time, within these factors.
    pub fairness_time: Seconds,
    pub fairness_range: (f64, f64),
    /// While nobody is being cut, a cap on bytes may rise by this factor.
    pub highest_gain: f64,
    /// The kernel loses count at each change of a cap. So a cap stands for this many requests, unless it is far off,
    /// and shares are made up over twice as many.
    pub requests_per_cap: f64,
    /// The limit on all writes is changed only when it is off by this factor. It falls, and rises, at most so often.
    /// A change makes the disk wait for the requests under way, and for a write that the old limit is holding.
    pub write_limit_step: f64,
    pub write_limit_delay: Seconds,
    pub write_limit_fall: Seconds,
    pub write_limit_rise: Seconds,
    /// So that limit is not cut below one large request a second.
    pub slowest_writes: BytesPerSecond,
    /// The part of their share that writers get while an unfed stream has to wait behind each of their requests.
    pub writes_beside_unfed: f64,

    // The disk's speed.
    /// A disk that is busy all the time and delivers less than this part of its model is slower than stated.
    pub slow_below: f64,
    /// Requests that take this long on average are queueing.
    pub queueing_latency: Seconds,
    /// After they have taken this long, readers are not let run free beside a stream for `flood_memory`.
    pub flood_latency: Seconds,
    pub flood_memory: Seconds,
    pub lowest_speed: f64,
    /// A slow disk is counted on for `retry_step` times more after each `retry_after` without trouble.
    pub retry_after: Seconds,
    pub retry_step: f64,
    /// The part of an array that is not counted on while a disk is missing, during a slowed check, and in a rebuild.
    pub degraded_cost: TimeShare,
    pub check_cost: TimeShare,
    pub rebuild_cost: TimeShare,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            typical_rate: 2.5e6,
            transfer_per_seek: 20.0,
            shortest_round: 2.0,
            longest_round: 10.0,
            refill_margin: 2.0,
            switch_cost: 1.25,
            shortest_block: 0.9,
            start_time: 0.4,
            hurried_part: 0.35,
            unfed_bytes_per_seek: 262_144.0,
            contiguous_gap: 256 << 10,
            shortest_seek: 0.002,

            read_time: 0.05,
            reads_in_flight: 3,
            spare_read_ahead: 0.6,
            overload_streams: 2,
            overload_reads: 16,
            smallest_read: 128 << 10,
            largest_read: 8 << 20,
            lead_floor: 1.4,
            dry_lead: 0.7,
            round_reserve: 2.7,
            least_round_reserve: 1.3,
            filling_lead: 2.1,
            first_lead: 4.0,
            lead_growth: 40.0,
            largest_burst: 0.8,
            burst_memory: 5.0,
            overrun: 1.1,
            greedy_excess: 1.5,
            longest_catch_up: 60.0,
            pause: 1.5,
            short_after: 1.0,
            close_behind: 30.0,

            safe_margin: 0.85,
            least_margin: 0.5,
            after_start: 0.8,
            fill: 0.98,
            unreserved_floor: 0.03,
            longest_hold: (3.0, 10.0),
            read_burst: 0.5,
            write_burst: 4.0,
            write_credit: 0.7,
            restless_excess: 3.0,
            catch_up: 1.3,
            own_read_lead: 0.4,
            own_read: 131_072.0,
            most_own_reads: 0.3,
            shared_floor: 0.08,
            busy_waiting: 0.7,
            busy_use: 0.5,
            writer_hold: 3.0,
            light_writes: 0.05,
            deep_queue: 2.0,
            tolerated_deficit: 0.125,
            deficit_scale: 0.4,
            lasting_deficit: 0.25,
            settling: 1.5,
            trim_cut: 1.0,
            trim_gain: 0.25,
            short_deficit: 0.5,
            enough_operations: 0.6,
            fairness_time: 1.5,
            requests_per_cap: 4.0,
            fairness_range: (0.5, 1.8),
            highest_gain: 20.0,
            write_limit_step: 1.2,
            write_limit_delay: 0.3,
            write_limit_fall: 0.6,
            write_limit_rise: 5.0,
            slowest_writes: 1.3e6,
            writes_beside_unfed: 0.85,

            slow_below: 0.8,
            queueing_latency: 0.02,
            flood_latency: 0.8,
            flood_memory: 60.0,
            lowest_speed: 0.2,
            retry_after: 30.0,
            retry_step: 1.05,
            degraded_cost: 0.35,
            check_cost: 0.08,
            rebuild_cost: 0.3,
        }
    }
}
