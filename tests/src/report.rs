//! Prints a benchmark's figures beside their targets.

use std::fmt::Display;
use std::process::ExitCode;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The misses of this process that `known-misses.txt` does not list.
static NEW_MISSES: AtomicUsize = AtomicUsize::new(0);

/// What a figure should be.
#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
    Between(f64, f64),
}

impl Target {
    fn met_by(self, figure: f64) -> bool {
        match self {
            Self::AtLeast(least) => figure >= least,
            Self::AtMost(most) => figure <= most,
            Self::Between(least, most) => (least..=most).contains(&figure),
        }
    }

    fn with_unit(self, unit: &str) -> String {
        match self {
            Self::AtLeast(least) => format!(">= {} {unit}", short(least)),
            Self::AtMost(most) => format!("<= {} {unit}", short(most)),
            Self::Between(least, most) => format!("{} to {} {unit}", short(least), short(most)),
        }
    }
}

/// A table that prints each row as it is measured. A miss that is not known makes [`run_benchmark`] fail.
pub struct Report {
    title: String,
    /// The last row that was not indented, to which the indented ones belong.
    heading: String,
    met: usize,
    missed: usize,
}

impl Report {
    pub fn new(title: &str) -> Self {
        println!("\n{title}");
        row("figure", "measured", "target", "");
        Self { title: title.into(), heading: String::new(), met: 0, missed: 0 }
    }

    /// A figure that has a target.
    pub fn figure(&mut self, name: &str, value: f64, unit: &str, target: Target) {
        self.check(name, format!("{} {unit}", short(value)), &target.with_unit(unit), target.met_by(value));
    }

    /// A result that is not one number.
    pub fn check(&mut self, name: &str, measured: impl Display, target: &str, met: bool) {
        *(if met { &mut self.met } else { &mut self.missed }) += 1;
        if !name.starts_with(' ') {
            self.heading.clear();
        }
        let whole_name = format!("{}: {}{name}", self.title, self.heading);
        let verdict = if met {
            "met"
        } else if is_listed(include_str!("../known-misses.txt"), &whole_name) {
            "missed, as is known"
        } else {
            NEW_MISSES.fetch_add(1, Relaxed);
            "MISSED"
        };
        row(name, &measured.to_string(), target, verdict);
        if self.heading.is_empty() {
            self.heading = name.into();
        }
    }

    /// A result for comparison that is not one number.
    pub fn text(&mut self, name: &str, measured: impl Display) {
        if !name.starts_with(' ') {
            self.heading = name.into();
        }
        row(name, &measured.to_string(), "", "");
    }

    /// A figure for comparison, with no target.
    pub fn note(&mut self, name: &str, value: f64, unit: &str) {
        self.text(name, format!("{} {unit}", short(value)));
    }
}

impl Drop for Report {
    fn drop(&mut self) {
        if self.met + self.missed > 0 {
            println!("  targets: {} met, {} missed", self.met, self.missed);
        }
    }
}

/// Each line of the list has texts between bars, and matches a name that contains them all.
fn is_listed(list: &str, name: &str) -> bool {
    let mut lines = list.lines().filter(|line| !line.trim().is_empty() && !line.starts_with('#'));
    lines.any(|line| line.split('|').all(|text| name.contains(text.trim())))
}

/// A benchmark's `main`.
pub fn run_benchmark(measure: impl FnOnce()) -> ExitCode {
    measure();
    match NEW_MISSES.load(Relaxed) {
        0 => ExitCode::SUCCESS,
        count => {
            eprintln!("{count} figures missed their targets, and tests/known-misses.txt does not list them");
            ExitCode::FAILURE
        }
    }
}

fn row(name: &str, measured: &str, target: &str, verdict: &str) {
    let line = format!("  {name:<62} {:>16}  {target:<18} {verdict}", measured.trim_end());
    println!("{}", line.trim_end());
}

/// At most three decimals, and none that are zero.
fn short(value: f64) -> String {
    let decimals = if value.abs() >= 100.0 { 1 } else { 3 };
    format!("{value:.decimals$}").trim_end_matches('0').trim_end_matches('.').to_owned()
}

/// Those that the command line names, or all.
pub fn chosen<T: Copy>(choices: &[(&str, T)]) -> Vec<T> {
    let is_named = |name: &str| std::env::args().any(|word| word == name);
    let is_any_named = choices.iter().any(|(name, _)| is_named(name));
    choices.iter().filter(|(name, _)| !is_any_named || is_named(name)).map(|&(_, choice)| choice).collect()
}

/// Fails if the command line has any other word.
pub fn allow_only<'a>(names: impl Iterator<Item = &'a str>) {
    let names: Vec<&str> = names.collect();
    assert!(std::env::args().skip(1).all(|word| names.contains(&word.as_str())), "the choices are {names:?}");
}

/// Runs the parts of a benchmark that the command line names, or all of them.
pub fn run_parts(parts: &[(&str, fn())]) {
    allow_only(parts.iter().map(|part| part.0));
    chosen(parts).into_iter().for_each(|part| part());
}

#[test]
fn a_benchmark_fails_for_a_miss_unless_that_is_listed() {
    assert!(is_listed("# Slow\n\nModern | first data\n", "Modern disk: nginx  first data"));
    assert!(!is_listed("# Slow\n\nModern | first data\n", "Classic disk: nginx  first data"));
    let run =
        |value| run_benchmark(|| Report::new("A test").figure("unlisted", value, "", Target::AtMost(1.0)));
    assert_eq!([run(1.0), run(2.0)], [ExitCode::SUCCESS, ExitCode::FAILURE]);
}
