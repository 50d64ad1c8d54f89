//! `reserv aqm`: runs the simulator of queue disciplines.

mod chart;
mod table;

use crate::Usage;
use anyhow::Context;
use reserv_aqm::{
    Bitrate, Spec, Time,
    sim::{self, Scenario},
};
use std::{
    fs,
    io::{self, Write},
    path::{Path, PathBuf},
};

const LARGEST_FILE: u64 = 1 << 20;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Name the built-in scenarios
    List,
    /// Print a built-in scenario as TOML, to start your own from
    Show { scenario: String },
    /// Run a scenario, and report each class's loss, delay and throughput
    Run(Run),
}

#[derive(clap::Args)]
struct Run {
    /// A built-in scenario, or a TOML file
    scenario: PathBuf,
    /// fifo, red, ared, rio, spred, diffred, dared or swift, with any parameters: 'red min=5 max=15'
    #[arg(long, value_name = "NAME")]
    discipline: Option<String>,
    /// The same seed gives the same result
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Give every link this rate
    #[arg(long, value_parser = sim::parse_rate)]
    rate: Option<Bitrate>,
    /// Measure for this long, such as 90s
    #[arg(long, value_name = "TIME", value_parser = Time::parse)]
    duration: Option<Time>,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    /// Also draw the run
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let text = match args.command {
        Command::List => list(),
        Command::Show { scenario } => sim::builtin_text(&scenario).ok_or_else(|| unknown(&scenario))?.into(),
        Command::Run(run) => run.simulate()?,
    };
    Ok(io::stdout().write_all(text.as_bytes())?)
}

fn list() -> String {
    let line = |name| Some(format!("{name:<24}{}\n", sim::builtin(name)?.about));
    sim::builtin_names().filter_map(line).collect()
}

fn unknown(name: &str) -> Usage {
    let guess = reserv_text::nearest(name, sim::builtin_names()).unwrap_or_default();
    Usage(format!("no built-in scenario `{name}`; the nearest is `{guess}`, and `reserv aqm list` names all"))
}

fn load(path: &Path) -> anyhow::Result<Scenario> {
    let name = path.to_string_lossy();
    if let Some(scenario) = sim::builtin(&name) {
        return Ok(scenario);
    }
    if !name.contains(['/', '.']) && !path.exists() {
        return Err(unknown(&name).into());
    }
    let scenario = reserv_text::read(path, LARGEST_FILE).and_then(|text| Scenario::parse(&text));
    scenario.with_context(|| name.into_owned())
}

impl Run {
    fn simulate(&self) -> anyhow::Result<String> {
        let mut scenario = load(&self.scenario)?;
        if let Some(text) = &self.discipline {
            let chosen = text.parse().and_then(|spec: Spec| scenario.choose(&spec));
            chosen.map_err(|error| Usage(format!("--discipline: {error}")))?;
        }
        scenario.duration = self.duration.unwrap_or(scenario.duration);
        for link in &mut scenario.links {
            link.rate = self.rate.unwrap_or(link.rate);
        }
        if let Some(Ok(target)) = self.svg.as_ref().map(fs::canonicalize)
            && fs::canonicalize(&self.scenario).is_ok_and(|source| source == target)
        {
            return Err(Usage("--svg names the scenario file, which it would overwrite".into()).into());
        }
        // The file was sound, so only the options can have spoilt it.
        let report = sim::run(&scenario, self.seed).map_err(|error| Usage(error.to_string()))?;
        let name = self.scenario.file_name().unwrap_or_default().to_string_lossy();
        let title = reserv_text::inert(format!("{name}: {}", report.discipline));
        if let Some(path) = &self.svg {
            let picture = chart::draw(&title, &report)?;
            fs::write(path, picture).with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(if self.json {
            serde_json::to_string_pretty(&report)? + "\n"
        } else {
            table::show(&title, &report)
        })
    }
}
