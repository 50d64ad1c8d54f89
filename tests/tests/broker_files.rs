//! The file broker reserves once for each open, for as long as the file is held, and never breaks its host.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use reserv_tests::{Daemon, LoopDisk, NOBODY, Puppet, Run, Scratch, binary, compile, preload, tag};

/// Long enough for a daemon that had wrongly seen a close to act on it.
const A_WHILE: Duration = Duration::from_millis(700);

/// A disk with room for 9000 kbit/s.
struct Stage {
    daemon: Daemon,
    disk: LoopDisk,
}

impl Stage {
    fn new() -> Self {
        Self::with_config("")
    }

    fn with_config(config: &str) -> Self {
        let disk = LoopDisk::new(16);
        Self { daemon: Daemon::options().disk(disk.path(), "10Mbit").config(config).start(), disk }
    }

    /// Untagged if the rate is 0.
    fn file(&self, name: &str, rate: u64) -> String {
        let path = self.disk.path().join(name);
        fs::write(&path, [0; 4096]).unwrap();
        if rate > 0 {
            tag(&path, rate);
        }
        path.display().to_string()
    }

    fn command(&self) -> Command {
        self.daemon.brokered(Puppet::program())
    }

    fn puppet(&self) -> Puppet {
        Puppet::start(&mut self.command())
    }

    fn on_refusal(&self, choice: &str) -> Puppet {
        Puppet::start(
            self.daemon.tool("reserv").args(["run", "--on-refusal", choice, "--"]).arg(Puppet::program()),
        )
    }

    fn queues(&self) -> Vec<u64> {
        self.daemon.minimums(self.disk.name())
    }

    #[track_caller]
    fn settles_at(&self, minimums: &[u64]) {
        self.daemon.settles_at(self.disk.name(), minimums);
    }
}

#[test]
fn every_way_to_open_makes_exactly_one_reservation() {
    let stage = Stage::new();
    let film = stage.file("film", 1000);
    let mut puppet = stage.puppet();
    let plain = "open open64 openat openat64 __open_2 __open64_2 __openat_2 __openat64_2 creat creat64";
    for call in plain.split(' ').chain(["fopen", "fopen64", "freopen", "freopen64"]) {
        assert_eq!(puppet.does(format!("{call} {film}")), 3, "{call} gives the lowest free number");
        assert_eq!(stage.queues(), [1000], "{call}");
        puppet.does(if call.starts_with('f') { "fclose" } else { "close 3" });
        stage.settles_at(&[]);
    }
}

#[test]
fn what_is_not_a_stream_is_opened_as_ever_and_reserves_nothing() {
    let stage = Stage::new();
    let film = stage.file("film", 1000);
    let folder = stage.disk.path().join("folder");
    fs::create_dir(&folder).unwrap();
    tag(&folder, 1000);
    let garbled = stage.file("garbled", 0);
    xattr::set(&garbled, "user.resource_req", b"fast").unwrap();
    let unmanaged = Scratch::new();
    fs::write(unmanaged.join("film"), "x").unwrap();
    tag(&unmanaged.join("film"), 1000);

    let mut puppet = stage.on_refusal("fail");
    puppet.does(format!("open-path {film}"));
    puppet.does(format!("open {}", folder.display()));
    puppet.does(format!("open {garbled}"));
    puppet.does(format!("open {}/film", unmanaged.display()));
    puppet.does(format!("open-new {film}.new"));
    assert_eq!(fs::metadata(format!("{film}.new")).unwrap().permissions().mode() & 0o700, 0o600);
    assert_eq!(puppet.tries("open /no/such/file"), -libc::ENOENT);
    assert_eq!(puppet.tries("fopen /no/such/file"), -libc::ENOENT);
    assert_eq!(puppet.tries("close 99"), -libc::EBADF);
    assert_eq!(stage.queues(), [0; 0]);
}

#[test]
fn the_environment_turns_the_broker_on_and_off() {
    let stage = Stage::new();
    let film = stage.file("film", 1000);
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let loader = maps.split_whitespace().find(|word| word.contains("/ld-linux")).unwrap();
    // Loaded with no word in LD_PRELOAD, as from /etc/ld.so.preload.
    let system_wide = || {
        let mut command = stage.daemon.command(loader);
        command.arg("--preload").arg(preload()).arg(Puppet::program());
        command
    };
    for (mut command, switch, queues) in
        [(stage.command(), "0", &[][..]), (system_wide(), "", &[]), (system_wide(), "1", &[1000])]
    {
        let mut puppet = Puppet::start(command.env("AUTO_FILE_RESERV", switch));
        puppet.does(format!("open {film}"));
        assert_eq!(stage.queues(), queues, "{command:?}");
    }
}

