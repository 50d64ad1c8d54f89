//! Measures network reservations between namespaces. The method and the figures are in docs/benchmarks/network.md.

mod network;
mod player;
mod servers;
mod transfers;

use clap::builder::BoolishValueParser;
use clap::{Parser, ValueEnum};
use std::time::Duration;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Three tagged files over FTP and HTTP, against hogs and against a flood
    Transfers,
    /// ffmpeg against eight downloads
    Player,
}

#[derive(Parser)]
struct Arguments {
    #[arg(default_values = ["transfers", "player"])]
    parts: Vec<Part>,
    /// The links of the transfers, in Mbit/s
    #[arg(long, value_delimiter = ',', default_value = "10,100,1000")]
    links: Vec<u64>,
    /// The server's TCP congestion control in the transfers
    #[arg(long, default_value = "cubic")]
    congestion: String,
    /// Whether the server's interface has its offloads on, off, or each in turn
    #[arg(long, value_delimiter = ',', default_value = "on,off", value_parser = BoolishValueParser::new())]
    offloads: Vec<bool>,
    /// How long each measurement of the transfers lasts
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=60))]
    seconds: u64,
}

fn main() -> std::process::ExitCode {
    reserv_tests::run_benchmark(measure_all)
}

fn measure_all() {
    let arguments = Arguments::parse();
    if arguments.parts.contains(&Part::Transfers) {
        for &megabits in &arguments.links {
            for &offloads in &arguments.offloads {
                transfers::measure(
                    megabits,
                    offloads,
                    &arguments.congestion,
                    Duration::from_secs(arguments.seconds),
                );
            }
        }
    }
    if arguments.parts.contains(&Part::Player) {
        ["cubic", "bbr"].into_iter().for_each(player::measure);
    }
}
