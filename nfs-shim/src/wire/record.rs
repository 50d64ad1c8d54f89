//! RPC record marking (RFC 5531, section 11): finds where records end, and leaves their bytes alone.

use reserv_client::nfs::rpc::LAST_FRAGMENT;

/// How much of a record's content is kept for parsing. It covers the largest header, two handles and a name.
pub const HEAD: usize = 2048;
/// The largest record, with its marks.
pub const MAX_RECORD: usize = super::MAX_TRANSFER as usize + (64 << 10);
const MAX_EMPTY_FRAGMENTS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unframed {
    #[error("a record is longer than {MAX_RECORD} bytes; keep rsize and wsize at or below 1 MiB")]
    Oversized,
    #[error("a record has more than {MAX_EMPTY_FRAGMENTS} empty fragments")]
    Endless,
}

/// Follows one record through a stream.
#[derive(Clone, Debug, Default)]
pub struct Deframer {
    head: Vec<u8>,
    mark: u32,
    mark_bytes: u8,
    /// What remains of the present fragment.
    left: usize,
    last: bool,
    /// The record's size on the wire, to the end of the present fragment.
    size: usize,
    empty_fragments: usize,
}

impl Deframer {
    /// Returns how many of `bytes` belong to this record.
    pub fn feed(&mut self, bytes: &[u8]) -> Result<usize, Unframed> {
        let mut used = 0;
        while used < bytes.len() && !self.is_complete() {
            if self.left == 0 {
                self.feed_mark(bytes[used])?;
                used += 1;
                continue;
            }
            let content = &bytes[used..bytes.len().min(used + self.left)];
            self.head.extend_from_slice(&content[..content.len().min(HEAD - self.head.len())]);
            self.left -= content.len();
            used += content.len();
        }
        Ok(used)
    }

    fn feed_mark(&mut self, byte: u8) -> Result<(), Unframed> {
        self.mark = self.mark << 8 | u32::from(byte);
        self.mark_bytes = (self.mark_bytes + 1) % 4;
        if self.mark_bytes != 0 {
            return Ok(());
        }
        self.last = self.mark & LAST_FRAGMENT != 0;
        self.left = (self.mark & !LAST_FRAGMENT) as usize;
        self.size += 4 + self.left;
        self.empty_fragments += usize::from(self.left == 0);
        if self.size + if self.last { 0 } else { 4 } > MAX_RECORD {
            return Err(Unframed::Oversized);
        }
        if self.empty_fragments > MAX_EMPTY_FRAGMENTS {
            return Err(Unframed::Endless);
        }
        Ok(())
    }

    pub fn is_complete(&self) -> bool {
        self.last && self.left == 0
    }

    /// Whether [`Deframer::head`] has all that it will ever have.
    pub fn has_head(&self) -> bool {
        self.is_complete() || self.head.len() == HEAD
    }

    /// The start of the record's content, without marks.
    pub fn head(&self) -> &[u8] {
        &self.head
    }

    /// How many of the next bytes need not be seen.
    pub fn skippable(&self) -> usize {
        if self.has_head() { self.left } else { 0 }
    }

    pub fn skip(&mut self, length: usize) {
        self.left -= length;
    }

    /// The most that the whole record can take on the wire.
    pub fn size_bound(&self) -> usize {
        if self.last { self.size } else { MAX_RECORD }
    }
}

/// Overwrites the word at `offset` of a record's content. `wire` starts with the record's first mark.
pub fn patch(mut wire: &mut [u8], offset: usize, word: u32) {
    let mut position = 0;
    while let Some((mark, rest)) = wire.split_first_chunk_mut::<4>() {
        let length = rest.len().min((u32::from_be_bytes(*mark) & !LAST_FRAGMENT) as usize);
        let (fragment, rest) = rest.split_at_mut(length);
        for (place, byte) in (offset..).zip(word.to_be_bytes()) {
            if let Some(old) = place.checked_sub(position).and_then(|index| fragment.get_mut(index)) {
                *old = byte;
            }
        }
        position += length;
        wire = rest;
    }
}
