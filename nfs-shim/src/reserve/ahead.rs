//! Follows one reader through a file, to tell what to read before it asks.

use std::ops::Range;
use std::time::{Duration, Instant};
use tokio::sync::watch;

/// A client that jumps about must not pile up read-ahead.
const MAX_PENDING: usize = 64;
/// After a pause this long, what was read ahead may have been evicted.
const PAUSE: Duration = Duration::from_secs(2);
/// How long pages that were seen in the cache are taken to be there for certain.
const CERTAIN: Duration = Duration::from_millis(250);
const CONFIRMED_AHEAD: u64 = 4 << 20;

/// How far a descriptor has read, and what is being read for it.
#[derive(Default)]
pub struct ReadAhead {
    /// Where its next READ will start if it reads in order, and how many bytes it has so read.
    next: u64,
    streak: u64,
    /// The bytes that were asked for ahead of it, and when it last read.
    asked: Range<u64>,
    read_at: Option<Instant>,
    /// Each receiver's sender is dropped when its pages have been read.
    pub pending: Vec<(Range<u64>, watch::Receiver<()>)>,
    /// The latest stretch ahead of it that was found wholly cached, and the part that was last seen to be still there.
    found: Range<u64>,
    confirmed: Option<(Range<u64>, Instant)>,
}

impl ReadAhead {
    /// Whether `bytes` were read ahead, which saves asking the kernel about them again.
    pub fn covers(&mut self, bytes: &Range<u64>) -> bool {
        if self.read_at.replace(Instant::now()).is_none_or(|then| then.elapsed() > PAUSE) {
            self.asked = 0..0;
        }
        self.asked.start <= bytes.start && bytes.end <= self.asked.end
    }

    /// Notes a READ, and returns the bytes to fetch beyond it.
    pub fn advance(&mut self, bytes: &Range<u64>, chunk: u64, most: u64) -> Range<u64> {
        let length = bytes.end - bytes.start;
        // A client's own read-ahead sends calls slightly out of order.
        if bytes.start.abs_diff(self.next) > 4 * length {
            self.next = bytes.end;
            self.streak = 0;
            self.asked = 0..0;
            return 0..0;
        }
        self.next = self.next.max(bytes.end);
        self.streak += length;
        if self.pending.len() >= MAX_PENDING {
            return 0..0;
        }
        let window = most.min(2 * self.streak);
        if self.asked.end < self.next {
            self.asked = self.next..self.next;
        }
        let start = self.asked.end;
        let step = chunk.min(window.next_power_of_two());
        self.asked.end = start.max((self.next + window).next_multiple_of(step));
        start..self.asked.end
    }

    /// Notes that the kernel was asked about `bytes`, after any that it lacks have joined the pending ones.
    pub fn looked_at(&mut self, bytes: Range<u64>) {
        self.found = match (self.pending.is_empty(), self.found.end == bytes.start) {
            (false, _) => 0..0,
            (true, true) => self.found.start..bytes.end,
            (true, false) => bytes,
        };
    }

    /// Whether `bytes`, and all that was looked at beyond them, were found cached, and these still are.
    pub fn is_resident(&mut self, bytes: &Range<u64>, is_cached: impl FnOnce(Range<u64>) -> bool) -> bool {
        let within = |stretch: &Range<u64>| stretch.start <= bytes.start && bytes.end <= stretch.end;
        if !within(&self.found) {
            return false;
        }
        if !self.confirmed.as_ref().is_some_and(|(stretch, when)| within(stretch) && when.elapsed() < CERTAIN)
        {
            let stretch = bytes.start..self.found.end.min(bytes.end + CONFIRMED_AHEAD);
            self.confirmed = is_cached(stretch.clone()).then(|| (stretch, Instant::now()));
        }
        self.confirmed.is_some()
    }
}

#[test]
fn read_ahead_grows_with_a_sequential_reader_and_stops_when_it_jumps() {
    const K: u64 = 1 << 10;
    let mut state = ReadAhead::default();
    let mut read = |start: u64| state.advance(&(start * K..(start + 64) * K), 512 * K, 1024 * K);
    let fetched: Vec<_> = (0..64).map(|block| read(64 * block)).filter(|ahead| !ahead.is_empty()).collect();
    assert!(fetched.windows(2).all(|pair| pair[0].end == pair[1].start), "{fetched:?}");
    assert_eq!(
        (fetched[0].clone(), fetched[fetched.len() - 1].clone()),
        (64 * K..256 * K, 4608 * K..5120 * K)
    );
    assert!(read(90_000).is_empty() && read(20_000).is_empty());
}

#[test]
fn only_an_unbroken_stretch_with_nothing_pending_or_evicted_is_resident() {
    let mut state = ReadAhead::default();
    [0..10, 10..20].into_iter().for_each(|bytes| state.looked_at(bytes));
    assert!(!state.is_resident(&(5..15), |_| false));
    assert!(state.is_resident(&(5..15), |_| true) && !state.is_resident(&(15..25), |_| true));
    state.looked_at(30..40);
    assert!(state.is_resident(&(30..40), |_| true) && !state.is_resident(&(15..35), |_| true));
    state.pending.push((40..50, watch::channel(()).1));
    state.looked_at(40..50);
    assert!(!state.is_resident(&(30..40), |_| true));
}
