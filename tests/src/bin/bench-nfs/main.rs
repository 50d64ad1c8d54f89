//! Measures the NFS shim. With no arguments it runs every part.

mod contention;
mod cost;
mod link;

fn main() -> std::process::ExitCode {
    reserv_tests::run_benchmark(measure_all)
}

fn measure_all() {
    let parts: [(&str, fn()); 10] = [
        ("ratio", contention::ratio),
        ("paced", contention::paced),
        ("local", contention::local),
        ("writes", contention::writes),
        ("backlog", contention::backlog),
        ("link", link::both_ends),
        ("kernel", cost::kernel),
        ("ganesha", cost::ganesha),
        ("retag", cost::retag),
        ("memory", cost::memory),
    ];
    let (names, chosen): (_, Vec<_>) = (parts.map(|part| part.0), std::env::args().skip(1).collect());
    assert!(chosen.iter().all(|name| names.contains(&name.as_str())), "the parts are {names:?}");
    for (name, part) in parts {
        // The guest runs this program again, and must pass over the parts that run on the host.
        let here = !reserv_tests::vm::inside() || !matches!(name, "ganesha" | "retag" | "memory");
        if here && (chosen.is_empty() || chosen.iter().any(|one| one == name)) {
            part();
        }
    }
}
