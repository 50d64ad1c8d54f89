//! A disk's profile as TOML.

use crate::{Disk, SeekPoint, Zone};
use reserv_text::{Error, parse_toml};
use serde::Deserialize;

const VERSION: u32 = 1;

#[derive(Deserialize)]
struct Versioned {
    version: Option<u32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Profile {
    #[serde(rename = "version")]
    _version: Option<u32>,
    name: Option<String>,
    note: Option<String>,
    rpm: Option<f64>,
    rotation_ms: Option<f64>,
    seek: Vec<SeekPoint>,
    zones: Vec<ZoneEntry>,
}

/// Floats, so that `5.3e9` reads as well as `5_300_000_000`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ZoneEntry {
    bytes: f64,
    bytes_per_second: f64,
}

/// `name` is used if the profile gives none.
pub fn parse(text: &str, name: &str) -> Result<Disk, Error> {
    if let Some(version) = parse_toml::<Versioned>(text)?.version.filter(|&version| version != VERSION) {
        return Err(Error::Whole(format!(
            "the profile has version {version}; this reserv reads version {VERSION}"
        )));
    }
    let profile: Profile = parse_toml(text)?;
    let rotation_ms = match (profile.rpm, profile.rotation_ms) {
        (Some(rpm @ 60.0..), None) => 60_000.0 / rpm,
        (Some(rpm), None) => return Err(Error::Whole(format!("rpm must be at least 60, not {rpm}"))),
        (None, Some(ms)) => ms,
        _ => return Err(Error::Whole("give either rpm or rotation_ms".into())),
    };
    let zone = |entry: &ZoneEntry| Zone {
        bytes: entry.bytes as u64,
        bytes_per_second: entry.bytes_per_second as u64,
    };
    let zones = profile.zones.iter().map(zone).collect();
    let mut disk = Disk::new(profile.name.as_deref().unwrap_or(name), zones, profile.seek, rotation_ms)?;
    disk.note = profile.note;
    Ok(disk)
}

pub fn to_toml(disk: &Disk) -> String {
    let string = |text: &str| toml::Value::from(text).to_string();
    let mut text = format!("version = {VERSION}\nname = {}\n", string(&disk.name));
    if let Some(note) = &disk.note {
        text += &format!("note = {}\n", string(note));
    }
    text +=
        &format!("rotation_ms = {:.4}\n\n# Distance is a fraction of the full stroke.\n", disk.rotation_ms());
    text += "seek = [\n";
    for point in disk.seek_curve() {
        text += &format!("  {{ distance = {:?}, ms = {:.4} }},\n", point.distance as f32, point.ms);
    }
    text += "]\n\n# From the outside in.\nzones = [\n";
    for zone in disk.zones() {
        text += &format!("  {{ bytes = {}, bytes_per_second = {} }},\n", zone.bytes, zone.bytes_per_second);
    }
    text + "]\n"
}