#[test]
fn reserv_run_reserves_for_a_go_program() {
    let stage = Stage::new();
    let film = stage.disk.file("film", 1);
    let key = stage.disk.path().join("key");
    tag(&film, 1000);
    Command::new("age-keygen").arg("-o").arg(&key).succeeds();
    // Nobody reads its output, so it stops with the film open.
    let mut run = stage.daemon.tool("reserv");
    let age = run.args(["run", "--", "age", "-e", "-i"]).args([key, film]).stdout(Stdio::piped()).start();
    stage.settles_at(&[1000]);
    drop(age);
    stage.settles_at(&[]);
}

#[test]
fn a_queue_lives_as_long_as_any_copy_mapping_or_child_holds_its_file() {
    let stage = Stage::new();
    let ways = ["dup 3", "mmap 3", "fork", "spawn"];
    let held = [100, 200, 300, 400];
    let mut puppets = [0, 1, 2, 3].map(|index| {
        let mut puppet = stage.puppet();
        puppet.does(format!("open {}", stage.file(&format!("film{index}"), held[index])));
        let result = puppet.does(ways[index]);
        puppet.does("close 3");
        (puppet, result)
    });
    // The child closes its copy in the memory that it shares with its parent.
    let mut parent = stage.puppet();
    parent.does(format!("open {}", stage.file("film4", 500)));
    parent.does("vfork 3");
    sleep(A_WHILE);
    assert_eq!(stage.queues(), [100, 200, 300, 400, 500]);

    for (index, (puppet, result)) in puppets.iter_mut().enumerate() {
        puppet.does(format!("{} {result}", ["close", "munmap", "kill", "kill"][index]));
    }
    parent.does("close 3");
    stage.settles_at(&[]);
}

#[test]
fn every_way_to_close_frees_the_room_for_the_very_next_open() {
    let stage = Stage::new();
    let film = stage.file("film", 6000);
    let plain = stage.file("plain", 0);
    let mut puppet = stage.on_refusal("fail");
    for close in ["close 3", "close_range", "close-all", "dup2 0 3"] {
        for _ in 0..20 {
            let fd = puppet.does(format!("open {film}"));
            puppet.does(close.replace('3', &fd.to_string()));
        }
        stage.settles_at(&[]);
        puppet.does("close-all");
    }
    // The number of a stream that was closed unseen now belongs to a file, which must stay as the program left it.
    puppet.does(format!("open {film}"));
    puppet.does("close_range");
    assert_eq!(puppet.does(format!("creat {plain}")), 3);
    puppet.does(format!("use {film}"));
    puppet.does(format!("open {film}"));
    assert_eq!(fs::read(&plain).unwrap(), b"");
    puppet.process.kill();
    stage.settles_at(&[]);
}

#[test]
fn a_hundred_execs_leak_nothing() {
    let stage = Stage::new();
    let film = stage.file("film", 6000);
    let mut puppet = stage.on_refusal("fail");
    let descriptors = |pid: u32| fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count();
    puppet.does(format!("use {film}"));
    let before = [puppet.process.pid(), stage.daemon.pid()].map(descriptors);
    assert_eq!(puppet.does(format!("exec 100 {film}")), 0);
    stage.settles_at(&[]);
    assert_eq!(descriptors(puppet.process.pid()), before[0]);
    reserv_tests::eventually("the daemon has let go", || descriptors(stage.daemon.pid()) <= before[1] + 5);
}

