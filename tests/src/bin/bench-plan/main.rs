//! Measures the planner: the paper's comparison, planning at scale, and applying a plan.

mod apply;
mod comparison;
mod scale;

use clap::Parser;
use std::path::PathBuf;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Part {
    Comparison,
    Scale,
    Apply,
}

#[derive(Parser)]
struct Args {
    /// What to measure [default: everything]
    parts: Vec<Part>,
    /// Also compare the schemes on the `*.csv` traces in this folder
    #[arg(long, value_name = "FOLDER")]
    traces: Option<PathBuf>,
}

fn main() -> std::process::ExitCode {
    reserv_tests::run_benchmark(|| measure_all().unwrap())
}

fn measure_all() -> anyhow::Result<()> {
    let args = Args::parse();
    let wanted = |part| args.parts.is_empty() || args.parts.contains(&part);
    // First, because a child's peak memory starts from this process's own.
    if wanted(Part::Scale) {
        scale::run()?;
    }
    if wanted(Part::Comparison) {
        comparison::run(args.traces.as_deref())?;
    }
    if wanted(Part::Apply) {
        apply::run()?;
    }
    Ok(())
}
