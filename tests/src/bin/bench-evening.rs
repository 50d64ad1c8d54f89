//! Evenings on the modern disk, each with the daemon and with none. The arguments choose parts, filesystems, and the
//! kernel's read-ahead (`128`, `8192`).

use std::thread::sleep;
use std::time::Duration;

use reserv_tests::contention::ordinary_group;
use reserv_tests::evening::{Evening, Mishap, Outcome, cases, sleepy};
use reserv_tests::file_server::protecting;
use reserv_tests::library::{Filesystem, Storage};
use reserv_tests::vm::{self, Linux, Profile};
use reserv_tests::{Control, Load, Report, Run, Target, allow_only, chosen, cpu_seconds, load, tag};

type Part = fn(&mut Report, Storage);
type Case = fn(Storage, u32) -> Evening;

const READ_AHEADS: [(&str, u32); 2] = [("128", 128), ("8192", 8192)];
const CASES: [(&str, Case); 8] = [
    ("du", cases::listing_of_exfat),
    ("dm-crypt", cases::import_on_dm_crypt),
    ("bad-sector", cases::bad_sector),
    ("previews", cases::previews),
    ("listener", cases::listener_beside_an_import),
    ("syncing-writer", cases::viewers_beside_a_syncing_writer),
    ("overstated-film", cases::overstated_film),
    ("copies", cases::viewers_beside_copies),
];

fn main() -> std::process::ExitCode {
    let parts: [(&str, Part); 8] = [
        ("ordinary", ordinary),
        ("mishaps", mishaps),
        ("full", full),
        ("crowded", crowded),
        ("untagged", untagged),
        ("night", night),
        ("repeated", repeated),
        ("cgroups", cgroups),
    ];
    let names = parts.iter().map(|part| part.0).chain(CASES.map(|case| case.0));
    allow_only(names.chain(READ_AHEADS.map(|one| one.0)).chain(Filesystem::NAMED.map(|one| one.0)));
    reserv_tests::run_benchmark(|| {
        for read_ahead_kb in chosen(&READ_AHEADS) {
            let storage =
                Storage { filesystem: Filesystem::Xfs, read_ahead_kb, ..Storage::on(Profile::Modern) };
            let machine = storage.machine(Linux::V6_12).description();
            let mut report =
                Report::new(&format!("Evenings with {read_ahead_kb} KiB of read-ahead, {machine}"));
            chosen(&parts).into_iter().for_each(|part| part(&mut report, storage));
        }
    })
}

/// Reports both arms, and returns the daemon's with the percent that the other work kept in it.
fn compare(report: &mut Report, name: &str, evening: &Evening) -> (Outcome, f64) {
    let [without, with] = [Control::None, Control::Reserv].map(|control| evening.run(control));
    report.figure(&format!("{name}: frozen"), with.frozen(), "s", Target::AtMost(0.0));
    report.text("  reserv", format!("{with:?}"));
    report.text("  no daemon", format!("{without:?}"));
    let kept = 100.0 * with.kept(&without);
    (with, kept)
}

fn judge(report: &mut Report, name: &str, evening: &Evening) -> Outcome {
    let (with, kept) = compare(report, name, evening);
    report.figure("  the other work keeps", kept, "%", Target::AtLeast(95.0));
    with
}

fn ordinary(report: &mut Report, storage: Storage) {
    for (name, case) in chosen(&CASES.map(|(name, case)| (name, (name, case)))) {
        judge(report, name, &case(storage, 60));
    }
}

fn mishaps(report: &mut Report, storage: Storage) {
    compare(report, "the disk stops for 30 s", &cases::with_a_mishap(storage, Mishap::DiskStops));
    compare(report, "the daemon is away for 30 s", &cases::with_a_mishap(storage, Mishap::DaemonAway));
}

fn full(report: &mut Report, storage: Storage) {
    let (with, _) = compare(report, "75 viewers", &cases::full_house(storage, 75, 60));
    report.figure("  of those who are admitted", with.frozen_if_admitted(), "s", Target::AtMost(0.0));
    report.figure("  refused", with.refusals as f64, "", Target::AtMost(0.0));
    if storage.read_ahead_kb > 128 {
        let (with, _) = compare(report, "48 viewers", &cases::full_house(storage, 48, 60));
        report.figure("  the copies", with.work[0].bytes / 1e6, "MB/s", Target::AtLeast(40.0));
    }
}

