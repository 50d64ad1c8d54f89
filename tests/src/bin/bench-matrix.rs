//! Seeded evenings on real kernels, each with the daemon and with none. The arguments are the first seed, and how many.

use reserv_tests::evening::seeded;
use reserv_tests::{Control, Report, Target};

fn main() -> std::process::ExitCode {
    let number = |index| std::env::args().nth(index).map(|text| text.parse::<u64>().expect("not a number"));
    let first = number(1).unwrap_or(0);
    let seeds = first..first + number(2).unwrap_or(200);
    reserv_tests::run_benchmark(|| {
        let mut report = Report::new(&format!("Evenings on real kernels, from the seeds {seeds:?}"));
        let mut worse = Vec::new();
        let mut kept = Vec::new();
        for seed in seeds.clone() {
            let evening = seeded::evening(seed);
            let [without, with] = [Control::None, Control::Reserv].map(|control| evening.run(control));
            if with.viewers.iter().zip(&without.viewers).any(|(with, without)| with.frozen > without.frozen) {
                worse.push(seed);
            }
            kept.push(100.0 * with.kept(&without));
            report.note(&format!("{seed}: {}; kept", seeded::describe(&evening)), kept[kept.len() - 1], "%");
            report.text("  reserv", format!("{with:?}"));
            report.text("  no daemon", format!("{without:?}"));
        }
        kept.sort_by(f64::total_cmp);
        let name = "seeds with a viewer frozen for longer than with no daemon";
        report.check(name, format!("{worse:?}"), "none", worse.is_empty());
        report.figure(
            "the other work keeps, at the median",
            kept[kept.len() / 2],
            "%",
            Target::AtLeast(95.0),
        );
        report.note("the other work keeps, at worst", kept[0], "%");
    })
}
