//! The examples of the Rust client and of the C library, against a real daemon.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use reserv_tests::{Daemon, LoopDisk, Run, Scratch, binary, eventually, workspace};

/// The example gets its first rate, has to wait for its second, and leaves nothing behind.
fn plays(program: &Path) {
    let disk = LoopDisk::new(16);
    let scratch = Scratch::new();
    let film = disk.file("film", 1);
    let output = scratch.join("output");
    let daemon = Daemon::options().disk(disk.path(), "10Mbit").start();
    let rival = daemon.tool("newreserv").args([disk.name(), "--share", "7Mbit"]).succeeds();

    let mut player = daemon.command(program).arg(&film).stdout(File::create(&output).unwrap()).start();
    eventually("it is refused", || fs::read_to_string(&output).unwrap().ends_with("waiting for room\n"));
    fs::remove_dir(rival.trim()).unwrap();
    assert!(player.wait().success());

    let queue = daemon.path(disk.name()).join("q1");
    let story = "reopened, collect 1\nwaiting for room\nread 1048576 bytes at 3000 kbit/s or more\n";
    assert_eq!(fs::read_to_string(output).unwrap(), format!("1500 kbit/s in {}\n{story}", queue.display()));
    eventually("the queue is collected", || daemon.children(disk.name()).is_empty());

    daemon.tool("chrreq").arg("20Mbit").arg(&film).succeeds();
    let refused = daemon.command(program).arg(&film).output().unwrap();
    assert!(
        !refused.status.success()
            && String::from_utf8_lossy(&refused.stderr).contains("no room for 20 Mbit/s")
    );
}

#[test]
fn the_rust_example_uses_every_command() {
    plays(&binary("examples/play"));
}

#[test]
fn the_c_example_uses_every_command() {
    let scratch = Scratch::new();
    let library = binary("libreserv.so");
    let source = workspace().join("client/c");
    let folder = library.parent().unwrap().display();
    let program = scratch.join("play");
    Command::new("cc")
        .args(["-Wall", "-Wextra", "-Werror", "-I"])
        .args([source.join("include"), source.join("examples/play.c")])
        .args([format!("-L{folder}"), format!("-Wl,-rpath,{folder}"), "-lreserv".into(), "-o".into()])
        .arg(&program)
        .succeeds();
    plays(&program);
}
