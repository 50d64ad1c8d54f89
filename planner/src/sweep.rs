//! Estimates a disk's profile from timed reads. The caller does the reading.

use crate::{Disk, SeekPoint, Zone};
use reserv_text::Error;
use std::{io, time::Duration};

/// Every read starts and ends on a multiple of this, as direct I/O needs.
pub const SECTOR: u64 = 4096;
pub const LONGEST_READ: u64 = 8 << 20;
pub const SMALLEST_ZONE: u64 = 1 << 20;

/// How much is read.
#[derive(Clone, Copy, Debug)]
pub struct Effort {
    pub places_per_zone: u64,
    /// Three reads of at most this size are made in each place. It is at most [`LONGEST_READ`].
    pub read: u64,
    /// As fractions of the full stroke, from 0 to 1.
    pub distances: &'static [f64],
    pub seeks_per_distance: usize,
}

impl Effort {
    pub const THOROUGH: Self = Self {
        places_per_zone: 5,
        read: LONGEST_READ,
        distances: &[0.0, 0.01, 0.04, 0.1, 0.25, 0.5, 0.75, 1.0],
        seeks_per_distance: 100,
    };
}

pub trait Device {
    fn bytes(&self) -> u64;
    /// Reads past every cache of the host, and returns how long that took.
    fn read(&mut self, offset: u64, bytes: u64) -> io::Result<Duration>;
    /// Told how many steps of how many are done.
    fn progress(&mut self, _done: usize, _steps: usize) {}
}

/// Divides the device into `zones` of equal size. The rotation is estimated unless it is given.
pub fn measure(
    device: &mut impl Device,
    name: &str,
    zones: usize,
    rotation_ms: Option<f64>,
) -> Result<Disk, Error> {
    measure_with(device, name, zones, rotation_ms, Effort::THOROUGH)
}

/// [`measure`], with as much reading as there is time for.
pub fn measure_with(
    device: &mut impl Device,
    name: &str,
    zones: usize,
    rotation_ms: Option<f64>,
    effort: Effort,
) -> Result<Disk, Error> {
    let bytes = device.bytes();
    let steps = zones + effort.distances.len();
    if bytes < zones as u64 * SMALLEST_ZONE {
        return Err(Error::Whole(format!("{bytes} bytes are too few for {zones} zones of at least 1 MiB")));
    }
    let mut measured = Vec::new();
    for zone in 0..zones {
        let [start, end] = [zone, zone + 1].map(|edge| (bytes as u128 * edge as u128 / zones as u128) as u64);
        measured
            .push(Zone { bytes: end - start, bytes_per_second: transfer_rate(device, start, end, effort)? });
        device.progress(zone + 1, steps);
    }

    // An access is a seek plus a wait that is uniform over one rotation. So the spread of the times
    // gives the rotation, and their median less half a rotation gives the seek.
    let mut random = fastrand::Rng::with_seed(bytes);
    let mut medians = Vec::new();
    let mut spreads = Vec::new();
    for &distance in effort.distances {
        let mut times = access_times_ms(device, distance, effort.seeks_per_distance, &mut random)?;
        medians.push(quantile(&mut times, 0.5));
        spreads.push((quantile(&mut times, 0.9) - quantile(&mut times, 0.1)) / 0.8);
        device.progress(zones + medians.len(), steps);
    }
    let rotation_ms = rotation_ms.unwrap_or_else(|| quantile(&mut spreads, 0.5));
    let mut ms = 0.0;
    let seek = effort.distances.iter().copied().zip(medians).map(|(distance, median)| {
        ms = (median - rotation_ms / 2.0).max(ms);
        SeekPoint { distance, ms }
    });
    Disk::new(name, measured, seek.collect(), rotation_ms)
}

/// The median over several places, so that one interruption does not count.
fn transfer_rate(device: &mut impl Device, start: u64, end: u64, effort: Effort) -> io::Result<u64> {
    let stride = (end - start) / effort.places_per_zone;
    let length = aligned((stride / 3).min(effort.read));
    let mut rates = Vec::new();
    for place in 0..effort.places_per_zone {
        let at = aligned(start + stride * place + (stride - 3 * length) / 2);
        // The first read pays for the seek.
        device.read(at, length)?;
        let time = device.read(at + length, length)? + device.read(at + 2 * length, length)?;
        rates.push(2.0 * length as f64 / time.as_secs_f64().max(1e-9));
    }
    Ok(quantile(&mut rates, 0.5).ceil() as u64)
}

fn access_times_ms(
    device: &mut impl Device,
    distance: f64,
    seeks: usize,
    random: &mut fastrand::Rng,
) -> io::Result<Vec<f64>> {
    let last = device.bytes() - SECTOR;
    let mut times = Vec::new();
    for _ in 0..seeks {
        // A few tracks at least, backwards and never to the same place, so the drive's cache cannot answer.
        let jitter = random.u64(1..=(8 << 20).min(last / 100));
        let span = (last as f64 * distance.min(0.98)) as u64 + jitter;
        let target = random.u64(..=last - span);
        device.read(aligned(target + span), SECTOR)?;
        times.push(device.read(aligned(target), SECTOR)?.as_secs_f64() * 1e3);
    }
    Ok(times)
}

fn aligned(bytes: u64) -> u64 {
    bytes / SECTOR * SECTOR
}

fn quantile(values: &mut [f64], fraction: f64) -> f64 {
    *values.select_nth_unstable_by((values.len() as f64 * fraction) as usize, f64::total_cmp).1
}
