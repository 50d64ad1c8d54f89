//! Text on the stack.

use core::ffi::CStr;
use core::fmt;

/// Fewer than `N` bytes, followed by a NUL.
pub struct Text<const N: usize> {
    bytes: [u8; N],
    length: usize,
}

impl<const N: usize> Text<N> {
    pub const fn new() -> Self {
        Self { bytes: [0; N], length: 0 }
    }

    /// Adds nothing and returns `None` if it would not fit.
    pub fn push(&mut self, more: &[u8]) -> Option<()> {
        self.bytes[..N - 1].get_mut(self.length..self.length + more.len())?.copy_from_slice(more);
        self.length += more.len();
        Some(())
    }

    pub fn c_str(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.bytes).unwrap_or_default()
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

impl<const N: usize> fmt::Write for Text<N> {
    fn write_str(&mut self, more: &str) -> fmt::Result {
        self.push(more.as_bytes()).ok_or(fmt::Error)
    }
}

/// The bytes of a C string; none for null.
///
/// # Safety
/// `text` is null, or ends with a NUL and outlives the result.
pub unsafe fn from_c<'a>(text: *const core::ffi::c_char) -> &'a [u8] {
    // SAFETY: the caller's promise.
    if text.is_null() { &[] } else { unsafe { CStr::from_ptr(text) }.to_bytes() }
}

/// What follows the first `needle`.
pub fn after<'a>(text: &'a [u8], needle: &[u8]) -> Option<&'a [u8]> {
    (0..text.len()).find_map(|start| text[start..].strip_prefix(needle))
}

/// What follows the last slash.
pub fn file_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or(path)
}

/// What follows the last dot of the file's name.
pub fn extension(path: &[u8]) -> Option<&[u8]> {
    let last = path.iter().rposition(|byte| matches!(byte, b'.' | b'/'))?;
    path[last..].strip_prefix(b".")
}

/// The text, if it can stand between quotes in JSON as it is, and otherwise nothing.
pub fn plain(text: &[u8]) -> &str {
    let is_plain = text.iter().all(|byte| !matches!(byte, ..b' ' | b'"' | b'\\'));
    str::from_utf8(text).ok().filter(|_| is_plain).unwrap_or("")
}

/// The decimal number that `text` starts with.
pub fn number(text: &[u8]) -> Option<u64> {
    text.first().filter(|first| first.is_ascii_digit())?;
    let mut digits = text.iter().take_while(|byte| byte.is_ascii_digit());
    digits.try_fold(0u64, |sum, digit| sum.checked_mul(10)?.checked_add((digit - b'0').into()))
}
