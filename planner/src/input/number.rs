//! Numbers as spreadsheets write them, with either decimal mark and with digit grouping.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Number {
    /// With the decimal mark that it shows its file to use, if it shows one.
    Plain(f64, Option<char>),
    /// Like `1,234`: a fraction if `mark` is the file's decimal mark, and a thousand times that if not.
    Ambiguous { mark: char, fraction: f64, grouped: f64 },
}

const SPACERS: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\'', '’', '_'];

pub fn parse(text: &str) -> Option<Number> {
    if let Ok(whole) = text.parse::<u64>() {
        return Some(Number::Plain(whole as f64, None));
    }
    let float = |text: &str| text.parse::<f64>().ok().filter(|value| value.is_finite());
    let Some((at, last)) = text.char_indices().rfind(|(_, c)| matches!(c, '.' | ',')) else {
        return Some(Number::Plain(float(text).or_else(|| ungroup(text, &SPACERS))?, None));
    };
    let other = if last == '.' { ',' } else { '.' };
    let whole = &text[..at];
    let decimals = &text[at + 1..];
    let fraction = match last {
        '.' => float(text),
        _ => float(&text.replace(',', ".")),
    }
    .or_else(|| {
        let whole = ungroup(whole, &[other]).or_else(|| ungroup(whole, &SPACERS))?;
        float(&format!("{whole}.{decimals}"))
    });
    match (fraction, ungroup(text, &[last])) {
        (Some(fraction), Some(grouped)) => Some(Number::Ambiguous { mark: last, fraction, grouped }),
        (Some(fraction), None) => Some(Number::Plain(fraction, Some(last))),
        (None, grouped) => Some(Number::Plain(grouped?, Some(other))),
    }
}

/// Digits in groups of three.
fn ungroup(text: &str, marks: &[char]) -> Option<f64> {
    let mut groups = text.split(marks);
    let digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    let first = groups.next().filter(|first| (1..=3).contains(&first.len()) && !first.starts_with('0'))?;
    groups.try_fold(digits(first).then(|| first.parse::<f64>().ok())??, |value, group| {
        Some(value * 1000.0 + (group.len() == 3 && digits(group)).then(|| group.parse::<f64>().ok())??)
    })
}

#[test]
fn numbers_read_as_their_writers_meant() {
    use Number::*;
    for (text, number) in [
        ("0,040", Some(Plain(0.04, Some(',')))),
        ("-1.5e3", Some(Plain(-1500.0, Some('.')))),
        ("1.234.567", Some(Plain(1234567.0, Some(',')))),
        ("1,234.5", Some(Plain(1234.5, Some('.')))),
        ("12 345", Some(Plain(12345.0, None))),
        ("1,250", Some(Ambiguous { mark: ',', fraction: 1.25, grouped: 1250.0 })),
        ("1,2,3", None),
        ("12 34", None),
        ("NaN", None),
        ("inf", None),
    ] {
        assert_eq!(parse(text), number, "{text}");
    }
}
