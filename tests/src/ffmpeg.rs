//! A real player: ffmpeg, decoding a clip at its natural speed.

use std::ffi::OsString;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::{Run, Undo, eventually, quoted, sh, undo};

/// The rate of a [`clip`], in bytes a second.
pub const RATE: f64 = 3e6;

/// Writes an uncached clip, whose name should end in `.y4m`. It is not compressed, so that an emulated
/// CPU can play it.
pub fn clip(path: &Path, seconds: u32) {
    let mut ffmpeg = Command::new("ffmpeg");
    ffmpeg.args(["-nostdin", "-v", "error", "-f", "lavfi", "-i", "smptebars=size=400x200:rate=25"]);
    ffmpeg.args(["-t", &seconds.to_string(), "-pix_fmt", "yuv420p"]).arg(path).succeeds();
    uncache(path);
}

/// Drops a file from the page cache.
pub fn uncache(path: &Path) {
    sh(format!("sync {0}; dd if={0} iflag=nocache count=0 status=none", quoted(path)));
}

/// Follows one playback through ffmpeg's own progress reports, whoever runs it.
pub struct Playback {
    clip: PathBuf,
    reports: PathBuf,
    _undo: Undo,
}

impl Playback {
    pub fn of(clip: &Path) -> Self {
        // In memory, so that reporting never waits for a disk.
        let folder = Path::new("/dev/shm").join(undo::unique_name());
        let undo = Undo::new(format!("rm -rf {}", quoted(&folder)));
        fs::create_dir(&folder).expect("cannot write in /dev/shm");
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o777)).unwrap();
        Self { clip: clip.into(), reports: folder.join("progress"), _undo: undo }
    }

    /// The command that plays the clip round and round, starting with `ffmpeg`.
    pub fn words(&self) -> Vec<OsString> {
        let split = |text: &'static str| text.split(' ').map(OsString::from);
        let start =
            split("ffmpeg -nostdin -v error -stats_period 0.02 -progress").chain([(&self.reports).into()]);
        start
            .chain(split("-re -stream_loop -1 -i"))
            .chain([(&self.clip).into()])
            .chain(split("-f null -"))
            .collect()
    }

    /// How many seconds of the clip have been played.
    pub fn position(&self) -> f64 {
        let reports = fs::read_to_string(&self.reports).unwrap_or_default();
        let whole = reports.rsplit_once('\n').unwrap_or_default().0;
        let micros = whole.lines().rev().find_map(|line| line.strip_prefix("out_time_us=")?.parse().ok());
        micros.unwrap_or(0.0) / 1e6
    }

    #[track_caller]
    pub fn wait_for_start(&self) {
        eventually("ffmpeg is playing", || self.position() > 0.0);
    }
}
