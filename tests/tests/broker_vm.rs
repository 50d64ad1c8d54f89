//! What the brokers do that takes a really slow disk, or cgroup v2.

use reserv_tests::{Daemon, Run, compile, measured, tag, vm};

#[test]
fn each_file_of_one_process_gets_its_rate_beside_a_greedy_untagged_one() {
    // Compiling takes long in the VM, which sees the host's files.
    let program = reserv_tests::workspace().join(env!("CARGO_TARGET_TMPDIR")).join("readers");
    if !vm::inside() {
        std::fs::copy(compile("readers", "readers", &[]), &program).unwrap();
    }
    let experiment = || {
        vm::run(|guest| {
            let files = ["fast", "slow", "untagged"].map(|name| guest.file(name, 8));
            tag(&files[0], 24_000);
            tag(&files[1], 12_000);
            let daemon = Daemon::options().disk(guest.disk(), "8MB/s").start();
            [(daemon.command(&program), "1"), (daemon.brokered(&program), "5")].map(
                |(mut command, seconds)| {
                    let printed = command.arg(seconds).args(&files).succeeds();
                    printed.lines().map(|rate| rate.parse().unwrap()).collect()
                },
            )
        })
    };
    // The untagged file is a threat without the broker, and gets what is left with it.
    measured(experiment, |[without, rates]: &[Vec<f64>; 2]| {
        without[0] < 1.5e6 && rates[0] > 0.85 * 3e6 && rates[1] > 0.85 * 1.5e6 && rates[2] > 0.3e6
    });
}

#[test]
fn templates_reserve_memory_where_the_kernel_can_protect_it() {
    vm::run(|guest| {
        let film = guest.file("film.ts", 1);
        tag(&film, 2500);
        let config = "[[template]]\nprogram = 'tail'\nmemory = '8MiB'\n\
                      [[template]]\nprogram = 'tail'\nextension = 'ts'\nmemory = '1MiB'\nmemory-per-mbit = '4MiB'";
        let daemon = Daemon::options().config(config).start();
        let tail = daemon.brokered("tail").args(["-n0", "-f"]).arg(film).start();
        daemon.settles_at("mem", &[8 << 10, 11 << 10]);
        drop(tail);
        daemon.settles_at("mem", &[]);
    });
}
