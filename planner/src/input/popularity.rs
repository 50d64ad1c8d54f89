//! Reads how often each title is watched: `title,weight` rows, or one weight a line in the titles' order.

use super::number;
use super::table::{Row, Table, quoted};
use reserv_text::{Error, nearest};
use std::{collections::HashMap, path::Path};
use unicode_normalization::UnicodeNormalization;

/// The titles that each name can mean: a path, any tail of one, or a file name without its extension.
struct Names(HashMap<String, Vec<usize>>);

/// Each title's share of the viewers, in the order of `titles`.
pub fn parse(text: &str, titles: &[&str]) -> Result<Vec<f64>, Error> {
    let names = Names::new(titles);
    let is_weight = |field: &str| number::parse(without_percent(field)).is_some();
    // Further columns may hold remarks, but another number could as well be the weight.
    let is_pair = |row: &Row| row.fields.len() >= 2 && !row.fields[2..].iter().any(|field| is_weight(field));
    let is_named = |row: &Row| is_pair(row) && names.is_in(row);
    let is_data =
        |row: &Row| (is_named(row) || row.fields.len() == 1) && row.fields.iter().any(|f| is_weight(f));
    let table = Table::new(text, is_data);

    let mut rows: Vec<_> = table.rows().filter(|row| !row.is_comment() || is_named(row)).collect();
    let is_heading =
        |row: &Row| row.is_words() && !row.fields.iter().any(|f| is_weight(f)) && !names.is_in(row);
    let top = rows.iter().take_while(|row| !is_data(row) && !names.is_in(row));
    let headings = top.enumerate().filter(|(_, row)| is_heading(row)).last().map_or(0, |(last, _)| last + 1);
    rows.drain(..headings);

    let weight = |row: &Row, field: &str| match table.number(row, without_percent(field), "the weight")? {
        weight @ 0.0..=1e18 => Ok(weight),
        _ => Err(row.error(format!("the weight {} is not between 0 and 10^18", quoted(field)))),
    };
    let by_name = rows
        .first()
        .is_some_and(|row| row.fields.len() > 1 || names.is_in(row) && !is_weight(&row.fields[0]));
    let mut weights = vec![None; titles.len()];
    for (position, row) in rows.iter().enumerate() {
        let (title, field) = match &row.fields[..] {
            [field, name]
                if by_name && !is_weight(name) && names.find(name).is_some() && is_weight(field) =>
            {
                (names.one(row, name)?, field)
            }
            [name, field, ..] if by_name && is_pair(row) => (names.one(row, name)?, field),
            [field] if !by_name && position < titles.len() => (position, field),
            [_] if !by_name => {
                return Err(row.error(format!("more weights than the {} titles", titles.len())));
            }
            _ => {
                let expected = if by_name { "a title and a weight" } else { "one weight" };
                return Err(row.error(format!("expected {expected}, found {}", quoted(row.text))));
            }
        };
        if let Some((line, _)) = weights[title].replace((row.line, weight(row, field)?)) {
            return Err(row.error(format!("{} already has a weight on line {line}", quoted(titles[title]))));
        }
    }

    if let Some(title) = weights.iter().position(Option::is_none) {
        let message = format!("no weight for {}: give it 0 if nobody watches it", quoted(titles[title]));
        return Err(Error::Whole(message));
    }
    let weights = weights.into_iter().flatten().map(|(_, weight)| weight);
    match weights.clone().sum::<f64>() {
        0.0 => Err(Error::Whole("every weight is 0".into())),
        total => Ok(weights.map(|weight| weight / total).collect()),
    }
}

fn without_percent(field: &str) -> &str {
    field.trim_end_matches('%').trim_end()
}

/// Systems differ in how they compose accents, and pasted text brings no-break spaces.
fn normalised(name: &str) -> String {
    name.nfkc().collect()
}

impl Names {
    fn new(titles: &[&str]) -> Self {
        let mut names: HashMap<_, Vec<_>> = HashMap::new();
        for (index, &title) in titles.iter().enumerate() {
            let tails = title.match_indices('/').map(|(at, _)| &title[at + 1..]);
            let stem = Path::new(title).file_stem().and_then(|stem| stem.to_str());
            for name in tails.chain([title]).chain(stem) {
                let meant = names.entry(normalised(name)).or_default();
                if meant.last() != Some(&index) {
                    meant.push(index);
                }
            }
        }
        // A title's whole path means that title, even if it is also the end of another's.
        for &title in titles {
            names.entry(normalised(title)).or_default().retain(|&other| titles[other] == title);
        }
        Self(names)
    }

    /// A list may give a longer path than the command line did.
    fn find(&self, name: &str) -> Option<&[usize]> {
        let tails = name.match_indices(['/', '\\']).map(|(at, _)| &name[at + 1..]);
        std::iter::once(name).chain(tails).find_map(|name| self.0.get(&normalised(name))).map(Vec::as_slice)
    }

    fn is_in(&self, row: &Row) -> bool {
        row.fields.iter().any(|field| self.find(field).is_some())
    }

    fn one(&self, row: &Row, name: &str) -> Result<usize, Error> {
        match self.find(name) {
            Some(&[title]) => Ok(title),
            Some(several) => Err(row.error(format!(
                "{} could be any of {} titles: add its folder",
                quoted(name),
                several.len()
            ))),
            None => {
                let file_names = self.0.keys().map(String::as_str).filter(|name| !name.contains('/'));
                let near = nearest(name, file_names).map(quoted).unwrap_or_default();
                Err(row.error(format!("{} is not one of the titles; the nearest is {near}", quoted(name))))
            }
        }
    }
}

#[test]
fn a_whole_path_names_its_title_even_if_another_ends_with_it() {
    let names = Names::new(&["film.mkv", "extras/film.mkv"]);
    let found = ["film.mkv", "extras/film.mkv", "film"].map(|name| names.find(name).unwrap());
    assert_eq!(found, [&[0][..], &[1], &[0, 1]]);
}
