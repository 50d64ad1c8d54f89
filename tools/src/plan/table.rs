//! A plan for people: the streams that each scheme admits.

use anyhow::Result;
use reserv_planner::admission::{self, Limit};
use reserv_planner::{DoesNotFit, Plan, Problem, Scheme, human_bytes};
use reserv_text::inert;
use std::io::Write;

pub fn print(
    problem: &Problem,
    plans: &[Plan],
    misfits: &[(Scheme, DoesNotFit)],
    buffer: Option<u64>,
) -> Result<()> {
    let mut out = std::io::stdout().lock();
    let disk = problem.disk;
    let bytes = problem.bytes();
    let titles = problem.titles.len();
    let disks = if problem.disks > 1 { format!("{} × ", problem.disks) } else { String::new() };
    writeln!(
        out,
        "{disks}{}: {}, {} zones",
        inert(&disk.name),
        human_bytes(disk.bytes()),
        disk.zones().len()
    )?;
    if let Some(note) = &disk.note {
        writeln!(out, "({})", inert(note))?;
    }
    writeln!(
        out,
        "{titles} title{}, {}, {:.0}% of the room; round {} s; buffer {}\n",
        if titles == 1 { "" } else { "s" },
        human_bytes(bytes),
        100.0 * bytes as f64 / problem.room_bytes() as f64,
        problem.round.as_secs_f64(),
        buffer.map_or("unlimited".into(), human_bytes),
    )?;

    writeln!(out, "scheme  streams  limit   any audience  worst transfer  buffer/stream")?;
    for plan in plans {
        let admitted = admission::by_popularity(problem, plan, buffer);
        writeln!(
            out,
            "{:<6}  {:>7}  {:<6}  {:>12}  {:>11.2} ms  {:>13}",
            plan.scheme.name(),
            admitted.streams,
            if admitted.limit == Limit::Disk { "disk" } else { "buffer" },
            admission::any_audience(problem, plan, buffer).streams,
            plan.weighted_transfer_ms(problem),
            human_bytes(plan.weighted_buffer_bytes(problem).round() as u64),
        )?;
    }
    for (scheme, why) in misfits {
        writeln!(out, "{:<6}  {why}", scheme.name())?;
    }
    for (bound, gap) in plans.iter().filter_map(|plan| plan.lower_bound_ms.zip(plan.gap_percent(problem))) {
        writeln!(out, "\nbest is {gap:.2}% above the lower bound of {bound:.2} ms")?;
    }
    Ok(())
}