fn crowded(report: &mut Report, storage: Storage) {
    for filesystem in chosen(&Filesystem::NAMED) {
        let evening = cases::crowded(Storage { filesystem, ..storage }, 600);
        let with = judge(report, &format!("ten crowded minutes on {filesystem:?}"), &evening);
        report.figure("  first data, at worst", with.longest_wait(), "s", Target::AtMost(0.5));
        report.figure(
            "  limits after the first minute",
            100.0 * with.limited_from(60),
            "%",
            Target::AtMost(5.0),
        );
    }
}

fn untagged(report: &mut Report, storage: Storage) {
    let evening = Evening { is_tagged: false, ..cases::viewers_beside_copies(storage, 60) };
    judge(report, "three viewers beside copies, with no tag", &evening);
}

/// It has storage of its own.
fn night(report: &mut Report, storage: Storage) {
    if storage.read_ahead_kb == 128 {
        let [without, with] = [Control::None, Control::Reserv].map(|control| sleepy::night(control, 1800));
        report.figure(
            "a pause of 30 minutes on sleeping disks: frozen",
            with.frozen,
            "s",
            Target::AtMost(0.0),
        );
        report.figure(
            "  the next episode's first data",
            1e3 * with.wait_for_next,
            "ms",
            Target::AtMost(20.0),
        );
        report.text("  reserv", format!("{with:.3?}"));
        report.text("  no daemon", format!("{without:.3?}"));
    }
}

/// The same evening five times, while both of the host's cores are wanted by others.
fn repeated(report: &mut Report, storage: Storage) {
    if storage.read_ahead_kb != 128 {
        return;
    }
    let spin = |_| Load::spinner(&mut load::command(), 1);
    let _busy: Vec<Load> = (0..2).filter(|_| !vm::inside()).map(spin).collect();
    let evening = cases::ten_minutes(storage).viewers(cases::restless([20.0, 8.0, 4.0], 30));
    let runs = [(); 5].map(|()| Evening { seconds: 30, ..evening.clone() }.run(Control::Reserv));
    runs.iter().for_each(|run| report.text("beside two busy loops", format!("{run:?}")));
    let spread = |figure: &dyn Fn(&Outcome) -> f64| {
        let figures = || runs.iter().map(figure);
        figures().fold(f64::MIN, f64::max) - figures().fold(f64::MAX, f64::min)
    };
    report.figure("  the seconds frozen differ by", spread(&Outcome::frozen), "s", Target::AtMost(0.0));
    for (index, first) in runs[0].work.iter().enumerate() {
        let percent = 100.0 * spread(&|run| run.work[index].bytes) / first.bytes;
        report.figure(&format!("  the rates of {} differ by", first.name), percent, "%", Target::AtMost(3.0));
    }
}

/// The daemon's part of a core, at rest and with a viewer beside a copy.
fn cost_among(groups: usize) -> [f64; 2] {
    vm::Machine::with(Linux::V6_12).run(|guest| {
        let (film, dump) = (guest.file("film", 160), guest.file("dump", 16));
        tag(&film, 8000);
        (0..groups).for_each(|number| drop(ordinary_group(&format!("unit{number}"))));
        let daemon = protecting(guest.disk(), "").start().watching();
        let cost = || {
            sleep(Duration::from_secs(5));
            let before = cpu_seconds(daemon.pid());
            sleep(Duration::from_secs(100));
            (cpu_seconds(daemon.pid()) - before) / 100.0
        };
        let at_rest = cost();
        let _copy = Load::reader(load::command().in_cgroup(&ordinary_group("backup")), &dump);
        let mut play = load::command();
        let _viewer = Load::start(
            play.in_cgroup(&ordinary_group("server"))
                .args(["play", "--buffered", "--rate=1000000"])
                .arg(film),
        );
        [at_rest, cost()]
    })
}

fn cgroups(report: &mut Report, storage: Storage) {
    if storage.read_ahead_kb == 128 {
        let [few, many] = [10, 1000].map(cost_among);
        for (index, when) in ["at rest", "with a viewer and a copy"].into_iter().enumerate() {
            report.note(&format!("the daemon among 10 cgroups, {when}"), 100.0 * few[index], "% of a core");
            report.figure("  among 1,000, over that", many[index] / few[index], "x", Target::AtMost(2.0));
        }
    }
}
