//! The papers' experiments in the simulator, and the simulator's own speed.

use std::time::Instant;

use reserv_aqm::sim::{self, ClassReport, Scenario};
use reserv_aqm::{Bitrate, Kind, Time};
use reserv_tests::{Report, Target};

const SEEDS: u64 = 5;

/// One scenario's reports, for each seed.
struct Runs(Vec<sim::Report>);

impl Runs {
    fn of(name: &str, discipline: &str, adjust: impl FnOnce(&mut Scenario)) -> Self {
        let mut scenario = sim::builtin(name).unwrap();
        scenario.choose(&discipline.parse().unwrap()).unwrap();
        adjust(&mut scenario);
        Self((1..=SEEDS).map(|seed| sim::run(&scenario, seed).unwrap()).collect())
    }

    fn each(&self, class: &str, read: fn(&ClassReport) -> f64) -> impl Iterator<Item = f64> {
        self.0.iter().map(move |report| read(report.class(class).unwrap()))
    }

    fn mean(&self, class: &str, read: fn(&ClassReport) -> f64) -> f64 {
        self.each(class, read).sum::<f64>() / SEEDS as f64
    }

    fn loss(&self, class: &str) -> f64 {
        100.0 * self.mean(class, |class| class.loss)
    }
}

pub fn compare() {
    spred();
    diffred();
    dared();
    swift();
    swift_delays();
}

fn spred() {
    let mut report = Report::new("SPRED: loss");
    for name in ["spred-shortage", "spred-competition", "spred-parking-lot", "spred-chain"] {
        let [spred, fifo] = ["spred", "fifo"].map(|discipline| Runs::of(name, discipline, |_| ()));
        report.figure(&format!("{name}: hr"), spred.loss("hr"), "%", Target::AtMost(0.0));
        match name {
            "spred-shortage" => report.figure("  la", spred.loss("la"), "%", Target::Between(28.4, 30.4)),
            _ => report.note("  la", spred.loss("la"), "%"),
        }
        report.note("  hr under fifo", fifo.loss("hr"), "%");
        report.note("  la under fifo", fifo.loss("la"), "%");
    }
    let calmer = Runs::of("spred-competition", "spred", |scenario| {
        scenario.classes.retain(|class| class.name != "tcp");
    });
    report.note("spred-competition without TCP: la", calmer.loss("la"), "%");
}

fn diffred() {
    let mut report = Report::new("DiffRED: the voice class");
    let disciplines =
        ["diffred", "red", "fifo", "diffred spare=0", "diffred spare=0 limit=200", "red limit=200"];
    let [ours, red, ..] = disciplines.map(|discipline| {
        let runs = Runs::of("diffred-voice", discipline, |_| ());
        let conditional = 100.0 * runs.mean("voice", |class| class.conditional_loss);
        report.note(&format!("{discipline}: loss"), runs.loss("voice"), "%");
        report.note("  conditional loss", conditional, "%");
        report.note("  loss of web traffic", runs.loss("web"), "%");
        (runs.loss("voice"), conditional)
    });
    report.figure("conditional loss, red over diffred", red.1 / ours.1, "times", Target::AtLeast(100.0));
    report.figure("mean loss, diffred over red", ours.0 / red.0, "times", Target::Between(0.8, 1.25));
}

fn dared() {
    let mut report = Report::new("DARED: picture quality against capacity");
    for mbit in [10, 12, 14, 16, 18, 20] {
        let runs = Runs::of("dared-two-class", "dared", |scenario| {
            scenario.links[0].rate = Bitrate(f64::from(mbit) * 1e6);
        });
        let [first, second] =
            ["class1", "class2"].map(|name| runs.mean(name, |class| class.quality_db.unwrap()));
        report.note(&format!("{mbit} Mbit/s: class 1"), first, "dB");
        report.note("  class 2", second, "dB");
        match mbit {
            ..=12 => report.figure("  gap", first - second, "dB", Target::Between(2.5, 3.5)),
            20.. => report.figure("  gap", first - second, "dB", Target::Between(-0.5, 0.5)),
            _ => report.note("  gap", first - second, "dB"),
        }
        report.figure("  worse loss", runs.loss("class1").max(runs.loss("class2")), "%", Target::AtMost(0.1));
    }
}

