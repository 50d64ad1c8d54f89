//! Adds and removes `[[protect]]` tables in the configuration, and leaves every other byte as it was saved.

use anyhow::{Context, Result, ensure};
use reserv_model::Rate;
use reserv_text::Encoding;
use serde::Deserialize;
use std::fs;
use std::io::Write;
use std::ops::Range;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};
use toml::Spanned;

const MAX_FILE: u64 = 1 << 20;
const HEADER: &str = "[[protect]]";

#[derive(Deserialize)]
struct Tables {
    #[serde(default)]
    protect: Vec<Spanned<Table>>,
}

#[derive(Deserialize)]
struct Table {
    path: PathBuf,
    rate: Option<Rate>,
}

pub struct Configuration {
    file: PathBuf,
    encoding: Encoding,
    /// With its byte-order mark and its own line endings.
    text: String,
}

impl Configuration {
    /// A file that does not exist is empty.
    pub fn read(file: &Path) -> Result<Self> {
        let file = file.canonicalize().unwrap_or_else(|_| file.into());
        let read = || {
            if !file.exists() {
                return Self::decode(&file, &[]);
            }
            reserv_text::read(&file, MAX_FILE)?;
            Self::decode(&file, &fs::read(&file)?)
        };
        read().with_context(|| format!("cannot use {}", file.display()))
    }

    fn decode(file: &Path, bytes: &[u8]) -> Result<Self> {
        let encoding = Encoding::of(bytes);
        let text = encoding.decode(bytes)?;
        let configuration = Self { file: file.into(), encoding, text };
        configuration.tables().map(|_| configuration)
    }

    fn encode(&self) -> Vec<u8> {
        self.encoding.encode(&self.text)
    }

