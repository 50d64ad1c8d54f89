//! Keeps other people's text from acting on a terminal or forging a log line.

fn acts(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The same JSON, with escapes for the controls that JSON lets stand in its strings.
pub fn inert_json(json: &str) -> String {
    let spell = |c: char| if c > '~' && acts(c) { format!("\\u{:04x}", c as u32) } else { c.into() };
    if json.is_ascii() && !json.contains('\x7f') { json.into() } else { json.chars().map(spell).collect() }
}

/// Spells out control characters and direction overrides, and leaves all else alone.
pub fn inert(text: impl AsRef<std::ffi::OsStr>) -> String {
    let mut safe = String::new();
    for c in text.as_ref().to_string_lossy().chars() {
        if acts(c) {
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
