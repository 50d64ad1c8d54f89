//! The process that does the feeder's reading. [`super::reader`] describes its requests.

use super::pins::Pins;
use super::reader::{ENDINGS, NAME, NOT_KEPT};
use crate::host::sys;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::statfs::{BTRFS_SUPER_MAGIC, EXT4_SUPER_MAGIC, FsType, XFS_SUPER_MAGIC, fstatfs};
use reserv_client::packet;
use reserv_control::Ending;
use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{LazyLock, mpsc};
use std::time::{Duration, Instant};

/// Others' reads may be held back for long. A piece that is partly theirs is watched this often, for this long.
const POLL: Duration = Duration::from_millis(4);
const PATIENCE: Duration = Duration::from_millis(400);
/// The filesystems that start a read in the thread that advises it, and whether the kernel counts that.
const COUNTING: [FsType; 3] = [EXT4_SUPER_MAGIC, XFS_SUPER_MAGIC, BTRFS_SUPER_MAGIC];
static KERNEL_COUNTS: LazyLock<bool> = LazyLock::new(|| Path::new("/proc/self/io").exists());

/// If this process was started as a reader, serves until the daemon ends, and exits.
pub fn serve_if_asked() {
    if std::env::args_os().next().is_some_and(|name| name == NAME) {
        let _ = nix::sys::prctl::set_name(c"reserv-feeder");
        std::process::exit(serve().is_err().into());
    }
}

struct Started {
    file: File,
    bytes: Range<u64>,
    /// Set if some of its pages were in the cache or on their way there: how long those are waited for.
    patience: Option<Duration>,
}

impl Started {
    fn new(file: File, bytes: Range<u64>, piece: u64, is_on_a_device: bool) -> io::Result<Self> {
        let blocks = || getrusage(UsageWho::RUSAGE_THREAD).map(|usage| usage.block_reads());
        let before = blocks()?;
        // The kernel cuts each piece of advice to the device's largest request.
        for offset in bytes.clone().step_by(piece as usize) {
            let length = piece.min(bytes.end - offset) as libc::off_t;
            posix_fadvise(&file, offset as libc::off_t, length, PosixFadviseAdvice::POSIX_FADV_WILLNEED)?;
        }
        // Some filesystems count no blocks, or take no advice.
        let counts_blocks = is_on_a_device
            && *KERNEL_COUNTS
            && fstatfs(&file).is_ok_and(|about| COUNTING.contains(&about.filesystem_type()));
        let started = 512 * (blocks()? - before) as u64;
        let patience = if started == 0 { Duration::ZERO } else { PATIENCE };
        let is_partial = counts_blocks && started < bytes.end - bytes.start;
        Ok(Self { patience: is_partial.then_some(patience), file, bytes })
    }

    fn wait(self) -> io::Result<Ending> {
        let Self { file, bytes, patience } = self;
        let start = Instant::now();
        while let Some(patience) = patience
            && sys::resident_until(&file, bytes.clone())? < bytes.end
        {
            if start.elapsed() >= patience {
                return Ok(Ending::LeftToOthers);
            }
            std::thread::sleep(POLL);
        }
        file.read_at(&mut [0], bytes.end - 1).map(|_| Ending::Arrived)
    }
}

/// Starts the thread that waits for the reads of a lane.
fn start_lane(lane: u8) -> mpsc::Sender<io::Result<Started>> {
    let (started, under_way) = mpsc::channel::<io::Result<Started>>();
    std::thread::spawn(move || {
        for read in under_way {
            let ending = read.and_then(Started::wait).unwrap_or(Ending::Failed);
            let index = ENDINGS.iter().position(|&one| one == ending).unwrap_or(0);
            packet::send(io::stdin().as_fd(), &[index as u8, lane], &[])?;
        }
        io::Result::Ok(())
    });
    started
}

/// One thread starts the reads, so that they reach the disk in order, and others wait for them. One more pins.
fn serve() -> io::Result<()> {
    let mut lanes = HashMap::new();
    let (to_pin, pin_requests) = mpsc::channel();
    std::thread::spawn(move || {
        let mut pins = Pins::default();
        for (stream, file, bytes) in pin_requests {
            if pins.set(stream, file, bytes).is_err() {
                packet::send(io::stdin().as_fd(), &[NOT_KEPT], &[])?;
            }
        }
        io::Result::Ok(())
    });
    loop {
        let mut words = [[0; 8]; 6];
        let (_, mut descriptors) = packet::receive(io::stdin().as_fd(), words.as_flattened_mut())?;
        let file = descriptors.pop().map(File::from);
        let [start, end, piece, stream, lane, is_on_a_device] = words.map(u64::from_ne_bytes);
        if stream != 0 {
            to_pin.send((stream, file, start..end)).map_err(io::Error::other)?;
            continue;
        }
        let Some(file) = file else { return Ok(()) };
        let started = lanes.entry(lane).or_insert_with(|| start_lane(lane as u8));
        started.send(Started::new(file, start..end, piece, is_on_a_device != 0)).map_err(io::Error::other)?;
    }
}
