//! Temporary folders.

use std::fs;
use std::ops::Deref;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use crate::undo::{self, Undo, quoted};

/// An empty folder on a real filesystem, which every user may write. Use it as a `Path`.
pub struct Scratch {
    path: PathBuf,
    _undo: Undo,
}

impl Scratch {
    #[expect(clippy::new_without_default, reason = "making one changes the filesystem")]
    pub fn new() -> Self {
        let path = undo::home().join(undo::serial().to_string());
        fs::create_dir(&path).unwrap_or_else(|e| panic!("cannot make {}: {e}", path.display()));
        fs::set_permissions(&path, fs::Permissions::from_mode(0o1777)).unwrap();
        Self { _undo: Undo::new(format!("rm -rf --one-file-system {}", quoted(&path))), path }
    }
}

impl Deref for Scratch {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.path
    }
}

impl AsRef<Path> for Scratch {
    fn as_ref(&self) -> &Path {
        &self.path
    }
}
