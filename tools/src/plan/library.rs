//! Finds the titles that the command line names, and reads them in parallel.

use super::options::Options;
use super::progress::Progress;
use super::source::{self, Source};
use anyhow::{Context, Result, bail};
use reserv_media::names;
use reserv_text::inert;
use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;

/// More readers than this make one spinning disk slower, not faster.
const MAX_READERS: usize = 4;

/// What counts as a title inside a folder.
#[derive(Clone, Copy, PartialEq)]
pub enum Kinds {
    Media,
    MediaAndTraces,
}

/// The titles' files, in the order given. A folder stands for its titles in order of name.
pub fn find(options: &Options, kinds: Kinds) -> Result<Vec<PathBuf>> {
    let list = options.popularity.as_deref().and_then(identity);
    let is_title = |path: &PathBuf| {
        names::is_media(path)
            || kinds == Kinds::MediaAndTraces && source::looks_like_a_trace(path) && identity(path) != list
    };
    let mut files = Vec::new();
    for path in &options.titles {
        if !path.metadata().with_context(|| path.display().to_string())?.is_dir() {
            files.push(path.clone());
            continue;
        }
        let (mut titles, others): (Vec<_>, Vec<_>) = files_below(path)?.into_iter().partition(is_title);
        titles.retain(|title| {
            check_content(title)
                .inspect_err(|error| eprintln!("{}: passed over: {error}", inert(title)))
                .is_ok()
        });
        if titles.is_empty() {
            bail!("{}: the folder holds no titles", path.display());
        }
        if let Some(first) = others.first() {
            eprintln!(
                "{}: passed over {} other file(s), such as {}",
                inert(path),
                others.len(),
                inert(first)
            );
        }
        files.extend(titles);
    }
    Ok(without_links(files))
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    path.metadata().ok().map(|about| (about.dev(), about.ino()))
}

/// A library has its dead links, and downloads that have not begun. They should not cost it the plan.
fn check_content(path: &Path) -> Result<()> {
    if path.is_symlink() && !path.exists() {
        bail!("the link leads nowhere");
    }
    let mut start = Vec::new();
    File::open(path)?.take(1 << 16).read_to_end(&mut start)?;
    if start.iter().all(|&byte| byte == 0) {
        bail!("it is empty");
    }
    Ok(())
}

/// A file with several names is one title, at the place of the first. It is named by one that is no symbolic link.
fn without_links(files: Vec<PathBuf>) -> Vec<PathBuf> {
    let mut titles: Vec<PathBuf> = Vec::new();
    let mut places = HashMap::new();
    for file in files {
        let place = identity(&file).map_or(titles.len(), |id| *places.entry(id).or_insert(titles.len()));
        match titles.get_mut(place) {
            // The same name twice stands for two copies.
            Some(title) if *title != file => {
                if title.is_symlink() && !file.is_symlink() {
                    *title = file;
                }
            }
            _ => titles.push(file),
        }
    }
    titles
}

/// Leaves out hidden names and bins, and follows links only to files, so that it cannot loop.
fn files_below(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = folder.read_dir().and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let mut entries = entries.with_context(|| format!("cannot list {}", folder.display()))?;
    entries.sort_by_cached_key(|entry| entry.file_name());
    let mut files = Vec::new();
    for entry in entries {
        if names::is_ignored(&entry.file_name()) {
            continue;
        }
        if entry.file_type()?.is_dir() {
            files.extend(files_below(&entry.path())?);
        } else if entry.path().metadata().map_or(true, |about| about.is_file()) {
            files.push(entry.path());
        }
    }
    Ok(files)
}

/// Reads every file and keeps what `digest` makes of it. Every file that fails is named, so that one
/// long run finds them all.
pub fn read<T: Send>(
    files: &[PathBuf],
    digest: impl Fn(&Path, Source) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let readers = std::thread::available_parallelism().map_or(1, usize::from).min(MAX_READERS);
    let next = AtomicUsize::new(0);
    let (sender, receiver) = mpsc::channel();
    let mut results = Vec::new();
    std::thread::scope(|scope| {
        for sender in vec![sender; readers] {
            let next = &next;
            let digest = &digest;
            scope.spawn(move || {
                loop {
                    let index = next.fetch_add(1, Ordering::Relaxed);
                    let Some(file) = files.get(index) else { break };
                    let title = source::read(file).and_then(|source| digest(file, source));
                    let _ = sender.send((index, title.with_context(|| file.display().to_string())));
                }
            });
        }
        let mut progress = Progress::new();
        for result in receiver {
            results.push(result);
            progress.show(format_args!("read {} of {} titles", results.len(), files.len()));
        }
    });
    results.sort_by_key(|(index, _)| *index);

    let mut titles = Vec::new();
    let mut failure = None;
    for (_, result) in results {
        match result {
            Ok(title) => titles.push(title),
            Err(error) => {
                if let Some(earlier) = failure.replace(error) {
                    eprintln!("reserv: {}", inert(format!("{earlier:#}")));
                }
            }
        }
    }
    failure.map_or(Ok(titles), Err)
}
