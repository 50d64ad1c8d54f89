//! `reserv pick`: the best rendition of a film that fits now.

use anyhow::{Context, Result};
use reserv_client::Client;
use reserv_client::protocol::Request;
use std::fs::File;
use std::io::{IsTerminal, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Args {
    /// It must fit on this link too
    #[arg(long, value_name = "IFACE")]
    net: Vec<String>,
    /// The renditions, each with its tag, in any order
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
}

pub fn run(Args { net, files }: Args) -> Result<()> {
    let mut client = Client::connect()?;
    let mut hold = |file: &File, quote| {
        client.request(&Request::Hold { fd: file.as_raw_fd(), paths: net.clone(), quote }, &[file.as_fd()])
    };
    let mut renditions = Vec::new();
    for path in &files {
        let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path);
        let file = file.with_context(|| format!("cannot open {}", path.display()))?;
        let rate = hold(&file, true).with_context(|| path.display().to_string())?.rate;
        renditions.push((rate, path, file));
    }
    renditions.sort_by_key(|(rate, ..)| std::cmp::Reverse(*rate));
    let mut outcome = Ok(());
    for (_, path, file) in renditions {
        match hold(&file, false) {
            Ok(_) => return print(path),
            Err(error) if error.is_refusal() => {
                outcome = Err(error).with_context(|| format!("not even {} fits", path.display()))
            }
            Err(error) => return Err(error).with_context(|| path.display().to_string()),
        }
    }
    outcome
}

/// A program is given the name as it is.
fn print(path: &Path) -> Result<()> {
    let mut out = std::io::stdout();
    match out.is_terminal() {
        true => out.write_all(reserv_text::inert(path).as_bytes())?,
        false => out.write_all(path.as_os_str().as_bytes())?,
    }
    Ok(writeln!(out)?)
}
