//! Turns the reservations into what the status page shows. Rates are in kbit/s.

use crate::engine::{Cause, Incident};
use crate::history::advice;
use crate::host::unit::container_by_mounts;
use crate::host::unix_time;
use reserv_client::protocol::{Enforcement, Holder, Stat};
use reserv_history::Who;
use reserv_model::{Kind, ResourceKind};
use serde::Serialize;
use std::collections::HashMap;

/// The streams in which room is counted.
const TYPICAL_STREAMS: [(&str, u64); 2] = [("4K", 25_000), ("HD", 8000)];
/// The most streams that are listed for one resource.
const MAX_STREAMS: usize = 200;

#[derive(Serialize)]
pub struct Report {
    shows_names: bool,
    resources: Vec<Resource>,
    /// Newest first.
    incidents: Vec<Notice>,
}

#[derive(Serialize)]
struct Resource {
    name: String,
    kind: &'static str,
    capacity: u64,
    reserved: u64,
    available: u64,
    delivered: u64,
    enforcement: Enforcement,
    reason: Option<String>,
    room: Vec<Room>,
    /// What work outside any reservation gets, and what it is held to if it is held back.
    unreserved: u64,
    held_to: Option<u64>,
    stream_count: usize,
    /// Those that fall short come first.
    streams: Vec<Stream>,
}

#[derive(Serialize)]
struct Room {
    name: &'static str,
    rate: u64,
    streams: u64,
}

#[derive(Serialize)]
struct Stream {
    reservation: String,
    #[serde(flatten)]
    viewer: Who,
    reserved: u64,
    delivered: u64,
    shortfall: u64,
    /// Seconds of it that are in memory beyond its reader.
    lead: Option<f64>,
}

#[derive(Serialize)]
struct Notice {
    kind: &'static str,
    seconds_ago: u64,
    #[serde(flatten)]
    viewer: Who,
    message: String,
    advice: &'static str,
}

impl Report {
    /// Each stat comes with its path below the mount, and after its parent.
    pub fn new(stats: &[(Stat, String)], incidents: &[Incident], shows_names: bool) -> Self {
        let trees = stats.chunk_by(|_, (next, _)| next.depth > 0);
        Self {
            shows_names,
            resources: trees.filter_map(Resource::new).collect(),
            incidents: incidents.iter().rev().map(Notice::new).collect(),
        }
    }
}

impl Resource {
    /// `None` unless the tree is that of a disk or link.
    fn new(tree: &[(Stat, String)]) -> Option<Self> {
        let ((root, name), below) = tree.split_first()?;
        let kind = match root.resource {
            ResourceKind::Disk => "disk",
            ResourceKind::LinkOut => "outgoing link",
            ResourceKind::LinkIn => "incoming link",
            ResourceKind::Cpu | ResourceKind::Memory => return None,
        };
        let children = || below.iter().map(|(stat, _)| stat).filter(|stat| stat.depth == 1);
        let room = TYPICAL_STREAMS.map(|(name, rate)| {
            let counted = root.more.get("streams_fit").and_then(|fit| fit[rate.to_string()].as_u64());
            Room { name, rate, streams: counted.unwrap_or(root.available / rate) }
        });
        let mut queues: Vec<_> =
            below.iter().filter(|(stat, _)| stat.kind == Kind::Queue && stat.min > 0).collect();
        queues.sort_by_key(|(stat, _)| stat.shortfall == 0);
        let mut containers = HashMap::new();
        let streams =
            queues.iter().take(MAX_STREAMS).map(|(stat, path)| Stream::new(stat, path, &mut containers));
        Some(Self {
            name: name.clone(),
            kind,
            capacity: root.min,
            reserved: children().map(|stat| stat.min).sum(),
            available: root.available,
            delivered: root.rate,
            enforcement: root.enforcement,
            reason: root.reason.clone(),
            room: room.into(),
            unreserved: children().find(|stat| stat.kind == Kind::DefaultQueue).map_or(0, |stat| stat.rate),
            held_to: root.more.get("held_to").and_then(|rate| rate.as_f64()).map(|rate| rate as u64),
            stream_count: queues.len(),
            streams: streams.collect(),
        })
    }
}

impl Stream {
    /// `containers` remembers each process's container, since one server holds many streams.
    fn new(stat: &Stat, path: &str, containers: &mut HashMap<i32, Option<String>>) -> Self {
        let named = stat.more.get("container").and_then(|name| name.as_str());
        let viewer = stat.holders.first().map(|holder| Who {
            container: named.map(Into::into).or_else(|| {
                containers.entry(holder.pid).or_insert_with(|| container_by_mounts(holder.pid)).clone()
            }),
            ..who(holder)
        });
        Self {
            reservation: path.into(),
            viewer: viewer.unwrap_or_default(),
            reserved: stat.min,
            delivered: stat.rate,
            shortfall: stat.shortfall,
            lead: stat.more.get("lead").and_then(|lead| lead.as_f64()),
        }
    }
}

impl Notice {
    fn new(incident: &Incident) -> Self {
        let (kind, message) = match &incident.cause {
            Cause::Refusal(error) => ("refusal", error.message.clone()),
            Cause::Shortfall { path, resource, amount } => {
                ("shortfall", format!("{} short in {path}", resource.unit().show(*amount)))
            }
        };
        Self {
            kind,
            seconds_ago: unix_time().saturating_sub(incident.time),
            viewer: incident.holder.as_ref().map(who).unwrap_or_default(),
            message,
            advice: advice(&incident.cause),
        }
    }
}

fn who(holder: &Holder) -> Who {
    Who::new(holder.uid, holder.program.clone(), holder.file.as_deref())
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::{Value, json};

    fn stat(path: &str, kind: &str, figures: Value) -> (Stat, String) {
        let mut stat = json!({
            "path": path, "resource": "disk", "kind": kind, "depth": path.matches('/').count(), "owner": 0,
            "collect": true, "min": 0, "weight": 0, "entitlement": 0, "available": 0, "rate": 0,
            "shortfall": 0, "enforcement": "full", "holders": [],
        });
        stat.as_object_mut().unwrap().extend(figures.as_object().unwrap().clone());
        (serde_json::from_value(stat).unwrap(), path.into())
    }

    #[test]
    fn a_disks_own_count_of_room_and_its_leads_are_shown() {
        let root = json!({"available": 100_000, "streams_fit": {"8000": 7}, "held_to": 12_000});
        let stats = [
            stat("sda", "internal", root),
            stat("sda/q1", "queue", json!({"min": 9000, "lead": 4.5})),
            stat("sda/q2", "queue", json!({"min": 8000, "shortfall": 100})),
            stat("sdb", "internal", json!({})),
        ];
        let report = Report::new(&stats, &[], false);
        let [busy, idle] = &report.resources[..] else { panic!("expected two disks") };
        assert_eq!([busy.room[0].streams, busy.room[1].streams], [4, 7]);
        assert_eq!([busy.held_to, idle.held_to], [Some(12_000), None]);
        assert_eq!([busy.streams[0].lead, busy.streams[1].lead], [None, Some(4.5)]);
        assert_eq!([busy.reserved, idle.reserved], [17_000, 0]);
    }

    #[test]
    fn a_shortfall_says_where_it_was_and_what_to_do() {
        let cause = Cause::Shortfall { path: "sda/q1".into(), resource: ResourceKind::Disk, amount: 1500 };
        let notice = Notice::new(&Incident { time: 0, holder: None, cause });
        assert_eq!(notice.message, "1.5 Mbit/s short in sda/q1");
        assert!(notice.advice.contains("reserv calibrate"));
    }
}
