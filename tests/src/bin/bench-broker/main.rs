//! What the broker costs its host, as ratios to the same program without it.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use reserv_tests::Target::AtMost;
use reserv_tests::{Daemon, LoopDisk, Netns, Puppet, Report, Scratch, compile, eventually, preload, tag};

/// The contenders take turns this often, so that drift in the machine's speed falls on all alike.
const TURNS: usize = 201;
/// Where a process's memory happens to lie changes its speed by a few percent, so each has several.
const PROCESSES: usize = 7;

/// Before each tagged open and each `tc`, so that neither finds the caches warm from the last.
const REST: Duration = Duration::from_millis(10);

struct Bench {
    daemon: Daemon,
    program: PathBuf,
    files: [PathBuf; 2],
}

impl Bench {
    fn start(&self, mut command: Command) -> Puppet {
        let puppet = Puppet::start(command.args(&self.files));
        let mut one = CpuSet::new();
        one.set(0).unwrap();
        // A container may forbid that core, and then the figures are only noisier.
        let _ = sched_setaffinity(Pid::from_raw(puppet.process.pid() as i32), &one);
        puppet
    }

    fn bare(&self) -> Puppet {
        self.start(self.daemon.command(&self.program))
    }

    fn preloading(&self, library: &Path) -> Puppet {
        let mut command = self.daemon.command(&self.program);
        command.env("LD_PRELOAD", library);
        self.start(command)
    }

    fn with_a_stream(&self) -> Puppet {
        let mut puppet = self.preloading(&preload());
        puppet.does("open-tagged 1");
        puppet
    }

    /// With limits so high that it never has to wait.
    fn trickled(&self) -> Puppet {
        let mut command = self.daemon.command("trickle");
        command.args(["-s", "-u", "2000000", "-d", "2000000"]).arg(&self.program);
        self.start(command)
    }

    /// The median ratio of a contender's time for `work` to a bare program's.
    fn ratio(&self, work: &str, contender: impl Fn() -> Puppet) -> f64 {
        median((0..PROCESSES).map(|_| {
            let mut bare = self.bare();
            let mut other = contender();
            median((0..TURNS).map(|_| f64::from(other.does(work)) / f64::from(bare.does(work))))
        }))
    }

    /// How many system calls one more round of `work` makes.
    fn system_calls(&self, work: &str, library: &Path) -> f64 {
        let scratch = Scratch::new();
        let [few, many] = [1000, 2000].map(|rounds| {
            let mut strace = self.daemon.command("strace");
            strace.arg("-o").arg(scratch.join("trace")).arg(format!("-ELD_PRELOAD={}", library.display()));
            let mut puppet = Puppet::start(strace.arg(&self.program).args(&self.files));
            puppet.does(format!("{work} {rounds}"));
            puppet.process.child.stdin = None;
            puppet.process.wait();
            std::fs::read_to_string(scratch.join("trace")).unwrap().lines().count() as f64
        });
        (many - few) / 1000.0
    }
}

fn median(figures: impl Iterator<Item = f64>) -> f64 {
    let mut figures: Vec<f64> = figures.collect();
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

/// In microseconds.
fn tc_class_add(namespace: &Netns) -> f64 {
    namespace.sh("tc qdisc add dev lo root handle 1: htb");
    namespace.enter(|| {
        median((1..=TURNS).map(|class| {
            let mut tc = Command::new("tc");
            tc.args(format!("class add dev lo parent 1: classid 1:{class} htb rate 1mbit").split(' '));
            std::thread::sleep(REST);
            let start = Instant::now();
            assert!(tc.status().unwrap().success());
            start.elapsed().as_secs_f64() * 1e6
        }))
    })
}

fn main() -> std::process::ExitCode {
    reserv_tests::run_benchmark(measure_all)
}

fn measure_all() {
    let disk = LoopDisk::new(32);
    let here = Netns::new();
    let there = Netns::new();
    here.link("wire", "10.0.0.1/24", &there, "10.0.0.2/24");
    // With a link and an extension rule, every hook has the most to look at.
    let options = Daemon::options().netns(&here).disk(disk.path(), "80MB/s").args(["--net", "wire=100Mbit"]);
    let bench = Bench {
        daemon: options.config("[extensions]\nmkv = '20Mbit'").start(),
        program: compile("cost", "cost", &["-O2"]),
        files: [disk.file("plain.txt", 1), disk.file("film.ts", 1)],
    };
    tag(&bench.files[1], 3000);
    let empty = compile("empty", "libempty.so", &["-shared", "-nostdlib"]);
    let brokered = || bench.preloading(&preload());

    let mut report = Report::new("The broker's cost, over the same program without it");
    report.figure("untagged open and close", bench.ratio("open 300", brokered), "x", AtMost(1.5));
    let extra = bench.system_calls("open", &preload()) - bench.system_calls("open", &empty);
    report.figure("  extra system calls", extra, "", AtMost(1.0));
    for (name, work) in [
        ("4 KiB read of a cached file", "read 500"),
        ("4 KiB write to a cached file", "write 300"),
        ("4 KiB write and read on a TCP socket", "socket 100"),
    ] {
        report.figure(name, bench.ratio(work, brokered), "x", AtMost(1.03));
        let beside = bench.ratio(work, || bench.with_a_stream());
        report.figure("  while a tagged file is open", beside, "x", AtMost(1.03));
    }
    report.note("  under trickle", bench.ratio("socket 100", || bench.trickled()), "x");
    report.figure("start and exit of /bin/true", bench.ratio("start 1", brokered), "x", AtMost(1.15));
    report.note(
        "  with an empty library preloaded",
        bench.ratio("start 1", || bench.preloading(&empty)),
        "x",
    );

    let tc = tc_class_add(&Netns::new());
    report.note("tc class add, median", tc, "us");
    let open = |puppet: &mut Puppet| {
        std::thread::sleep(REST);
        f64::from(puppet.does("open-tagged 1")) / 1e4
    };
    let start = || Puppet::start(bench.daemon.brokered(&bench.program).args(&bench.files));
    let mut puppet = start();
    let again = median((0..TURNS).map(|_| (open(&mut puppet), puppet.does("close-tagged 1")).0));
    let first = median((0..51).map(|_| {
        let mut puppet = start();
        puppet.does("read 1");
        open(&mut puppet)
    }));
    for (name, time) in [("tagged open, median", again), ("a process's first tagged open, median", first)] {
        report.note(name, time, "us");
        report.figure("  over tc class add", time / tc, "x", AtMost(0.25));
    }

    let mut puppet = Puppet::start(&mut bench.daemon.brokered(Puppet::program()));
    let lingering = (0..10).map(|_| {
        puppet.does(format!("open {}", bench.files[1].display()));
        puppet.does("close_range");
        let closed = Instant::now();
        eventually("the queue is gone", || bench.daemon.minimums(disk.name()).is_empty());
        closed.elapsed().as_secs_f64()
    });
    report.figure(
        "a queue outlives a close that no hook sees, worst of 10",
        lingering.fold(0.0, f64::max),
        "s",
        AtMost(1.0),
    );
}
