//! Has a file's writeback charged to its reserved writer from the start.
//!
//! Linux charges it to the cgroup that first dirtied the inode, such as the shell's that made or tagged the file. It
//! goes over to another only after nine flushes in which most pages were that one's, however small those are. Until
//! then a recorder would be held back as unreserved work, for its own sake. So its first writes are flushed in pieces.

use std::ops::Range;

/// More than half of the 16 slots of `WB_FRN_HIST_SLOTS`, in the kernel's fs/fs-writeback.c.
const FLUSHES: usize = 9;
const PIECE: u64 = 16 << 10;
/// Some writes are clean by the time that they are seen, or lie in one large folio, or precede the writer's move.
const WRITES: u32 = 16;

#[derive(Clone, Copy, Debug, Default)]
pub struct Handover {
    writes: u32,
    /// How far the writer had come when it was last followed.
    followed: Option<u64>,
}

impl Handover {
    pub fn is_over(&self) -> bool {
        self.writes >= WRITES
    }

    /// The pieces to flush one by one, of bytes that have just been written.
    pub fn pieces(&mut self, written: Range<u64>) -> Vec<Range<u64>> {
        let whole = written.start.div_ceil(PIECE)..written.end / PIECE;
        if self.is_over() || whole.is_empty() {
            return Vec::new();
        }
        self.writes += 1;
        whole.take(FLUSHES).map(|index| index * PIECE..(index + 1) * PIECE).collect()
    }

    /// The same, for a writer of which only the position is known.
    pub fn follow(&mut self, position: u64) -> Vec<Range<u64>> {
        let from = self.followed.unwrap_or(position).min(position);
        let pieces = self.pieces(from..position);
        self.followed = Some(if pieces.is_empty() { from } else { position / PIECE * PIECE });
        pieces
    }
}

#[test]
fn one_large_write_is_enough_and_a_long_recording_is_left_alone() {
    let mut handover = Handover::default();
    let pieces = handover.pieces(1000..1 << 20);
    assert_eq!((pieces.len(), pieces[0].clone(), pieces[8].end), (9, PIECE..2 * PIECE, 10 * PIECE));
    let flushed = (1..1000).filter(|write| !handover.pieces(write << 20..(write + 1) << 20).is_empty());
    assert_eq!(flushed.count(), 15);
}

#[test]
fn small_appends_add_up_and_what_was_there_before_is_left_out() {
    let mut handover = Handover::default();
    let start = 1 << 30;
    let pieces: Vec<_> = (0..=12).flat_map(|append| handover.follow(start + append * 4096)).collect();
    assert_eq!(pieces, [0, 1, 2].map(|index| start + index * PIECE..start + (index + 1) * PIECE));
    assert!(handover.follow(0).is_empty());
    assert_eq!(handover.follow(2 * PIECE), [0..PIECE, PIECE..2 * PIECE]);
}
