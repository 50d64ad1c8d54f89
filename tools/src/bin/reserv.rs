use clap::Parser;
use reserv_tools::{conclude, reserv};

fn main() -> std::process::ExitCode {
    conclude("reserv", reserv::run(reserv::Args::parse()))
}
