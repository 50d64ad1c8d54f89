//! A protected media server on arrays and pools of spinning disks, and beside programs that copy its films.

use reserv_tests::media_server::{Experiment, Outcome, Rivals, Volume};
use reserv_tests::spindle::Profile;
use reserv_tests::vm::Linux;
use reserv_tests::{Report, Target, chosen};

/// Arguments may name kernels (`stock`, `6.12`) and the volumes that are compared with one disk.
fn main() -> std::process::ExitCode {
    reserv_tests::run_benchmark(|| chosen(&Linux::NAMED).into_iter().for_each(measure))
}

fn measure(linux: Linux) {
    let usual = Experiment { is_protected: true, ..Experiment::on(linux, Profile::Classic) };
    let mut report = Report::new(&format!("Volumes of classic disks, {}", usual.machine().description()));
    let one = fill(&mut report, "one disk", usual).viewers as f64;
    let volumes = [
        ("copiers", Volume::Disk),
        ("mirror", Volume::Mirror),
        ("raid5", Volume::Raid5),
        ("pool", Volume::Pool(32)),
    ];
    for volume in chosen(&volumes) {
        if volume == Volume::Disk {
            beside_copiers(&mut report, "in a burst", usual);
            // In a protected folder the daemon itself asks again for a viewer that it has refused.
            beside_copiers(&mut report, "asking again for 20 s", Experiment { patience: 20, ..usual });
            continue;
        }
        // An emulated core cannot pass two disks' worth of smaller reads through FUSE.
        let block = if let Volume::Pool(_) = volume { 512 << 10 } else { usual.block };
        let experiment = Experiment { volume, block, ..usual };
        let times = fill(&mut report, &format!("{volume:?}"), experiment).viewers as f64 / one;
        match volume {
            Volume::Raid5 => report.note("  viewers, over one disk's", times, "x"),
            _ => report.figure("  viewers, over one disk's", times, "x", Target::AtLeast(1.8)),
        }
        if let Volume::Pool(_) = volume {
            fill(&mut report, "Pool with 64 KiB reads", Experiment { volume, ..usual });
            fill(&mut report, "Pool with one thread", Experiment { volume: Volume::Pool(0), ..experiment });
        } else {
            fill(
                &mut report,
                &format!("{volume:?} during a check"),
                Experiment { is_checked: true, ..experiment },
            );
        }
    }
}

fn fill(report: &mut Report, name: &str, experiment: Experiment) -> Outcome {
    let got = experiment.run();
    got.report(report, name);
    got
}

fn beside_copiers(report: &mut Report, how: &str, usual: Experiment) {
    let alone = fill(
        report,
        &format!("one disk with nothing else, {how}"),
        Experiment { rivals: Rivals::None, ..usual },
    );
    let beside = fill(
        report,
        &format!("beside cp, rsync and a niced ffmpeg, {how}"),
        Experiment { rivals: Rivals::Copiers, ..usual },
    );
    report.figure("  viewers", beside.viewers as f64, "", Target::AtLeast(alone.viewers as f64));
}