#[test]
fn it_works_from_constructors_handlers_and_threads_beside_any_allocator() {
    let stage = Stage::new();
    let early_film = stage.file("early", 500);
    let film = stage.file("film", 10);
    let early = compile("early", "libearly.so", &["-shared", "-fPIC"]);
    let broker = preload();
    let jemalloc = Path::new("libjemalloc.so.2");
    for libraries in [[&*early, jemalloc, &*broker], [&*broker, jemalloc, &*early]] {
        let list = std::env::join_paths(libraries).unwrap();
        let mut puppet =
            Puppet::start(stage.command().env("LD_PRELOAD", list).env("EARLY_FILE", &early_film));
        puppet.does(format!("use {film}"));
        let maps = fs::read_to_string(format!("/proc/{}/maps", puppet.process.pid())).unwrap();
        assert!(maps.contains("libjemalloc"), "install libjemalloc2");
        stage.settles_at(&[500]);
        assert_eq!(puppet.does(format!("signals {film}")), 30);
        assert_eq!(puppet.does("cancel"), 1);
        assert_eq!(puppet.does(format!("threads {film}")), 64);
        // Those who share another's reads have a queue with no minimum.
        reserv_tests::eventually("each thread has a queue", || {
            let minimums = stage.daemon.minimums(stage.disk.name());
            minimums.len() == 65 && minimums.ends_with(&[10, 500])
        });
        drop(puppet);
        stage.settles_at(&[]);
    }
}

#[test]
fn an_absent_stopped_or_restarted_daemon_costs_a_bounded_wait() {
    let mut stage = Stage::new();
    let film = stage.file("film", 1000);
    let plain = stage.file("plain", 0);
    let mut absent = Puppet::start(stage.command().env("RESERV_SOCKET", stage.disk.path().join("nothing")));
    absent.does(format!("use {film}"));

    let mut stalled = stage.on_refusal("wait");
    let mut survivor = stage.puppet();
    stalled.does(format!("use {film}"));
    survivor.does(format!("use {film}"));
    let daemon = Pid::from_raw(stage.daemon.pid() as i32);
    kill(daemon, Signal::SIGSTOP).unwrap();
    let start = Instant::now();
    for _ in 0..20 {
        stalled.does(format!("use {plain}"));
        stalled.does(format!("use {film}"));
    }
    assert!(start.elapsed() < Duration::from_secs(10), "only the first open waits");
    kill(daemon, Signal::SIGCONT).unwrap();
    stage.settles_at(&[]);

    stage.daemon.kill();
    survivor.does(format!("use {film}"));
    stage.daemon.restart();
    survivor.does(format!("open {film}"));
    assert_eq!(stage.queues(), [1000]);
}

#[test]
fn an_untagged_open_says_nothing_to_the_daemon() {
    let stage = Stage::with_config("[extensions]\nmkv = '1Mbit'");
    let plain = stage.file("plain.txt", 0);
    let trace = stage.disk.path().join("trace");
    let mut strace = stage.daemon.command("strace");
    strace.arg("-o").arg(&trace).arg(format!("-ELD_PRELOAD={}", preload().display()));
    let mut puppet = Puppet::start(strace.arg(Puppet::program()));
    puppet.does(format!("use {plain}"));
    puppet.process.child.stdin = None;
    puppet.process.wait();
    let trace = fs::read_to_string(trace).unwrap();
    let calls = trace.lines().skip_while(|line| !line.starts_with("openat") || !line.contains(&plain));
    let names: Vec<_> = calls.filter_map(|line| Some(line.split_once('(')?.0)).take(4).collect();
    assert_eq!(names, ["openat", "fgetxattr", "read", "close"]);
    assert!(!trace.contains("socket("), "{trace}");
}

#[test]
fn a_refused_open_carries_on_or_fails_as_asked() {
    let stage = Stage::new();
    let film = stage.file("film", 6000);
    let mut holder = stage.puppet();
    holder.does(format!("open {film}"));
    stage.on_refusal("best-effort").does(format!("use {film}"));
    let mut strict = stage.on_refusal("fail");
    for call in ["open", "fopen", "freopen"] {
        assert_eq!(strict.tries(format!("{call} {film}")), -libc::ENOSPC, "{call}");
    }
    assert_eq!(strict.does("dup 0"), 3, "no descriptor is left behind");
    let mut user = Puppet::start(stage.command().env("RESERV_ON_REFUSAL", "fail").as_user(NOBODY));
    user.does(format!("open {}", stage.file("small", 500)));
    assert_eq!(stage.queues(), [500, 6000]);
}

