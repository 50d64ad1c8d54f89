//! Parses TOML, with errors that name the line and the key that was probably meant.

use crate::{Error, inert, line_at};

/// Parses decoded text. Mark `T` with `deny_unknown_fields` to catch misspelt keys.
pub fn parse_toml<T: serde::de::DeserializeOwned>(text: &str) -> Result<T, Error> {
    toml::from_str(text).map_err(|error| {
        let message = inert(suggest(error.message()).as_deref().unwrap_or(error.message().trim_end()));
        match error.span() {
            Some(span) => Error::Line { line: line_at(text.as_bytes(), span.start), message },
            None => Error::Whole(message),
        }
    })
}

/// The known word that is most like `word`.
pub fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word: String = word.chars().take(64).flat_map(char::to_lowercase).collect();
    known.into_iter().max_by(|a, b| strsim::jaro_winkler(&word, a).total_cmp(&strsim::jaro_winkler(&word, b)))
}

/// Serde lists the unknown field and then every known one, each in backquotes.
fn suggest(message: &str) -> Option<String> {
    let mut quoted = message.strip_prefix("unknown field ")?.split('`').skip(1).step_by(2);
    let unknown = quoted.next()?;
    Some(format!("unknown key `{unknown}`; the nearest known key is `{}`", nearest(unknown, quoted)?))
}

#[test]
fn an_unknown_key_names_its_line_and_the_nearest_key() {
    #[derive(Debug, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Settings {
        mount: u8,
        headroom: u8,
    }
    let good: Settings = parse_toml("mount = 1\nheadroom = 2").unwrap();
    assert_eq!((good.mount, good.headroom), (1, 2));
    let error = parse_toml::<Settings>("mount = 1\nhedroom = 2").unwrap_err().to_string();
    assert_eq!(error, "line 2: unknown key `hedroom`; the nearest known key is `headroom`");
}
