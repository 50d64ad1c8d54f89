//! The paper's admission tests, equations 1 to 4.

use crate::{Disk, Plan, Problem};

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Limit {
    Disk,
    Buffer,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Admitted {
    pub streams: u64,
    pub limit: Limit,
}

/// The streams admitted when viewers divide among the titles by popularity.
pub fn by_popularity(problem: &Problem, plan: &Plan, buffer: Option<u64>) -> Admitted {
    admit(problem, plan.weighted_transfer_ms(problem), plan.weighted_buffer_bytes(problem), buffer)
}

/// The streams admitted whichever titles the viewers choose.
pub fn any_audience(problem: &Problem, plan: &Plan, buffer: Option<u64>) -> Admitted {
    let transfer_ms = plan.layouts.iter().map(|layout| layout.max_transfer_ms).fold(0.0, f64::max);
    let buffer_bytes = plan.layouts.iter().map(|layout| layout.buffer_bytes).max().unwrap_or(0);
    admit(problem, transfer_ms, buffer_bytes as f64, buffer)
}

/// Rounding error in a weighted mean must not cost a stream that fits exactly.
const ROUNDING: f64 = 1.0 + 1e-12;

fn admit(problem: &Problem, transfer_ms: f64, buffer_bytes: f64, buffer: Option<u64>) -> Admitted {
    let round_ms = problem.round.as_secs_f64() * 1e3;
    let mut fits = 0u64;
    let mut overruns = 1 << 40;
    while overruns - fits > 1 {
        let middle = fits.midpoint(overruns);
        let in_time = service_ms(problem.disk, middle, transfer_ms) <= round_ms * ROUNDING;
        *(if in_time { &mut fits } else { &mut overruns }) = middle;
    }
    // Streams move from disk to disk in step, so each disk always serves one group of them.
    let by_disk = fits * problem.disks as u64;
    match buffer.map(|bytes| (bytes as f64 / buffer_bytes * ROUNDING) as u64) {
        Some(streams) if streams < by_disk => Admitted { streams, limit: Limit::Buffer },
        _ => Admitted { streams: by_disk, limit: Limit::Disk },
    }
}

/// Equation 4: the head's way to each stream, and the worst transfer for each.
fn service_ms(disk: &Disk, streams: u64, transfer_ms: f64) -> f64 {
    let streams = streams as f64;
    streams * (positioning_ms(disk, streams) + transfer_ms)
}

/// Equation 2: what it takes to reach one of `streams` in a sweep, with evenly spaced seeks and a full rotation.
pub fn positioning_ms(disk: &Disk, streams: f64) -> f64 {
    disk.seek_ms(1.0 / streams) + disk.rotation_ms()
}

/// Equation 1: one block is sent while the next is read.
pub(crate) fn double_buffer_bytes(blocks: &[u64]) -> u64 {
    blocks.windows(2).map(|pair| pair[0] + pair[1]).max().unwrap_or_else(|| blocks.iter().sum())
}

/// Equation 3.
pub(crate) fn max_transfer_ms(disk: &Disk, blocks: &[u64], zones: &[u8]) -> f64 {
    let seconds = |(&bytes, &zone)| bytes as f64 / disk.zones()[usize::from(zone)].bytes_per_second as f64;
    blocks.iter().zip(zones).map(seconds).fold(0.0, f64::max) * 1e3
}