#[test]
fn a_refused_open_neither_truncates_nor_creates() {
    let stage = Stage::with_config("[extensions]\nmkv = 6000");
    let mut holder = stage.puppet();
    holder.does(format!("open {}", stage.file("held", 6000)));
    let calls = ["creat", "creat64", "open-empty", "openat-empty", "fopen-empty", "freopen-empty"];
    let files = [stage.file("tagged", 6000), stage.file("untagged.mkv", 0)];
    let new = stage.disk.path().join("new.mkv");
    let mut puppet = stage.on_refusal("fail");
    for call in calls {
        for file in &files {
            assert_eq!(puppet.tries(format!("{call} {file}")), -libc::ENOSPC, "{call} {file}");
            assert_eq!(fs::metadata(file).unwrap().len(), 4096, "{call} {file}");
        }
    }
    for call in calls.into_iter().chain(["open-new", "open-only-new"]) {
        assert_eq!(puppet.tries(format!("{call} {}", new.display())), -libc::ENOSPC, "{call}");
        assert!(!new.exists(), "{call}");
    }

    drop(holder);
    for call in calls {
        stage.settles_at(&[]);
        let fd = puppet.does(format!("{call} {}", stage.file("tagged", 6000)));
        assert_eq!(fs::metadata(&files[0]).unwrap().len(), 0, "{call} truncates once it is admitted");
        assert_eq!(stage.queues(), [6000], "{call}");
        puppet.does(if call.starts_with('f') { "fclose".into() } else { format!("close {fd}") });
    }
}

#[test]
fn a_program_survives_its_own_seccomp_filter_and_reserves_if_that_allows() {
    let stage = Stage::new();
    let film = stage.file("film", 1000);
    let plain = stage.file("plain", 0);
    let error = libc::SECCOMP_RET_ERRNO | libc::EPERM as u32;
    for (call, action, means, queues) in [
        // As in Chromium's sandbox.
        (libc::SYS_fgetxattr, libc::SECCOMP_RET_TRAP, "seccomp", &[][..]),
        (libc::SYS_socket, libc::SECCOMP_RET_KILL_PROCESS, "prctl", &[]),
        (libc::SYS_getpid, libc::SECCOMP_RET_KILL_THREAD, "seccomp", &[]),
        (libc::SYS_socket, error, "prctl", &[]),
        (libc::SYS_shutdown, error, "seccomp", &[1000]),
        (libc::SYS_mount, libc::SECCOMP_RET_KILL_PROCESS, "prctl", &[1000]),
    ] {
        let mut puppet = stage.puppet();
        let earlier = puppet.does(format!("open {film}"));
        puppet.does(format!("filter {call} {action} {means}"));
        puppet.does(format!("close {earlier}"));
        stage.settles_at(&[]);
        puppet.does(format!("use {plain}"));
        puppet.does(format!("open {film}"));
        assert_eq!(stage.queues(), queues, "system call {call}");
        drop(puppet);
        stage.settles_at(&[]);
    }
}

#[test]
fn waiting_is_first_come_first_served_and_can_be_interrupted() {
    let stage = Stage::new();
    let film = stage.file("film", 6000);
    let mut holder = stage.puppet();
    holder.does(format!("open {film}"));
    let [mut impatient, mut first, mut second] = [6000, 7000, 5000].map(|rate| {
        let mut puppet = stage.on_refusal("wait");
        puppet.does("handle");
        puppet.tell(format!("open {}", stage.file(&rate.to_string(), rate)));
        assert!(!puppet.replies_within(500));
        puppet
    });
    impatient.process.signal(Signal::SIGUSR1);
    assert_eq!(impatient.reply(), -libc::EINTR);
    holder.does("close 3");
    assert_eq!(first.reply(), 3);
    assert_eq!(stage.queues(), [7000]);
    first.does("close 3");
    assert_eq!(second.reply(), 3);
    assert_eq!(stage.queues(), [5000]);
    let too_much = stage.file("huge", 20_000);
    assert_eq!(first.tries(format!("open {too_much}")), -libc::ENOSPC, "it could never fit");
}

#[test]
fn an_extension_gives_a_default_that_a_tag_overrides() {
    let others: String = (0..100).map(|number| format!("x{number} = 1\n")).collect();
    let stage = Stage::with_config(&format!("[extensions]\n{others}mkv = '1.5Mbit'\nzip = 1"));
    let mut puppet = stage.puppet();
    for (name, rate) in
        [("a.mkv", 0), ("B.MKV", 0), ("tagged.mkv", 700), ("mkv", 0), ("a.mkv.txt", 0), ("a.zip", 0)]
    {
        puppet.does(format!("open {}", stage.file(name, rate)));
    }
    assert_eq!(stage.queues(), [1, 700, 1500, 1500]);
}

