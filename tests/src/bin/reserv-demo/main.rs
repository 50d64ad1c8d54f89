//! `make demo`: ffmpeg plays a clip from a disk that hogs are hammering, without reserv and with it.

mod chart;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result};
use clap::Parser;
use reserv_tests::ffmpeg::{self, Playback};
use reserv_tests::load::{self, Load};
use reserv_tests::vm::{self, Guest};
use reserv_tests::{Cgroup, Daemon, Run, binary};
use serde::{Deserialize, Serialize};

const SECONDS: u32 = 15;
const HOGS: usize = 8;

/// Plays a clip against hogs in a VM, without reserv and with it
#[derive(Parser)]
struct Arguments {
    /// Also draw the rates in this SVG file
    #[arg(long)]
    chart: Option<PathBuf>,
}

/// What was read in one second, in MB.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Second {
    player: f64,
    hogs: f64,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    println!("Booting a VM with a disk of 8 MB/s. Nothing on this machine is changed.");
    let [without, with] = vm::run(play_twice);

    println!("\n{:8}{:^32}{:^32}", "", "without reserv", "with reserv");
    println!("{0:>6}  {1:<22}{2:>6}    {1:<22}{2:>6}", "second", "ffmpeg (MB/s)", "hogs");
    for (second, (without, with)) in (1..).zip(without.iter().zip(&with)) {
        println!("{second:6}  {}    {}", show(*without), show(*with));
    }
    let (mean_without, mean_with) = (mean(&without), mean(&with));
    println!("{:>6}  {}    {}", "mean", show(mean_without), show(mean_with));
    let speed = |mean: Second| 100.0 * mean.player * 1e6 / ffmpeg::RATE;
    println!("\nffmpeg played at {:.0}% of real time without reserv,", speed(mean_without));
    println!("and at {:.0}% with it ({}).", speed(mean_with), vm::description());
    let Some(path) = arguments.chart else { return Ok(()) };
    chart::draw(&path, &without, &with).with_context(|| format!("cannot write {}", path.display()))
}

fn play_twice(guest: &Guest) -> [Vec<Second>; 2] {
    println!("Making a clip of 24 Mbit/s (3 MB/s)...");
    let film = guest.disk().join("film.y4m");
    guest.unthrottled(|| ffmpeg::clip(&film, SECONDS + 10));
    let backup = guest.file("backup", 64);

    println!("\n$ ffmpeg -re -i film.y4m ...    against {HOGS} readers of the same disk");
    let without = play(Command::new("env").in_cgroup(&Cgroup::root().child("apps")), &film, &backup);

    println!("\n$ reservd --disk /srv/media=8MB/s &");
    let daemon = Daemon::options().disk(guest.disk(), "8MB/s").start();
    println!("$ chrreq 25Mbit film.y4m");
    Command::new(binary("chrreq")).arg("25Mbit").arg(&film).succeeds();
    println!("$ reserv run -- ffmpeg -re -i film.y4m ...    against the same readers");
    [without, play(daemon.tool("reserv").args(["run", "--"]), &film, &backup)]
}

/// Has `launcher` run ffmpeg among the hogs, and prints each second as it passes.
fn play(launcher: &mut Command, film: &Path, backup: &Path) -> Vec<Second> {
    ffmpeg::uncache(film);
    let backups = Cgroup::root().child("backups");
    let hogs: Vec<_> = (0..HOGS).map(|_| Load::reader(load::command().in_cgroup(&backups), backup)).collect();
    let playback = Playback::of(film);
    let _ffmpeg = launcher.args(playback.words()).start();
    playback.wait_for_start();
    let watch = |second| {
        let (start, from) = (Instant::now(), playback.position());
        let hogs = load::total(&load::measure(&hogs, 1)) / 1e6;
        let player = (playback.position() - from) / start.elapsed().as_secs_f64() * ffmpeg::RATE / 1e6;
        println!("{second:4} s  ffmpeg {} for the hogs", show(Second { player, hogs }));
        Second { player, hogs }
    };
    (1..=SECONDS).map(watch).collect()
}

fn mean(seconds: &[Second]) -> Second {
    let of = |part: fn(&Second) -> f64| seconds.iter().map(part).sum::<f64>() / seconds.len() as f64;
    Second { player: of(|second| second.player), hogs: of(|second| second.hogs) }
}

fn show(Second { player, hogs }: Second) -> String {
    format!("{player:4.2} {:<17.17}{hogs:6.2}", "#".repeat((player * 4.0).round() as usize))
}
