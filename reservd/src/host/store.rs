//! A versioned file of keyed records that survives a kill at any moment.
//!
//! The file is JSON lines: a header, then one record a line, of which the last for a key counts. A change is one
//! append, which a kill cannot cut short unless it is longer than a page. A file with a line cut short is set aside,
//! and its whole lines are kept. When most lines are stale the file is replaced by a rename.
//!
//! A store can have a copy, to which each line is written too. Damage to either file then loses nothing.

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::value::{RawValue, to_raw_value};
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use tracing::warn;

const VERSION: u32 = 1;
const MAX_FILE: u64 = 256 << 20;
/// A kill can end a write between two pages. Larger pages are multiples of this.
const PAGE: usize = 4096;

type Records = BTreeMap<String, Box<RawValue>>;

#[derive(Clone, Serialize, Deserialize)]
struct Header {
    format: String,
    version: u32,
    /// Set in a file that means nothing once the machine has restarted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    boot: Option<String>,
}

/// A record, or with no value its removal.
#[derive(Serialize, Deserialize)]
struct Line<'a> {
    #[serde(borrow)]
    key: std::borrow::Cow<'a, str>,
    #[serde(default, borrow, skip_serializing_if = "Option::is_none")]
    value: Option<&'a RawValue>,
}

/// A handle to the file. Clones share it.
#[derive(Clone)]
pub struct Store(Arc<Mutex<Open>>);

struct Open {
    path: PathBuf,
    header: Header,
    /// The file, and then its copy if it has one.
    journals: Vec<Journal>,
    records: Records,
    lines: usize,
    unsynced: bool,
    /// What was appended while a replacement was being written.
    meanwhile: Option<Vec<u8>>,
}

/// Where a store is, for another process to read.
#[derive(Clone, Serialize, Deserialize)]
pub struct Location {
    path: PathBuf,
    header: Header,
}

impl Location {
    /// As [`Store::under`], from the file as it is now. The file is not changed.
    pub fn under<T: DeserializeOwned>(&self, prefix: &str) -> Vec<(String, T)> {
        let loaded = fs::read(&self.path).ok().and_then(|lines| parse(&lines, &self.header).ok());
        records_under(&loaded.unwrap_or_default().records, prefix, &self.path)
    }
}

/// Those that cannot be read are left out.
fn records_under<T: DeserializeOwned>(records: &Records, prefix: &str, path: &Path) -> Vec<(String, T)> {
    let found = records.range(prefix.to_owned()..).take_while(|(key, _)| key.starts_with(prefix));
    let read = |(key, value): (&String, &RawValue)| match serde_json::from_str(value.get()) {
        Ok(value) => Some((key[prefix.len()..].to_owned(), value)),
        Err(error) => {
            warn!("{}: passing over the record {key:?}: {error}", path.display());
            None
        }
    };
    found.map(|(key, value)| (key, &**value)).filter_map(read).collect()
}

/// One file of lines, open for appending.
struct Journal {
    path: PathBuf,
    file: File,
    length: u64,
}

/// What could be read of one file.
#[derive(Default)]
struct Loaded {
    records: Records,
    lines: usize,
    damage: Option<String>,
}

impl Store {
    /// Opens or makes the file. A damaged one is set aside, and the records that can still be read are kept.
    pub fn open(path: &Path, format: &str, boot: Option<String>) -> Result<Self> {
        Self::open_all(&[path.into()], Header { format: format.into(), version: VERSION, boot })
    }

    /// The same with a copy in `PATH.copy`, for records that nobody could make again.
    pub fn open_with_copy(path: &Path, format: &str, boot: Option<String>) -> Result<Self> {
        let paths = [path.into(), path.with_added_extension("copy")];
        Self::open_all(&paths, Header { format: format.into(), version: VERSION, boot })
    }

