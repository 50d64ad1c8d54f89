//! The Eclipse/BSD paper's FTP experiment and its HTTP twin, on a link that others are filling.

use crate::network::{CLIENT, Network};
use crate::servers::{Protocol, Server};
use reserv_tests::traffic::{Transfer, rates};
use reserv_tests::{Daemon, Report, Scratch, Target, eventually, tag};
use std::fs::File;
use std::io::{self, Read};
use std::time::{Duration, Instant};

/// The tags, in kbit/s for each Mbit/s of the link.
const FILES: [(&str, u64); 3] = [("a", 360), ("b", 240), ("c", 120)];
const SETTLING: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
enum Load {
    Hogs,
    Flood,
}

struct Experiment {
    megabits: u64,
    span: Duration,
    network: Network,
    files: Scratch,
}

struct Outcome {
    /// Percent of each file's tag.
    shares: Vec<f64>,
    /// All payload, in kbit/s.
    total: f64,
    /// From the first connection to the first byte of every file.
    start_up: Duration,
    /// The slowest hog, in percent of their mean.
    least_hog: f64,
}

impl Outcome {
    fn shown(&self) -> String {
        format!("{:.0} {:.0} {:.0} %", self.shares[0].floor(), self.shares[1].floor(), self.shares[2].floor())
    }
}

pub fn measure(megabits: u64, offloads: bool, congestion: &str, span: Duration) {
    let experiment =
        Experiment { megabits, span, network: Network::new(megabits, offloads), files: Scratch::new() };
    experiment.network.set_congestion_control(congestion);
    for (name, part) in FILES {
        let path = experiment.files.join(name);
        File::create(&path).unwrap().set_len(megabits * 125_000 * 200).unwrap();
        // Filling the page cache would cost the server more CPU than sending does.
        let mut start = File::open(&path).unwrap().take(part * megabits * 125 * (span.as_secs() + 2) * 5 / 4);
        io::copy(&mut start, &mut io::sink()).unwrap();
        tag(&path, part * megabits);
    }
    let offloads = if offloads { "on" } else { "off" };
    let before = cpu_times();
    let mut report =
        Report::new(&format!("Three tagged files on {megabits} Mbit/s, offloads {offloads}, {congestion}"));
    for protocol in [Protocol::Ftp, Protocol::Http] {
        for (load, against) in [(Load::Hogs, "eight TCP hogs"), (Load::Flood, "a UDP flood")] {
            let name = format!("{} against {against}", protocol.name());
            let fifo = experiment.run(protocol, load, None);
            let link = format!("eth0={megabits}M");
            let daemon = Daemon::options().netns(&experiment.network.server).args(["--net", &link]).start();
            let reserved = experiment.run(protocol, load, Some(&daemon));
            let is_met = reserved.shares.iter().all(|&share| share >= 99.0);
            report.text(&format!("{name}: of each tag, under FIFO"), fifo.shown());
            report.check(&format!("{name}: of each tag"), reserved.shown(), ">= 99 %", is_met);
            report.note(&format!("{name}: all payload, under FIFO"), fifo.total / 1000.0, "Mbit/s");
            let fullness = 100.0 * reserved.total / fifo.total;
            report.figure(&format!("{name}: all payload, of FIFO's"), fullness, "%", Target::AtLeast(95.0));
            report.note(&format!("{name}: time to start"), reserved.start_up.as_secs_f64(), "s");
            if let Load::Hogs = load {
                let hogs = format!("{:.0} % ({:.0} %)", reserved.least_hog, fifo.least_hog);
                report.text(&format!("{name}: slowest hog, of the mean (FIFO)"), hogs);
            }
        }
    }
    let (stolen, all) = cpu_times();
    report.note("CPU time that a hypervisor took away", 100.0 * (stolen - before.0) / (all - before.1), "%");
}

/// The machine's stolen time and its whole time, in ticks.
fn cpu_times() -> (f64, f64) {
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    let ticks: Vec<f64> = stat.split_whitespace().skip(1).take(8).map(|word| word.parse().unwrap()).collect();
    (ticks[7], ticks.iter().sum())
}

impl Experiment {
    fn run(&self, protocol: Protocol, load: Load, daemon: Option<&Daemon>) -> Outcome {
        let network = &self.network;
        let server = &Server::start(protocol, network, &self.files, daemon);
        let client = (&network.client, CLIENT);
        let start_load = || match load {
            Load::Hogs => (0..8).map(|_| Transfer::tcp(&network.server, client)).collect(),
            Load::Flood => vec![Transfer::udp(&network.server, client, self.megabits * 1200)],
        };
        // With reserv the downloads start on a link that is full already. Under FIFO that can take minutes.
        let early = daemon.map(|_| start_load()).inspect(|_| std::thread::sleep(SETTLING / 2));
        let asked = Instant::now();
        let downloads = std::thread::scope(|scope| {
            let fetch = |(name, _)| scope.spawn(move || server.fetch(network, name));
            FILES.map(fetch).map(|fetching| fetching.join().unwrap())
        });
        eventually("the downloads have begun", || downloads.iter().all(|it| it.transfer.received() > 0));
        let start_up = asked.elapsed();
        let load = early.unwrap_or_else(start_load);
        std::thread::sleep(SETTLING);
        let measured = rates(downloads.iter().map(|download| &download.transfer).chain(&load), self.span);
        let share = |((_, part), rate): (&(&str, u64), &f64)| 100.0 * rate / (part * self.megabits) as f64;
        let hogs = &measured[FILES.len()..];
        let least_hog = 100.0 * hogs.iter().copied().fold(f64::MAX, f64::min) * hogs.len() as f64
            / hogs.iter().sum::<f64>();
        Outcome {
            shares: FILES.iter().zip(&measured).map(share).collect(),
            total: measured.iter().sum(),
            start_up,
            least_hog,
        }
    }
}
