//! Tells whether a preloaded library can reach a program.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use elf::ElfStream;
use elf::endian::AnyEndian;

/// The kernel follows no more interpreters of interpreters.
const SCRIPT_DEPTH: usize = 4;

/// The reason that also rules out a seccomp filter, which would take the program's privileges away.
pub const PRIVILEGED: &str = "changes its user or group";

/// Why the broker would not see what `command` opens, if it would not.
pub fn out_of_reach(command: &OsStr) -> Option<&'static str> {
    let mut path = find(command)?;
    for _ in 0..SCRIPT_DEPTH {
        let Some(next) = interpreter(&path) else { break };
        path = next;
    }
    let about = path.metadata().ok().filter(|about| about.is_file())?;
    let user = nix::unistd::getuid().as_raw();
    let group = nix::unistd::getgid().as_raw();
    if (about.mode() & libc::S_ISUID != 0 && about.uid() != user)
        || (about.mode() & libc::S_ISGID != 0 && about.gid() != group)
    {
        return Some(PRIVILEGED);
    }
    let mut program = ElfStream::<AnyEndian, _>::open_stream(File::open(path).ok()?).ok()?;
    if program.segments().iter().all(|segment| segment.p_type != elf::abi::PT_INTERP) {
        Some("is statically linked")
    } else if (program.ehdr.class == elf::file::Class::ELF64) != cfg!(target_pointer_width = "64") {
        Some("is built for another word size")
    } else {
        program.section_header_by_name(".go.buildinfo").ok()?.map(|_| "is written in Go")
    }
}

fn find(command: &OsStr) -> Option<PathBuf> {
    if command.as_bytes().contains(&b'/') {
        return Some(command.into());
    }
    let runs =
        |path: &PathBuf| path.metadata().is_ok_and(|about| about.is_file() && about.mode() & 0o111 != 0);
    std::env::split_paths(&std::env::var_os("PATH")?).map(|folder| folder.join(command)).find(runs)
}

fn interpreter(script: &Path) -> Option<PathBuf> {
    let mut head = [0; 256];
    script.is_file().then(|| File::open(script))?.ok()?.read_at(&mut head, 0).ok()?;
    let mut words = head.strip_prefix(b"#!")?.split(|byte| byte.is_ascii_whitespace() || *byte == 0);
    words.find(|word| !word.is_empty()).map(|word| OsStr::from_bytes(word).into())
}
