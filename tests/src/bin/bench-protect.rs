//! Debian's container engines and servers under systemd, after only installing the package and `reserv protect`.

use std::path::Path;
use std::process::{Command, Stdio};

use reserv_tests::clips::silence;
use reserv_tests::load::{self, Gauge, measure};
use reserv_tests::media_server::view;
use reserv_tests::vm::{self, Guest, Linux, Machine};
use reserv_tests::{Load, Report, Run, Scratch, binary, chosen, eventually, quoted, sh, workspace};

/// That of [`silence`] with 32 channels, in bytes a second.
const RATE: u64 = 3_072_000;
const SECONDS: u32 = 10;

/// Arguments may name a kernel: `stock` or `6.12`.
fn main() -> std::process::ExitCode {
    reserv_tests::run_benchmark(measure_all)
}

fn measure_all() {
    let scratch = Scratch::new();
    let [package, player]: [String; 2] = vm::on_host(|| {
        let mut deb = Command::new(workspace().join("packaging/deb"));
        let package = deb.arg(binary("reservd").parent().unwrap()).arg(&*scratch).arg("-Znone").succeeds();
        let player = scratch.join("player");
        Command::new("musl-gcc")
            .args(["-static", "-o"])
            .arg(&player)
            .arg(workspace().join("tests/c/player.c"))
            .succeeds();
        [package.trim().into(), player.to_string_lossy().into()]
    });
    for linux in chosen(&Linux::NAMED) {
        let machine = Machine { linux, systemd: true, mebibytes: 2048, ..Machine::default() };
        let mut report =
            Report::new(&format!("Servers against hogs in another container ({})", machine.description()));
        for (name, rate, late) in machine.run(|guest| story(guest, &package, &player)) {
            let measured = format!("{rate:.1}%, {late} reads late");
            match name.contains("unprotected") {
                true => report.text(&name, measured),
                false => report.check(&name, measured, "99%, 0 late", rate >= 99.0 && late == 0),
            }
        }
    }
}

fn server(what: &str) -> Command {
    let mut command = Command::new(workspace().join("tests/scripts/guest-servers"));
    command.arg(what);
    command
}

fn in_docker(name: &str, program: impl AsRef<Path>) -> Command {
    let mut command = server("docker");
    command.arg(name).arg(binary("reservd").parent().unwrap()).arg(program.as_ref());
    command
}

fn watch(command: &mut Command, via: &str, film: &str) -> (Load, Gauge) {
    let mut host = Load::start(command.args(["serve", "--block=16384", "--via", via]).stdin(Stdio::piped()));
    let viewer = view(&mut host, film.as_ref(), RATE).expect("the film cannot be opened");
    (host, viewer)
}

/// Each viewer's name, its percent of the rate, and its late reads, from its fourth second on.
fn story(guest: &Guest, package: &str, player: &str) -> Vec<(String, f64, u64)> {
    let mut results = Vec::new();
    let mut judge = |name: &str, viewer: Gauge| {
        measure([viewer], 3);
        let got = measure([viewer], SECONDS).remove(0);
        results.push((name.to_owned(), 100.0 * got.rate / RATE as f64, got.late));
    };
    guest.unthrottled(|| {
        for name in ["bare", "nginx", "ranges", "podman", "dlna"] {
            std::fs::create_dir(guest.disk().join(name)).unwrap();
            silence(&guest.disk().join(name).join("film.wav"), 32, 30);
        }
    });
    let _ = guest.file("dump", 16);
    server("dockerd").succeeds();
    let hogs = "for n in 1 2 3 4 5 6; do \"$0\" read --block=262144 /media/dump >/dev/null & done; wait";
    let _hogs = in_docker("hogs", "sh").args(["-c", hogs]).arg(binary("reserv-load")).start();
    let running =
        |name| Command::new("/usr/bin/docker").args(["top", name]).output().unwrap().status.success();
    eventually("the hogs run", || running("hogs"));
    let playing = watch(&mut in_docker("bare", binary("reserv-load")), "ranges", "/media/bare/film.wav");
    judge("unprotected, ranges of 16 KiB reads in Docker", playing.1);
    sh("/usr/bin/docker rm -f bare; /usr/bin/docker pause hogs");

    sh(format!("dpkg --no-triggers --install {}; reserv protect /srv/media", quoted(package)));
    eventually("the library is tagged", || {
        !sh("chrreq --get /srv/media/*/film.wav").lines().any(|line| line.starts_with('0'))
    });
    let title = server("minidlna").arg("/srv/media/dlna").succeeds();
    sh("/usr/bin/docker unpause hogs");
    let playing = watch(&mut load::command(), "http", title.trim());
    judge("minidlna", playing.1);
    assert!(sh("reserv ls").contains("in minidlna.service"));
    sh("systemctl stop minidlna");

    let settings = "daemon off; user root; pid /var/tmp/nginx.pid; events {}
                    http { access_log off; sendfile on; server { listen 127.0.0.1:8080; root /media; } }";
    std::fs::write("/var/tmp/nginx.conf", settings).unwrap();
    let _nginx = in_docker("web", "nginx").args(["-c", "/var/tmp/nginx.conf"]).start();
    eventually("nginx is listening", || std::net::TcpStream::connect("127.0.0.1:8080").is_ok());
    let playing = watch(&mut load::command(), "http", "/nginx/film.wav");
    judge("nginx in Docker", playing.1);
    assert!(sh("reserv ls").contains("in web"));
    assert!(sh("/usr/bin/docker stats --no-stream web").contains("/ 128MiB"));
    sh("/usr/bin/docker stop web");

    let playing =
        watch(&mut in_docker("jellyfin", binary("reserv-load")), "ranges", "/media/ranges/film.wav");
    judge("ranges of 16 KiB reads in Docker", playing.1);
    sh("/usr/bin/docker pause jellyfin");
    assert_eq!(measure([playing.1], 1)[0].rate, 0.0);
    sh("/usr/bin/docker unpause jellyfin; /usr/bin/docker rm -f jellyfin");

    let reader = Load::start(server("podman").args([player, "/media/podman/film.wav", &RATE.to_string()]));
    judge("a static musl reader in rootless podman", *reader);

    let traces =
        "grep 'bpf_prog_.*_reserv' /proc/kallsyms || true; find /sys/fs/cgroup -name io.max | xargs cat";
    assert_ne!(sh(traces), "");
    sh("dpkg --no-triggers --purge reserv");
    assert_eq!(sh(traces), "", "purging leaves a probe or a limit");
    results
}
