//! The Eclipse/BSD paper's FTP experiment and its HTTP twin, on a link that others are filling.

use crate::network::{CLIENT, Network};
use crate::servers::{Protocol, Server};
use reserv_tests::traffic::{Transfer, rates};
use reserv_tests::{Daemon, Report, Scratch, Target, tag};
use std::fs::File;
use std::time::Duration;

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
}

impl Outcome {
    fn shown(&self) -> String {
        format!("{:.0} {:.0} {:.0} %", self.shares[0].floor(), self.shares[1].floor(), self.shares[2].floor())
    }
}

pub fn measure(megabits: u64, offloads: bool, span: Duration) {
    let experiment =
        Experiment { megabits, span, network: Network::new(megabits, offloads), files: Scratch::new() };
    for (name, part) in FILES {
        let path = experiment.files.join(name);
        File::create(&path).unwrap().set_len(megabits * 125_000 * 200).unwrap();
        tag(&path, part * megabits);
    }
    let offloads = if offloads { "on" } else { "off" };
    let mut report = Report::new(&format!("Three tagged files on {megabits} Mbit/s, offloads {offloads}"));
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
        }
    }
}

impl Experiment {
    fn run(&self, protocol: Protocol, load: Load, daemon: Option<&Daemon>) -> Outcome {
        let network = &self.network;
        let server = &Server::start(protocol, network, &self.files, daemon);
        let client = (&network.client, CLIENT);
        // The downloads have to start on a link that is full already.
        let load: Vec<_> = match load {
            Load::Hogs => (0..8).map(|_| Transfer::tcp(&network.server, client)).collect(),
            Load::Flood => vec![Transfer::udp(&network.server, client, self.megabits * 1200)],
        };
        let downloads = std::thread::scope(|scope| {
            let fetch = |(name, _)| scope.spawn(move || server.fetch(network, name));
            FILES.map(fetch).map(|fetching| fetching.join().unwrap())
        });
        std::thread::sleep(SETTLING);
        let measured = rates(downloads.iter().map(|download| &download.transfer).chain(&load), self.span);
        let share = |((_, part), rate): (&(&str, u64), &f64)| 100.0 * rate / (part * self.megabits) as f64;
        Outcome { shares: FILES.iter().zip(&measured).map(share).collect(), total: measured.iter().sum() }
    }
}
