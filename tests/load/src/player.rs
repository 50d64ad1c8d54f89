//! A viewer that behaves as a player does: it keeps a buffer, follows a variable bit rate, seeks, pauses, and goes on
//! to the next file. Times are in seconds.

use std::fs::File;
use std::io::{Read, Write};
use std::net::{IpAddr, TcpStream};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Result;
use nix::time::ClockId;
use reserv_load::{Cue, Script, monotonic};

use crate::Meter;

const BLOCK: usize = 128 << 10;
/// The picture is due this long after a start or a seek.
const START: f64 = 1.0;
/// The length of each step of [`Script::profile`].
const SEGMENT: f64 = 3.0;
/// See [`Script::reopens`].
const RANGE: u64 = 2 << 20;

#[derive(clap::Args)]
pub struct Options {
    /// Use this part of a core for each second of the film
    #[arg(long, default_value_t = 0.0)]
    decode: f64,
    /// Fetch the films from the web server at this address. The script cannot seek then
    #[arg(long)]
    from: Option<IpAddr>,
}

/// Fills a block with what lies at an offset, and returns its length.
type Source = Box<dyn FnMut(&mut [u8], u64) -> std::io::Result<usize>>;

/// With the film's size, if that is known.
fn open(path: &Path, server: Option<IpAddr>) -> Result<(Source, u64)> {
    let Some(server) = server else {
        let file = File::open(path)?;
        let size = file.metadata()?.len();
        return Ok((Box::new(move |block, offset| file.read_at(block, offset)), size));
    };
    let mut socket = TcpStream::connect((server, 80))?;
    socket.write_all(format!("GET {} HTTP/1.0\r\n\r\n", path.display()).as_bytes())?;
    Ok((Box::new(move |block, _| socket.read(block)), 0))
}

fn compute_for(seconds: f64) {
    let used = || {
        ClockId::CLOCK_THREAD_CPUTIME_ID
            .now()
            .map_or(f64::INFINITY, |time| Duration::from(time).as_secs_f64())
    };
    let end = used() + seconds;
    while used() < end {
        (0..10_000).for_each(|round| _ = std::hint::black_box(round));
    }
}

fn now() -> f64 {
    monotonic().as_secs_f64()
}

fn micros(seconds: f64) -> u64 {
    (seconds * 1e6) as u64
}

fn sleep_until(time: f64) {
    std::thread::sleep(Duration::from_secs_f64((time - now()).max(0.0)));
}

struct Player<'a> {
    script: &'a Script,
    meter: Meter,
    /// When the picture will have caught up with what has been read.
    dry_at: f64,
    /// Since when first data have been waited for, if they are.
    asked_at: Option<f64>,
    waits: usize,
    offset: u64,
    /// The second of the file that `offset` lies in.
    second: f64,
}

impl Player<'_> {
    fn jump(&mut self, offset: u64) {
        self.offset = offset;
        self.second = offset as f64 / self.script.rate;
        self.asked_at = Some(now());
    }

    /// Returns false at the end of the file.
    fn read(&mut self, source: &mut Source, block: &mut [u8]) -> std::io::Result<bool> {
        let counters = self.meter.0;
        counters.dry_at_micros.store(micros(self.dry_at), Relaxed);
        let length = source(block, self.offset);
        let now = now();
        counters.dry_at_micros.store(0, Relaxed);
        // After an error there is no picture to wait for.
        let length = length?;
        counters.frozen_micros.fetch_add(micros(now - self.dry_at), Relaxed);
        if let Some((asked_at, place)) =
            self.asked_at.take().zip(counters.waits_micros.as_flattened().get(self.waits))
        {
            place.store(1 + micros(now - asked_at), Relaxed);
            self.waits += 1;
        }
        let profile = &self.script.profile;
        let seconds =
            length as f64 / (self.script.rate * profile[(self.second / SEGMENT) as usize % profile.len()]);
        self.dry_at = self.dry_at.max(now) + seconds;
        self.second += seconds;
        self.offset += length as u64;
        counters.offset.store(self.offset, Relaxed);
        self.meter.count(length);
        Ok(length > 0)
    }
}

/// After a read error it stops, and keeps the file open.
pub fn play(script: &Script, options: &Options, meter: Meter) -> Result<()> {
    let began = now();
    let mut player =
        Player { script, meter, dry_at: began + START, asked_at: None, waits: 0, offset: 0, second: 0.0 };
    let mut cues = script.cues.iter().map(|&(second, cue)| (began + second, cue)).peekable();
    let mut block = vec![0; BLOCK];
    meter.ready();
    for (index, path) in (0..).zip(&script.files) {
        meter.0.file.store(index, Relaxed);
        player.jump(0);
        meter.0.dry_at_micros.store(micros(player.dry_at), Relaxed);
        let (mut source, size) = open(path, options.from)?;
        loop {
            let has_room_at = player.dry_at - script.buffer;
            if let Some((time, cue)) = cues.next_if(|&(time, _)| time <= has_room_at.max(now())) {
                sleep_until(time);
                match cue {
                    Cue::Seek(part) => {
                        player.jump((part * size as f64) as u64 / BLOCK as u64 * BLOCK as u64);
                        player.dry_at = now() + START;
                    }
                    Cue::Pause(seconds) => {
                        sleep_until(now() + seconds);
                        player.dry_at += seconds;
                    }
                }
                continue;
            }
            sleep_until(has_room_at);
            if script.reopens && player.offset.is_multiple_of(RANGE) && player.asked_at.is_none() {
                drop(source);
                source = open(path, options.from)?.0;
            }
            match player.read(&mut source, &mut block) {
                Ok(true) if options.decode > 0.0 => compute_for(options.decode * BLOCK as f64 / script.rate),
                Ok(true) => {}
                Ok(false) => break,
                Err(_) => {
                    meter.0.failed.store(1, Relaxed);
                    loop {
                        std::thread::park();
                    }
                }
            }
        }
    }
    Ok(())
}
