//! Keeps leads mapped in the feeder. mergerfs can drop a whole film from the page cache at each close, and so at each
//! of a web server's ranges, but the kernel drops no page that is mapped. Such a page can still be evicted.

use crate::host::sys::Mapped;
use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A stream that the daemon has not spoken of for this long has ended.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(4);

/// A reader that goes back by less has not sought.
const DISORDER: u64 = 8 << 20;

struct Lead {
    pieces: Vec<(Range<u64>, Arc<Mapped>)>,
    position: u64,
    renewed: Instant,
}

/// By stream.
#[derive(Default)]
pub(super) struct Leads(HashMap<u64, Lead>);

impl Leads {
    /// The next piece of a stream's lead.
    pub fn extend(&mut self, stream: u64, file: &File, bytes: Range<u64>) -> Option<Arc<Mapped>> {
        let mapped = Arc::new(Mapped::new(file, bytes.clone()).ok()?);
        self.release(stream, &bytes);
        let lead = self.0.entry(stream).or_insert_with(|| Lead {
            pieces: Vec::new(),
            position: 0,
            renewed: Instant::now(),
        });
        lead.pieces.push((bytes, mapped.clone()));
        Some(mapped)
    }

    /// Lets go of the pieces that its reader has passed, or has left by a seek.
    pub fn keep(&mut self, stream: u64, from: u64) {
        if let Some(lead) = self.0.get_mut(&stream) {
            let before = std::mem::replace(&mut lead.position, from);
            let has_gone_back = from + DISORDER < before;
            lead.pieces.retain(|(piece, _)| piece.end > from && !(has_gone_back && piece.end > before));
            lead.renewed = Instant::now();
        }
    }

    /// Lets go of the pieces that lie within `bytes`.
    pub fn release(&mut self, stream: u64, bytes: &Range<u64>) {
        if let Some(lead) = self.0.get_mut(&stream) {
            lead.pieces.retain(|(piece, _)| piece.start < bytes.start || piece.end > bytes.end);
        }
    }

    pub fn forget_ended(&mut self) {
        self.0.retain(|_, lead| lead.renewed.elapsed() < FORGOTTEN_AFTER);
    }
}
