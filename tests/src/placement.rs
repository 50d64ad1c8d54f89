//! Video files for `reserv plan apply`, and a check of where their bytes are that does not rely on reserv.

use std::path::Path;

use serde_json::Value;

use crate::{quoted, sh};

/// Writes a film of 60 s and about `mebibytes`. Its noise swells and fades, so its bit rate varies.
pub fn film(path: &Path, mebibytes: u32) {
    let frames = mebibytes * 30;
    let source = "nullsrc=s=320x240:r=30/60:d=60,geq=128+random(1)*120*pow(sin(N/3)\\,4):128:128";
    sh(format!(
        "ffmpeg -v error -f lavfi -i '{source}' -vf fps={frames}/60 -c:v mjpeg -q:v 1 -qmin 1 {}",
        quoted(path)
    ));
}

/// The share of a plan's bytes that `filefrag` finds in their planned zones, on a filesystem that starts
/// `start` bytes into the disk. `plan` is the output of `reserv plan apply --json`.
pub fn share_in_place(plan: &Value, start: u64) -> f64 {
    let list = |value: &Value| value.as_array().unwrap().clone();
    let mut edges = vec![0];
    for zone in list(&plan["zones"]) {
        edges.push(edges[edges.len() - 1] + zone["bytes"].as_u64().unwrap());
    }
    let mut placed = 0;
    let mut total = 0;
    for title in list(&plan["titles"]) {
        let name = title["name"].as_str().unwrap();
        let extents = extents(&[name]);
        let mut offset = 0;
        for block in list(&title["blocks"]) {
            let end = offset + block["bytes"].as_u64().unwrap();
            let zone = block["zone"].as_u64().unwrap() as usize;
            for &(logical, physical, bytes) in &extents {
                let on_disk = |at: u64| start + physical + (at.clamp(logical, logical + bytes) - logical);
                placed += on_disk(end).min(edges[zone + 1]).saturating_sub(on_disk(offset).max(edges[zone]));
            }
            offset = end;
        }
        assert_eq!(offset, Path::new(name).metadata().unwrap().len(), "the plan does not cover {name}");
        total += offset;
    }
    placed as f64 / total as f64
}

/// Each extent's offset in the file, offset in the filesystem, and length.
pub fn extents(files: &[impl AsRef<std::ffi::OsStr>]) -> Vec<(u64, u64, u64)> {
    let extent = |line: &str| {
        let numbers =
            line.split([':', '.', ' ']).filter(|field| !field.is_empty()).map_while(|f| f.parse().ok());
        let [_, logical, _, physical, _, length, ..] = numbers.collect::<Vec<u64>>()[..] else { return None };
        Some((logical << 10, physical << 10, length << 10))
    };
    let files: Vec<String> = files.iter().map(quoted).collect();
    sh(format!("filefrag -sek {}", files.join(" "))).lines().filter_map(extent).collect()
}
