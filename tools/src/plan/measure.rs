//! `reserv plan measure`: times reads of a real device and writes its profile.

use super::output::Output;
use super::progress::Progress;
use anyhow::{Context, Result, ensure};
use reserv_disk::zones::TimedReads;
use reserv_planner::input::profile;
use reserv_planner::sweep::{self, Device, SMALLEST_ZONE};
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

const DEFAULT_ZONES: u64 = 30;
/// No hard disk turns faster than 15,000 rpm, which is 4 ms.
const SHORTEST_ROTATION_MS: f64 = 2.0;

#[derive(clap::Args)]
pub struct Args {
    /// The disk, such as /dev/sdb. It is only read, and should be otherwise idle
    device: PathBuf,
    /// Write the profile here and not to standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// How many zones of equal size to measure [default: 30]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=256))]
    zones: Option<u64>,
    /// The spindle's speed, from the data sheet [default: estimated]
    #[arg(long, value_parser = clap::value_parser!(u32).range(60..))]
    rpm: Option<u32>,
}

pub fn run(args: Args) -> Result<()> {
    let is_profile = |text: &str| text.contains("bytes_per_second") && !text.starts_with('{');
    let output =
        args.output.as_deref().map(|path| Output::new(path, "a disk profile", is_profile)).transpose()?;
    let name = args.device.to_string_lossy();
    let measure = || -> Result<_> {
        let mut progress = Progress::new();
        let show = |percent| progress.show(format_args!("measured {percent}%"));
        let mut device = TimedReads::new(open(&args.device)?, show)?;
        let zones = args.zones.unwrap_or((device.bytes() / SMALLEST_ZONE).clamp(1, DEFAULT_ZONES));
        let rotation_ms = args.rpm.map(|rpm| 60_000.0 / f64::from(rpm));
        Ok(sweep::measure(&mut device, &name, zones as usize, rotation_ms)?)
    };
    let mut disk = measure().with_context(|| format!("cannot measure {name}"))?;
    disk.note = Some(match disk.rotation_ms() < SHORTEST_ROTATION_MS {
        true => "measured; it does not seem to rotate, so placement will gain little".into(),
        false => "measured by a read-only sweep".into(),
    });
    let text = profile::to_toml(&disk);
    match output {
        Some(output) => output.write(&text),
        None => Ok(io::stdout().write_all(text.as_bytes())?),
    }
}

fn open(path: &Path) -> Result<File> {
    let kind = path.metadata()?.file_type();
    ensure!(kind.is_block_device() || kind.is_file(), "it is not a block device or an image of one");
    File::options()
        .read(true)
        .custom_flags(libc::O_DIRECT)
        .open(path)
        .context("cannot open it for direct reading")
}
