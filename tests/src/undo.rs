//! Clean-up that happens even when the test aborts or is killed.
//!
//! Each step is a shell script in a folder. A janitor process waits for this one to end, however it
//! does, and then runs the steps that are left, newest first.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};

const JANITOR: &str = r#"read -r _
for step in $(ls -r "$1/undo"); do sh "$1/undo/$step"; done
rm -rf --one-file-system "$1""#;

static HOME: LazyLock<(PathBuf, Child)> = LazyLock::new(|| {
    // Not /tmp, which is often a tmpfs without direct I/O or user attributes.
    let home = tempfile::Builder::new().prefix("reserv-").tempdir_in("/var/tmp");
    let home = home.expect("cannot make a folder in /var/tmp").keep();
    fs::set_permissions(&home, fs::Permissions::from_mode(0o755)).unwrap();
    fs::create_dir(home.join("undo")).unwrap();
    let mut janitor = Command::new("sh");
    janitor.args(["-c", JANITOR, "janitor"]).arg(&home).process_group(0);
    janitor.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
    (home, janitor.spawn().expect("cannot start sh"))
});

/// A folder that every user can enter, removed when this process ends.
pub(crate) fn home() -> &'static Path {
    &HOME.0
}

/// A number that no other call in this process returns.
pub(crate) fn serial() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// A name that no other running test has.
pub(crate) fn unique_name() -> String {
    format!("rtest-{}-{}", std::process::id(), serial())
}

/// `word` as one word of a shell script.
pub fn quoted(word: impl AsRef<OsStr>) -> String {
    format!("'{}'", word.as_ref().to_string_lossy().replace('\'', r"'\''"))
}

/// A shell script that runs when this is dropped, or else when the process ends.
pub struct Undo(PathBuf);

impl Undo {
    pub fn new(script: impl AsRef<str>) -> Self {
        let step = home().join(format!("undo/{:08}", serial()));
        fs::write(&step, script.as_ref()).expect("cannot record a clean-up step");
        Self(step)
    }

    /// Forgets the script, because its work is done.
    pub fn dismiss(&self) {
        let _ = fs::remove_file(&self.0);
    }
}

impl Drop for Undo {
    fn drop(&mut self) {
        if self.0.exists() {
            let _ = Command::new("sh").arg(&self.0).stdin(Stdio::null()).output();
            self.dismiss();
        }
    }
}
