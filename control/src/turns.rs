//! How long the feeder's blocks can be, if the streams are served emptiest first and none may run dry meanwhile.
//!
//! The feeder cuts a block short by this, and admission counts the seeks of such short rounds.

use crate::{Seconds, TimeShare};

/// A stream that waits for its block.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Turn {
    pub lead: Seconds,
    pub price: TimeShare,
}

/// Streams in the order in which they would be served.
pub(crate) struct Turns {
    turns: Vec<Turn>,
    /// What it takes to go from one to the next.
    switch: Seconds,
}

impl Turns {
    pub fn new(turns: impl IntoIterator<Item = Turn>, switch: Seconds) -> Self {
        let mut turns: Vec<Turn> = turns.into_iter().collect();
        turns.sort_by(|a, b| a.lead.total_cmp(&b.lead));
        Self { turns, switch }
    }

    /// The most seconds of data that each can be given, if one with some lead can wait for `patience` of that lead.
    /// It is negative if even the seeks take too long.
    pub fn longest_block(&self, patience: impl Fn(Seconds) -> Seconds) -> Seconds {
        self.longest_round(0.0, patience)
    }

    /// The same for a whole round. Where fewer than `many` have to be hurried, the round is longer in proportion.
    pub fn longest_round(&self, many: f64, patience: impl Fn(Seconds) -> Seconds) -> Seconds {
        let mut longest = f64::INFINITY;
        let mut prices_before = 0.0;
        for (before, turn) in self.turns.iter().enumerate() {
            let time = patience(turn.lead) - before as f64 * self.switch;
            // For the first this is infinite, with the sign of its time.
            longest = longest.min(time / prices_before * (many / before as f64).max(1.0));
            prices_before += turn.price;
        }
        longest
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn longest(leads: &[Seconds]) -> Seconds {
        let turns = Turns::new(leads.iter().map(|&lead| Turn { lead, price: 0.125 }), 0.25);
        turns.longest_block(|lead| lead - 1.0)
    }

    #[test]
    fn leads_that_are_spread_out_allow_longer_blocks_than_the_same_data_in_equal_leads() {
        assert_eq!(longest(&[4.5, 1.5, 3.0]), 12.0);
        assert_eq!(longest(&[3.0, 3.0, 3.0]), 6.0);
    }

    #[test]
    fn no_block_is_short_enough_for_a_stream_that_cannot_wait() {
        assert_eq!(longest(&[]), f64::INFINITY);
        assert!(longest(&[0.5]) < 0.0 && longest(&[1.1, 1.2]) < 0.0);
    }
}
