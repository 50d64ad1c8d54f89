//! What a disk can do: from calibration, from its settings, or from a short probe.

use crate::config::DiskSettings;
use crate::feed::{Access, Source};
use crate::host::store::Store;
use anyhow::{Context, Result};
use reserv_control::{DiskModel, Layout, Seconds, Tuning};
use reserv_disk::measure::{PAGE, Pattern};
use reserv_disk::{Costs, Counters, Device, Model, Span, layout, zones};
use reserv_model::{Id, Rate};
use reserv_planner::input::profile;
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tracing::info;

/// The most disks of a mirror that are read at once.
const MAX_LANES: usize = 8;
/// Assumed when a busy disk cannot be probed: an ordinary hard disk's random reads a second.
const ASSUMED_IOPS: f64 = 150.0;
const ASSUMED_SEQUENTIAL_IOPS: f64 = 5000.0;

/// A disk that is to be managed.
pub struct Disk {
    pub device: Device,
    pub model: DiskModel,
    /// The devices through which work reaches its spindles: itself and other volumes on them, or a filesystem's disks.
    pub ways: Vec<Device>,
}

/// What a probe found. It is kept for a restart, when streams are playing and the disk cannot be probed.
#[derive(Serialize, Deserialize)]
struct Probed {
    sequential_iops: f64,
    random_iops: f64,
    /// As the planner writes it.
    profile: Option<String>,
}

impl Disk {
    pub fn prepare(device: Device, settings: &DiskSettings, state_dir: &Path, live: &Store) -> Result<Self> {
        let stated = settings.rate.map(|rate| rate.bytes_per_second() as f64);
        if device.stands_in_for().is_some() {
            let span = device.span();
            let model =
                span.as_ref().map_or(Ok(unmeasurable(stated)), |span| spread(span, stated, state_dir))?;
            return Ok(Self { device, model, ways: span.map(|span| span.disks).unwrap_or_default() });
        }
        let ways = [vec![device.clone()], device.neighbours()].concat();
        let measured = Model::load(state_dir, &device)?;
        if measured.is_none() && stated.is_none() && settings.protected.is_some() {
            return Ok(Self { model: cautious(&device), device, ways });
        }
        let (Model { read, write }, profile) = match measured {
            Some(model) => (model, zones::load(state_dir, &device)?),
            None => {
                let path = settings.path.display();
                let hint = || {
                    format!("the rate of {path} is unknown: give it as PATH=RATE, or run reserv calibrate")
                };
                let bytes_per_second = stated.with_context(hint)?;
                let key = format!("probe/{}/{}", device.number, device.identity());
                let probed = live.get(&key).map_or_else(|| probe(&device, bytes_per_second), Ok)?;
                live.put(&key, &probed)?;
                let Probed { sequential_iops, random_iops, profile } = probed;
                let costs = Costs { bytes_per_second, sequential_iops, random_iops };
                (
                    Model { read: costs, write: costs },
                    profile.and_then(|text| profile::parse(&text, &device.name).ok()),
                )
            }
        };
        let iops = settings.iops.map(|iops| f64::from(iops.get()));
        let mut model = DiskModel {
            read_rate: read.bytes_per_second,
            write_rate: write.bytes_per_second,
            sequential_iops: read.sequential_iops.max(iops.unwrap_or(0.0)),
            random_iops: iops.unwrap_or(read.random_iops),
            profile,
            lanes: 1,
            is_guess: false,
        };
        // Calibration's own rate is that of the slowest zone.
        model.read_rate = stated.unwrap_or(model.fastest());
        model.write_rate = match model.profile {
            Some(_) => write.bytes_per_second.max(read.bytes_per_second).min(model.read_rate),
            None => write.bytes_per_second * model.read_rate / read.bytes_per_second,
        };
        // A mirror of disks with no seeks spreads even one reader's requests, so all of it has been measured.
        if model.profile.is_some() {
            model = model.mirrored(device.mirrors().min(MAX_LANES));
            model.read_rate = stated.unwrap_or(model.read_rate);
        }
        Ok(Self { device, model, ways })
    }

    /// What all of them have done. `None` if it has no device to ask.
    pub fn counters(&self) -> Result<Option<Counters>> {
        // A neighbour may have been taken apart, and a pool's disk may have failed.
        let own = self.device.counters()?;
        let others =
            self.ways.iter().filter(|way| **way != self.device).filter_map(|way| way.counters().ok());
        Ok((!self.ways.is_empty()).then(|| others.fold(own, Counters::plus)))
    }

    /// The most bytes that the kernel reads ahead at a time, on any way to it.
    pub fn read_ahead(&self) -> u64 {
        let kibibytes = |way: &Device| way.attribute("queue/read_ahead_kb").ok()?.parse::<u64>().ok();
        self.ways.iter().filter_map(kibibytes).max().unwrap_or(0) << 10
    }

    pub fn capacity(&self) -> Rate {
        Rate::from_bytes_per_second(self.model.read_rate)
    }
}

/// A filesystem over several disks goes by the slowest of them.
fn spread(span: &Span, stated: Option<f64>, state_dir: &Path) -> Result<DiskModel> {
    let mut model = DiskModel::uniform(f64::INFINITY, f64::INFINITY, f64::INFINITY);
    for disk in &span.disks {
        let measured = Model::load(state_dir, disk)?.map(|Model { read, .. }| {
            DiskModel::uniform(read.bytes_per_second, read.sequential_iops, read.random_iops)
        });
        let own = measured.unwrap_or_else(|| cautious(disk));
        let rate = stated.unwrap_or(model.read_rate.min(span.width * own.read_rate));
        let random_iops = model.random_iops.min(span.groups as f64 * own.random_iops);
        let sequential_iops = model.sequential_iops.min(span.groups as f64 * own.sequential_iops);
        let is_guess = stated.is_none() && (model.is_guess || own.is_guess);
        model = DiskModel { is_guess, ..DiskModel::uniform(rate, sequential_iops, random_iops) };
    }
    Ok(model)
}

