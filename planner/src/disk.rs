//! A zoned disk: how much each zone holds, how fast it reads, and what moving the head costs.

use reserv_text::Error;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Zone {
    pub bytes: u64,
    pub bytes_per_second: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SeekPoint {
    /// As a fraction of the full stroke.
    pub distance: f64,
    pub ms: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Disk {
    pub name: String,
    /// Where the figures come from, for the reader of a plan.
    pub note: Option<String>,
    zones: Vec<Zone>,
    seek: Vec<SeekPoint>,
    rotation_ms: f64,
}

impl Disk {
    /// A block's zone is stored in one byte.
    pub const MAX_ZONES: usize = 256;
    pub const BUILT_IN: [&str; 2] = ["ibm-dfms", "modern"];
    const MAX_BYTES: u64 = 10u64.pow(15);

    /// `zones` run from the outside in, and `seek` from the shortest seek to the full stroke.
    pub fn new(name: &str, zones: Vec<Zone>, seek: Vec<SeekPoint>, rotation_ms: f64) -> Result<Self, Error> {
        let refuse = |message: String| Err(Error::Whole(message));
        if !(1..=Self::MAX_ZONES).contains(&zones.len()) {
            return refuse(format!("a disk has 1 to {} zones, not {}", Self::MAX_ZONES, zones.len()));
        }
        if let Some(index) = zones.iter().position(|zone| zone.bytes == 0 || zone.bytes_per_second == 0) {
            return refuse(format!("zone {index}: bytes and bytes_per_second must be above 0"));
        }
        if zones.iter().fold(0, |sum, zone| zone.bytes.saturating_add(sum)) > Self::MAX_BYTES {
            return refuse("the zones hold more than the limit of 1 PB".into());
        }
        if !(0.0..=1000.0).contains(&rotation_ms) {
            return refuse(format!("a rotation takes 0 to 1000 ms, not {rotation_ms}"));
        }
        if seek.first().is_none_or(|first| first.distance != 0.0) || seek[seek.len() - 1].distance != 1.0 {
            return refuse("seek must run from distance 0 (the next track) to 1 (the full stroke)".into());
        }
        if !seek.iter().all(|point| (0.0..=1000.0).contains(&point.ms)) {
            return refuse("a seek takes 0 to 1000 ms".into());
        }
        if !seek.is_sorted_by(|near, far| near.distance < far.distance && near.ms <= far.ms) {
            return refuse("seek distances must rise, and their times must not fall".into());
        }
        Ok(Self { name: name.into(), note: None, zones, seek: concave_envelope(seek), rotation_ms })
    }

    pub fn built_in(name: &str) -> Option<Self> {
        let (zones, seek, rpm, note) = match name {
            "ibm-dfms" => (
                even_zones(13, 5.3e9, 12.58e6, 7.65e6),
                square_root_seek(0.6, 16.5),
                5400.0,
                "the 13 zones and the seek curve are interpolated between the paper's end points",
            ),
            "modern" => (
                even_zones(30, 16e12, 270e6, 125e6),
                square_root_seek(0.6, 15.0),
                7200.0,
                "typical of a 16 TB, 7200 rpm drive, not measured on one",
            ),
            _ => return None,
        };
        Some(Self { name: name.into(), note: Some(note.into()), zones, seek, rotation_ms: 60_000.0 / rpm })
    }

    /// The same disk with every zone grown or shrunk in proportion, to hold `bytes` in all.
    pub fn resized(&self, bytes: u64) -> Self {
        let mut resized = self.clone();
        for zone in &mut resized.zones {
            zone.bytes = (zone.bytes as u128 * bytes as u128 / self.bytes() as u128).max(1) as u64;
        }
        resized
    }

    /// The same disk, `times` as fast in every respect.
    pub fn at_speed(&self, times: f64) -> Self {
        let zone = |zone: &Zone| Zone {
            bytes_per_second: ((zone.bytes_per_second as f64 * times) as u64).max(1),
            ..*zone
        };
        let point = |point: &SeekPoint| SeekPoint { ms: point.ms / times, ..*point };
        Self {
            zones: self.zones.iter().map(zone).collect(),
            seek: self.seek.iter().map(point).collect(),
            rotation_ms: self.rotation_ms / times,
            ..self.clone()
        }
    }

    pub fn zones(&self) -> &[Zone] {
        &self.zones
    }

    pub fn bytes(&self) -> u64 {
        self.zones.iter().map(|zone| zone.bytes).sum()
    }

    /// Bytes a second in the zone that holds the byte at `offset`.
    pub fn rate_at(&self, offset: u64) -> f64 {
        let mut end = 0;
        let holds = |zone: &&Zone| {
            end += zone.bytes;
            offset < end
        };
        self.zones.iter().find(holds).unwrap_or(&self.zones[self.zones.len() - 1]).bytes_per_second as f64
    }

    pub fn seek_curve(&self) -> &[SeekPoint] {
        &self.seek
    }

    pub fn rotation_ms(&self) -> f64 {
        self.rotation_ms
    }

    /// The time to seek over a fraction of the full stroke.
    pub fn seek_ms(&self, distance: f64) -> f64 {
        let far = self.seek.partition_point(|point| point.distance < distance).clamp(1, self.seek.len() - 1);
        between(self.seek[far - 1], self.seek[far], distance)
    }
}

fn between(near: SeekPoint, far: SeekPoint, distance: f64) -> f64 {
    near.ms + (far.ms - near.ms) * (distance - near.distance) / (far.distance - near.distance)
}

/// Evenly spaced requests are a sweep's worst case only if the curve is concave, so dips are bridged.
fn concave_envelope(points: Vec<SeekPoint>) -> Vec<SeekPoint> {
    let mut envelope: Vec<SeekPoint> = Vec::new();
    for point in points {
        while let [.., before, last] = envelope[..]
            && last.ms < between(before, point, last.distance)
        {
            envelope.pop();
        }
        envelope.push(point);
    }
    envelope
}

/// Zones of equal width, whose capacity is therefore in proportion to their rate.
fn even_zones(count: u32, bytes: f64, outer: f64, inner: f64) -> Vec<Zone> {
    let total = f64::from(count) * (outer + inner) / 2.0;
    (0..count)
        .map(|index| outer + (inner - outer) * f64::from(index) / f64::from(count - 1))
        .map(|rate| Zone {
            bytes: (bytes * rate / total).round() as u64,
            bytes_per_second: rate.round() as u64,
        })
        .collect()
}

/// An arm that accelerates for half the way and brakes for the other half.
fn square_root_seek(shortest_ms: f64, longest_ms: f64) -> Vec<SeekPoint> {
    (0..=20)
        .map(|step| f64::from(step) / 20.0)
        .map(|root| SeekPoint { distance: root * root, ms: shortest_ms + (longest_ms - shortest_ms) * root })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_papers_disk_has_the_papers_figures() {
        let disk = Disk::built_in("ibm-dfms").unwrap();
        let rates: Vec<_> = disk.zones().iter().map(|zone| zone.bytes_per_second).collect();
        assert_eq!((rates.len(), rates[0], rates[12]), (13, 12_580_000, 7_650_000));
        assert!(disk.bytes().abs_diff(5_300_000_000) < 13);
        assert_eq!((disk.seek_ms(0.0), disk.seek_ms(1.0)), (0.6, 16.5));
    }

    #[test]
    fn a_dip_in_the_seek_curve_is_bridged() {
        let seek = [(0.0, 1.0), (0.5, 2.0), (1.0, 11.0)].map(|(distance, ms)| SeekPoint { distance, ms });
        let disk = Disk::new("", vec![Zone { bytes: 1, bytes_per_second: 1 }], seek.into(), 8.0).unwrap();
        assert_eq!(disk.seek_ms(0.5), 6.0);
    }
}
