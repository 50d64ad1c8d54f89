//! Splits saved text into rows and fields, whichever separator and decimal mark it uses.

use super::number::{self, Number};
use reserv_text::{Error, inert};
use std::{borrow::Cow, cell::OnceCell};

/// A space stands for any run of white space. An earlier separator wins a tie.
const SEPARATORS: [char; 5] = ['\t', ';', ',', '|', ' '];
const SAMPLE_LINES: usize = 60;

pub struct Table<'a> {
    text: &'a str,
    separator: char,
    decimal_mark: OnceCell<Option<char>>,
}

pub struct Row<'a> {
    pub line: usize,
    pub text: &'a str,
    /// Trimmed and unquoted, without the empty ones at the end.
    pub fields: Vec<Cow<'a, str>>,
}

impl<'a> Table<'a> {
    /// Takes the separator under which the most rows at the top look like data.
    pub fn new(text: &'a str, is_data: impl Fn(&Row) -> bool) -> Self {
        let with = |separator| Self { text, separator, decimal_mark: OnceCell::new() };
        let score = |&separator: &char| {
            let table = with(separator);
            let sample = || table.rows().take(SAMPLE_LINES);
            // With no good row, the likeliest separator still gives the clearest error.
            (sample().filter(&is_data).count(), separator != ' ' && sample().any(|row| row.fields.len() > 1))
        };
        with(SEPARATORS.into_iter().rev().max_by_key(score).unwrap_or(','))
    }

    /// The rows that hold anything.
    pub fn rows(&self) -> impl Iterator<Item = Row<'a>> + use<'a> {
        let separator = self.separator;
        let row = move |(text, line)| Row { line, text, fields: split(text, separator) };
        self.text.lines().zip(1..).map(row).filter(|row| !row.fields.is_empty())
    }

    /// `what` names the field in an error.
    pub fn number(&self, row: &Row, field: &str, what: &str) -> Result<f64, Error> {
        match number::parse(field) {
            Some(Number::Plain(value, _)) => Ok(value),
            Some(Number::Ambiguous { mark, fraction, grouped }) => match self.decimal_mark() {
                Some(decimal) => Ok(if decimal == mark { fraction } else { grouped }),
                // Semicolons are how spreadsheets make way for decimal commas.
                None if self.separator == ';' && mark == ',' => Ok(fraction),
                None if self.separator == ',' => Ok(if mark == '.' { fraction } else { grouped }),
                None => Err(row.error(format!(
                    "{what} {} could be {fraction} or {grouped}: save the file without digit grouping",
                    quoted(field)
                ))),
            },
            None => Err(row.error(format!("{what} {} is not a number", quoted(field)))),
        }
    }

    /// The mark used by the first number that leaves no doubt.
    fn decimal_mark(&self) -> Option<char> {
        let shown = |field: &Cow<str>| match number::parse(field.trim_end_matches(['%', ' '])) {
            Some(Number::Plain(_, mark)) => mark,
            _ => None,
        };
        *self.decimal_mark.get_or_init(|| self.rows().find_map(|row| row.fields.iter().find_map(shown)))
    }
}

impl Row<'_> {
    pub fn error(&self, message: String) -> Error {
        Error::Line { line: self.line, message }
    }

    /// A cell that a spreadsheet could not fill, such as `#DIV/0!`, `#N/A` or `###`, is no comment.
    pub fn is_comment(&self) -> bool {
        let Some(rest) = self.fields[0].strip_prefix('#') else { return false };
        let is_code = !rest.is_empty()
            && !rest.starts_with(|c: char| c.is_ascii_digit())
            && !rest.contains(|c: char| c.is_lowercase() || c == ' ');
        let has_value = self.fields[1..].iter().any(|field| number::parse(field).is_some());
        !(is_code && (has_value || rest == "N/A" || rest.ends_with(['!', '?'])))
    }

    /// Whether the row can be a heading or a title line: it has words, and no field is a number.
    pub fn is_words(&self) -> bool {
        !self.fields[0].starts_with('#')
            && self.text.contains(char::is_alphabetic)
            && !self.fields.iter().any(|field| number::parse(field).is_some())
    }
}

/// The start of a user's text, safe to print.
pub fn quoted(text: &str) -> String {
    let start: String = text.chars().take(60).collect();
    format!("`{}{}`", inert(&start), if start.len() < text.len() { "…" } else { "" })
}

fn split(line: &str, separator: char) -> Vec<Cow<'_, str>> {
    let separates = |c: char| c == separator || separator == ' ' && c == '\t';
    let mut fields = Vec::new();
    let mut rest = Some(line);
    while let Some(text) = rest {
        let text = text.trim_start_matches(|c: char| c == ' ' || c == '\t' && separator != '\t');
        let closed = text.strip_prefix('"').and_then(closing_quote).map_or(0, |at| at + 2);
        let end = text[closed..].find(separates).map_or(text.len(), |at| closed + at);
        let field = text[..end].trim();
        fields.push(match closed > 0 && closed == field.len() {
            true => Cow::Owned(field[1..closed - 1].trim().replace("\"\"", "\"")),
            false => Cow::Borrowed(field),
        });
        rest = text.get(end + 1..);
    }
    fields.truncate(fields.iter().rposition(|field| !field.is_empty()).map_or(0, |last| last + 1));
    fields
}

/// The first quote that is not doubled.
fn closing_quote(text: &str) -> Option<usize> {
    let mut from = 0;
    loop {
        let at = from + text[from..].find('"')?;
        if !text[at + 1..].starts_with('"') {
            return Some(at);
        }
        from = at + 2;
    }
}
