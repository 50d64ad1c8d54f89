//! A protected media server on arrays and pools of spinning disks, and beside programs that copy its films.

use reserv_tests::media_server::{Experiment, Outcome, Rivals, Volume};
use reserv_tests::spindle::Profile;
use reserv_tests::vm::Linux;
use reserv_tests::{Report, Target, chosen};

type Part = fn(&mut Report, Experiment);

/// Arguments may name kernels (`stock`, `6.12`) and parts.
fn main() -> std::process::ExitCode {
    reserv_tests::run_benchmark(|| {
        let parts: [(&str, Part); 3] = [("copiers", copiers), ("arrays", arrays), ("pool", pool)];
        for linux in chosen(&Linux::NAMED) {
            let usual = Experiment { is_protected: true, ..Experiment::on(linux, Profile::Classic) };
            let mut report = Report::new(&format!("Volumes, {}", usual.machine().description()));
            chosen(&parts).into_iter().for_each(|part| part(&mut report, usual));
        }
    })
}

fn fill(report: &mut Report, name: &str, experiment: Experiment) -> Outcome {
    let got = experiment.run();
    got.report(report, name);
    got
}

fn twice(report: &mut Report, two: &Outcome, one: &Outcome) {
    let times = two.viewers as f64 / one.viewers as f64;
    report.figure("  viewers, over one disk's", times, "x", Target::AtLeast(1.8));
}

fn arrays(report: &mut Report, usual: Experiment) {
    let one = fill(report, "one disk", usual);
    for volume in [Volume::Mirror, Volume::Raid5] {
        let got = fill(report, &format!("{volume:?}"), Experiment { volume, ..usual });
        if volume == Volume::Mirror {
            twice(report, &got, &one);
        }
        fill(report, &format!("{volume:?} during a check"), Experiment { volume, is_checked: true, ..usual });
    }
}

fn pool(report: &mut Report, usual: Experiment) {
    let halved = Experiment { profile: Profile::Halved, ..usual };
    let one = fill(report, "one disk of half the speed", halved);
    let two = fill(report, "a pool of two such", Experiment { volume: Volume::Pool(32), ..halved });
    twice(report, &two, &one);
    fill(report, "that pool with one thread", Experiment { volume: Volume::Pool(0), ..halved });
}

fn copiers(report: &mut Report, usual: Experiment) {
    let alone = fill(report, "one disk with nothing else", Experiment { rivals: Rivals::None, ..usual });
    let beside =
        fill(report, "beside cp, rsync and a niced ffmpeg", Experiment { rivals: Rivals::Copiers, ..usual });
    report.figure("  viewers", beside.viewers as f64, "", Target::AtLeast(alone.viewers as f64));
}
