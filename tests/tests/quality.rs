//! Less in place of nothing: what a refusal says, `reserv pick`, ladders, and the files of ceilings.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use nix::poll::{PollFd, PollFlags, poll};
use reserv_client::{Client, Kind, NewReservation};
use reserv_tests::{Daemon, LoopDisk, Run, tag};

fn errno(path: impl AsRef<std::path::Path>, text: &str) -> Option<i32> {
    fs::write(path, text).err().and_then(|error| error.raw_os_error())
}

#[test]
fn pick_holds_the_best_rendition_that_fits_for_the_open_that_follows() {
    let disk = LoopDisk::new(32);
    let daemon = Daemon::options().disk(disk.path(), "10M").start();
    let files = [3000, 20_000, 8000, 2000].map(|rate| {
        let file = disk.file(&format!("{rate}.mkv"), 1);
        tag(&file, rate);
        file
    });
    let pick = || {
        let mut command = daemon.tool("reserv");
        command.arg("pick").args(&files);
        command
    };
    assert_eq!(pick().succeeds().trim(), files[2].to_str().unwrap());
    assert!(pick().fails_with(3).contains("1 Mbit/s is left"));
    let mut client = Client::connect_to(&daemon.socket()).unwrap();
    assert!(client.queue_create_and_set(File::open(&files[0]).unwrap(), false).is_err());
    assert_eq!(client.fits(), Some(1000));

    let opened = File::open(&files[2]).unwrap();
    client.queue_create_and_set(&opened, false).unwrap();
    assert_eq!(daemon.minimums(disk.name()), [8000]);
    drop(opened);
    pick().succeeds();
    assert!(
        pick().arg(disk.file("untagged", 1)).fails_with(1).contains("untagged: the file has no requirement")
    );
    daemon.settles_at(disk.name(), &[]);
}

#[test]
fn a_later_session_settles_at_four_layers_beside_the_first_which_is_told_by_poll() {
    let disk = LoopDisk::new(16);
    let mut daemon = Daemon::options().disk(disk.path(), "10M").start();
    let mut client = Client::connect_to(&daemon.socket()).unwrap();
    let mut keep = |parent: &str, kind, share: Option<&str>| {
        let new = NewReservation { share: share.map(Into::into), keep: true, ..Default::default() };
        client.create(parent, kind, new).unwrap()
    };
    let line = keep(disk.name(), Kind::Internal, Some("1000"));
    let sessions = [(); 2].map(|()| keep(&line, Kind::Queue, None));
    let layers = "\u{feff}32k, 96k, 224k, 480k, 992k, 2.016 Mbit/s\r\n";
    fs::write(format!("{}/ladder", sessions[0]), layers).unwrap();

    let rung = File::open(format!("{}/rung", sessions[0])).unwrap();
    let read = || {
        let mut text = [0; 32];
        let length = rung.read_at(&mut text, 0).unwrap();
        String::from_utf8_lossy(&text[..length]).into_owned()
    };
    let has_news =
        |milliseconds: u16| poll(&mut [PollFd::new(rung.as_fd(), PollFlags::POLLIN)], milliseconds) == Ok(1);
    assert_eq!(read(), "5 992\n");
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| (std::time::Instant::now(), has_news(20_000)));
        assert!(!has_news(300));
        fs::write(format!("{}/ladder", sessions[1]), layers).unwrap();
        let (start, was_told) = waiting.join().unwrap();
        assert!(was_told && start.elapsed().as_secs() < 10);
    });
    assert_eq!(read(), "4 480\n");
    assert!(!has_news(1000));

    for (text, error) in [("96 32", libc::EINVAL), ("fast", libc::EINVAL), ("2M 4M", libc::ENOSPC)] {
        assert_eq!(errno(format!("{}/ladder", sessions[1]), text), Some(error), "{text}");
    }
    drop(rung);
    daemon.restart();
    for session in &sessions {
        let stat = daemon.stat(session);
        assert_eq!((&stat["min"], &stat["rung"]["number"]), (&32.into(), &4.into()));
        assert!(stat["entitlement"].as_u64() >= Some(480));
    }
}

#[test]
fn a_written_ceiling_is_kept_and_a_configured_one_goes_with_its_key() {
    let table = "[[reservation]]\npath = 'cpu/batch'\nshare = '10%'\n";
    let mut daemon = Daemon::options().config(format!("{table}ceiling = '30%'")).start();
    let inner = daemon.path("cpu/batch/inner");
    fs::create_dir(&inner).unwrap();
    fs::write(inner.join("ceiling"), "20%\n").unwrap();
    let ceilings = |daemon: &Daemon| {
        ["cpu/batch", "cpu/batch/inner"]
            .map(|path| fs::read_to_string(daemon.path(path).join("ceiling")).unwrap())
    };
    assert_eq!(errno(daemon.path("cpu/batch/ceiling"), "5%"), Some(libc::EINVAL));
    assert_eq!(errno(daemon.path("cpu/batch/share"), "40%"), Some(libc::EINVAL));
    assert_eq!(errno(daemon.path("cpu/q0/ceiling"), "40%"), Some(libc::EOPNOTSUPP));
    assert_eq!(ceilings(&daemon), ["300\n", "200\n"]);
    fs::write(daemon.config_file(), table).unwrap();
    daemon.restart();
    assert_eq!(ceilings(&daemon), ["max\n", "200\n"]);
}
