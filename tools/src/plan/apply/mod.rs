//! `reserv plan apply`: plans for the room that a real ext4 filesystem has, and moves the files' blocks there.

mod donor;
#[allow(unsafe_code)]
mod ext4;
mod mover;
mod target;
mod volume;

use super::options::Options;
use super::{json, library, table};
use anyhow::{Context, Result, ensure};
use reserv_client::requirement;
use reserv_model::Rate;
use reserv_planner::{Problem, Scheme, Title, human_bytes};
use reserv_text::inert;
use std::io::Write;
use std::time::Duration;
use target::{Stray, Target};
use volume::Volume;

/// The player's buffer that a file's tag assumes, as in `chrreq --auto`.
const PLAYER_BUFFER: Duration = Duration::from_secs(2);
const ENOUGH_PERCENT: f64 = 99.0;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    options: Options,
    /// Show the plan and what would move, and change nothing
    #[arg(long, short = 'n')]
    dry_run: bool,
}

#[derive(serde::Serialize)]
pub struct Outcome {
    dry_run: bool,
    files: Vec<FileOutcome>,
}

#[derive(serde::Serialize)]
struct FileOutcome {
    name: String,
    bytes: u64,
    misplaced_bytes_before: u64,
    misplaced_bytes: u64,
    requirement_kbit: Rate,
}

pub fn run(Args { options, dry_run }: Args) -> Result<()> {
    let profile = options.disk()?;
    let files = library::find(&options, library::Kinds::Media)?;
    let popularity = options.popularity(&files)?;
    let volume = Volume::holding(&files, &profile)?;
    let read = library::read(&files, |file, source| {
        let map = source.map.context("a trace describes a title but is not one: name the media file")?;
        let about = file.metadata()?;
        let blocks = map.cut(&source.trace.blocks(options.round)?, about.len(), volume.unit);
        // A higher tag is someone's decision, and an unreadable one is not.
        let tagged = requirement::get(file).ok().flatten().unwrap_or_default();
        let rate = Rate(source.trace.lowest_kbit(PLAYER_BUFFER)).max(tagged);
        Ok((Title { name: file.to_string_lossy().into(), blocks }, Target::new(file.into(), &about, rate)))
    })?;
    let (titles, mut targets): (Vec<_>, Vec<_>) = read.into_iter().unzip();

    let room = room(&volume, &targets)?;
    let problem = Problem { room, popularity, ..Problem::new(&volume.disk, &titles, options.round) };
    let plan =
        options.scheme.unwrap_or(Scheme::Nctt).plan(&problem).context("the disk is too full to rearrange")?;
    for ((target, layout), title) in targets.iter_mut().zip(&plan.layouts).zip(&titles) {
        target.plan(layout.blocks(title), volume.unit);
    }

    let before = misplaced(&volume, &targets)?;
    if !dry_run {
        // A file that cannot be written is found before anything moves.
        targets.iter().try_for_each(|target| target.with(true, |_| Ok(())))?;
        mover::arrange(&volume, &targets)?;
        for target in &targets {
            target.with(false, |file| {
                requirement::set_open(file, Some(target.rate)).context("cannot tag it")
            })?;
        }
    }
    let after = misplaced(&volume, &targets)?;
    let files = targets.iter().zip(before).zip(after).map(|((target, before), after)| FileOutcome {
        name: target.path.to_string_lossy().into(),
        bytes: target.bytes,
        misplaced_bytes_before: before,
        misplaced_bytes: after,
        requirement_kbit: target.rate,
    });
    let outcome = Outcome { dry_run, files: files.collect() };

    if options.json {
        json::print(&problem, &plan, options.buffer, Some(&outcome))?;
    } else {
        table::print(&problem, &[plan], &[], options.buffer)?;
        outcome.print()?;
    }
    ensure!(
        dry_run || outcome.percent_in_place() >= ENOUGH_PERCENT,
        "only {:.2}% of the bytes reached their zones: free some space, stop other writers and apply again",
        outcome.percent_in_place()
    );
    Ok(())
}

/// What the titles may use of each zone: its free space and what they hold there already.
fn room(volume: &Volume, targets: &[Target]) -> Result<Vec<u64>> {
    let mut room = volume.free_by_zone()?;
    for target in targets {
        for (zone, part) in target.with(false, |file| volume.locate(file, 0..target.bytes))? {
            room[zone] += (part.end - part.start).next_multiple_of(volume.block);
        }
    }
    // Every zone keeps a little to move blocks through. Rounding hides the few blocks that extent trees
    // take meanwhile, so that a second run usually makes the same plan.
    let usable = |(room, zone): (u64, &reserv_planner::Zone)| {
        let spare = (zone.bytes / 200).clamp(16 * volume.unit, 1 << 30);
        (room / spare).saturating_sub(1) * spare
    };
    Ok(room.into_iter().zip(volume.disk.zones()).map(usable).collect())
}

fn misplaced(volume: &Volume, targets: &[Target]) -> Result<Vec<u64>> {
    targets.iter().map(|target| Ok(target.strays(volume)?.iter().map(Stray::bytes).sum())).collect()
}

impl Outcome {
    fn sum(&self, figure: impl Fn(&FileOutcome) -> u64) -> u64 {
        self.files.iter().map(figure).sum()
    }

    fn percent_in_place(&self) -> f64 {
        percent_in_place(self.sum(|file| file.misplaced_bytes), self.sum(|file| file.bytes))
    }

    fn print(&self) -> Result<()> {
        let mut out = std::io::stdout().lock();
        writeln!(out, "\n     size  in place  tag, kbit/s  file")?;
        for file in &self.files {
            let size = human_bytes(file.bytes);
            let placed = percent_in_place(file.misplaced_bytes, file.bytes);
            writeln!(
                out,
                "{size:>9}  {placed:>7.2}%  {:>11}  {}",
                file.requirement_kbit.0,
                inert(&file.name)
            )?;
        }
        let before = self.sum(|file| file.misplaced_bytes_before);
        let after = self.sum(|file| file.misplaced_bytes);
        if self.dry_run {
            writeln!(out, "\ndry run: {} would move; nothing was changed", human_bytes(before))?;
        } else {
            let moved = human_bytes(before.saturating_sub(after));
            let placed = self.percent_in_place();
            writeln!(out, "\nmoved {moved}; FIEMAP finds {placed:.2}% of the bytes in their planned zones")?;
        }
        Ok(())
    }
}

/// Rounded down, so that 100% means all.
fn percent_in_place(misplaced: u64, bytes: u64) -> f64 {
    (1e4 * (1.0 - misplaced as f64 / bytes.max(1) as f64)).floor() / 100.0
}
