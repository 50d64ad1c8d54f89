//! Takes a large READ's data from the file itself, so that it crosses the TCP stack once and not twice.
//!
//! The backend still decides. It is asked for the first byte alone, and the shim lengthens only a reply that gave
//! that byte, of this very file. The result is the reply that the backend would have sent.

use super::transport::{Piece, Start};
use super::upstream::Reply;
use crate::wire::{self, Deframer};
use reserv_client::nfs::rpc::{self, LAST_FRAGMENT};
use reserv_client::nfs::xdr::Writer;
use std::os::unix::fs::MetadataExt;
use std::{fs::File, io, ops::Range, sync::Arc};

/// For less than this, a second look at the file costs more than it saves.
const LEAST: u64 = 32 << 10;

/// The reply to the READ of `bytes` in `record`, whose count is at `count_at`. With `None`, the backend must be asked
/// in the usual way. That goes for the end of a file too, since it has its own idea of where that is.
pub async fn read(
    file: &Arc<File>,
    bytes: Range<u64>,
    (record, count_at): (&[Piece], usize),
    ask: impl AsyncFnOnce(Vec<Piece>) -> io::Result<Reply>,
) -> io::Result<Option<Reply>> {
    let length = bytes.end - bytes.start;
    let suits = length >= LEAST && length.is_multiple_of(4);
    let about = suits.then(|| file.metadata().ok()).flatten().filter(|about| bytes.end < about.len());
    let ([Piece::Bytes(call)], Some(about)) = (record, about) else { return Ok(None) };
    let mut question = call.clone();
    wire::patch(&mut question, count_at, 1);
    let (file, wanted) = (file.clone(), bytes.clone());
    let gather = crate::blocking(move || Ok(Piece::of_file(&file, wanted)));
    let (answer, data) = tokio::try_join!(ask(vec![Piece::Bytes(question)]), gather)?;
    Ok(data.and_then(|data| lengthen(answer.start.deframer.head(), about.ino(), bytes, data)))
}

/// Puts `data` in the place of the one byte in `answer` (RFC 1813, section 3.3.6).
fn lengthen(answer: &[u8], inode: u64, bytes: Range<u64>, data: Vec<Piece>) -> Option<Reply> {
    let mut results = rpc::results(answer).ok()?;
    let (0, 1) = (results.word().ok()?, results.word().ok()?) else { return None };
    let attributes = results.take(84).ok()?;
    let field = |at: usize| attributes[at..].first_chunk().copied().map(u64::from_be_bytes);
    let (size, file_id, kept) = (field(20)?, field(52)?, results.position());
    if file_id != inode || size <= bytes.end || results.word().ok()? != 1 {
        return None;
    }
    let length = (bytes.end - bytes.start) as u32;
    let mark = LAST_FRAGMENT | (kept as u32 + 12 + length);
    let wire = Writer::new().word(mark).bytes(&answer[..kept]).words(&[length, 0, length]).0;
    let mut deframer = Deframer::default();
    deframer.feed(&wire).ok()?;
    let ((forward, rest), count) = (tokio::sync::mpsc::unbounded_channel(), data.len());
    for (number, piece) in (1..).zip(data) {
        forward.send((piece, number == count)).ok()?;
    }
    Some(Reply { start: Start { deframer, wire }, rest })
}
