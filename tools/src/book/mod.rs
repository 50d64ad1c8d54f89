//! `reserv book`: reserves for a time to come.

pub(crate) mod time;

use crate::Usage;
use anyhow::{Context, Result, bail};
use reserv_client::Client;
use reserv_client::protocol::{Booking, Request};
use reserv_model::Rate;
use reserv_model::units::Unit;
use reserv_text::inert;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::time::Duration;

#[derive(clap::Args)]
pub struct Args {
    /// What to call it, for `reserv run --booking`
    #[arg(long, required_unless_present_any = ["list", "cancel", "quote"])]
    name: Option<String>,
    /// When it begins, in local time: 20:00, "2027-03-06 20:00", or now
    #[arg(long, value_name = "TIME", required_unless_present_any = ["list", "cancel"])]
    at: Option<String>,
    /// How long it lasts, such as 90m or 1h30m
    #[arg(long = "for", value_name = "DURATION", value_parser = time::duration, required_unless_present_any = ["list", "cancel"])]
    seconds: Option<u64>,
    /// A rate on the disk that PATH is on
    #[arg(long, value_name = "PATH=RATE", value_parser = place_and_rate)]
    disk: Vec<(String, u64)>,
    /// A rate on a link, going out
    #[arg(long, value_name = "IFACE=RATE", value_parser = place_and_rate)]
    net: Vec<(String, u64)>,
    /// A rate on a link, coming in
    #[arg(long, value_name = "IFACE=RATE", value_parser = place_and_rate)]
    net_in: Vec<(String, u64)>,
    /// An amount of CPU, such as 50% or 2cores
    #[arg(long, value_name = "AMOUNT", value_parser = |text: &str| Unit::Cpu.parse(text))]
    cpu: Option<u64>,
    /// Say whether it would fit, and book nothing
    #[arg(long)]
    quote: bool,
    /// List the bookings that are not over
    #[arg(long, exclusive = true)]
    list: bool,
    /// Remove a booking. Give it as --cancel NAME, or with --name
    #[arg(long, value_name = "NAME", num_args = 0..=1, conflicts_with_all = ["at", "seconds", "disk", "net", "net_in", "cpu", "quote"])]
    cancel: Option<Option<String>>,
}

fn place_and_rate(text: &str) -> Result<(String, u64)> {
    let (place, rate) = text.rsplit_once('=').context("the rate is missing, as in =20Mbit")?;
    Ok((place.into(), rate.parse::<Rate>()?.0))
}

pub fn run(args: Args) -> Result<()> {
    let mut out = std::io::stdout().lock();
    if args.list {
        let bookings = Client::connect()?.bookings()?;
        return Ok(bookings.iter().try_for_each(|booking| writeln!(out, "{}", describe(booking)))?);
    }
    if let Some(name) = args.cancel {
        let name = name.or(args.name).ok_or_else(|| Usage("say which booking to cancel".into()))?;
        return Ok(Client::connect()?.request(&Request::Cancel { name }, &[]).map(drop)?);
    }
    let at = args.at.as_deref().unwrap_or_default();
    let start = time::start(at, &jiff::Zoned::now())
        .map_err(|why| Usage(format!("cannot use the time {at:?}: {why}")))?;
    let start = start.as_second() as u64;
    if args.disk.is_empty() && args.net.is_empty() && args.net_in.is_empty() && args.cpu.is_none() {
        bail!(Usage("say what to book: --disk, --net, --net-in or --cpu".into()));
    }
    let mut client = Client::connect()?;
    let request = Request::Book {
        amounts: amounts(&args, &mut client)?,
        name: args.name.unwrap_or("quote".into()),
        start,
        end: start.saturating_add(args.seconds.unwrap_or(0)),
        quote: args.quote,
    };
    for booking in client.request(&request, &[])?.bookings {
        writeln!(out, "{} {}", if args.quote { "would fit:" } else { "booked" }, describe(&booking))?;
    }
    Ok(())
}

/// What is asked of each resource. Paths on one disk add up.
fn amounts(args: &Args, client: &mut Client) -> Result<Vec<(String, u64)>> {
    let mut asked = args.net.clone();
    asked.extend(args.net_in.iter().map(|(interface, rate)| (format!("{interface}.in"), *rate)));
    for (name, _) in &asked {
        let is_link = client.stat(name).is_ok_and(|stat| stat.resource.is_link() && stat.depth == 0);
        anyhow::ensure!(is_link, "reservd manages no link {name}");
    }
    asked.extend(args.cpu.map(|amount| ("cpu".into(), amount)));
    for (path, rate) in &args.disk {
        let file = File::options().read(true).custom_flags(libc::O_PATH).open(path);
        let file = file.with_context(|| format!("cannot find {path}"))?;
        asked.push((client.disk_of(file).with_context(|| format!("cannot book {path}"))?, *rate));
    }
    let mut sums = std::collections::BTreeMap::new();
    for (resource, amount) in asked {
        *sums.entry(resource).or_default() += amount;
    }
    Ok(sums.into_iter().collect())
}

fn describe(booking: &Booking) -> String {
    let amounts = booking.amounts.iter().map(|booked| {
        let show = |amount| booked.kind.unit().show(amount);
        let most = booked.fits.map_or(String::new(), |fits| format!(" (up to {} fits)", show(fits)));
        format!("{} of {}{most}", show(booked.amount), booked.resource)
    });
    let is_in_force = booking.amounts.iter().any(|booked| booked.path.is_some());
    inert(format!(
        "{}: {} to {}, user {}, {}{}",
        booking.name,
        time::show(booking.start),
        time::show(booking.end),
        booking.owner,
        amounts.collect::<Vec<_>>().join(" and "),
        if is_in_force { ", in force" } else { "" }
    ))
}

/// Waits for a booking to begin, and returns its reservations. A daemon that restarts meanwhile is waited for.
pub fn reservations(name: &str) -> Result<Vec<String>> {
    let mut listed = Client::connect()?.bookings()?;
    let mut has_told = false;
    loop {
        let booking = listed.iter().find(|booking| booking.name == name);
        let booking = booking.with_context(|| format!("there is no booking called {name}, or it is over"))?;
        let paths: Option<Vec<String>> = booking.amounts.iter().map(|booked| booked.path.clone()).collect();
        if let Some(paths) = paths.filter(|paths| !paths.is_empty()) {
            return Ok(paths);
        }
        let left = booking.start.saturating_sub(jiff::Timestamp::now().as_second() as u64);
        if left > 1 && !std::mem::replace(&mut has_told, true) {
            eprintln!("reserv: waiting until {}", time::show(booking.start));
        }
        std::thread::sleep(Duration::from_millis(500 * left.min(20)).max(Duration::from_millis(100)));
        listed = Client::connect().and_then(|mut client| client.bookings()).unwrap_or(listed);
    }
}