    fn line_end(&self) -> &'static str {
        ["\r\n", "\n", "\r"].into_iter().find(|end| self.text.contains(end)).unwrap_or("\n")
    }

    /// Each with the number of the line on which it starts, from 0.
    fn tables(&self) -> Result<Vec<(usize, Table)>> {
        let plain = reserv_text::decode(self.text.as_bytes())?;
        let Tables { protect } = reserv_text::parse_toml(&plain)?;
        let numbered =
            |table: Spanned<Table>| (plain[..table.span().start].matches('\n').count(), table.into_inner());
        Ok(protect.into_iter().map(numbered).collect())
    }

    fn find(&self, folder: &Path) -> Result<Option<(usize, Table)>> {
        let is_it = |path: &PathBuf| path == folder || path.canonicalize().is_ok_and(|path| path == folder);
        Ok(self.tables()?.into_iter().find(|(_, table)| is_it(&table.path)))
    }

    /// The rate of the folder's table, if it has a table.
    pub fn rate_of(&self, folder: &Path) -> Result<Option<Option<Rate>>> {
        Ok(self.find(folder)?.map(|(_, table)| table.rate))
    }

    /// Returns the new table.
    pub fn add(&mut self, folder: &Path, rate: Option<Rate>) -> Result<String> {
        let path = folder.to_str().context("the configuration cannot hold a name that is not UTF-8")?;
        // A line break in the name must not become one in the file.
        let mut table = format!(
            "{HEADER}\npath = {}\n",
            serde_json::Value::from(path).to_string().replace('\x7f', "\\u007f")
        );
        table.extend(rate.map(|Rate(kbit)| format!("rate = \"{kbit}kbit\"\n")));
        let end = self.text.trim_end_matches('\u{1a}').len();
        let gap = match self.text[..end].trim_start_matches('\u{feff}').chars().last() {
            None => "",
            Some('\n' | '\r') => "\n",
            Some(_) => "\n\n",
        };
        self.text.insert_str(end, &format!("{gap}{table}").replace('\n', self.line_end()));
        self.tables()
            .with_context(|| format!("add the folder to `protect` in {} by hand", self.file.display()))?;
        Ok(table)
    }

    fn lines(&self) -> Vec<Range<usize>> {
        let last = if self.line_end() == "\r" { '\r' } else { '\n' };
        let mut start = self.text.len() - self.text.trim_start_matches('\u{feff}').len();
        let line = |line: &str| {
            start += line.len();
            start - line.len()..start
        };
        self.text
            .trim_start_matches('\u{feff}')
            .trim_end_matches('\u{1a}')
            .split_inclusive(last)
            .map(line)
            .collect()
    }

    /// Removes the table's header and keys, and the empty line before it. Lines of comment stay.
    pub fn remove(&mut self, folder: &Path) -> Result<()> {
        let (first, _) = self
            .find(folder)?
            .with_context(|| format!("{} is not in {}", folder.display(), self.file.display()))?;
        let before = self.tables()?.len();
        let lines = self.lines();
        let text = |line: &Range<usize>| self.text[line.clone()].trim();
        let by_hand = || format!("remove the folder from `protect` in {} by hand", self.file.display());
        ensure!(lines.get(first).is_some_and(|line| text(line).starts_with("[[")), by_hand());
        let body = lines[first + 1..].iter().take_while(|line| !text(line).starts_with('['));
        let keys = body.filter(|line| !text(line).is_empty() && !text(line).starts_with('#'));
        let gap = lines[..first].last().filter(|line| text(line).is_empty());
        let removed: Vec<_> = gap.into_iter().chain([&lines[first]]).chain(keys).cloned().collect();
        for line in removed.into_iter().rev() {
            self.text.replace_range(line, "");
        }
        ensure!(self.tables().is_ok_and(|tables| tables.len() + 1 == before), by_hand());
        Ok(())
    }

    /// Writes it whole or not at all, with the owner and mode that it had.
    pub fn save(&self) -> Result<()> {
        let write = || {
            let folder =
                self.file.parent().filter(|path| !path.as_os_str().is_empty()).unwrap_or(".".as_ref());
            fs::create_dir_all(folder)?;
            let mut draft = tempfile::NamedTempFile::new_in(folder)?;
            draft.write_all(&self.encode())?;
            let old = fs::metadata(&self.file).ok();
            fchown(&draft, old.as_ref().map(MetadataExt::uid), old.as_ref().map(MetadataExt::gid))?;
            let mode = old.map_or(0o644, |old| old.mode());
            draft.as_file().set_permissions(std::os::unix::fs::PermissionsExt::from_mode(mode))?;
            draft.as_file().sync_all()?;
            draft.persist(&self.file).map(drop).map_err(|error| error.error)
        };
        write().with_context(|| format!("cannot write {}", self.file.display()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FOLDER: &str = "/srv/\"films\"\n[é]";

    #[test]
    fn adding_a_folder_and_removing_it_gives_back_the_bytes_however_they_were_saved() {
        let text = "# mine\nheadroom = 5 # why\n\n[[protect]]\npath = '/a'\n\n#[[disk]]\n";
        let wide =
            |unit: fn(u16) -> [u8; 2]| format!("\u{feff}{text}").encode_utf16().flat_map(unit).collect();
        let saved: [Vec<u8>; 7] = [
            Vec::new(),
            text.into(),
            format!("\u{feff}{text}").replace('\n', "\r\n").into(),
            text.replace('\n', "\r").into(),
            format!("{text}\u{1a}").into(),
            wide(u16::to_le_bytes),
            wide(u16::to_be_bytes),
        ];
        for bytes in saved {
            let mut configuration = Configuration::decode("file".as_ref(), &bytes).unwrap();
            configuration.add(FOLDER.as_ref(), Some(Rate(800))).unwrap();
            let mut configuration = Configuration::decode("file".as_ref(), &configuration.encode()).unwrap();
            assert_eq!(configuration.rate_of(FOLDER.as_ref()).unwrap(), Some(Some(Rate(800))));
            configuration.remove(FOLDER.as_ref()).unwrap();
            assert_eq!(configuration.encode(), bytes);
        }
    }

    #[test]
    fn a_table_in_the_middle_goes_without_its_neighbours_and_an_inline_list_is_left_to_its_author() {
        let text = "[[protect]]\n# films\npath = '/a'\n\n# tv\n[[protect]]\npath = '/b'\n";
        let mut configuration = Configuration::decode("file".as_ref(), text.as_bytes()).unwrap();
        configuration.remove("/a".as_ref()).unwrap();
        assert_eq!(configuration.text, "# films\n\n# tv\n[[protect]]\npath = '/b'\n");
        let mut inline = Configuration::decode("file".as_ref(), b"protect = [{ path = '/a' }]").unwrap();
        let errors =
            [inline.remove("/a".as_ref()).unwrap_err(), inline.add("/b".as_ref(), None).unwrap_err()];
        assert!(errors.iter().all(|error| error.to_string().ends_with("by hand")), "{errors:?}");
    }
}