#[test]
fn templates_are_admitted_with_the_disk_queue_or_not_at_all() {
    let stage = Stage::with_config(
        "[[template]]\nprogram = 'puppet'\ncpu = '3%'\n\
         [[template]]\nprogram = 'puppet'\nextension = 'ts'\ncpu = '5%'\ncpu-per-mbit = '2%'\n\
         [[template]]\nprogram = 'puppet'\nextension = 'raw'\ncpu = '9999cores'\n\
         [[template]]\nprogram = 'true'\ncpu = '9999cores'",
    );
    let mut puppet = stage.on_refusal("fail");
    let film = puppet.does(format!("open {}", stage.file("film.ts", 5000)));
    assert_eq!((stage.queues(), stage.daemon.minimums("cpu")), (vec![5000], vec![30, 150]));
    for (name, rate) in [("no-cpu.raw", 100), ("no-disk.ts", 5000)] {
        assert_eq!(puppet.tries(format!("open {}", stage.file(name, rate))), -libc::ENOSPC);
        assert_eq!((stage.queues(), stage.daemon.minimums("cpu")), (vec![5000], vec![30, 150]));
    }
    puppet.does(format!("close {film}"));
    stage.daemon.settles_at("cpu", &[30]);
    drop(puppet);
    stage.daemon.settles_at("cpu", &[]);

    stage.daemon.brokered("true").succeeds();
    let said = stage.daemon.brokered("true").env("RESERV_ON_REFUSAL", "fail").fails_with(3);
    assert!(said.contains("no room"), "{said}");
}

#[test]
fn reserv_run_reserves_for_a_static_program_from_the_daemons_side() {
    let stage = Stage::with_config("[extensions]\nmkv = 300\n[[template]]\nprogram = 'static'\ncpu = '3%'");
    let film = stage.file("film", 1000);
    let program = compile("puppet", "static", &["-static"]);
    let mut watched = Puppet::start(stage.daemon.tool("reserv").args(["run", "--"]).arg(&program));
    let mut unwatched = Puppet::start(&mut stage.daemon.command(&program));
    watched.does(format!("open {film}"));
    unwatched.does(format!("open {film}"));
    watched.does(format!("open {film}"));
    watched.does(format!("open {}", stage.file("untagged.mkv", 0)));
    stage.settles_at(&[300, 1000, 1000]);
    assert_eq!(stage.daemon.minimums("cpu"), [30]);
    watched.does("close-all");
    stage.settles_at(&[]);
}

#[test]
fn a_static_program_fails_or_waits_when_there_is_no_room() {
    let stage =
        Stage::with_config("[extensions]\nmkv = 5000\n[[template]]\nprogram = 'busybox'\ncpu = '9999cores'");
    let film = stage.file("film", 4000);
    let program = compile("puppet", "gated", &["-static"]);
    let run = |choice: &str| {
        let mut run = stage.daemon.tool("reserv");
        run.current_dir(stage.disk.path()).args(["run", "--on-refusal", choice, "--"]);
        run
    };
    let mut strict = Puppet::start(run("fail").arg(&program).as_user(NOBODY));
    for _ in 0..3 {
        strict.does("use film");
    }
    assert_eq!(strict.tries("open missing"), -libc::ENOENT);
    assert_eq!(strict.does(format!("open {film}")), 3);
    assert_eq!(strict.tries("open film"), -libc::EDQUOT);
    sleep(A_WHILE);
    assert_eq!(stage.queues(), [4000]);

    let other = stage.file("untagged.mkv", 0);
    let mut holder = stage.puppet();
    holder.does(format!("open {film}"));
    assert_eq!(Puppet::start(run("fail").arg(&program)).tries(format!("creat {other}")), -libc::ENOSPC);
    assert_eq!(fs::metadata(&other).unwrap().len(), 4096);
    assert!(run("fail").args(["busybox", "true"]).fails_with(3).contains("no room"));

    let mut patient = Puppet::start(run("wait").arg(&program));
    patient.does("handle");
    patient.tell(format!("open {other}"));
    assert!(!patient.replies_within(300));
    patient.process.signal(Signal::SIGUSR1);
    assert_eq!(patient.reply(), -libc::EINTR);
    patient.tell(format!("open {other}"));
    assert!(!patient.replies_within(2500));
    holder.does("close 3");
    assert_eq!(patient.reply(), 3);
    stage.settles_at(&[4000, 5000]);

    let daemon = Pid::from_raw(stage.daemon.pid() as i32);
    kill(daemon, Signal::SIGSTOP).unwrap();
    patient.does(format!("use {film}"));
    kill(daemon, Signal::SIGCONT).unwrap();
}

