//! Turns a counter that is read now and then into rates.

use crate::Seconds;
use std::collections::VecDeque;

/// The longest window.
const MEMORY: Seconds = 3.0;

#[derive(Clone, Debug, Default)]
pub struct Meter(VecDeque<(Seconds, f64)>);

impl Meter {
    pub fn record(&mut self, now: Seconds, total: f64) {
        // A counter starts over when its group is made anew.
        if self.0.back().is_some_and(|&(_, last)| total < last) {
            self.0.clear();
        }
        self.0.push_back((now, total));
        while self.0.get(1).is_some_and(|&(then, _)| now - then >= MEMORY) {
            self.0.pop_front();
        }
    }

    /// The growth per second over at least the last `window`, or over all that is known.
    pub fn over(&self, window: Seconds) -> f64 {
        let Some(&(now, total)) = self.0.back() else { return 0.0 };
        let mut earlier = self.0.iter().rev().skip(1);
        match earlier.find(|&&(then, _)| now - then >= window).or(self.0.front()) {
            Some(&(then, before)) if then < now => (total - before) / (now - then),
            _ => 0.0,
        }
    }

    /// The growth per second between the last two readings.
    pub fn latest(&self) -> f64 {
        self.over(0.0)
    }

    /// For how long it has been read, up to the longest window.
    pub fn span(&self) -> Seconds {
        self.0.front().zip(self.0.back()).map_or(0.0, |(first, last)| last.0 - first.0)
    }
}
