//! What the shim costs when nobody contends.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use reserv_tests::nfs::{BACKEND_PORT, Ganesha, Mount, SHIM_PORT, Session, Shim, Site, reservations, url};
use reserv_tests::vm::{self, Throttle};
use reserv_tests::{Daemon, LoopDisk, Netns, Report, Run, Target, eventually, quoted, sh, tag};

const ROUNDS: usize = 15;

/// MB/s directly and through the shim, in the round whose ratio of the two is the median.
fn alternate(mebibytes: u64, mut copy: impl FnMut(u16)) -> [f64; 2] {
    let mut rate = |port| {
        let start = Instant::now();
        copy(port);
        (mebibytes << 20) as f64 / 1e6 / start.elapsed().as_secs_f64()
    };
    let mut rounds = [(); ROUNDS].map(|()| [BACKEND_PORT, SHIM_PORT].map(&mut rate));
    *rounds.select_nth_unstable_by(ROUNDS / 2, |a, b| (a[1] / a[0]).total_cmp(&(b[1] / b[0]))).1
}

fn row(report: &mut Report, name: &str, [direct, shim]: [f64; 2]) {
    report.figure(
        &format!("{name}: {shim:.0} of {direct:.0} MB/s"),
        100.0 * shim / direct,
        "%",
        Target::AtLeast(85.0),
    );
}

pub fn kernel() {
    const MEBIBYTES: u64 = 32;
    let rows = vm::Machine { cpus: 2, ..Default::default() }.run(|guest| {
        let file = guest.file("film", MEBIBYTES);
        let _site = Site::start(guest, &[]);
        guest.throttle(Throttle::NONE);
        sh(format!("cat {} >/dev/null", quoted(file)));
        let [direct, shim] =
            [(1, BACKEND_PORT), (2, SHIM_PORT)].map(|(client, port)| Mount::new(guest.disk(), client, port));
        let film = |port| quoted(if port == SHIM_PORT { &shim } else { &direct }.join("film"));
        let read = |port| {
            drop(sh(format!("dd if={0} iflag=nocache count=0; dd if={0} of=/dev/null bs=1M", film(port))))
        };
        let write = |port| {
            drop(sh(format!("dd if=/dev/zero of={} bs=1M count={MEBIBYTES} conv=notrunc,fsync", film(port))))
        };
        [alternate(MEBIBYTES, read), alternate(MEBIBYTES, write)]
    });
    let mut report =
        Report::new(&format!("Uncontended, the kernel's client and server ({})", vm::description()));
    row(&mut report, "read of a cached file", rows[0]);
    row(&mut report, "write with fsync", rows[1]);
}

/// nfs-ganesha on a loop disk that reservd manages, and the shim.
fn on_the_host(work: impl FnOnce(&Netns, &LoopDisk, &Daemon, &Shim)) {
    let (net, disk) = (Netns::new(), LoopDisk::new(2048));
    // Where the default is BBR, its pacing would hold back the direct run and flatter the shim.
    net.sh("echo reno >/proc/sys/net/ipv4/tcp_congestion_control");
    let daemon = Daemon::options().netns(&net).disk(disk.path(), "4000MB/s").start();
    let _ganesha = Ganesha::start(&net, &[(disk.path(), "")]);
    let shim =
        Shim::start(daemon.tool("reserv-nfs"), [Path::new("--idle=60"), Path::new("--export"), disk.path()]);
    work(&net, &disk, &daemon, &shim);
}

pub fn ganesha() {
    const MEBIBYTES: u64 = 256;
    on_the_host(|net, disk, _, _| {
        let mut report = Report::new("Uncontended, libnfs and nfs-ganesha on loopback");
        let (film, copy) = (disk.file("film", MEBIBYTES), disk.path().join("copy"));
        tag(&film, 24_000);
        let run = |command: &mut Command| {
            assert!(command.in_netns(net).stdout(Stdio::null()).status().unwrap().success())
        };
        let read = |port| run(Command::new("nfs-cat").arg(url(&film, port)));
        read(BACKEND_PORT);
        row(&mut report, "nfs-cat of a cached file", alternate(MEBIBYTES, read));
        let cold = |port| {
            sh(format!("dd if={} iflag=nocache count=0", quoted(&film)));
            read(port);
        };
        row(&mut report, "nfs-cat from the disk", alternate(MEBIBYTES, cold));
        let write = |port| {
            run(Command::new("nfs-cp").arg(&film).arg(url(&copy, port)));
            let mut session = Session::new(net, "127.0.0.1", SHIM_PORT);
            let root = session.mount(disk.path()).unwrap();
            session.remove(&root, "copy").unwrap();
        };
        row(&mut report, "nfs-cp to the server", alternate(MEBIBYTES, write));
    });
}

/// How long a client that is reading goes on with the old rate after `chrreq`.
pub fn retag() {
    on_the_host(|net, disk, daemon, _| {
        let (film, mut session) = (disk.file("film", 1), Session::new(net, "127.0.0.1", SHIM_PORT));
        let file = session.open(disk.path(), "film");
        let delay = |kbit: u64| {
            session.read(&file, 0, 4096).unwrap();
            let start = Instant::now();
            tag(&film, kbit);
            eventually("the queue has the new rate", || daemon.minimums(disk.name()).contains(&kbit));
            start.elapsed().as_secs_f64()
        };
        let worst = (1..=5).map(|step| step * 32_000).map(delay).fold(0.0, f64::max);
        Report::new("A new tag on a file in use").figure(
            "in force after, at worst of 5",
            worst,
            "s",
            Target::AtMost(2.0),
        );
    });
}

pub fn memory() {
    const DESCRIPTORS: usize = 1000;
    on_the_host(|net, disk, daemon, shim| {
        let mut sessions: Vec<_> = (0..50).map(|_| Session::new(net, "127.0.0.1", SHIM_PORT)).collect();
        for index in 0..DESCRIPTORS {
            let (name, session) = (index.to_string(), &mut sessions[index % 50]);
            std::fs::write(disk.path().join(&name), [0; 65536]).unwrap();
            tag(&disk.path().join(&name), 100);
            let file = session.open(disk.path(), &name);
            session.read(&file, 0, 65536).unwrap();
        }
        eventually("every descriptor has its queue", || {
            reservations(daemon, disk.name()).len() == DESCRIPTORS
        });
        let name = "peak resident memory of the shim";
        Report::new("1,000 descriptors on 50 connections").figure(
            name,
            shim.peak_memory() as f64 / 1e6,
            "MB",
            Target::AtMost(64.0),
        );
    });
}
