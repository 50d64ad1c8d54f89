//! `reserv why`: whether a viewer of a file would be protected now, and if not, why.

use anyhow::{Context, Result};
use reserv_client::Client;
use reserv_client::protocol::Request;
use reserv_model::Rate;
use reserv_text::inert;
use std::fs::File;
use std::io::Write;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Args {
    file: PathBuf,
}

pub fn run(Args { file: path }: Args) -> Result<()> {
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&path);
    let file = file.with_context(|| format!("cannot open {}", path.display()))?;
    let reply = Client::connect()?.request(&Request::Why { fd: file.as_raw_fd() }, &[file.as_fd()]);
    let reply = reply.with_context(|| format!("a viewer of {} would not be protected", path.display()))?;
    let disk = reply.reservations.first().context("the reply names no disk")?;
    let rate = Rate(reply.rate.unwrap_or(0));
    let mut out = std::io::stdout();
    writeln!(out, "A viewer of {} would get {rate} from {}.", inert(&path), crate::ls::name(disk))?;
    if let Some(reason) = &disk.reason {
        writeln!(out, "That is only partly enforced: {}.", inert(reason))?;
    }
    Ok(())
}
