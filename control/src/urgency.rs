//! Whether other work is limited for the sake of the leads: only while that is needed, and only while it helps.

use crate::{Seconds, Tuning};

#[derive(Default)]
pub(crate) struct Urgency {
    /// Since when some lead has been low, and since when others have been limited for that.
    low_since: Option<Seconds>,
    limited_since: Option<Seconds>,
    /// Whether writes are limited too. That shuts the disk's queue for a moment, which a mere start is not worth.
    pub holds_writes: bool,
    /// Whether some stream is close to a stall, and when one last was.
    pub is_dry: bool,
    was_dry: Seconds,
    /// When a limit was last found to be of no use, and for how long there is to be none.
    lifted: Seconds,
    respite: Seconds,
}

impl Urgency {
    /// A limit is all or nothing. A copy that is only slowed pays a seek for each request, and so does the feeder to
    /// come back, while one that takes turns with the feeder reads at full speed in its own.
    ///
    /// Streams that are not just starting need the `reserve` too.
    pub fn follow(
        &mut self,
        now: Seconds,
        [slack, of_settled]: [Option<Seconds>; 2],
        reserve: Seconds,
        tuning: &Tuning,
    ) {
        let enough = tuning.safe_lead + if self.is_limiting() { tuning.dry_lead } else { 0.0 };
        if slack.is_none_or(|slack| slack >= enough)
            && of_settled.is_none_or(|slack| slack >= enough + reserve)
        {
            return *self = Self::default();
        }
        // Whatever waits behind a copy in its cgroup gets through at least this often, unless a stream cannot afford it.
        self.is_dry = slack < Some((tuning.dry_lead + tuning.safe_lead) / 2.0);
        self.was_dry =
            if self.is_dry || of_settled.is_some_and(|slack| slack < reserve) { now } else { self.was_dry };
        if self.limited_since.is_some_and(|since| now - since.max(self.was_dry) > tuning.pause) {
            self.low_since = None;
        }
        // The feeder's reads go first, and that is usually enough.
        let has_had_its_chance = now - *self.low_since.get_or_insert(now) >= tuning.start_time;
        let is_limited = has_had_its_chance && !self.is_lifted(now);
        self.limited_since = is_limited.then(|| self.limited_since.unwrap_or(now));
        let is_low = of_settled.is_some_and(|slack| slack < tuning.safe_lead);
        self.holds_writes =
            is_limited && (self.holds_writes || is_low && self.limited_since < Some(now - tuning.start_time));
    }

    pub fn is_limiting(&self) -> bool {
        self.limited_since.is_some()
    }

    /// Whether a limit has lately been found to be of no use.
    pub fn is_lifted(&self, now: Seconds) -> bool {
        now < self.lifted + self.respite
    }

    /// The disk has had time to spare since `then`. If a lead stayed low all the same, its stream is waiting for
    /// something else, and that may be the very work that is held back. Each time, the limit stays off for twice as long.
    pub fn note_idle_disk(&mut self, now: Seconds, then: Seconds, tuning: &Tuning) {
        if self.limited_since.is_some_and(|since| since <= then) {
            self.limited_since = None;
            self.lifted = now;
            self.respite = (2.0 * self.respite).clamp(tuning.pause, tuning.longest_lead);
        }
    }
}
