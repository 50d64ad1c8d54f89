//! The paper's figures 3 and 4 and table 3: its disk, 95% full, under each scheme.

use anyhow::Result;
use reserv_planner::input::trace;
use reserv_planner::{Disk, Plan, Problem, Scheme, Title, admission, human_bytes, synthetic, zipf};
use reserv_tests::{Report, Target};
use std::path::Path;
use std::time::{Duration, Instant};

const ROUND: Duration = Duration::from_secs(1);
const WITHIN: Target = Target::AtMost(2.0);
const SKEWS: [f64; 4] = [0.0, 0.5, 1.0, 1.5];

pub fn run(traces: Option<&Path>) -> Result<()> {
    let disk = Disk::built_in("ibm-dfms").unwrap();
    for (name, peaks) in [
        ("Generated like the paper's", synthetic::PAPER),
        ("Generated at a nearly constant rate", synthetic::STEADY),
    ] {
        let library = |seed, disk: &Disk, titles, rounds| {
            synthetic::library(seed, titles, rounds, disk.bytes() / 100 * 95, peaks.clone())
        };
        let mut report = compare(name, &disk, &library(1, &disk, 12, 1800))?;
        let gaps = (2..=11)
            .map(|seed| widest_gap(&disk, &library(seed, &disk, 12, 1800)))
            .collect::<Result<Vec<_>>>()?;
        report.figure("  in 10 more such libraries", gaps.into_iter().fold(0.0, f64::max), "%", WITHIN);

        let modern = Disk::built_in("modern").unwrap();
        let titles = library(1, &modern, 1000, 7200);
        let problem = skewed(&modern, &titles, 1.0);
        let start = Instant::now();
        let best = Scheme::Best.plan(&problem)?;
        let seconds = start.elapsed().as_secs_f64();
        report.figure(
            "  for 1,000 two-hour titles on a modern disk",
            best.gap_percent(&problem).unwrap(),
            "%",
            WITHIN,
        );
        let nctt = Scheme::Nctt.plan(&problem)?.weighted_transfer_ms(&problem);
        report.note(
            "    where NCTT is above it by",
            100.0 * (nctt / best.lower_bound_ms.unwrap() - 1.0),
            "%",
        );
        report.note("    and best takes", seconds, "s");
    }

    if let Some(folder) = traces {
        let mut titles = Vec::new();
        for entry in folder.read_dir()? {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == "csv") {
                let blocks = trace::parse(&std::fs::read_to_string(&path)?)?.trace.blocks(ROUND)?;
                titles.push(Title { name: path.display().to_string(), blocks });
            }
        }
        let bytes = |title: &Title| title.blocks.iter().sum::<u64>();
        titles.sort_by_key(bytes);
        let disk = disk.resized(titles.iter().map(bytes).sum::<u64>() * 100 / 95);
        compare("Traces, the smallest most popular", &disk, &titles)?;
        titles.reverse();
        compare("Traces, the largest most popular", &disk, &titles)?;
    }
    Ok(())
}

fn skewed<'a>(disk: &'a Disk, titles: &'a [Title], skew: f64) -> Problem<'a> {
    Problem { popularity: zipf(titles.len(), skew), ..Problem::new(disk, titles, ROUND) }
}

fn widest_gap(disk: &Disk, titles: &[Title]) -> Result<f64> {
    SKEWS.into_iter().try_fold(0.0, |widest: f64, skew| {
        let problem = skewed(disk, titles, skew);
        Ok(widest.max(Scheme::Best.plan(&problem)?.gap_percent(&problem).unwrap()))
    })
}

fn compare(name: &str, disk: &Disk, titles: &[Title]) -> Result<Report> {
    let peak = |title: &Title| {
        *title.blocks.iter().max().unwrap() as f64 * title.blocks.len() as f64
            / title.blocks.iter().sum::<u64>() as f64
    };
    let (low, high) =
        titles.iter().map(peak).fold((f64::MAX, 0.0), |(low, high), peak| (peak.min(low), peak.max(high)));
    println!("\n{name}: {} disk, peak to mean {low:.1} to {high:.1}", human_bytes(disk.bytes()));
    row("streams (worst transfer, ms)", Scheme::ALL.map(|scheme| scheme.name().to_owned()));
    let plans = |problem: &Problem| {
        Scheme::ALL.map(|scheme| scheme.plan(problem)).into_iter().collect::<Result<Vec<_>, _>>()
    };
    for skew in SKEWS {
        let problem = skewed(disk, titles, skew);
        let cell = |plan: &Plan| {
            let streams = admission::by_popularity(&problem, plan, None).streams;
            format!("{streams} ({:.1})", plan.weighted_transfer_ms(&problem))
        };
        row(&format!("skew {skew}"), plans(&problem)?.iter().map(cell));
    }
    let problem = skewed(disk, titles, 0.0);
    let plans = plans(&problem)?;
    for megabytes in [8, 32, 128, 512] {
        let streams =
            |plan| admission::by_popularity(&problem, plan, Some(megabytes * 1_000_000)).streams.to_string();
        row(&format!("skew 0, buffer {megabytes} MB"), plans.iter().map(streams));
    }
    row(
        "buffer for a stream",
        plans.iter().map(|plan| human_bytes(plan.weighted_buffer_bytes(&problem) as u64)),
    );
    let mut report = Report::new(name);
    report.figure("best above its bound, at the worst skew", widest_gap(disk, titles)?, "%", WITHIN);
    Ok(report)
}

fn row(name: &str, cells: impl IntoIterator<Item = String>) {
    println!("  {name:<30}{}", cells.into_iter().map(|cell| format!("{cell:>12}")).collect::<String>());
}
