//! The branches of a pool: a FUSE filesystem that shows the files of several folders as one.
//!
//! mergerfs lists them. Those of any other pool, such as Unraid's, are learnt from the files that its daemon has open.

use crate::folder::entries;
use anyhow::{Context, Result};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs::{self, File, Metadata};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

/// The folders that [`open_samples`] looks into.
const SAMPLED_FOLDERS: usize = 300;

/// The branches in the value of `user.mergerfs.branches`, such as `/a=RW:/b=NC,4G`.
fn listed(text: &str) -> impl Iterator<Item = &Path> {
    let paths = text.split(':').map(|branch| branch.rsplit_once('=').map_or(branch, |(path, _)| path));
    paths.map(Path::new).filter(|path| path.is_absolute())
}

pub(crate) fn branches_of_mergerfs(mount_point: &Path) -> Result<Vec<PathBuf>> {
    let text = xattr::get(mount_point.join(".mergerfs"), "user.mergerfs.branches").ok().flatten();
    let text =
        text.with_context(|| format!("the pool {} does not list its branches", mount_point.display()))?;
    let resolved = |branch: &Path| branch.canonicalize().unwrap_or_else(|_| branch.into());
    Ok(listed(&String::from_utf8_lossy(&text)).map(resolved).collect())
}

fn open_paths(process: &Path) -> Vec<PathBuf> {
    entries(&process.join("fd")).into_iter().filter_map(|fd| fs::read_link(fd).ok()).collect()
}

/// Whether a process is the daemon of some FUSE filesystem.
pub fn serves_fuse(pid: i32) -> bool {
    open_paths(&Path::new("/proc").join(pid.to_string())).iter().any(|path| path == Path::new("/dev/fuse"))
}

/// The folder from which `file` has the same path as its likeness has from `mount_point`.
fn branch_of(file: &Path, mount_point: &Path) -> Option<PathBuf> {
    let mark = |about: Metadata| (about.len(), about.mtime());
    let own = fs::metadata(file).ok().filter(|about| about.is_file() && about.len() > 0).map(mark)?;
    let is_branch = |folder: &&Path| {
        let likeness = file.strip_prefix(folder).map(|below| mount_point.join(below));
        likeness.is_ok_and(|path| fs::symlink_metadata(path).is_ok_and(|about| mark(about) == own))
    };
    file.ancestors().skip(1).filter(is_branch).last().map(Into::into)
}

/// Those that this process has ever found for the filesystem at `mount_point`. `is_local` tells a path on a disk.
pub(crate) fn branches_in_use(mount_point: &Path, is_local: impl Fn(&Path) -> bool) -> Vec<PathBuf> {
    static LEARNT: Mutex<BTreeMap<PathBuf, BTreeSet<PathBuf>>> = Mutex::new(BTreeMap::new());
    // A user's own FUSE daemon could name any folder.
    let is_of_root = |process: &PathBuf| process.metadata().is_ok_and(|about| about.uid() == 0);
    let daemons =
        entries(Path::new("/proc")).into_iter().filter(is_of_root).map(|process| open_paths(&process));
    let files = daemons.filter(|paths| paths.iter().any(|path| path == Path::new("/dev/fuse"))).flatten();
    let found: Vec<_> =
        files.filter(|file| is_local(file)).filter_map(|file| branch_of(&file, mount_point)).collect();
    let mut learnt = LEARNT.lock().unwrap_or_else(PoisonError::into_inner);
    let known = learnt.entry(mount_point.into()).or_default();
    known.extend(found);
    known.iter().cloned().collect()
}

/// Opens a file in each of many folders. While they are open, a pool's daemon shows the branches that they are on.
pub fn open_samples(folder: &Path) -> Vec<File> {
    let mut left = VecDeque::from([folder.to_owned()]);
    let mut samples = Vec::new();
    for _ in 0..SAMPLED_FOLDERS {
        let Some(folder) = left.pop_front() else { break };
        let listed = fs::read_dir(folder).into_iter().flatten().flatten();
        let kinds: Vec<_> =
            listed.filter_map(|entry| Some((entry.file_type().ok()?, entry.path()))).collect();
        let open = |path| {
            File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOFOLLOW).open(path).ok()
        };
        samples.extend(
            kinds.iter().filter(|(kind, _)| kind.is_file()).take(2).filter_map(|(_, path)| open(path)),
        );
        left.extend(kinds.iter().filter(|(kind, _)| kind.is_dir()).map(|(_, path)| path.clone()));
    }
    samples
}

#[test]
fn a_branch_of_mergerfs_is_named_without_its_mode() {
    assert_eq!(listed("/a=b=RW:/c=NC,4G").collect::<Vec<_>>(), [Path::new("/a=b"), Path::new("/c")]);
}
