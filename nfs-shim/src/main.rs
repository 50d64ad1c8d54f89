use clap::Parser;
use std::process::ExitCode;

fn main() -> ExitCode {
    let args = reserv_nfs::Args::parse();
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).init();
    let Err(error) = reserv_nfs::run(args) else { return ExitCode::SUCCESS };
    eprintln!("reserv-nfs: {}", reserv_text::inert(format!("{error:#}")));
    ExitCode::FAILURE
}
