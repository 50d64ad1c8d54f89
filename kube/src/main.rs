//! `reserv-kube`: sets up the log and runs the agent.

use clap::Parser;
use std::process::ExitCode;

fn main() -> ExitCode {
    let args = reserv_kube::Args::parse();
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).without_time().init();
    let Err(error) = reserv_kube::run(args) else { return ExitCode::SUCCESS };
    eprintln!("reserv-kube: {}", reserv_text::inert(format!("{error:#}")));
    ExitCode::FAILURE
}
