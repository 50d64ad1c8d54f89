//! Turns saved bytes into text: UTF-8 or UTF-16, with or without a mark, and any line ending.

use crate::{Error, line_at};
use std::{fs::File, io::Read, path::Path};

/// Reads and [`decode`]s a file of at most `limit` bytes.
pub fn read(path: &Path, limit: u64) -> Result<String, Error> {
    let file = File::open(path)?;
    if file.metadata()?.len() > limit {
        return Err(Error::TooLarge(limit));
    }
    // A pipe or a device has no length to check beforehand.
    let mut bytes = Vec::new();
    if file.take(limit + 1).read_to_end(&mut bytes)? as u64 > limit {
        return Err(Error::TooLarge(limit));
    }
    decode(&bytes)
}

/// How a file was saved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Utf8,
    Utf16Little,
    Utf16Big,
}

impl Encoding {
    /// Judges by the mark, or else by the first character.
    pub fn of(bytes: &[u8]) -> Self {
        match bytes {
            [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Self::Utf16Little,
            [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Self::Utf16Big,
            _ => Self::Utf8,
        }
    }

    /// The text with its mark and its own line endings, so that [`Self::encode`] gives the same bytes.
    pub fn decode(self, bytes: &[u8]) -> Result<String, Error> {
        match self {
            Self::Utf16Little => utf16(bytes, u16::from_le_bytes),
            Self::Utf16Big => utf16(bytes, u16::from_be_bytes),
            Self::Utf8 => String::from_utf8(bytes.to_vec()).map_err(|error| Error::Line {
                line: line_at(bytes, error.utf8_error().valid_up_to()),
                message: "not UTF-8 or UTF-16: save the file as UTF-8".into(),
            }),
        }
    }

    /// The bytes to save for `text`.
    pub fn encode(self, text: &str) -> Vec<u8> {
        match self {
            Self::Utf8 => text.into(),
            Self::Utf16Little => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            Self::Utf16Big => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        }
    }
}

/// Decodes `bytes`. The result has no byte-order mark, and its lines end in `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, Error> {
    let text = Encoding::of(bytes).decode(bytes)?;
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text.to_owned() })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Error> {
    let broken = || Error::Whole("damaged UTF-16, or not text: save the file as UTF-8".into());
    let (pairs, []) = bytes.as_chunks::<2>() else { return Err(broken()) };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().map_err(|_| broken())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_common_encoding_reads_the_same() {
        let wide = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
        let saved: [Vec<u8>; 6] = [
            "a = é\nb\n".into(),
            "\u{feff}a = é\r\nb\r\n".into(),
            "a = é\rb\r".into(),
            wide("\u{feff}a = é\r\nb\r\n", u16::to_le_bytes),
            wide("\u{feff}a = é\nb\n", u16::to_be_bytes),
            wide("a = é\nb\n", u16::to_le_bytes),
        ];
        for bytes in saved {
            assert_eq!(decode(&bytes).unwrap(), "a = é\nb\n");
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        assert!(decode(b"a\ncaf\xe9\n").unwrap_err().to_string().starts_with("line 2"));
    }

    #[test]
    fn an_endless_file_is_refused() {
        assert!(matches!(read(Path::new("/dev/zero"), 100), Err(Error::TooLarge(100))));
    }
}
