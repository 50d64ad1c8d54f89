//! A real `reservd` with a mount, socket, state and cgroup parent of its own.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use nix::mount::{MntFlags, umount2};
use nix::sys::signal::Signal;

use crate::wait::patience;
use crate::{Cgroup, Control, Netns, Process, Run, Scratch, Undo, binary, preload, quoted, sys, vm, within};

/// How to start a [`Daemon`].
#[derive(Default)]
pub struct DaemonOptions {
    args: Vec<OsString>,
    config: Option<String>,
    netns: Option<File>,
    parent: Option<Cgroup>,
    program: Option<PathBuf>,
    is_absent: bool,
}

impl DaemonOptions {
    pub fn args(mut self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.args.extend(args.into_iter().map(|arg| arg.as_ref().to_owned()));
        self
    }

    /// Adds `--disk PATH=RATE`.
    pub fn disk(self, path: impl AsRef<Path>, rate: &str) -> Self {
        self.args(["--disk", &format!("{}={rate}", path.as_ref().display())])
    }

    /// The text of its configuration file, which is otherwise empty.
    pub fn config(mut self, text: impl Into<String>) -> Self {
        self.config = Some(text.into());
        self
    }

    /// Runs it, and every [`Daemon::command`], in a network namespace. The mount stays visible.
    pub fn netns(mut self, namespace: &Netns) -> Self {
        self.netns = Some(namespace.open());
        self
    }

    /// Its `--cgroup-parent`. The default is a new group, or the root in the VM.
    pub fn cgroup_parent(mut self, parent: &Cgroup) -> Self {
        self.parent = Some(parent.borrowed());
        self
    }

    /// Runs an installed copy of `reservd`.
    pub fn program(mut self, path: impl Into<PathBuf>) -> Self {
        self.program = Some(path.into());
        self
    }

    /// Unless `control` is reserv, nothing is started. Its commands then run in the same cgroups, with no broker.
    pub fn under(mut self, control: Control) -> Self {
        self.is_absent = control != Control::Reserv;
        self
    }

    /// Prepares everything but does not run it: see [`Daemon::reservd`] and [`Daemon::restart`].
    pub fn prepare(self) -> Daemon {
        let parent = self.parent.unwrap_or_else(if vm::inside() { Cgroup::root } else { Cgroup::new });
        let scratch = Scratch::new();
        fs::write(scratch.join("config.toml"), self.config.unwrap_or_default()).unwrap();
        fs::create_dir(scratch.join("reserv")).unwrap();
        let _unmount = Undo::new(format!("umount -l {}", quoted(scratch.join("reserv"))));
        let program = self.program.unwrap_or_else(|| binary("reservd"));
        Daemon {
            program,
            process: None,
            args: self.args,
            netns: self.netns,
            _unmount,
            scratch,
            parent,
            is_absent: self.is_absent,
        }
    }

    /// Starts it and waits for the mount.
    #[track_caller]
    pub fn start(self) -> Daemon {
        let mut daemon = self.prepare();
        if daemon.is_present() {
            daemon.restart();
        }
        daemon
    }
}

/// Dropping it stops the daemon, and prints its log if the test is failing.
pub struct Daemon {
    program: PathBuf,
    process: Option<Process>,
    args: Vec<OsString>,
    netns: Option<File>,
    _unmount: Undo,
    scratch: Scratch,
    parent: Cgroup,
    is_absent: bool,
}

impl Daemon {
    pub fn options() -> DaemonOptions {
        DaemonOptions::default()
    }

    /// False in the arm of a scenario that has no daemon.
    pub fn is_present(&self) -> bool {
        !self.is_absent
    }

    /// Waits until it watches its protected folders, if it is present.
    #[track_caller]
    pub fn watching(self) -> Self {
        self.waits_to_watch();
        self
    }

    /// The same, since it was last stopped.
    pub fn waits_to_watch(&self) {
        let is_watching = || self.log().rsplit("stopping").next().is_some_and(|log| log.contains("watching"));
        crate::eventually("the folder is watched", || !self.is_present() || is_watching());
    }

    pub fn mount(&self) -> PathBuf {
        self.scratch.join("reserv")
    }

    /// A path below the mount, such as `cpu/share`.
    pub fn path(&self, below: impl AsRef<Path>) -> PathBuf {
        self.mount().join(below)
    }

    pub fn socket(&self) -> PathBuf {
        self.scratch.join("socket")
    }

    pub fn state_dir(&self) -> PathBuf {
        self.scratch.join("state")
    }

    pub fn config_file(&self) -> PathBuf {
        self.scratch.join("config.toml")
    }

    pub fn cgroup_parent(&self) -> &Cgroup {
        &self.parent
    }

    #[track_caller]
    pub fn pid(&self) -> u32 {
        self.process.as_ref().expect("the daemon is not running").pid()
    }

