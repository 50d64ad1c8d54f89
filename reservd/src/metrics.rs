//! Serves every reservation's figures to Prometheus, in its text format 0.0.4. File names are never included.

use crate::engine::{Shared, Tally};
use anyhow::{Context, Result};
use reserv_client::protocol::{Enforcement, Stat};
use reserv_model::Id;
use reserv_model::units::{Unit, Written};
use serde::{Deserialize, Deserializer, de::Error as _};
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::str::FromStr;
use std::time::{Duration, Instant};
use tracing::info;

/// Scrapes are answered one at a time, so each gets only this long to ask, and as long again to read.
const PATIENCE: Duration = Duration::from_secs(2);
const MAX_REQUEST: usize = 8192;
/// Reservations that are read under one hold of the engine's lock.
const BATCH: usize = 64;
/// A user who owns nothing, and so is shown no file's name.
const STRANGER: u32 = u32::MAX;

/// `ADDR:PORT`, or a port on loopback.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address(SocketAddr);

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let port = text.trim().trim_start_matches("localhost").trim_start_matches(':');
        let address = port.parse::<u16>().map(|port| (Ipv4Addr::LOCALHOST, port).into());
        let address = address.or_else(|_| text.trim().parse());
        address.map(Self).map_err(|_| "expected a port, such as 9610, or ADDR:PORT, such as [::]:9610")
    }
}

impl<'de> Deserialize<'de> for Address {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Written::deserialize(deserializer)?.0.parse().map_err(D::Error::custom)
    }
}

pub fn serve(Address(address): Address, engine: Shared) -> Result<()> {
    let listener =
        TcpListener::bind(address).with_context(|| format!("cannot serve metrics on {address}"))?;
    info!("metrics are at http://{}/metrics", listener.local_addr()?);
    std::thread::Builder::new().name("metrics".into()).spawn(move || {
        for connection in listener.incoming() {
            let _ = connection.and_then(|connection| answer(connection, &engine));
            // However eager the scrapers, most of the lock's time stays with the reservations.
            std::thread::sleep(Duration::from_millis(50));
        }
    })?;
    Ok(())
}

fn left_until(deadline: Instant) -> io::Result<Option<Duration>> {
    deadline.checked_duration_since(Instant::now()).map(Some).ok_or(io::ErrorKind::TimedOut.into())
}

fn answer(mut connection: TcpStream, engine: &Shared) -> io::Result<()> {
    let (mut request, mut length, deadline) = ([0; MAX_REQUEST], 0, Instant::now() + PATIENCE);
    while !request[..length].ends_with(b"\r\n\r\n") && !request[..length].ends_with(b"\n\n") {
        connection.set_read_timeout(left_until(deadline)?)?;
        match connection.read(&mut request[length..])? {
            0 => return Ok(()),
            more => length += more,
        }
    }
    let (status, body) =
        match String::from_utf8_lossy(&request).split([' ', '?']).take(2).collect::<Vec<_>>()[..] {
            ["GET", "/metrics"] => ("200 OK", page(engine)),
            ["GET", _] => ("404 Not Found", "the metrics are at /metrics\n".into()),
            _ => ("501 Not Implemented", "only GET is served\n".into()),
        };
    let kind = "Content-Type: text/plain; version=0.0.4; charset=utf-8";
    let reply = format!(
        "HTTP/1.1 {status}\r\n{kind}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}",
        body.len()
    );
    let (mut rest, deadline) = (reply.as_bytes(), Instant::now() + PATIENCE);
    while !rest.is_empty() {
        connection.set_write_timeout(left_until(deadline)?)?;
        rest = &rest[connection.write(rest)?..];
    }
    Ok(())
}

fn page(engine: &Shared) -> String {
    let ids: Vec<Id> = engine.lock().all().collect();
    let mut stats = Vec::new();
    for batch in ids.chunks(BATCH) {
        let engine = engine.lock();
        stats.extend(
            batch.iter().filter_map(|&id| Some((engine.stat(STRANGER, id).ok()?, engine.tree.path(id)))),
        );
    }
    let tally = engine.lock().tally;
    render(&stats, tally)
}

