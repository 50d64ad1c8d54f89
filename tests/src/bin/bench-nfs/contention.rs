//! What reserved clients get on the VM's 8 MB/s disk, with the shim and without it.

use std::time::{Duration, Instant};

use reserv_tests::load::{self, Measured};
use reserv_tests::nfs::{BACKEND_PORT, GaneshaSite, KernelServer, Mount, SHIM_PORT, Site};
use reserv_tests::vm::{self, Guest};
use reserv_tests::{Load, Report, Run, Target, preload, quoted, tag};

const PAPER_KBIT: [u64; 4] = [2400, 1800, 1200, 600];
const STREAM: u64 = 3_000_000;
const SETTLE: Duration = Duration::from_secs(4);
const SECONDS: u32 = 12;

fn heading(title: &str) -> Report {
    Report::new(&format!("{title} ({})", vm::description()))
}

/// The paper's remote experiment.
pub fn ratio() {
    let run = |clients: u8, port| {
        vm::run(move |guest| {
            for (index, kbit) in PAPER_KBIT.into_iter().enumerate() {
                tag(&guest.file(&index.to_string(), 96), kbit);
            }
            let _site = (port == SHIM_PORT).then(|| Site::start(guest, &[]));
            let _plain = (port == BACKEND_PORT).then(|| KernelServer::start(guest.disk()));
            let mounts: Vec<_> = (1..=clients).map(|client| Mount::new(guest.disk(), client, port)).collect();
            let reader = |index: usize| {
                let file = mounts[index % mounts.len()].join(index.to_string());
                Load::start(load::command().arg("read").arg(file).args(["--buffered", "--block=65536"]))
            };
            let readers = [0, 1, 2, 3].map(reader);
            std::thread::sleep(SETTLE);
            load::measure(&readers, SECONDS)
        })
    };
    let runs = [(1, SHIM_PORT), (4, SHIM_PORT), (1, BACKEND_PORT), (4, BACKEND_PORT)]
        .map(|(clients, port)| (clients, port, run(clients, port)));
    if vm::inside() {
        return;
    }
    let mut report = heading("Four greedy readers of files tagged 2.4 : 1.8 : 1.2 : 0.6 Mbit/s");
    for (clients, port, got) in runs {
        let error = |(one, kbit): (&Measured, u64)| {
            (one.rate / load::total(&got) / (kbit as f64 / 6000.0) - 1.0).abs()
        };
        let worst = 100.0 * got.iter().zip(PAPER_KBIT).map(error).fold(0.0, f64::max);
        let rates: Vec<_> = got.iter().map(|one| format!("{:.2}", one.rate / 1e6)).collect();
        let name = format!("{clients} client(s), {}: {} MB/s; worst error", way(port), rates.join(" "));
        match port {
            SHIM_PORT => report.figure(&name, worst, "%", Target::AtMost(5.0)),
            _ => report.note(&name, worst, "%"),
        }
    }
}

fn way(port: u16) -> &'static str {
    if port == SHIM_PORT { "shim" } else { "no shim" }
}

/// Who runs a load, and what it does.
#[derive(Clone, Copy, PartialEq)]
enum Actor {
    RemoteReader,
    RemoteWriter,
    LocalReader,
}

/// The way from the clients to the disk.
#[derive(Clone, Copy)]
enum Route {
    /// By the shim's port or the backend's.
    Kernel(u16),
    /// Through the shim.
    Ganesha,
}

const WITH_AND_WITHOUT: &[Route] = &[Route::Kernel(SHIM_PORT), Route::Kernel(BACKEND_PORT)];