#[test]
fn a_nested_run_starts_and_its_own_choice_holds() {
    let stage = Stage::new();
    let film = stage.file("film", 6000);
    let program = compile("puppet", "nested", &["-static"]);
    let nested = |outer: &str, inner: &str| {
        let mut run = stage.daemon.tool("reserv");
        run.args(["run", "--watch", "--on-refusal", outer, "--"]).arg(binary("reserv"));
        Puppet::start(run.args(["run", "--watch", "--on-refusal", inner, "--"]).arg(&program))
    };
    let mut holder = stage.puppet();
    holder.does(format!("open {film}"));
    assert_eq!(nested("wait", "fail").tries(format!("open {film}")), -libc::ENOSPC);
    nested("fail", "best-effort").does(format!("open {film}"));
    let mut patient = nested("fail", "wait");
    patient.does("dup2 0 0");
    patient.tell(format!("open {film}"));
    assert!(!patient.replies_within(500));
    holder.does("close 3");
    assert_eq!(patient.reply(), 3);
    stage.settles_at(&[6000]);
}

#[test]
fn a_tagged_file_that_cannot_be_protected_is_listed_and_logged_without_a_flood() {
    let stage = Stage::new();
    let garbled = stage.file("garbled\x1b[2J", 0);
    xattr::set(&garbled, "user.resource_req", b"fast").unwrap();
    let unmanaged = LoopDisk::new(16);
    let mut puppet = stage.puppet();
    for number in 0..50 {
        let film = unmanaged.path().join(format!("film{number}"));
        fs::write(&film, "x").unwrap();
        tag(&film, 1000);
        puppet.does(format!("use {}", film.display()));
        puppet.does(format!("use {garbled}"));
        puppet.does(format!("use {}", stage.file("plain", 0)));
    }
    let why = format!("film0: the file is on {}, which reservd was not told to manage", unmanaged.name());
    for text in [stage.daemon.log(), stage.daemon.tool("reserv").arg("ls").succeeds()] {
        let lines_with = |part: &str| text.lines().filter(|line| line.contains(part)).count();
        assert_eq!([&why, "/film", "garbled", "plain", "\x1b"].map(lines_with), [1, 3, 1, 0, 0], "{text}");
    }
    let shown_to_others = stage.daemon.tool("reserv").arg("ls").as_user(NOBODY).succeeds();
    assert!(!shown_to_others.contains("film0"), "{shown_to_others}");
}

#[test]
fn a_preloaded_program_whose_opens_are_held_up_reserves_once() {
    let stage = Stage::new();
    let mut run = stage.daemon.tool("reserv");
    let mut puppet =
        Puppet::start(run.args(["run", "--watch", "--on-refusal=fail", "--"]).arg(Puppet::program()));
    puppet.does(format!("open {}", stage.file("film", 6000)));
    sleep(A_WHILE);
    assert_eq!(stage.queues(), [6000]);
}

#[test]
fn reserv_run_says_when_the_library_is_absent_and_still_reserves() {
    let stage = Stage::new();
    let alone = Scratch::new();
    Command::new("cp").arg(binary("reserv")).arg(&*alone).succeeds();
    let mut run = stage.daemon.command(alone.join("reserv"));
    // The program is a child of the command.
    run.args(["run", "--", "sh", "-c", "\"$0\"; true"]).arg(Puppet::program());
    let mut puppet = Puppet::start(run.stderr(fs::File::create(alone.join("said")).unwrap()));
    puppet.does(format!("open {}", stage.file("film", 1000)));
    stage.settles_at(&[1000]);
    let said = fs::read_to_string(alone.join("said")).unwrap();
    assert!(said.contains("cannot find libreserv_preload.so"), "{said}");
}
