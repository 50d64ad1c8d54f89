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
        ("pool", Volume::Pool),
    ];
    for volume in chosen(&volumes) {
        if volume == Volume::Disk {
            beside_copiers(&mut report, usual);
            continue;
        }
        let experiment = Experiment { volume, ..usual };
        let times = fill(&mut report, &format!("{volume:?}"), experiment).viewers as f64 / one;
        match volume {
            Volume::Raid5 => report.note("  viewers, over one disk's", times, "x"),
            _ => report.figure("  viewers, over one disk's", times, "x", Target::AtLeast(1.8)),
        }
        if volume != Volume::Pool {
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

fn beside_copiers(report: &mut Report, usual: Experiment) {
    let alone = fill(report, "one disk with nothing else", Experiment { rivals: Rivals::None, ..usual });
    let beside =
        fill(report, "beside cp, rsync and a niced ffmpeg", Experiment { rivals: Rivals::Copiers, ..usual });
    report.figure("  viewers", beside.viewers as f64, "", Target::AtLeast(alone.viewers as f64));
}
