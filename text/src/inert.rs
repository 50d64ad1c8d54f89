//! Keeps other people's text from acting on a terminal or forging a log line.

/// Spells out control characters and direction overrides, and leaves all else alone.
pub fn inert(text: impl AsRef<std::ffi::OsStr>) -> String {
    let mut safe = String::new();
    for c in text.as_ref().to_string_lossy().chars() {
        if c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            safe.extend(c.escape_default());
        } else {
            safe.push(c);
        }
    }
    safe
}

#[test]
fn escapes_and_newlines_become_visible() {
    assert_eq!(inert("é\x1b[2J\n\u{202e}x"), "é\\u{1b}[2J\\n\\u{202e}x");
}
