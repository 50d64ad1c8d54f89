//! Reads all of a media file through ffprobe.

use anyhow::{Context, Result, bail};
use reserv_planner::input::packets::{ENTRIES, Packets};
use reserv_planner::{FileMap, Trace};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

pub struct Listing {
    pub trace: Trace,
    pub map: FileMap,
    /// ffprobe's last error, if it could read on.
    pub complaint: Option<String>,
}

pub fn read(path: &Path) -> Result<Listing> {
    // The prefix keeps a name from being read as an option or a URL.
    let mut input = OsString::from("file:");
    input.push(path);
    run(&input, Stdio::null())
}

/// Reads the file that is this process's standard input. ffprobe can seek in it only if it may open it anew.
pub fn read_standard_input() -> Result<Listing> {
    let input = if File::open("/dev/stdin").is_ok() { "file:/dev/stdin" } else { "pipe:0" };
    run(input.as_ref(), Stdio::inherit())
}

fn run(input: &OsStr, stdin: Stdio) -> Result<Listing> {
    let mut ffprobe = Command::new("ffprobe")
        // The list keeps a playlist local.
        .args(["-v", "error", "-protocol_whitelist", "file,pipe", "-of", "compact", "-show_entries", ENTRIES])
        .arg(input)
        .stdin(stdin)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .context("cannot run ffprobe, which reads media files and comes with ffmpeg")?;
    let listing = ffprobe.stdout.take().context("ffprobe has no pipes")?;
    let errors = ffprobe.stderr.take().context("ffprobe has no pipes")?;

    let mut packets = Packets::default();
    let (listed, complaint) = std::thread::scope(|scope| {
        let complaint = scope.spawn(|| BufReader::new(errors).split(b'\n').map_while(Result::ok).last());
        let listed: Result<()> = BufReader::new(listing)
            .split(b'\n')
            .try_for_each(|line| Ok(packets.push(&String::from_utf8_lossy(&line?))?));
        (listed, complaint.join().ok().flatten())
    });
    let status = ffprobe.wait()?;
    listed?;
    let own_name = format!("{}: ", input.display());
    let complaint = complaint.map(|line| String::from_utf8_lossy(&line).trim().replace(&own_name, ""));
    if !status.success() {
        bail!("ffprobe cannot read it: {}", complaint.unwrap_or(status.to_string()));
    }
    let (trace, map) = packets.finish()?;
    Ok(Listing { trace, map, complaint })
}