    /// All it has printed, over every restart.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.scratch.join("log")).unwrap_or_default()).into_owned()
    }

    /// The `stat` of a reservation, such as `loop3/q1`.
    #[track_caller]
    pub fn stat(&self, reservation: impl AsRef<Path>) -> serde_json::Value {
        let path = self.path(reservation).join("stat");
        let text = fs::read(&path).unwrap_or_else(|e| panic!("cannot read {}: {e}", path.display()));
        serde_json::from_slice(&text).expect("stat is not JSON")
    }

    /// The sorted names of a reservation's children, without `q0`.
    pub fn children(&self, reservation: impl AsRef<Path>) -> Vec<String> {
        let entries = fs::read_dir(self.path(reservation)).expect("no such reservation").flatten();
        let folders = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
        let mut names: Vec<_> =
            folders.map(|entry| entry.file_name().to_string_lossy().into_owned()).collect();
        names.retain(|name| name != "q0");
        names.sort();
        names
    }

    /// The sorted minimums of a reservation's children, without `q0`.
    pub fn minimums(&self, reservation: &str) -> Vec<u64> {
        let listed = reserv_client::Client::connect_to(&self.socket()).and_then(|mut client| client.list());
        let suffix = format!("/{reservation}");
        let is_child = |path: &str| {
            let parent = format!("/{}", path.rsplit_once('/').map_or("", |(parent, _)| parent));
            parent.ends_with(&suffix) && !path.ends_with("/q0")
        };
        let children = listed.expect("cannot list").0.into_iter().filter(|stat| is_child(&stat.path));
        let mut minimums: Vec<u64> = children.map(|stat| stat.min).collect();
        minimums.sort();
        minimums
    }

    /// Waits until [`Daemon::minimums`] are these.
    #[track_caller]
    pub fn settles_at(&self, reservation: &str, minimums: &[u64]) {
        if !within(patience() / 3, || self.minimums(reservation) == minimums) {
            assert_eq!(self.minimums(reservation), minimums, "the minimums under {reservation}");
        }
    }

    /// A command that finds this daemon, and starts in the group `apps` of its cgroup parent.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = self.in_its_netns(program);
        command.env("RESERV_SOCKET", self.socket()).in_cgroup(&self.parent.child("apps"));
        command
    }

    /// The same, for a program of this workspace such as `reserv`.
    pub fn tool(&self, name: &str) -> Command {
        self.command(binary(name))
    }

    /// The same, with the broker loaded.
    pub fn brokered(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = self.command(program);
        command.envs(self.is_present().then(|| ("LD_PRELOAD", preload())));
        command
    }

    /// `reserv-load` under `reserv run` with these options. With no daemon it is in a cgroup named after them.
    pub fn run_load(&self, options: &[impl AsRef<str>]) -> Command {
        let options: Vec<&str> = options.iter().map(AsRef::as_ref).collect();
        if self.is_absent {
            let mut command = self.in_its_netns(binary("reserv-load"));
            command.in_cgroup(&self.parent.child(&format!("run{}", options.concat().replace('/', "-"))));
            return command;
        }
        let mut command = self.tool("reserv");
        command.arg("run").args(options).arg(binary("reserv-load"));
        command
    }

    /// The daemon's own command line, to run by hand: with `--cleanup`, or to see it refuse to start.
    pub fn reservd(&self) -> Command {
        let mut command = self.in_its_netns(&self.program);
        command.arg("--mount").arg(self.mount()).arg("--socket").arg(self.socket());
        command.arg("--state-dir").arg(self.state_dir()).args(["--cgroup-parent", self.parent.path()]);
        command.arg("--config").arg(self.config_file()).args(&self.args).env_remove("NOTIFY_SOCKET");
        command
    }

    fn in_its_netns(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        if let Some(namespace) = &self.netns {
            sys::join_netns(&mut command, namespace.try_clone().unwrap());
        }
        command
    }

    /// Replaces the extra arguments, for the next start.
    pub fn set_args(&mut self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) {
        self.args = DaemonOptions::default().args(args).args;
    }

    /// Sends SIGTERM and waits for it to exit.
    #[track_caller]
    pub fn terminate(&mut self) -> ExitStatus {
        self.process.take().expect("the daemon is not running").terminate()
    }

    /// Sends SIGKILL, which leaves the mount and the kernel's state for the next start to find.
    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Stops it with SIGTERM if it is running, then starts it and waits for the mount.
    #[track_caller]
    pub fn restart(&mut self) {
        if self.process.is_some() {
            assert!(self.terminate().success(), "reservd failed as it stopped");
        }
        let log = File::options().create(true).append(true).open(self.scratch.join("log")).unwrap();
        let mut process = self.reservd().stdout(log.try_clone().unwrap()).stderr(log).start();
        // Listing cannot be answered from what the kernel cached of a dead mount.
        let mounted =
            || fs::read_dir(self.mount()).is_ok_and(|mut entries| matches!(entries.next(), Some(Ok(_))));
        let settled = within(patience(), || !process.is_running() || mounted());
        assert!(settled && process.is_running(), "reservd did not start");
        self.process = Some(process);
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if let Some(mut process) = self.process.take()
            && process.is_running()
        {
            process.signal(Signal::SIGTERM);
            process.signal(Signal::SIGCONT);
            within(patience(), || !process.is_running());
        }
        while umount2(&self.mount(), MntFlags::MNT_DETACH).is_ok() {}
        // A test's scenario is judged on the host, after the guest has gone. The host shows this only if it fails.
        let judged_later = vm::inside() && std::thread::current().name() != Some("main");
        let is_wanted = std::thread::panicking() || judged_later || std::env::var_os("RESERV_LOG").is_some();
        if is_wanted && self.is_present() {
            eprintln!("--- log of reservd ---\n{}", self.log());
        }
    }
}