    fn open_all(paths: &[PathBuf], header: Header) -> Result<Self> {
        let mut fullest = Loaded::default();
        for (index, path) in paths.iter().enumerate() {
            let loaded = load(path, &header).with_context(|| format!("cannot read {}", path.display()))?;
            // A file that was removed, or cut at the end of a line, shows no damage. So count the lines.
            if loaded.lines > fullest.lines {
                if index > 0 {
                    warn!("{} lacks some records; they are taken from its copy", paths[0].display());
                }
                fullest = loaded;
            }
        }
        let Loaded { records, .. } = fullest;
        let text = render(&header, &records);
        let journals = paths.iter().map(|path| Journal::draft(path, &text)?.replace(&[]));
        let open = Open {
            path: paths[0].clone(),
            header,
            journals: journals.collect::<Result<_>>()?,
            lines: records.len(),
            records,
            unsynced: false,
            meanwhile: None,
        };
        Ok(Self(Arc::new(Mutex::new(open))))
    }

    pub fn get<T: DeserializeOwned>(&self, key: &str) -> Option<T> {
        serde_json::from_str(self.lock().records.get(key)?.get()).ok()
    }

    pub fn location(&self) -> Location {
        let open = self.lock();
        Location { path: open.path.clone(), header: open.header.clone() }
    }

    pub fn contains(&self, key: &str) -> bool {
        self.lock().records.contains_key(key)
    }

    /// The records whose keys start with `prefix`, in order, without it.
    pub fn under<T: DeserializeOwned>(&self, prefix: &str) -> Vec<(String, T)> {
        let open = self.lock();
        records_under(&open.records, prefix, &open.path)
    }

    pub fn put(&self, key: &str, value: &impl Serialize) -> Result<()> {
        let value = to_raw_value(value)?;
        let mut open = self.lock();
        if open.records.get(key).is_none_or(|old| old.get() != value.get()) {
            open.append(key, Some(&value))?;
            open.records.insert(key.into(), value);
        }
        Ok(())
    }

    /// Never fails: if the line cannot be written now, the next rewrite leaves the record out.
    pub fn remove(&self, key: &str) {
        let mut open = self.lock();
        if open.records.remove(key).is_some()
            && let Err(error) = open.append(key, None)
        {
            warn!("{error:#}");
            open.lines = usize::MAX / 2;
        }
    }

    /// Removes the records whose keys start with `prefix`.
    pub fn clear(&self, prefix: &str) {
        let keys: Vec<String> =
            self.lock().records.keys().filter(|key| key.starts_with(prefix)).cloned().collect();
        keys.iter().for_each(|key| self.remove(key));
    }

    /// Flushes to disk and drops stale lines. It may wait for the disk, and holds up no writer meanwhile.
    pub fn maintain(&self) -> Result<()> {
        let mut open = self.lock();
        if open.lines > 2 * open.records.len() + 1000 && open.meanwhile.is_none() {
            let text = render(&open.header, &open.records);
            let paths: Vec<PathBuf> = open.journals.iter().map(|journal| journal.path.clone()).collect();
            open.meanwhile = Some(Vec::new());
            drop(open);
            let drafts: Result<Vec<Journal>> = paths.iter().map(|path| Journal::draft(path, &text)).collect();
            let mut open = self.lock();
            let meanwhile = open.meanwhile.take().unwrap_or_default();
            for (journal, draft) in open.journals.iter_mut().zip(drafts?) {
                *journal = draft.replace(&meanwhile)?;
            }
            open.lines = open.records.len();
        } else if std::mem::take(&mut open.unsynced) {
            let (path, file) = (open.path.clone(), open.journals[0].file.try_clone()?);
            drop(open);
            file.sync_data().with_context(|| format!("cannot flush {}", path.display()))?;
        }
        Ok(())
    }

    /// Deletes the file if it holds nothing.
    pub fn close(&self) {
        let open = self.lock();
        if open.records.is_empty() {
            open.journals.iter().for_each(|journal| drop(fs::remove_file(&journal.path)));
        } else if let Err(error) = open.journals[0].file.sync_data() {
            warn!("cannot flush {}: {error}", open.path.display());
        }
    }

    fn lock(&self) -> MutexGuard<'_, Open> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Open {
    fn append(&mut self, key: &str, value: Option<&RawValue>) -> Result<()> {
        let line = line(&Line { key: key.into(), value });
        let lengths: Vec<u64> = self.journals.iter().map(|journal| journal.length).collect();
        if let Err(error) = self.journals.iter_mut().try_for_each(|journal| journal.append(&line)) {
            // Half a line would spoil the next one.
            for (journal, length) in self.journals.iter_mut().zip(lengths) {
                let _ = journal.file.set_len(length);
                journal.length = length;
            }
            return Err(error);
        }
        self.meanwhile.iter_mut().for_each(|lines| lines.extend(&line));
        self.lines += 1;
        self.unsynced = true;
        Ok(())
    }
}

