use clap::Parser;
use reserv_tools::{conclude, newreserv};

fn main() -> std::process::ExitCode {
    conclude("newreserv", newreserv::run(newreserv::Args::parse()))
}
