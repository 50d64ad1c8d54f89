//! `make demo`: several ffmpegs play from one nginx on a spinning disk against copies, without reserv and with it.

mod chart;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result};
use clap::Parser;
use reserv_tests::ffmpeg::{self, Playback};
use reserv_tests::load;
use reserv_tests::media_server::library::Library;
use reserv_tests::media_server::{Rivals, machine, nginx};
use reserv_tests::spindle::Profile;
use reserv_tests::vm::{Guest, Linux};
use reserv_tests::{Daemon, Run, binary, quoted, sh};
use serde::{Deserialize, Serialize};

const SECONDS: u32 = 15;
const VIEWERS: usize = 4;
const HOGS: usize = 4;

/// Plays films against copies in a VM, without reserv and with it
#[derive(Parser)]
struct Arguments {
    /// Also draw the rates in this SVG file
    #[arg(long)]
    chart: Option<PathBuf>,
}

/// What was read in one second, in MB: by the mean viewer, and by all the copies.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Second {
    player: f64,
    hogs: f64,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    println!("Booting a VM with a spinning disk. Nothing on this machine is changed.");
    let machine = machine(Linux::Stock, Profile::Classic);
    let [without, with] = machine.run(play_twice);

    println!("\n{:8}{:^32}{:^32}", "", "without reserv", "with reserv");
    println!("{0:>6}  {1:<22}{2:>6}    {1:<22}{2:>6}", "second", "each ffmpeg (MB/s)", "copies");
    for (second, (without, with)) in (1..).zip(without.iter().zip(&with)) {
        println!("{second:6}  {}    {}", show(*without), show(*with));
    }
    let mean_without = mean(&without);
    let mean_with = mean(&with);
    println!("{:>6}  {}    {}", "mean", show(mean_without), show(mean_with));
    let speed = |mean: Second| 100.0 * mean.player * 1e6 / ffmpeg::RATE;
    println!("\nThe viewers played at {:.0}% of real time without reserv,", speed(mean_without));
    println!("and at {:.0}% with it ({}).", speed(mean_with), machine.description());
    let Some(path) = arguments.chart else { return Ok(()) };
    chart::draw(&path, &without, &with).with_context(|| format!("cannot write {}", path.display()))
}

fn play_twice(guest: &Guest) -> [Vec<Second>; 2] {
    println!("Making {VIEWERS} films of 24 Mbit/s (3 MB/s)...");
    let library = Library::open(guest, Profile::Classic);
    let films: Vec<PathBuf> =
        (0..VIEWERS).map(|number| library.new_file(&format!("film{number}.y4m"))).collect();
    guest.unthrottled(|| {
        ffmpeg::clip(&films[0], 4 * SECONDS);
        for film in &films[1..] {
            sh(format!("cp {} {}; sync", quoted(&films[0]), quoted(film)));
        }
    });

    println!(
        "\n$ nginx &\n$ ffmpeg -re -i http://.../film.y4m ...    {VIEWERS} times, against {HOGS} copies"
    );
    let without = play(&library, None, &films);

    println!("\n$ reserv calibrate /srv/library\n$ reservd --disk /srv/library &");
    let daemon = library.daemon();
    println!("$ chrreq 25Mbit *.y4m");
    Command::new(binary("chrreq")).arg("25Mbit").args(&films).succeeds();
    println!("$ LD_PRELOAD=libreserv_preload.so nginx &    and the same viewers and copies");
    [without, play(&library, Some(&daemon), &films)]
}

/// Has a viewer play each film among the copies, and prints each second as it passes.
fn play(library: &Library, daemon: Option<&Daemon>, films: &[PathBuf]) -> Vec<Second> {
    films.iter().for_each(|film| ffmpeg::uncache(film));
    let _nginx = nginx(daemon, true);
    let hogs = Rivals::Copies(HOGS).start(library);
    let start = |film: &PathBuf| {
        let playback = Playback::of(Path::new(&format!("http://127.0.0.1:8080{}", film.display())));
        let ffmpeg = Command::new("env").args(playback.words()).start();
        playback.wait_for_start();
        (playback, ffmpeg)
    };
    let viewers: Vec<_> = films.iter().map(start).collect();
    let position = || viewers.iter().map(|(playback, _)| playback.position()).sum::<f64>() / VIEWERS as f64;
    let watch = |second| {
        let start = Instant::now();
        let from = position();
        let hogs = load::total(&load::measure(&hogs, 1)) / 1e6;
        let player = (position() - from) / start.elapsed().as_secs_f64() * ffmpeg::RATE / 1e6;
        println!("{second:4} s  each viewer {} for the copies", show(Second { player, hogs }));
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
