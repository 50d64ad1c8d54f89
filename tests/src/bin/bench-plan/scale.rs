//! The whole command on large libraries of two-hour titles: reading the traces, planning and printing.

use anyhow::Result;
use nix::sys::resource::{UsageWho, getrusage};
use reserv_planner::input::profile;
use reserv_planner::{Disk, synthetic};
use reserv_tests::{Report, Scratch, Target, binary};
use std::fmt::Write;
use std::fs;
use std::process::{Command, Stdio};
use std::time::Instant;

const ROUNDS: usize = 7200;
const MEAN_BLOCK_BYTES: f64 = 1e6;

/// A folder of traces, with the profile of a disk that they fill to 95%.
struct Library(Scratch);

impl Library {
    fn new(titles: u64) -> Result<Self> {
        let folder = Scratch::new();
        fs::create_dir(folder.join("titles"))?;
        let mut total = 0;
        for seed in 0..titles {
            let mut random = fastrand::Rng::with_seed(seed);
            let mean = MEAN_BLOCK_BYTES * (0.5 + random.f64());
            let mut text = String::from("time,bytes\n");
            for (second, bytes) in
                synthetic::title(seed, ROUNDS, mean, 3.0 + random.f64()).blocks.iter().enumerate()
            {
                writeln!(text, "{second},{bytes}")?;
                total += bytes;
            }
            fs::write(folder.join(format!("titles/{seed:05}.csv")), text)?;
        }
        let disk = Disk::built_in("modern").unwrap().resized(total / 95 * 100);
        fs::write(folder.join("disk.toml"), profile::to_toml(&disk))?;
        Ok(Self(folder))
    }

    fn plan(&self) -> Command {
        let mut command = Command::new(binary("reserv"));
        command.current_dir(&self.0).args(["plan", "--disk", "disk.toml", "titles", "--scheme", "nctt"]);
        command
    }
}

/// The median of `runs`.
fn seconds(command: &mut Command, runs: usize) -> f64 {
    let time = |_| {
        let start = Instant::now();
        assert!(command.stdout(Stdio::null()).stderr(Stdio::null()).status().unwrap().success());
        start.elapsed().as_secs_f64()
    };
    let mut times: Vec<_> = (0..runs).map(time).collect();
    *times.select_nth_unstable_by(runs / 2, f64::total_cmp).1
}

/// Of the largest child so far.
fn peak_megabytes() -> Result<f64> {
    Ok(getrusage(UsageWho::RUSAGE_CHILDREN)?.max_rss() as f64 * 1024.0 / 1e6)
}

pub fn run() -> Result<()> {
    let mut report = Report::new("Planning two-hour titles on a modern disk, 95% full");
    let [small, medium, large] = [Library::new(100)?, Library::new(1000)?, Library::new(10_000)?];
    // Written traces would otherwise go to disk during the timed runs.
    nix::unistd::syncfs(fs::File::open(&large.0)?)?;
    let small_seconds = seconds(&mut small.plan(), 9);
    let medium_seconds = seconds(&mut medium.plan(), 5);
    let medium_peak = peak_megabytes()?;
    report.figure("1,000 titles, NCTT", medium_seconds, "s", Target::AtMost(5.0));
    report.figure("  peak memory", medium_peak, "MB", Target::AtMost(1000.0));
    report.figure(
        "  time over that of 100 titles",
        medium_seconds / small_seconds,
        "x",
        Target::AtMost(12.0),
    );
    report.figure("  with --json", seconds(medium.plan().arg("--json"), 3), "s", Target::AtMost(5.0));
    report.figure("  with --json, peak memory", peak_megabytes()?, "MB", Target::AtMost(1000.0));

    let ratio = seconds(&mut large.plan(), 3) / medium_seconds;
    report.figure("10,000 titles, time over that of 1,000", ratio, "x", Target::AtMost(12.0));
    report.figure(
        "  peak memory over that of 1,000",
        peak_megabytes()? / medium_peak,
        "x",
        Target::AtMost(12.0),
    );
    Ok(())
}