fn swift() {
    let mut report = Report::new("SWIFT: loss of three sources");
    for name in ["swift-three-sources", "swift-over-reservation"] {
        for discipline in ["swift", "rio", "red", "fifo"] {
            let runs = Runs::of(name, discipline, |_| ());
            let [s1, s2, s3] = ["s1", "s2", "s3"].map(|class| runs.loss(class));
            let row = format!("{name}, {discipline}: s1, s2, s3");
            let losses = format!("{s1:.1} {s2:.1} {s3:.1} %");
            match (name, discipline) {
                ("swift-three-sources", "swift") => {
                    report.check(&row, losses, "s2 0, s1 = s3", s2 == 0.0 && (s1 / s3 - 1.0).abs() < 0.05);
                }
                (_, "swift") => report.check(&row, losses, "s1 0, s2 0", s1 + s2 == 0.0),
                _ => println!("  {row:<62} {losses:>16}"),
            }
        }
    }
}

fn swift_delays() {
    let _heading = Report::new("SWIFT: mean and greatest delay of s1 to s4 over five hops, in ms");
    // The paper's table I: each link's Mbit/s, and each source's bound.
    let cases = [
        ([10.0; 5], [62.5, 45.0, 125.0, 75.0]),
        ([10.0, 2.0, 1.0, 1.0, 10.0], [62.5, 45.0, 125.0, 75.0]),
        ([10.0, 2.0, 1.0, 1.0, 10.0], [18.0, 27.0, 80.0, 65.0]),
        ([7.5, 1.5, 0.75, 0.75, 7.5], [62.5, 45.0, 80.0, 75.0]),
        ([5.0, 1.0, 0.5, 0.5, 5.0], [62.5, 45.0, 80.0, 75.0]),
    ];
    for (number, (rates, bounds)) in (1..).zip(cases) {
        let runs = Runs::of("swift-five-hops", "swift", |scenario| {
            scenario.links.iter_mut().zip(rates).for_each(|(link, mbit)| link.rate = Bitrate(mbit * 1e6));
            let classes = scenario.classes.iter_mut().zip(bounds);
            classes.for_each(|(class, millis)| class.max_delay = Time::from_secs(millis / 1e3));
        });
        let cells = ["s1", "s2", "s3", "s4"].map(|name| {
            let [mean, most] =
                [runs.mean(name, |class| class.mean_delay_ms), runs.mean(name, |class| class.max_delay_ms)];
            format!("{mean:>7.1} / {most:<7.1}")
        });
        println!("  case {number} {}", cells.concat());
    }
}

pub fn speed() {
    let mut report = Report::new("The simulator, on one core");
    let mut time = |row: &str, scenario: &Scenario, target: bool| {
        let once = |_| {
            let start = Instant::now();
            sim::run(scenario, 1).unwrap().packets as f64 / 1e6 / start.elapsed().as_secs_f64()
        };
        let mut speeds = [(); 3].map(once);
        speeds.sort_by(f64::total_cmp);
        match target {
            true => report.figure(row, speeds[1], "Mpacket/s", Target::AtLeast(5.0)),
            false => report.note(row, speeds[1], "Mpacket/s"),
        }
    };
    for name in sim::builtin_names() {
        let mut scenario = sim::builtin(name).unwrap();
        // Long enough for some millions of packets.
        let packets = sim::run(&scenario, 1).unwrap().packets as f64;
        scenario.duration = Time::from_secs((scenario.duration.secs() * (2e6 / packets).max(1.0)).min(1e6));
        time(&format!("{name} (links: {})", scenario.links.len()), &scenario, scenario.links.len() == 1);
    }
    for kind in Kind::ALL {
        let mut scenario = sim::builtin("diffred-voice").unwrap();
        scenario.choose(&kind.name().parse().unwrap()).unwrap();
        time(&format!("diffred-voice under {}", kind.name()), &scenario, true);
    }
}
