//! Installs the committed source with `cargo install --git`, outside the checkout, and runs the main job with it.

use std::process::Command;
use std::time::Instant;

use reserv_tests::load::{self, Load};
use reserv_tests::{Cgroup, Daemon, Report, Run, Scratch, Target, binary, vm, workspace};

const RATE: u64 = 3_000_000;

/// Arguments, such as `--debug`, go to `cargo install`.
fn main() -> std::process::ExitCode {
    reserv_tests::run_benchmark(measure_all)
}

fn measure_all() {
    let scratch = Scratch::new();
    let (programs, seconds) = vm::on_host(|| {
        println!("\nRunning cargo install --git, which builds everything afresh...");
        let start = Instant::now();
        let mut cargo = Command::new("cargo");
        cargo.args([
            "install",
            "--git",
            &format!("file://{}", workspace().display()),
            "reservd",
            "reserv-tools",
        ]);
        cargo.arg("--root").arg(&*scratch).args(std::env::args().skip(1)).current_dir(&*scratch);
        cargo.env(
            "CARGO_TARGET_DIR",
            std::env::var_os("CARGO_TARGET_DIR").unwrap_or(scratch.join("target").into()),
        );
        cargo.succeeds();
        (scratch.join("bin"), start.elapsed().as_secs_f64())
    });
    let played = vm::run(|guest| {
        let film = guest.file("film", 64);
        let backup = guest.file("backup", 32);
        let daemon = Daemon::options().program(programs.join("reservd")).disk(guest.disk(), "8MB/s").start();
        Command::new(programs.join("chrreq")).arg("3MB/s").arg(&film).succeeds();
        let backups = Cgroup::root().child("backups");
        let _hogs: Vec<_> =
            (0..8).map(|_| Load::reader(load::command().in_cgroup(&backups), &backup)).collect();
        let mut run = daemon.command(programs.join("reserv"));
        let player = Load::player(run.args(["run", "--"]).arg(binary("reserv-load")), &film, RATE);
        load::measure([&player], 3);
        load::measure([&player], 10).remove(0)
    });
    let mut report = Report::new(&format!("Installed by cargo install --git ({})", vm::description()));
    report.note("time to build and install", seconds, "s");
    let share = 100.0 * played.rate / RATE as f64;
    report.figure(
        "a 3 MB/s player against 8 readers, brokered by the daemon",
        share,
        "%",
        Target::AtLeast(99.0),
    );
}