/// Sets one stream of 3 MB/s against eight greedy loads. reservd runs either way.
///
/// Returns the stream's rate, the others' total, and how many of the stream's reads were late.
fn duel(guest: &Guest, stream: Actor, hogs: Actor, route: Route) -> (f64, f64, u64) {
    let actors = || (0..=8).map(|index| (index, if index == 0 { stream } else { hogs }));
    let local = |index: u8| guest.disk().join(index.to_string());
    for (index, actor) in actors() {
        let mebibytes = if index == 0 { 96 } else { 32 };
        guest.file(&index.to_string(), if actor == Actor::RemoteWriter { 0 } else { mebibytes });
    }
    tag(&local(0), STREAM / 125);
    let (kernel, ganesha);
    let (daemon, mount): (_, &dyn Fn(u8) -> Mount) = match route {
        Route::Kernel(port) => {
            kernel = Site::start(guest, &[]);
            (&kernel.daemon, &move |client| Mount::new(guest.disk(), client, port))
        }
        Route::Ganesha => {
            ganesha = GaneshaSite::start(guest, &[]);
            (&ganesha.daemon, &|client| ganesha.mount(client))
        }
    };
    let mount = |(index, actor)| (actor != Actor::LocalReader).then(|| mount(index + 1));
    let mounts: Vec<_> = actors().map(mount).collect();
    let mut readers = Vec::new();
    let mut writers = Vec::new();
    let stop = guest.disk().join("stop");
    for (index, actor) in actors().rev() {
        let file =
            mounts[usize::from(index)].as_ref().map_or(local(index), |mount| mount.join(index.to_string()));
        let mut command = daemon.tool("reserv-load");
        match (actor, index) {
            (Actor::RemoteWriter, _) => {
                let append = format!(
                    "dd if=/dev/zero of={} bs=1M count=8 oflag=append conv=notrunc,fsync status=none",
                    quoted(file)
                );
                let script = format!("while [ ! -e {} ] && {append}; do :; done", quoted(&stop));
                writers.push((index, daemon.command("sh").args(["-c", &script]).start()));
            }
            (_, 0) => {
                readers.push((index, Load::player(command.env("LD_PRELOAD", preload()), &file, STREAM)))
            }
            _ => readers.push((index, Load::reader(&mut command, &file))),
        }
    }
    // A writer's progress is its file's size on the server.
    let sample = || {
        let mut bytes = [0; 9];
        let mut late = [0; 9];
        for (index, reader) in &readers {
            let progress = reader.progress();
            bytes[usize::from(*index)] = progress.bytes;
            late[usize::from(*index)] = progress.late;
        }
        for (index, _) in &writers {
            bytes[usize::from(*index)] = local(*index).metadata().unwrap().len();
        }
        (Instant::now(), bytes[0], bytes[1..].iter().sum::<u64>(), late[0])
    };
    // A writer moves in steps of 8 MiB, so it settles and is measured for longer.
    let stretch = if stream == Actor::RemoteWriter { 3 } else { 1 };
    std::thread::sleep(SETTLE * stretch);
    let before = sample();
    std::thread::sleep(Duration::from_secs(SECONDS.into()) * stretch);
    let after = sample();
    guest.throttle(vm::Throttle::NONE);
    // One that is killed still commits its writes, and waits for ever if its server has gone by then.
    guest.file("stop", 0);
    reserv_tests::eventually("the writers have ended", || {
        writers.iter_mut().all(|(_, writer)| !writer.is_running())
    });
    let seconds = (after.0 - before.0).as_secs_f64();
    ((after.1 - before.1) as f64 / seconds, (after.2 - before.2) as f64 / seconds, after.3 - before.3)
}

fn compare(title: &str, routes: &[Route], duels: &[(&str, Actor, Actor)]) {
    let run = |stream, hogs| -> Vec<_> {
        routes.iter().map(|&route| (route, vm::run(|guest| duel(guest, stream, hogs, route)))).collect()
    };
    let results: Vec<_> = duels.iter().map(|&(name, stream, hogs)| (name, run(stream, hogs))).collect();
    if vm::inside() {
        return;
    }
    let mut report = heading(title);
    for (name, runs) in results {
        for (route, (rate, others, late)) in runs {
            let (port, backend) = match route {
                Route::Kernel(port) => (port, ""),
                Route::Ganesha => (SHIM_PORT, " and ganesha"),
            };
            let name = format!("{name}, {}{backend}", way(port));
            let percent = 100.0 * rate / STREAM as f64;
            match port {
                SHIM_PORT => report.figure(&name, percent, "%", Target::AtLeast(99.0)),
                _ => report.note(&name, percent, "%"),
            }
            report.note("  its reads over 1 s late", late as f64, "");
            report.note("  the eight together", others / 1e6, "MB/s");
        }
    }
}

