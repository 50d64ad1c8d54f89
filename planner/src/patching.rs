//! What viewers of one title save by sharing reads, after the paper on optimal patching: one who comes late buffers
//! what is being read for earlier ones, and has only the rest read anew.
//!
//! Viewers arrive at random (Poisson). Each result is the part of the title that is read anew for each viewer.

/// The title is cut into so many slots of time. Those who arrive in the same one are served together.
const SLOTS: usize = 3600;
/// The greedy scheme has no formula. It is simulated for so many batches, after a title's length to warm up.
const BATCHES: usize = 400;

/// Times are in seconds.
#[derive(Clone, Copy, Debug)]
pub struct Audience {
    pub length: f64,
    /// How much of the title each viewer can keep.
    pub buffer: f64,
    /// The mean time between two arrivals.
    pub interval: f64,
}

impl Audience {
    fn buffer_slots(&self) -> usize {
        ((self.buffer / self.length * SLOTS as f64) as usize).min(SLOTS)
    }

    fn arrivals_per_slot(&self) -> f64 {
        self.length / SLOTS as f64 / self.interval
    }

    /// One who is further behind the last whole read than the buffer is long shares only the title's end.
    pub fn classic(&self) -> f64 {
        let buffer = self.buffer_slots();
        self.at_the_best_threshold(
            |behind| if behind <= buffer { behind } else { behind.max(SLOTS - buffer) },
        )
    }

    /// Such a viewer fills the buffer again each time that it has played it.
    pub fn periodic(&self) -> f64 {
        let buffer = self.buffer_slots();
        self.at_the_best_threshold(|behind| {
            let rest = SLOTS - behind;
            SLOTS - rest / behind * buffer.min(behind) - (rest % behind).min(buffer)
        })
    }

    /// A new whole read starts once the last is a threshold ago. `patch` is what a viewer so far behind has read anew.
    fn at_the_best_threshold(&self, patch: impl Fn(usize) -> usize) -> f64 {
        let arrivals = self.arrivals_per_slot();
        let chance = -(-arrivals).exp_m1();
        let first_batch = arrivals / chance;
        let mut read = SLOTS as f64;
        let mut best = read / first_batch;
        for threshold in 1..SLOTS {
            read += chance * patch(threshold) as f64;
            best = best.min(read / (first_batch + arrivals * threshold as f64));
        }
        best / SLOTS as f64
    }

    /// Each slot of the title is taken from whichever read passes it last, if the buffer has room until it is played.
    pub fn greedy(&self) -> f64 {
        let arrivals = self.arrivals_per_slot();
        let mut random = fastrand::Rng::with_seed(1);
        let mut last_read = vec![0; SLOTS];
        let mut clock = 1.0;
        let mut batches = 0;
        let mut read = 0;
        while batches < BATCHES {
            clock = (clock - (1.0 - random.f64()).ln() / arrivals).min(1e15).floor() + 1.0;
            let anew = self.serve(clock as usize, &mut last_read);
            if clock > SLOTS as f64 {
                batches += 1;
                read += anew;
            }
        }
        let viewers_in_a_batch = arrivals / -(-arrivals).exp_m1();
        read as f64 / (BATCHES * SLOTS) as f64 / viewers_in_a_batch
    }

    /// Returns the slots that are read anew for a viewer who comes at `now`.
    fn serve(&self, now: usize, last_read: &mut [usize]) -> usize {
        let buffer = self.buffer_slots() as u16;
        let mut held = [0u16; SLOTS];
        let mut anew = 0;
        for (slot, last) in last_read.iter_mut().enumerate() {
            let wait = last.checked_sub(now).map(|from| &mut held[from..slot]);
            match wait.filter(|wait| wait.iter().fold(0, |most, &slots| most.max(slots)) < buffer) {
                Some(wait) => wait.iter_mut().for_each(|slots| *slots += 1),
                None => {
                    *last = now + slot;
                    anew += 1;
                }
            }
        }
        anew
    }

    /// As reservd does it on a full disk: the buffers are one pool, and the shortest gaps between viewers are kept in it.
    pub fn following(&self) -> f64 {
        // A gap of up to `longest` is kept, for as long as its viewer plays.
        let kept =
            |longest: f64| self.interval - (self.interval + longest) * (-longest / self.interval).exp();
        let mut longest = 0.0..self.length;
        for _ in 0..50 {
            let middle = (longest.start + longest.end) / 2.0;
            longest = if kept(middle) > self.buffer { longest.start..middle } else { middle..longest.end };
        }
        (-longest.start / self.interval).exp()
    }
}

#[test]
fn the_schemes_compare_as_in_the_paper() {
    let audience = |buffer, interval| Audience { length: 3600.0, buffer, interval };
    let megabytes = |part: f64| part * 2700.0;
    // The paper saves 242 MB for each viewer with a buffer of a minute.
    let short = audience(60.0, 120.0);
    assert!((235.0..250.0).contains(&megabytes(short.classic() - short.periodic())));
    // It finds the periodic scheme 60% and 36% above the greedy one.
    for (interval, above) in [(10.0, 1.60), (120.0, 1.36)] {
        let audience = audience(120.0, interval);
        assert!((audience.periodic() / audience.greedy() - above).abs() < 0.06, "{interval}");
    }
}

#[test]
fn with_no_buffer_nothing_is_shared_and_with_more_than_the_gaps_nearly_all() {
    let audience = |buffer| Audience { length: 3600.0, buffer, interval: 120.0 };
    let parts = |one: Audience| [one.classic(), one.periodic(), one.greedy(), one.following()];
    assert!(parts(audience(0.0)).iter().all(|part| *part > 0.99));
    assert!(audience(121.0).following() < 0.01 && audience(60.0).following() > 0.1);
}
