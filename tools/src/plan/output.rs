//! Writes a result to a file without destroying something else that is there.

use anyhow::{Context, Result, bail};
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

pub struct Output<'a>(&'a Path);

impl<'a> Output<'a> {
    /// Checks `path` before the work starts. A forgotten file name would otherwise make the first title
    /// the output, so an existing file is replaced only if its start `is_ours`.
    pub fn new(path: &'a Path, kind: &str, is_ours: impl Fn(&str) -> bool) -> Result<Self> {
        let name = path.display();
        match path.metadata() {
            Ok(about) if about.is_dir() || about.file_type().is_block_device() => {
                bail!("cannot write {name}: it is a folder or a disk")
            }
            Ok(about) if about.is_file() && about.len() > 0 => {
                let mut start = Vec::new();
                let read = File::open(path).and_then(|file| file.take(4096).read_to_end(&mut start));
                read.with_context(|| format!("cannot read {name}"))?;
                if !is_ours(&String::from_utf8_lossy(&start)) {
                    bail!("{name} exists and is not {kind}: remove it or choose another name");
                }
            }
            Ok(_) => {}
            Err(_) => {
                let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
                folder.map(Path::metadata).transpose().with_context(|| format!("cannot write {name}"))?;
            }
        }
        Ok(Self(path))
    }

    pub fn write(self, text: &str) -> Result<()> {
        fs::write(self.0, text).with_context(|| format!("cannot write {}", self.0.display()))
    }
}
