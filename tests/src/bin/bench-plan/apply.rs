//! Lays films out on a nearly full loop device, and checks the result with other programs.

use anyhow::Result;
use reserv_tests::placement::{film, share_in_place};
use reserv_tests::{LoopDisk, Report, Run, Scratch, Target, binary, quoted, sh};
use std::process::Command;
use std::time::Instant;

const FILMS: usize = 12;

pub fn run() -> Result<()> {
    let mut report = Report::new("Applying NCTT to 12 films on a 1 GiB loop device");
    let disk = LoopDisk::new(1024);
    let scratch = Scratch::new();
    film(&scratch.join("film.mkv"), 88);
    for copy in 0..FILMS {
        std::fs::copy(scratch.join("film.mkv"), disk.path().join(format!("{copy:02}.mkv")))?;
    }
    let device = quoted(disk.device());
    let mount = quoted(disk.path());
    let checksums = || sh(format!("umount {mount}; mount {device} {mount}; sha256sum {mount}/*.mkv"));
    let before = checksums();
    let space = nix::sys::statfs::statfs(disk.path())?;
    report.note("disk full", 100.0 - 100.0 * space.blocks_available() as f64 / space.blocks() as f64, "%");

    let apply = |args: &[&str]| {
        let mut command = Command::new(binary("reserv"));
        command.args(["plan", "apply", "--disk", "ibm-dfms", "--json"]).args(args).arg(disk.path());
        serde_json::from_str(&command.succeeds())
    };
    report.note(
        "bytes in their planned zone before",
        100.0 * share_in_place(&apply(&["--dry-run"])?, 0),
        "%",
    );
    let start = Instant::now();
    let plan = apply(&[])?;
    report.note("time to apply", start.elapsed().as_secs_f64(), "s");
    report.figure(
        "bytes in their planned zone after",
        100.0 * share_in_place(&plan, 0),
        "%",
        Target::AtLeast(99.0),
    );
    let same = checksums() == before;
    report.check("SHA-256 after a new mount", if same { "same" } else { "different" }, "same", same);
    sh(format!("umount {mount}"));
    let clean = Command::new("e2fsck").arg("-fn").arg(disk.device()).output()?.status.success();
    report.check("e2fsck -fn", if clean { "clean" } else { "errors" }, "clean", clean);
    Ok(())
}
