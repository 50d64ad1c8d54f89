//! `chrreq --auto`: how close its fast tags are, how little it reads, and how fast it gets through a library.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io::Read;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::Instant;

use reserv_tests::clips::{self, CONTAINERS, Pace, auto};
use reserv_tests::{Report, Scratch, Target, Undo, quoted, sh};

const FILM_SECONDS: u32 = 600;
const SONG_SECONDS: u32 = 240;
const FILES: usize = 2000;

/// XFS on a loop device that bypasses the host's cache. Its clones share blocks but not cached pages, so a library
/// of hundreds of gigabytes fits, and each file still has to be read from the device.
struct Disk {
    device: String,
    mount: PathBuf,
    _undo: Undo,
    _scratch: Scratch,
}

impl Disk {
    fn new() -> Self {
        let scratch = Scratch::new();
        let image = quoted(scratch.join("image"));
        let mount = scratch.join("disk");
        fs::create_dir(&mount).unwrap();
        let undo = format!("umount -l {}; losetup -nO NAME -j {image} | xargs -r losetup -d", quoted(&mount));
        let undo = Undo::new(undo);
        sh(format!("truncate -s 8G {image}; mkfs.xfs -q -m reflink=1 {image}"));
        let device = sh(format!("losetup --find --show --direct-io=on {image}")).trim().to_owned();
        sh(format!("mount {device} {}", quoted(&mount)));
        Self { device, mount, _undo: undo, _scratch: scratch }
    }

    /// Runs `work` with nothing of the disk in memory. Returns the seconds that it took and the bytes that it read.
    fn cold(&self, work: impl FnOnce()) -> (f64, f64) {
        sh(format!("umount {0}; mount {1} {0}", quoted(&self.mount), self.device));
        let bytes_read = || clips::bytes_read(self.device.trim_start_matches("/dev/"));
        let before = bytes_read();
        let start = Instant::now();
        work();
        (start.elapsed().as_secs_f64(), (bytes_read() - before) as f64)
    }

    /// Makes a folder of `count` untagged clones, equally many of each original. Returns it and its size.
    fn library(&self, originals: &[PathBuf], count: usize) -> (PathBuf, f64) {
        nix::ioctl_write_int!(clone_file, 0x94, 9);
        let library = self.mount.join(count.to_string());
        let mut bytes = 0.0;
        for (number, original) in originals.iter().cycle().take(count).enumerate() {
            let folder = library.join((number / 10).to_string());
            fs::create_dir_all(&folder).unwrap();
            let copy = File::create(folder.join(format!("{number}-{}", name(original)))).unwrap();
            let source = File::open(original).unwrap();
            // SAFETY: FICLONE takes two open descriptors and no pointer.
            unsafe { clone_file(copy.as_raw_fd(), source.as_raw_fd() as _) }.expect("cannot clone");
            bytes += size(original);
        }
        (library, bytes)
    }
}

fn name(file: &Path) -> String {
    file.file_name().unwrap().to_string_lossy().into()
}

fn size(file: &Path) -> f64 {
    file.metadata().unwrap().len() as f64
}

fn read_whole(file: &Path) {
    let mut file = File::open(file).unwrap();
    let mut buffer = vec![0; 1 << 20];
    while file.read(&mut buffer).unwrap() > 0 {}
}

fn main() -> std::process::ExitCode {
    reserv_tests::run_benchmark(measure_all)
}

fn measure_all() {
    let disk = Disk::new();
    let mut films = Vec::new();
    for (container, seed) in CONTAINERS.into_iter().zip(1..) {
        for (kind, pace) in [("constant", Pace::Constant), ("variable", Pace::Variable(seed))] {
            let film = disk.mount.join(format!("{kind}.{container}"));
            clips::film(&film, FILM_SECONDS, pace);
            films.push(film);
        }
    }
    let songs = ["song.mp3", "song.flac", "song.m4a"].map(|song| disk.mount.join(song));
    for song in &songs {
        clips::song(song, SONG_SECONDS, "");
    }
    let originals = [&films[..], &songs].concat();

    let mut report = Report::new("Fast tags");
    for file in &originals {
        let mut fast = 0;
        let (_, read) = disk.cold(|| fast = auto(&[], file)[0].0);
        let exact = auto(&["--exact"], file)[0].0;
        let title = format!("{}, {:.0} MB", name(file), size(file) / 1e6);
        let ratio = 100.0 * fast as f64 / exact as f64;
        report.figure(&format!("{title}: of the exact tag"), ratio, "%", Target::Between(98.0, 130.0));
        if films.contains(file) {
            report.figure(&format!("{title}: read"), 100.0 * read / size(file), "%", Target::AtMost(1.0));
        }
    }
    drop(report);

    let mut report = Report::new("A library");
    let (seconds, bytes) = disk.cold(|| originals.iter().for_each(|file| read_whole(file)));
    let bytes_per_second = bytes / seconds;
    report.note("reading the originals", bytes_per_second / 1e6, "MB/s");
    let tag = |library: &Path, count: usize| disk.cold(|| assert_eq!(auto(&["-R"], library).len(), count));
    let (small, _) = disk.library(&originals, FILES / 10);
    let (large, bytes) = disk.library(&originals, FILES);
    let (small_seconds, _) = tag(&small, FILES / 10);
    let (seconds, read) = tag(&large, FILES);
    report.note(&format!("tagging {FILES} files of {:.0} GB", bytes / 1e9), seconds, "s");
    report.note("read", 100.0 * read / bytes, "%");
    let speed = bytes / bytes_per_second / seconds;
    report.figure("faster than reading them at that rate", speed, "times", Target::AtLeast(50.0));
    report.figure(
        "time over that of a tenth of the files",
        seconds / small_seconds,
        "times",
        Target::AtMost(12.0),
    );
    let (seconds, read) = tag(&large, FILES);
    report.note("a second run", seconds, "s");
    report.note("read by it, of folders and inodes", read / 1e6, "MB");
}
