//! Every process that loads the library pays for each of its mappings.

fn main() {
    // RELRO costs 3% of a process's start, and protects little here: the hooks jump through a writable table anyway.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,norelro");
    if std::env::var("PROFILE").is_ok_and(|profile| profile == "release") {
        // With no destructors to run, the C runtime's start files only add symbols to look up.
        println!("cargo::rustc-cdylib-link-arg=-nostartfiles");
    }
    println!("cargo::rerun-if-changed=build.rs");
}