pub fn paced() {
    compare(
        "A paced 3 MB/s NFS reader",
        WITH_AND_WITHOUT,
        &[("against eight greedy clients", Actor::RemoteReader, Actor::RemoteReader)],
    );
}

pub fn local() {
    compare(
        "3 MB/s streams between local and remote",
        WITH_AND_WITHOUT,
        &[
            ("NFS reader against eight local hogs", Actor::RemoteReader, Actor::LocalReader),
            ("local player against eight greedy clients", Actor::LocalReader, Actor::RemoteReader),
        ],
    );
}

pub fn writes() {
    compare(
        "3 MB/s streams and NFS writers",
        &[Route::Kernel(SHIM_PORT), Route::Ganesha],
        &[
            ("local player against eight writing clients", Actor::LocalReader, Actor::RemoteWriter),
            ("NFS reader against eight writing clients", Actor::RemoteReader, Actor::RemoteWriter),
            ("NFS writer against eight greedy clients", Actor::RemoteWriter, Actor::RemoteReader),
            ("NFS writer against eight writing clients", Actor::RemoteWriter, Actor::RemoteWriter),
            ("NFS writer against eight local hogs", Actor::RemoteWriter, Actor::LocalReader),
        ],
    );
}

/// One client copies a large file to the server, while it plays a film from the same mount and looks up names.
pub fn backlog() {
    const MEBIBYTES: u64 = 128;
    let run = |guest: &Guest, port, plays: bool| {
        tag(&guest.file("film", 128), STREAM / 125);
        KernelServer::set_transfer_size(1 << 20);
        let _site = Site::start(guest, &[]);
        let mount = Mount::new(guest.disk(), 1, port);
        let player = plays.then(|| Load::player(&mut load::command(), &mount.join("film"), STREAM));
        std::thread::sleep(SETTLE);
        let progress =
            || player.as_ref().map(|load| load.progress()).map_or((0, 0), |now| (now.bytes, now.late));
        let start = Instant::now();
        let before = progress();
        let mut waits = Vec::new();
        let copy = format!(
            "dd if=/dev/zero of={} bs=1M count={MEBIBYTES} conv=fsync status=none",
            quoted(mount.join("copy"))
        );
        let mut copying = std::process::Command::new("sh").args(["-c", &copy]).start();
        while copying.is_running() {
            let asked = Instant::now();
            assert!(!mount.join(format!("absent{}", waits.len())).exists());
            waits.push(asked.elapsed().as_secs_f64());
            std::thread::sleep(Duration::from_millis(200));
        }
        assert!(copying.wait().success());
        let seconds = start.elapsed().as_secs_f64();
        let after = progress();
        let played = (after.0 - before.0) as f64 / seconds / STREAM as f64;
        (
            (MEBIBYTES << 20) as f64 / seconds,
            waits.into_iter().fold(0.0, f64::max),
            played,
            after.1 - before.1,
        )
    };
    let runs = [(SHIM_PORT, false), (BACKEND_PORT, false), (SHIM_PORT, true), (BACKEND_PORT, true)]
        .map(|(port, plays)| (port, plays, vm::run(|guest| run(guest, port, plays))));
    if vm::inside() {
        return;
    }
    let mut report = heading("A copy of 128 MiB to the server, on a mount that is also in other use");
    for (port, plays, (rate, wait, played, late)) in runs {
        let beside = if plays { "beside a 3 MB/s player" } else { "alone" };
        report.note(&format!("the copy {beside}, {}", way(port)), rate / 1e6, "MB/s");
        report.note("  the slowest lookup", wait, "s");
        if plays {
            report.note("  the player", 100.0 * played, "%");
            report.note("  its reads over 1 s late", late as f64, "");
        }
    }
}
