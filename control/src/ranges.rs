//! A server may open a film again for each range that a viewer asks for. Those opens are one stream.

use crate::Seconds;

/// How long such a stream keeps its queue after a close.
pub const BETWEEN: Seconds = 10.0;
/// How far a range may start from the end of the last one. Its first read may be over by the time that it is seen.
const GAP: u64 = 2 << 20;

/// Whether an open that is first seen at `offset` goes on from one that stopped at `end`.
pub fn goes_on(end: u64, offset: u64) -> bool {
    offset > 0 && offset.abs_diff(end) <= GAP
}