impl Journal {
    /// Writes `text` beside the file at `path`, for [`Journal::replace`].
    fn draft(path: &Path, text: &[u8]) -> Result<Self> {
        let new = path.with_added_extension("new");
        let write = || {
            let _ = fs::remove_file(&new);
            let mut file = File::options().create_new(true).append(true).mode(0o600).open(&new)?;
            file.write_all(text)?;
            file.sync_data().map(|()| file)
        };
        let file = write().with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Self { path: path.into(), file, length: text.len() as u64 })
    }

    /// Adds `lines` to a draft, and puts it in place of the file all at once.
    fn replace(mut self, lines: &[u8]) -> Result<Self> {
        let new = self.path.with_added_extension("new");
        let replaced = self.file.write_all(lines).and_then(|()| fs::rename(new, &self.path));
        replaced.with_context(|| format!("cannot write {}", self.path.display()))?;
        Ok(Self { length: self.length + lines.len() as u64, ..self })
    }

    fn append(&mut self, line: &[u8]) -> Result<()> {
        // Spaces move a line that would span two pages to the start of the second.
        let room = PAGE - self.length as usize % PAGE;
        let mut padded = vec![b' '; if line.len() > room { room % PAGE } else { 0 }];
        padded.extend(line);
        self.file.write_all(&padded).with_context(|| format!("cannot write {}", self.path.display()))?;
        self.length += padded.len() as u64;
        Ok(())
    }
}

fn line(value: &impl Serialize) -> Vec<u8> {
    let mut line = serde_json::to_vec(value).expect("strings and raw values always serialize");
    line.push(b'\n');
    line
}

fn render(header: &Header, records: &Records) -> Vec<u8> {
    let lines = records.iter().flat_map(|(key, value)| line(&Line { key: key.into(), value: Some(value) }));
    line(header).into_iter().chain(lines).collect()
}

fn load(path: &Path, ours: &Header) -> Result<Loaded> {
    let mut bytes = Vec::new();
    match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Loaded::default()),
        file => file?.take(MAX_FILE + 1).read_to_end(&mut bytes)?,
    };
    let mut loaded = parse(&bytes, ours)?;
    if bytes.len() as u64 > MAX_FILE {
        loaded.damage = Some(format!("it is larger than {MAX_FILE} bytes"));
    }
    if let Some(damage) = &loaded.damage {
        let names = (1..).map(|number| path.with_added_extension(format!("damaged-{number}")));
        let aside = names.into_iter().find(|name| !name.exists()).expect("names never run out");
        fs::hard_link(path, &aside).or_else(|_| fs::copy(path, &aside).map(drop))?;
        let path = path.display();
        let aside = aside.display();
        let kept = loaded.records.len();
        warn!("{path} is damaged ({damage}); it is set aside as {aside}, and {kept} records were recovered");
    }
    Ok(loaded)
}

