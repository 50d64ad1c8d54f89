//! Parses what clients send. Nothing here does I/O.

mod call;
pub(crate) mod details;
mod handle;
mod record;
pub(crate) mod reply;

pub(crate) use call::lock_refusal;
pub use call::{Call, Identity, MAX_TRANSFER, Operation, Unusable};
pub use handle::Handle;
pub use record::{Deframer, HEAD, MAX_RECORD, Unframed, patch};

/// Puts any bytes, cut into pieces of `step`, through every parser, and panics if one breaks a promise.
/// The property tests and the fuzz target share it.
#[doc(hidden)]
pub fn exercise(stream: &[u8], step: usize) {
    let mut deframer = Deframer::default();
    let mut record = Vec::new();
    for mut piece in stream.chunks(step.max(1)) {
        while !piece.is_empty() {
            let Ok(used) = deframer.feed(piece) else { return };
            record.extend_from_slice(&piece[..used]);
            piece = &piece[used..];
            assert!(deframer.head().len() <= HEAD && record.len() <= deframer.size_bound());
            assert!(deframer.size_bound() <= MAX_RECORD);
            if deframer.is_complete() {
                exercise_call(std::mem::take(&mut deframer).head(), std::mem::take(&mut record));
            }
        }
    }
}

fn exercise_call(head: &[u8], mut record: Vec<u8>) {
    let Ok(call) = Call::parse(head) else { return };
    for handle in call.handles.iter().filter_map(|bytes| Handle::parse(bytes)) {
        assert!(!handle.export.is_empty() && handle.filesystem.len() + handle.file.len() < 64);
    }
    if let Ok(details::Details { mode: Some((at, mode)), .. }) = details::Details::parse(head, &call) {
        assert_eq!(head[at..at + 4], mode.to_be_bytes());
    }
    // Changing the user must change nothing else, however the record is fragmented.
    let Some(identity) = &call.identity else { return };
    patch(&mut record, identity.offset, !identity.user.uid);
    let mut again = Deframer::default();
    assert_eq!(again.feed(&record), Ok(record.len()));
    let mut expected = call.clone();
    expected.identity.iter_mut().for_each(|identity| identity.user.uid = !identity.user.uid);
    assert_eq!(Call::parse(again.head()), Ok(expected));
}
