//! `reserv ls`: the tree of reservations, once, and what was lately left without one.

use reserv_client::protocol::{Enforcement, Holder, Refusal, Stat};
use reserv_client::{Client, Kind};
use reserv_text::inert;
use std::io::Write;
use std::time::SystemTime;

#[derive(clap::Args)]
pub struct Args {
    /// Print an array of every reservation's stat, in base units
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let (stats, refusals) = Client::connect()?.list()?;
    let mut out = std::io::stdout().lock();
    if args.json {
        return Ok(writeln!(out, "{}", reserv_text::inert_json(&serde_json::to_string_pretty(&stats)?))?);
    }
    let header = ["RESERVATION", "MINIMUM", "ENTITLED", "NOW", "AVAILABLE", "HELD BY"].map(String::from);
    let rows: Vec<_> = std::iter::once(header).chain(stats.iter().map(row)).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let [a, b, c, d, e] = [0, 1, 2, 3, 4].map(width);
    for [name, min, entitled, now, available, holders] in &rows {
        let line = format!("{name:a$}  {min:>b$}  {entitled:>c$}  {now:>d$}  {available:>e$}  {holders}");
        writeln!(out, "{}", line.trim_end())?;
    }
    for stat in stats.iter().filter(|stat| stat.depth == 0 && stat.enforcement != Enforcement::Full) {
        let how = if stat.enforcement == Enforcement::None { "not enforced" } else { "partly enforced" };
        writeln!(out, "{} is {how}: {}", name(stat), inert(stat.reason.as_deref().unwrap_or_default()))?;
    }
    let now = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs());
    for Refusal { time, holder, message } in &refusals {
        let age = age(now.saturating_sub(*time));
        writeln!(out, "not reserved {age} ago: {}: {}", describe(holder), inert(message))?;
    }
    Ok(())
}

/// A span of time in at most two digits, until it reaches days.
pub fn age(seconds: u64) -> String {
    match seconds {
        ..100 => format!("{seconds}s"),
        100..6000 => format!("{}m", seconds / 60),
        _ => format!("{}h", seconds / 3600),
    }
}

/// The last part of a reservation's path.
pub fn name(stat: &Stat) -> String {
    inert(stat.path.rsplit('/').next().unwrap_or_default())
}

/// The container or service that a queue's holder is in, if that is known.
pub fn unit(stat: &Stat) -> Option<String> {
    ["container", "unit"]
        .into_iter()
        .find_map(|key| Some(format!("in {}", inert(stat.more.get(key)?.as_str()?))))
}

/// Whom it follows, its rung, its ceiling, and a booking that it will give way to.
pub fn remarks(stat: &Stat) -> Vec<String> {
    let field = |name| stat.more.get(name);
    let follows = || Some(format!("follows {}", field("follows")?.as_str()?.rsplit('/').next()?));
    let rung = || Some(format!("rung {}", field("rung")?["number"]));
    let ceiling = || Some(format!("at most {}", stat.resource.unit().show(field("ceiling")?.as_u64()?)));
    let gives_way = || {
        let notice = field("gives_way")?;
        let left = notice["time"].as_u64()?.saturating_sub(SystemTime::UNIX_EPOCH.elapsed().ok()?.as_secs());
        Some(format!("gives way to {} in {}", notice["booking"].as_str()?, age(left)))
    };
    [follows(), rung(), ceiling(), gives_way()].into_iter().flatten().map(inert).collect()
}

/// A holder on one line.
pub fn describe(holder: &Holder) -> String {
    inert(
        format!("{}[{}] {}", holder.program, holder.pid, holder.file.as_deref().unwrap_or_default())
            .trim_end(),
    )
}

fn row(stat: &Stat) -> [String; 6] {
    let show = |amount| stat.resource.unit().show(amount);
    let short = (stat.shortfall > 0).then(|| format!("SHORT by {}", show(stat.shortfall)));
    let notes: Vec<String> = short
        .into_iter()
        .chain(remarks(stat))
        .chain(stat.holders.iter().map(describe))
        .chain(unit(stat))
        .collect();
    [
        "  ".repeat(stat.depth) + &name(stat),
        show(stat.min),
        show(stat.entitlement),
        show(stat.rate),
        if stat.kind == Kind::Internal { show(stat.available) } else { String::new() },
        notes.join(", "),
    ]
}
