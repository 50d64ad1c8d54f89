//! The disk guarantee under contention: in the VM with iocost, and on this machine's own kernel.

use reserv_tests::contention::{self, Control, Hogs, PAPER_RATES, PLAYER};
use reserv_tests::load::{self, measure, total};
use reserv_tests::{Daemon, Load, LoopDisk, Report, Run, Target, binary, tag, vm};

const MB: f64 = 1e6;
const SECONDS: u32 = 15;

/// The parts to run may be named as arguments.
fn main() {
    let parts: [(&str, fn()); 5] = [
        ("player", player),
        ("baselines", baselines),
        ("shares", shares),
        ("honesty", honesty),
        ("host", host),
    ];
    reserv_tests::run_parts(&parts);
}

fn player() {
    let mut report =
        Report::new(&format!("A 3 MB/s player on an 8 MB/s, 200 IOPS disk ({})", vm::description()));
    let free = contention::player_against(Hogs::Readers, Control::None, SECONDS);
    for hogs in [Hogs::Readers, Hogs::Random, Hogs::BufferedWriter] {
        let got = contention::player_against(hogs, Control::Reserv, SECONDS);
        report.figure(
            &format!("{hogs:?}: the player gets"),
            100.0 * got.player / PLAYER as f64,
            "%",
            Target::AtLeast(99.0),
        );
        report.figure(&format!("{hogs:?}: reads over 1 s late"), got.late as f64, "", Target::AtMost(0.0));
        report.note(&format!("{hogs:?}: the hogs get"), got.hogs / MB, "MB/s");
        if hogs == Hogs::Readers {
            let kept = 100.0 * (got.player + got.hogs) / (free.player + free.hogs);
            report.figure("Readers: throughput, of uncontrolled", kept, "%", Target::AtLeast(93.0));
        }
    }
    let regained = 100.0 * contention::hogs_after_a_pause(8) / (free.player + free.hogs);
    report.figure("hogs from 1 s into a pause, of uncontrolled", regained, "%", Target::AtLeast(93.0));
}

fn baselines() {
    let mut report = Report::new("The same player without reserv");
    for control in [Control::None, Control::Bfq] {
        for hogs in [Hogs::Readers, Hogs::Random, Hogs::BufferedWriter] {
            let got = contention::player_against(hogs, control, SECONDS);
            let text = format!("{:.2} MB/s, {} late; hogs {:.2}", got.player / MB, got.late, got.hogs / MB);
            report.text(&format!("{control:?}, {hogs:?}"), text);
        }
    }
}

fn shares() {
    let mut report = Report::new("Several streams on that disk");
    let rates = contention::greedy_readers(128 << 10, 20);
    let scale = rates.iter().sum::<f64>() / PAPER_RATES.iter().sum::<f64>();
    for (tagged, got) in PAPER_RATES.iter().zip(rates) {
        let name = format!("greedy reader tagged {} gets {:.2} MB/s; of its ratio", tagged / MB, got / MB);
        report.figure(&name, 100.0 * got / (tagged * scale), "%", Target::Between(97.0, 103.0));
    }
    let got = contention::admitted_beside_a_refused_stream(SECONDS);
    report.figure(
        "slower of two admitted, beside one refused",
        100.0 * got.player / PLAYER as f64,
        "%",
        Target::AtLeast(99.0),
    );
    report.figure("their reads over 1 s late", got.late as f64, "", Target::AtMost(0.0));
}

fn honesty() {
    let mut report = Report::new("That disk stated as 16 MB/s, and calibrated");
    let got = contention::with_an_overstated_rate(SECONDS);
    let short =
        got.per_second.iter().rposition(|&rate| rate < 0.9 * PLAYER as f64).map_or(0, |last| last + 1);
    report.text(
        "the player, MB in each second",
        format!("{:.1?}", got.per_second.iter().map(|rate| rate / MB).collect::<Vec<_>>()),
    );
    report.figure("back at its rate after", short as f64, "s", Target::AtMost(5.0));
    report.check("stat and the log show the shortfall", got.reported, "true", got.reported);
    report.note("capacity that admission then counts on", got.capacity / MB, "MB/s");
    for (way, (bytes, operations)) in ["read", "write"].iter().zip(contention::calibration()) {
        report.figure(&format!("calibrated {way} rate"), bytes / MB, "MB/s", Target::Between(7.2, 8.8));
        report.figure(
            &format!("calibrated random {way}s"),
            operations,
            "IOPS",
            Target::Between(180.0, 220.0),
        );
    }
}

fn host() {
    let mut report =
        Report::new("A 12 MB/s player on a loop device stated as 32 MB/s, on this machine's kernel");
    let disk = LoopDisk::new(160);
    let (film, backup) = (disk.file("film", 64), disk.file("backup", 64));
    tag(&film, 96_000);
    let daemon = Daemon::options().disk(disk.path(), "32MB/s").start();
    let groups = ["backup", "scan"].map(|name| daemon.cgroup_parent().child(name));
    let hogs: Vec<Load> =
        (0..8).map(|n| Load::reader(load::command().in_cgroup(&groups[n % 2]), &backup)).collect();
    let player = Load::player(&mut daemon.brokered(binary("reserv-load")), &film, 12_000_000);
    measure(&hogs, 2);
    let got = measure([&player].into_iter().chain(&hogs), 10);
    report.figure("the player gets", got[0].rate / 12e4, "%", Target::AtLeast(99.0));
    report.figure(
        "hogs, of the unreserved 20 MB/s",
        total(&got[1..]) / 20e4,
        "%",
        Target::Between(90.0, 103.0),
    );
    player.pause();
    measure(&hogs, 1);
    report.figure(
        "hogs from 1 s into a pause, of capacity",
        total(&measure(&hogs, 8)) / 32e4,
        "%",
        Target::AtLeast(90.0),
    );
}
