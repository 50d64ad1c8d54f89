//! A load generator: paced players, and hogs of disk, CPU and memory.

mod disk;
mod player;
mod viewer;

use std::hint::black_box;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Parser, Subcommand};
use reserv_load::Counters;

/// Loads a disk, the CPU or memory until it is killed. Prints its rate every second.
#[derive(Parser)]
struct Arguments {
    #[command(subcommand)]
    work: Work,
    /// Count in this file instead of printing
    #[arg(long, env = "RESERV_LOAD_COUNTERS", global = true)]
    counters: Option<PathBuf>,
    /// Exit after this long
    #[arg(long, global = true)]
    seconds: Option<u64>,
    /// Also keep a core busy, without counting that
    #[arg(long, global = true)]
    spin: bool,
}

#[derive(Subcommand)]
enum Work {
    /// Read a file at a steady rate, as a player does
    Play {
        #[command(flatten)]
        source: disk::Source,
        /// Bytes a second
        #[arg(long)]
        rate: std::num::NonZero<u64>,
        #[arg(long, default_value_t = 64 << 10)]
        block: usize,
    },
    /// Read a file in order, as fast as possible
    Read {
        #[command(flatten)]
        source: disk::Source,
        #[arg(long, default_value_t = 1 << 20)]
        block: usize,
    },
    /// Read random blocks of a file
    Random {
        #[command(flatten)]
        source: disk::Source,
        /// Reads in flight
        #[arg(long, default_value_t = 32)]
        depth: u64,
        #[arg(long, default_value_t = 4 << 10)]
        block: usize,
    },
    /// Write a file through the page cache
    Write {
        file: PathBuf,
        /// Start over at this size
        #[arg(long, default_value_t = 256)]
        mebibytes: u64,
        /// Call fdatasync after each MiB
        #[arg(long)]
        sync: bool,
        /// Send blocks that the VM's disks do not keep, which spares an emulated CPU
        #[arg(long)]
        blank: bool,
    },
    /// Append to a file at a steady rate, as a recorder or a database does
    Record {
        file: PathBuf,
        /// Bytes a second
        #[arg(long)]
        rate: std::num::NonZero<u64>,
        #[arg(long, default_value_t = 64 << 10)]
        block: usize,
        /// Call fsync after this many milliseconds' worth of data
        #[arg(long)]
        sync_every: Option<u64>,
    },
    /// Play a film on a thread of its own for each line of input: COUNTERS RATE FILE
    Serve(viewer::Options),
    /// Play films as a player with a buffer does, by a script in JSON
    Watch {
        script: String,
        #[command(flatten)]
        options: player::Options,
    },
    /// Give a file on one of the test VM's disks so many MiB, which the disk does not keep
    Blank { file: PathBuf, mebibytes: u64 },
    /// Read the head of every file in a folder, over and over
    Scan { folder: PathBuf },
    /// Look at every file below a folder as du does, over and over, and never from the cache
    List { folder: PathBuf },
    /// Keep cores busy
    Spin {
        #[arg(long, default_value_t = 1)]
        threads: u64,
    },
    /// Fill memory and keep touching it
    Touch { mebibytes: usize },
}

/// The load's side of its counters.
#[derive(Clone, Copy)]
struct Meter(&'static Counters);

impl Meter {
    fn ready(self) {
        self.0.ready.store(1, Relaxed);
    }

    fn count(self, bytes: usize) {
        self.0.bytes.fetch_add(bytes as u64, Relaxed);
        self.0.operations.fetch_add(1, Relaxed);
    }

    fn delayed(self, delay: Duration) {
        self.0.late.fetch_add((delay > Duration::from_secs(1)).into(), Relaxed);
        self.0.worst_delay_micros.fetch_max(delay.as_micros() as u64, Relaxed);
    }

    /// Waits out a pause, and says whether there was one.
    fn rest(self) -> bool {
        let paused = || self.0.paused.load(Relaxed) != 0;
        let rested = paused();
        while paused() {
            thread::sleep(Duration::from_millis(10));
        }
        rested
    }

    fn print_every_second(self) {
        let mut before = (0, 0);
        loop {
            thread::sleep(Duration::from_secs(1));
            let now = (self.0.bytes.load(Relaxed), self.0.operations.load(Relaxed));
            let rate = (now.0 - before.0) as f64 / 1e6;
            let late = self.0.late.load(Relaxed);
            println!("{rate:8.2} MB/s {:7} operations {late:5} late so far", now.1 - before.1);
            before = now;
        }
    }
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let meter = match &arguments.counters {
        Some(path) => Meter(Counters::map(path).with_context(|| format!("cannot map {}", path.display()))?),
        None => {
            let meter = Meter(Box::leak(Box::default()));
            thread::spawn(move || meter.print_every_second());
            meter
        }
    };
    if let Some(seconds) = arguments.seconds {
        thread::spawn(move || {
            thread::sleep(Duration::from_secs(seconds));
            std::process::exit(0);
        });
    }
    if arguments.spin {
        thread::spawn(move || {
            loop {
                meter.rest();
            }
        });
    }
    match arguments.work {
        Work::Play { source, rate, block } => disk::play(&source, block, rate.get(), meter),
        Work::Read { source, block } => disk::read(&source, block, meter),
        Work::Random { source, depth, block } => disk::read_at_random(&source, block, depth, meter),
        Work::Write { file, mebibytes, sync, blank } => disk::write(&file, mebibytes, sync, blank, meter),
        Work::Record { file, rate, block, sync_every } => {
            disk::record(&file, block, rate.get(), sync_every.map(Duration::from_millis), meter)
        }
        Work::Serve(options) => viewer::serve(options, meter),
        Work::Watch { script, options } => player::play(&serde_json::from_str(&script)?, &options, meter),
        Work::Blank { file, mebibytes } => disk::blank(&file, mebibytes),
        Work::Scan { folder } => disk::scan(&folder, meter),
        Work::List { folder } => disk::list(&folder, meter),
        Work::Spin { threads } => on_threads(threads, |_| spin(meter)),
        Work::Touch { mebibytes } => touch(mebibytes, meter),
    }
}

/// Runs endless `work` on `count` threads, of which this is one. The first failure ends the program.
fn on_threads(count: u64, work: impl Fn(u64) -> Result<()> + Sync) -> Result<()> {
    let run = |number| {
        if let Err(error) = work(number) {
            eprintln!("reserv-load: {error:#}");
            std::process::exit(1);
        }
    };
    thread::scope(|scope| {
        for number in 1..count {
            scope.spawn(move || run(number));
        }
        run(0);
    });
    Ok(())
}

/// The VM's clock counts these instructions like any others, while its emulator has nothing to do for them.
#[allow(unsafe_code)]
fn do_nothing() {
    // SAFETY: they change no register and no memory.
    unsafe { std::arch::asm!(".rept 400", "nop", ".endr", options(nomem, nostack, preserves_flags)) };
}

fn spin(meter: Meter) -> ! {
    meter.ready();
    loop {
        meter.rest();
        (0..100).for_each(|_| do_nothing());
        meter.count(0);
    }
}

fn touch(mebibytes: usize, meter: Meter) -> ! {
    let mut memory = vec![0u8; mebibytes << 20];
    loop {
        meter.rest();
        for page in memory.chunks_mut(4096) {
            page[0] = black_box(page[0] | 1);
        }
        meter.count(memory.len());
        meter.ready();
        thread::sleep(Duration::from_millis(20));
    }
}