/// The text of a label's value. Control characters are spelt out first, so none reaches a dashboard.
fn quoted(text: &str) -> String {
    format!("\"{}\"", reserv_text::inert(text).replace('\\', "\\\\").replace('"', "\\\""))
}

fn family(
    page: &mut String,
    name: &str,
    kind: &str,
    help: &str,
    samples: impl IntoIterator<Item = (String, f64)>,
) {
    *page += &format!("# HELP reserv_{name} {help}\n# TYPE reserv_{name} {kind}\n");
    page.extend(samples.into_iter().map(|(labels, value)| format!("reserv_{name}{labels} {value}\n")));
}

/// Each stat comes with its path below the mount.
fn render(stats: &[(Stat, String)], tally: Tally) -> String {
    type Figure = fn(&Stat) -> u64;
    let figures: [(&str, &str, Figure); 5] = [
        ("minimum", "What is guaranteed; at a resource's root, its capacity.", |stat| stat.min),
        ("entitlement", "What it gets when everyone is busy.", |stat| stat.entitlement),
        ("available", "The largest minimum that a new child could have.", |stat| stat.available),
        ("delivered", "What it gets now.", |stat| stat.rate),
        ("shortfall", "How far waiting work falls below the minimum.", |stat| stat.shortfall),
    ];
    let units = [
        (Unit::Rate, "bytes_per_second", 125.0, 1.0),
        (Unit::Cpu, "cores", 1.0, 1000.0),
        (Unit::Memory, "bytes", 1024.0, 1.0),
    ];
    let labels = |path: &str, more: &str| {
        let resource = path.split('/').next().unwrap_or_default();
        format!("{{resource={},reservation={}{more}}}", quoted(resource), quoted(path))
    };
    let mut page = String::new();
    for (name, help, figure) in figures {
        for (unit, suffix, times, over) in units {
            let own = stats.iter().filter(|(stat, _)| stat.resource.unit() == unit);
            let samples = own.map(|(stat, path)| (labels(path, ""), figure(stat) as f64 * times / over));
            family(&mut page, &format!("{name}_{suffix}"), "gauge", help, samples);
        }
    }
    let levels =
        [("full", Enforcement::Full), ("partial", Enforcement::Partial), ("none", Enforcement::None)];
    let enforcement = stats.iter().filter(|(stat, _)| stat.depth == 0).flat_map(|(stat, path)| {
        levels.map(|(name, level)| {
            (labels(path, &format!(",level=\"{name}\"")), f64::from(stat.enforcement == level))
        })
    });
    family(
        &mut page,
        "enforcement",
        "gauge",
        "1 for the level at which a resource is enforced.",
        enforcement,
    );
    let holders = stats.iter().filter_map(|(stat, path)| {
        Some((labels(path, &format!(",program={}", quoted(&stat.holders.first()?.program))), 1.0))
    });
    family(&mut page, "holder_info", "gauge", "The first program that holds a reservation.", holders);
    for (name, help, count) in [
        ("admissions_total", "Minimums that were granted.", tally.admissions),
        ("refusals_total", "Requests that were turned down.", tally.refusals),
        ("shortfalls_total", "Times that a busy queue fell below its minimum.", tally.shortfalls),
    ] {
        family(&mut page, name, "counter", help, [(String::new(), count as f64)]);
    }
    page
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_on_loopback_unless_it_names_another() {
        for text in ["9610", ":9610", "localhost:9610", " 127.0.0.1:9610"] {
            assert_eq!(text.parse(), Ok(Address((Ipv4Addr::LOCALHOST, 9610).into())));
        }
        assert!("[::]:9610".parse::<Address>().unwrap().0.ip().is_unspecified());
        assert!("99999".parse::<Address>().is_err());
    }

    #[test]
    fn a_name_cannot_end_its_label_or_its_line() {
        assert_eq!(quoted("a\"} 1\n\\"), r#""a\"} 1\\n\\""#);
    }
}
