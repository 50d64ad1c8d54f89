use clap::Parser;
use reserv_tools::{chrreq, conclude};

fn main() -> std::process::ExitCode {
    conclude("chrreq", chrreq::run(chrreq::Args::parse()))
}