/// What has no device to measure is taken for a hard disk with slow seeks, and so is read far ahead.
fn unmeasurable(stated: Option<f64>) -> DiskModel {
    DiskModel::uniform(stated.unwrap_or(100e6), ASSUMED_SEQUENTIAL_IOPS, 50.0)
}

/// For a disk under a protected folder that was too busy to be measured.
fn cautious(device: &Device) -> DiskModel {
    let model = match device.attribute("queue/rotational").is_ok_and(|flag| flag == "0") {
        true => DiskModel::uniform(100e6, ASSUMED_SEQUENTIAL_IOPS, ASSUMED_SEQUENTIAL_IOPS / 2.0),
        false => DiskModel::uniform(50e6, ASSUMED_SEQUENTIAL_IOPS, ASSUMED_IOPS / 2.0),
    };
    DiskModel { is_guess: true, ..model }
}

/// A disk that can sleep is known to be awake only while something else uses it.
fn may_be_asleep(device: &Device) -> Result<bool> {
    if !device.may_sleep() {
        return Ok(false);
    }
    let before = device.counters()?.operations;
    std::thread::sleep(Duration::from_millis(300));
    Ok(device.counters()?.operations == before)
}

fn probe(device: &Device, bytes_per_second: f64) -> Result<Probed> {
    if may_be_asleep(device)? {
        info!(
            "{} may be asleep, and is taken for an ordinary hard disk; reserv calibrate measures it",
            device.name
        );
        return Ok(Probed {
            sequential_iops: ASSUMED_SEQUENTIAL_IOPS,
            random_iops: ASSUMED_IOPS / 2.0,
            profile: None,
        });
    }
    let file = device.open_for_reading()?;
    let span = 0..device.bytes()?;
    let mut is_busy = false;
    let mut time = |random, depth, millis| -> Result<f64> {
        let duration = Duration::from_millis(millis);
        let pattern =
            Pattern { size: PAGE, random, write: false, depth, span: span.clone(), duration, enough: 2000 };
        let before = device.counters()?;
        let start = Instant::now();
        let own = pattern.run(&file)?;
        let after = device.counters()?;
        let seconds = start.elapsed().as_secs_f64();
        let all = (after.operations - before.operations) as f64 / seconds;
        let bytes = (after.bytes - before.bytes) as f64 / seconds;
        // Others' small requests count towards the limit as well as ours; their large ones hide it.
        let is_crowded = bytes - all * PAGE as f64 > 0.1 * bytes_per_second;
        is_busy |= is_crowded || all > 1.5 * own;
        Ok(if is_crowded {
            all.max(ASSUMED_IOPS)
        } else if all > 1.5 * own {
            all
        } else {
            own
        })
    };
    let random_iops = time(true, 8, 900)?;
    let sequential_iops = time(false, 1, 500)?.max(random_iops);
    let has_seeks = Costs { bytes_per_second, sequential_iops, random_iops }.has_seeks();
    let measured =
        (has_seeks && !is_busy).then(|| zones::measure(device, bytes_per_second, zones::Depth::Probe));
    Ok(Probed { sequential_iops, random_iops, profile: measured.transpose()?.as_ref().map(profile::to_toml) })
}

/// What it takes to price a stream on a managed disk. That reads the file's extents, so it is used outside the engine.
pub struct Pricing {
    pub root: Id,
    pub disk: Disk,
    /// See [`DiskModel::round`].
    pub round: Seconds,
    /// Bytes for the leads of all disks.
    pub memory: f64,
    pub tuning: Tuning,
}

impl Pricing {
    /// The stream of an open file. Whether there is memory for its lead is for the engine to say.
    pub fn source(&self, file: &File, access: Access, rate: Rate) -> Source {
        let model = &self.disk.model;
        let has_seeks = model.access(1.0, &self.tuning) > 0.0;
        // The viewer is waiting, and the list of extents may have to be read from a full disk.
        let locate = || crate::host::sys::reading_first(|| layout::of(file, &self.disk.device));
        let layout = if has_seeks { locate() } else { Layout::default() };
        let unpriced = Source {
            disk: self.root,
            rate: 0.0,
            size: file.metadata().map_or(0, |metadata| metadata.len()),
            access,
            price_fed: 0.0,
            price_unfed: 0.0,
            layout: Arc::new(layout),
            disk_rate: model.read_rate,
            lead_memory: self.memory,
            least_lead: 0.0,
            gap: None,
            has_memory: false,
            cursor: None,
            kept: None,
            frames: None,
            is_on_trial: false,
            is_pooled: false,
        };
        self.at_rate(unpriced, rate)
    }

    /// The same stream at another rate.
    pub fn at_rate(&self, source: Source, rate: Rate) -> Source {
        let Self { disk: Disk { model, .. }, round, tuning, .. } = self;
        let rate = (rate.bytes_per_second() as f64).max(1.0);
        let is_writer = source.access == Access::Writing;
        Source {
            rate,
            price_fed: model.price_fed(rate, &source.layout, *round, tuning),
            price_unfed: model.price_unfed(rate, &source.layout, is_writer, *round, tuning),
            least_lead: rate * tuning.least_lead(*round),
            ..source
        }
    }

    /// The cost factor of a fed stream of `rate` whose file is in the slowest zone.
    pub fn worst_cost_factor(&self, rate: f64) -> f64 {
        let model = &self.disk.model;
        model.price_fed(rate, &Layout::default(), self.round, &self.tuning) * model.read_rate / rate
    }
}
