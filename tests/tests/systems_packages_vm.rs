//! The arm64 package, the container image and the compiled probes. `make test-systems` builds and runs these.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use reserv_tests::contained::{Contained, DOCKER};
use reserv_tests::container::Container;
use reserv_tests::contention::PLAYER;
use reserv_tests::evening::{Evening, cases};
use reserv_tests::library::{Filesystem, Storage};
use reserv_tests::media_server::view;
use reserv_tests::vm::{Linux, Machine, Profile};
use reserv_tests::{Cgroup, Load, Run, Scratch, binary, eventually, load, quoted, sh, tag, workspace};

/// Something that `make` has left in cargo's target folder.
fn made(name: &str) -> PathBuf {
    let target = std::env::var_os("CARGO_TARGET_DIR").map_or_else(|| "target".into(), PathBuf::from);
    let path = workspace().join(target).join(name);
    assert!(path.exists(), "{} is missing: run make test-systems", path.display());
    path
}

#[test]
fn the_committed_probes_are_what_their_sources_compile_to() {
    let folder = workspace().join("reservd/src/sight/bpf");
    let scratch = Scratch::new();
    Command::new(folder.join("build")).arg(&*scratch).succeeds();
    for name in ["files.o", "calls.o"] {
        assert!(
            fs::read(scratch.join(name)).unwrap() == fs::read(folder.join(name)).unwrap(),
            "{name}: run make probes"
        );
    }
}

#[test]
fn the_arm64_package_installs_protects_a_folder_and_holds_a_viewer_on_pages_of_16_kib() {
    let paths = [
        workspace().join("tests/scripts/guest-arm64"),
        made(&format!("debian/reserv_{}_arm64.deb", env!("CARGO_PKG_VERSION"))),
        made("aarch64-unknown-linux-gnu/release/reserv-load"),
    ];
    let job = paths.map(|path| format!("/host{}", quoted(path))).join(" ");
    let machine = Machine {
        linux: Linux::Arm64,
        systemd: true,
        limit: Duration::from_secs(1800),
        ..Machine::default()
    };
    // Each arm has the viewer's late reads, and its MB/s and the hogs'.
    let (cpu, page, readers, without, with): (String, u32, String, [f64; 3], [f64; 3]) = machine.shell(&job);
    println!("  no daemon: {without:.2?}\n  reserv:    {with:.2?}, {readers}");
    assert_eq!((&*cpu, page), ("aarch64", 16384));
    assert!(readers.contains("seen by the BPF probe") && !readers.contains("expected"));
    assert!(without[0] > 0.0 && with[0] == 0.0 && with[1] > 2.9 && with[2] > 2.0);
}

#[test]
fn with_the_daemon_in_its_container_no_viewer_is_frozen() {
    let storage = Storage { filesystem: Filesystem::Xfs, ..Storage::on(Profile::Classic) };
    Evening { image: Some(made("image/reserv_amd64.tar")), ..cases::ten_minutes(storage) }.has_no_stall();
}

#[test]
fn the_container_sees_other_containers_keeps_its_state_and_leaves_no_limit_when_stopped() {
    let image = made("image/reserv_amd64.tar");
    Machine { mebibytes: 2048, ..Machine::with(Linux::V6_12) }.run(|guest| {
        tag(&guest.file("film", 96), PLAYER / 125);
        let dump = guest.file("dump", 16);
        let reserv = guest.unthrottled(|| Contained::start(&image, guest.disk()));
        reserv.protect(&format!("{} --rate 8MB/s", quoted(guest.disk())));
        let other = Container::start('a', guest.disk());
        let mut server = other.command(binary("reserv-load"), &[]);
        let mut server = Load::start(server.args(["serve", "--via=sendfile"]).stdin(Stdio::piped()));
        view(&mut server, "/media/film".as_ref(), PLAYER).unwrap();
        eventually("the viewer is listed", || reserv.exec("reserv ls").contains("film, in aaaaaaaaaaaa"));
        reserv.up();
        eventually("a new container lists it", || reserv.exec("reserv ls").contains("film, in aaaaaaaaaaaa"));
        drop(server);

        // Others are held back for as long as a direct reader plays.
        let backup = Cgroup::root().child("backup");
        let _hog = Load::reader(load::command().in_cgroup(&backup), &dump);
        let mut player = load::command();
        let _player = Load::player(player.in_cgroup(&Cgroup::root().child("player")), &guest.disk().join("film"), PLAYER);
        eventually("the hog is capped", || !backup.read("io.max").is_empty());
        sh(format!("{DOCKER} stop reserv"));
        assert_eq!(sh(format!("{DOCKER} inspect -f '{{{{.State.ExitCode}}}}' reserv")).trim(), "0");
        let left = "set +e; cd /sys/fs/cgroup; find . -name io.max -exec cat {} +; grep enable=1 io.cost.qos; find . -name 'reserv*'
                    grep 'bpf_prog_.*_reserv' /proc/kallsyms; true";
        eventually("nothing is left", || sh(left).is_empty());
    });
}
