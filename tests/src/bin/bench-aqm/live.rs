//! The live path: the picture that survives a narrow link, and how fast packets can be held and released.

use std::time::{Duration, Instant};
use std::{fs, thread};

use reserv_tests::media::{Clip, FAR_V4, Wire};
use reserv_tests::traffic::{self, Transfer};
use reserv_tests::{Report, Target};

const DISCIPLINES: [&str; 3] = ["spred", "red", "fifo"];

fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / count
}

pub fn picture() {
    for picture in ["testsrc2", "mandelbrot"] {
        let clip = Clip::new(picture, 20);
        let packets = clip.packets.len();
        let keys = clip.key_packets(&clip.packets);
        let title = format!(
            "ffmpeg sends {picture} at {:.0} kbit/s ({packets} packets, {keys} of key frames)",
            clip.kbit()
        );
        let mut report = Report::new(&title);
        let clip = &clip;
        let arrivals = thread::scope(|scope| {
            DISCIPLINES.map(|name| scope.spawn(move || clip.squeeze(name))).map(|run| run.join().unwrap())
        });
        report.note("PSNR with no loss", mean(clip.quality(&clip.packets).into_iter()), "dB");
        for (name, got) in DISCIPLINES.into_iter().zip(arrivals) {
            report.note(
                &format!("{name}: packets lost"),
                100.0 * (1.0 - got.len() as f64 / packets as f64),
                "%",
            );
            let row = "  key-frame packets lost";
            let lost = (keys - clip.key_packets(&got)) as f64;
            match name {
                "spred" => report.figure(row, lost, "", Target::AtMost(0.0)),
                _ => report.note(row, lost, ""),
            }
            let quality = clip.quality(&got);
            report.note("  PSNR", mean(quality.iter().copied()), "dB");
            report.note("  PSNR of key frames", mean(quality.into_iter().step_by(25)), "dB");
        }
    }
}

/// The CPU time of the daemon's discipline threads. It includes sending the packets that they release.
fn busy(wire: &Wire) -> Duration {
    let tasks = fs::read_dir(format!("/proc/{}/task", wire.daemon.pid())).unwrap().flatten();
    let read = |task: &fs::DirEntry, file| fs::read_to_string(task.path().join(file)).unwrap_or_default();
    let ours = tasks.filter(|task| read(task, "comm") == "discipline\n");
    Duration::from_nanos(
        ours.filter_map(|task| read(&task, "schedstat").split(' ').next()?.parse::<u64>().ok()).sum(),
    )
}

pub fn speed() {
    let mut report = Report::new("The live path: full-size UDP packets, offered 20% above the link's rate");
    let runs = ["fifo", "spred", "red", "diffred", "dared", "swift"].map(|name| (250, name));
    for (mbit, name) in runs.into_iter().chain([(1000, "fifo"), (1000, "spred")]) {
        let wire = Wire::new(mbit * 1000, "");
        let queue = wire.queue(mbit * 500, name);
        let flood = Transfer::udp(&wire.near, (&wire.far, FAR_V4), mbit * 1200);
        wire.bind(flood.sending(), &queue);
        thread::sleep(Duration::from_millis(500));
        let before = busy(&wire);
        let start = Instant::now();
        let carried = traffic::rates([&flood], Duration::from_secs(3))[0] / 1e3;
        let load = (busy(&wire) - before).as_secs_f64() / start.elapsed().as_secs_f64();
        let row = format!("{name} on {mbit} Mbit/s: payload");
        if name == "fifo" {
            report.note(&format!("{row}, left to the kernel"), carried, "Mbit/s");
        } else {
            report.figure(&row, carried, "Mbit/s", Target::AtLeast(200.0));
            report.note("  share of one core", 100.0 * load, "%");
        }
    }
}