fn parse(bytes: &[u8], ours: &Header) -> Result<Loaded> {
    let mut loaded = Loaded::default();
    let mut lines = bytes.split(|&byte| byte == b'\n');
    let header = lines.next().and_then(|line| serde_json::from_slice::<Header>(line).ok());
    let Some(header) = header.filter(|header| header.format == ours.format) else {
        return Ok(Loaded {
            damage: Some(format!("it does not start as a {} file does", ours.format)),
            ..loaded
        });
    };
    let version = header.version;
    ensure!(
        version <= VERSION,
        "a newer reservd wrote it: its version is {version}, and this one reads {VERSION}"
    );
    if header.boot != ours.boot {
        return Ok(loaded);
    }
    for (number, line) in (2..).zip(lines).filter(|(_, line)| !line.trim_ascii().is_empty()) {
        match serde_json::from_slice::<Line>(line) {
            Ok(Line { key, value: Some(value) }) => drop(loaded.records.insert(key.into(), value.to_owned())),
            Ok(Line { key, value: None }) => drop(loaded.records.remove(&*key)),
            Err(_) => {
                loaded.damage.get_or_insert(format!("line {number} cannot be read"));
                continue;
            }
        }
        loaded.lines += 1;
    }
    Ok(loaded)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reopen(path: &Path) -> Store {
        Store::open(path, "test", None).unwrap()
    }

    #[test]
    fn records_survive_reopening_and_rewriting() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("state");
        let store = reopen(&path);
        (0..2000).for_each(|number| store.put("a/count", &number).unwrap());
        store.put("a/gone", &0).unwrap();
        store.maintain().unwrap();
        store.remove("a/gone");
        assert!(fs::metadata(&path).unwrap().len() < 200);
        assert_eq!(reopen(&path).under::<u32>("a/"), [("count".to_owned(), 1999)]);
    }

    #[test]
    fn a_file_cut_anywhere_is_set_aside_and_its_whole_lines_are_kept() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("state");
        let store = reopen(&path);
        store.put("first", &1).unwrap();
        store.put("second", &2).unwrap();
        let whole = fs::read(&path).unwrap();
        fs::write(&path, &whole[..whole.len() - 4]).unwrap();
        assert_eq!(reopen(&path).under::<u32>(""), [("first".to_owned(), 1)]);
        assert_eq!(fs::read(folder.path().join("state.damaged-1")).unwrap(), whole[..whole.len() - 4]);
    }

    #[test]
    fn with_a_copy_no_damage_to_either_file_loses_a_record() {
        let folder = tempfile::tempdir_in("/dev/shm").unwrap();
        let files = ["live", "live.copy"].map(|name| folder.path().join(name));
        let reopen = || Store::open_with_copy(&files[0], "test", None).unwrap();
        let store = reopen();
        (0..2000).for_each(|number| store.put("first", &number).unwrap());
        store.maintain().unwrap();
        store.put("gone", &0).unwrap();
        store.put("second", &2).unwrap();
        store.remove("gone");
        let whole = fs::read(&files[0]).unwrap();
        let cut = (0..whole.len()).map(|end| Some(whole[..end].to_vec()));
        let spoilt = (0..whole.len()).map(|at| Some([&whole[..at], &[0xff], &whole[at + 1..]].concat()));
        for damaged in cut.chain(spoilt).chain([None]) {
            for (victim, other) in [(&files[0], &files[1]), (&files[1], &files[0])] {
                fs::read_dir(&folder)
                    .unwrap()
                    .for_each(|file| fs::remove_file(file.unwrap().path()).unwrap());
                fs::write(other, &whole).unwrap();
                damaged.iter().for_each(|bytes| fs::write(victim, bytes).unwrap());
                let records = reopen().under::<u32>("");
                assert_eq!(
                    records,
                    [("first".into(), 1999), ("second".into(), 2)],
                    "{victim:?}: {damaged:?}"
                );
            }
        }
        let store = reopen();
        store.clear("");
        store.close();
        assert!(files.iter().all(|file| !file.exists()));
    }

    #[test]
    fn a_kill_between_two_pages_of_a_write_damages_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("state");
        let store = reopen(&path);
        let mut ends = Vec::new();
        for number in 0..100 {
            store.put(&format!("{number:03}"), &"x".repeat(37 * number)).unwrap();
            ends.push(fs::metadata(&path).unwrap().len() as usize);
        }
        let whole = fs::read(&path).unwrap();
        for cut in (PAGE..whole.len()).step_by(PAGE).chain([whole.len()]) {
            fs::write(&path, &whole[..cut]).unwrap();
            assert_eq!(reopen(&path).under::<String>("").len(), ends.partition_point(|&end| end <= cut));
            assert!(!folder.path().join("state.damaged-1").exists(), "cut at {cut}");
        }
    }

    #[test]
    fn a_file_from_a_newer_release_is_left_alone() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("state");
        let text = "{\"format\":\"test\",\"version\":2}\n";
        fs::write(&path, text).unwrap();
        let error = Store::open(&path, "test", None).err().unwrap();
        assert!(format!("{error:#}").contains("newer reservd"));
        assert_eq!(fs::read_to_string(path).unwrap(), text);
    }
}
