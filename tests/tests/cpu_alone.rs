//! Profiles and ceilings on this machine's own CPUs. Nothing else may be running, so they are one test.

use std::thread::sleep;
use std::time::Duration;

use reserv_tests::watchdog::cpu_seconds;
use reserv_tests::{Daemon, Load, Run, binary, profile, promised_unless_disturbed};

/// The part of a core that each of two spinners gets under one ceiling, and the first once the second rests.
fn spinners_under_a_ceiling() -> [f64; 3] {
    let daemon = Daemon::options().config("[[reservation]]\npath = 'cpu/batch'\nceiling = '60%'").start();
    daemon.cgroup_parent().come_first();
    let spinners = [1, 4].map(|threads| {
        Load::spinner(
            daemon.tool("reserv").args(["run", "--in=cpu/batch"]).arg(binary("reserv-load")),
            threads,
        )
    });
    let used = || {
        sleep(Duration::from_secs(1));
        let before = spinners.each_ref().map(|spinner| cpu_seconds(spinner.pid()));
        sleep(Duration::from_secs(2));
        [0, 1].map(|index| (cpu_seconds(spinners[index].pid()) - before[index]) / 2.0)
    };
    let both = used();
    spinners[1].pause();
    [both[0], both[1], used()[0]]
}

#[test]
fn a_ceiling_is_divided_evenly_and_ffmpeg_plays_with_its_profile_and_not_with_half() {
    let got = spinners_under_a_ceiling();
    assert!(got.iter().zip([0.3, 0.3, 0.6]).all(|(got, wanted)| (got - wanted).abs() < 0.06), "{got:?}");

    let daemon = Daemon::options().start();
    let failure = daemon.tool("reserv").args(["profile", "cat", "/no/such/film"]).fails_with(1);
    assert!(failure.contains("the command failed") && failure.contains("/no/such/film"), "{failure}");

    let experiment = || {
        let got = profile::ffmpeg(2, 3);
        let change = got.change_of_speed();
        (got, change)
    };
    promised_unless_disturbed(experiment, |got| {
        got.whole > 0.95 && got.half < 0.9 && got.template.contains('█')
    });
}
