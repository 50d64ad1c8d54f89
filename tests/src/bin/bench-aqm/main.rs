//! Measures the queue disciplines: beside their papers in the simulator, and on live traffic.

mod live;
mod papers;

use clap::Parser;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Part {
    Papers,
    Picture,
    Simulator,
    Live,
}

#[derive(Parser)]
struct Args {
    /// All, if none is named
    parts: Vec<Part>,
}

fn main() -> std::process::ExitCode {
    reserv_tests::run_benchmark(measure_all)
}

fn measure_all() {
    let Args { parts } = Args::parse();
    let wanted = |part| parts.is_empty() || parts.contains(&part);
    if wanted(Part::Papers) {
        papers::compare();
    }
    if wanted(Part::Picture) {
        live::picture();
    }
    if wanted(Part::Simulator) {
        papers::speed();
    }
    if wanted(Part::Live) {
        live::speed();
    }
}
