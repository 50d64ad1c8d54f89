//! The programs that serve the viewers.

use std::io::Write;
use std::net::TcpStream;
use std::path::Path;
use std::process::{Command, Stdio};

use super::VIEWER;
use crate::load::{self, Gauge, Load};
use crate::{Cgroup, Daemon, Process, Run, Scratch, binary, eventually};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Server {
    /// One process with a thread for each viewer. The text is a value of `reserv-load serve --via`.
    Threads(&'static str),
    /// The same with `pread`, and a thread that scans small files.
    Scanning,
    ProcessForEach,
    /// Debian's, with one worker.
    Nginx {
        sendfile: bool,
    },
}

/// A running [`Server`], and its viewers.
pub struct Serving<'a> {
    server: Server,
    daemon: Option<&'a Daemon>,
    /// The daemon that admits its viewers, if it has no broker.
    pub protector: Option<&'a Daemon>,
    block: usize,
    /// The processes that the viewers' threads are in.
    hosts: Vec<Load>,
    nginx: Option<(Process, Scratch)>,
    viewers: Vec<Gauge>,
}

/// Under the broker if there is a daemon, and in any case in the cgroup `apps`.
fn command(daemon: Option<&Daemon>, program: impl AsRef<std::ffi::OsStr>) -> Command {
    let Some(daemon) = daemon else {
        let mut command = Command::new(program);
        command.in_cgroup(&Cgroup::root().child("apps"));
        return command;
    };
    let mut command = daemon.brokered(program);
    command.env("RESERV_ON_REFUSAL", "fail");
    command
}

/// Serves every file on port 8080 of loopback.
pub fn nginx(daemon: Option<&Daemon>, sendfile: bool) -> (Process, Scratch) {
    let scratch = Scratch::new();
    let settings = format!(
        "daemon off; user root; pid {}; error_log stderr emerg; events {{}}
         http {{ access_log off; sendfile {}; server {{ listen 127.0.0.1:8080; root /; }} }}",
        scratch.join("pid").display(),
        if sendfile { "on" } else { "off" }
    );
    std::fs::write(scratch.join("nginx.conf"), settings).unwrap();
    let process = command(daemon, "/usr/sbin/nginx").arg("-c").arg(scratch.join("nginx.conf")).start();
    eventually("nginx is listening", || TcpStream::connect("127.0.0.1:8080").is_ok());
    (process, scratch)
}

impl<'a> Serving<'a> {
    /// Viewers take `block` bytes at a time. `scanned` is for [`Server::Scanning`].
    pub fn start(server: Server, daemon: Option<&'a Daemon>, block: usize, scanned: Option<&Path>) -> Self {
        let nginx =
            if let Server::Nginx { sendfile } = server { Some(nginx(daemon, sendfile)) } else { None };
        let mut serving =
            Self { server, daemon, protector: None, block, hosts: Vec::new(), nginx, viewers: Vec::new() };
        serving.add_host(scanned);
        serving
    }

    fn add_host(&mut self, scanned: Option<&Path>) {
        let (mut command, via) = match self.server {
            Server::Nginx { .. } => (load::command(), "http"),
            Server::Threads(via) => (command(self.daemon, binary("reserv-load")), via),
            Server::Scanning | Server::ProcessForEach => {
                (command(self.daemon, binary("reserv-load")), "pread")
            }
        };
        command.args(["serve", "--via", via, "--block", &self.block.to_string()]).stdin(Stdio::piped());
        command.args(scanned.iter().flat_map(|folder| ["--scan".as_ref(), folder.as_os_str()]));
        self.hosts.push(Load::start(&mut command));
    }

    /// Returns the viewers, the scan's own count, and the programs, which end when that is dropped.
    pub fn close_doors(self) -> (Vec<Gauge>, Gauge, impl Sized + use<>) {
        (self.viewers, *self.hosts[0], (self.hosts, self.nginx))
    }

    /// Whether a viewer is so late that the outcome is plain, and more viewers would only make it take longer.
    pub fn has_collapsed(&self) -> bool {
        self.viewers.iter().any(|viewer| viewer.progress().worst_delay.as_secs() >= 5)
    }

    /// Has one more viewer ask for a film. Returns whether it was let in.
    pub fn offer(&mut self, film: &Path) -> bool {
        if self.server == Server::ProcessForEach && !self.viewers.is_empty() {
            self.add_host(None);
        }
        let logged = self.protector.map_or(0, |daemon| daemon.log().len());
        let viewer = view(self.hosts.last_mut().unwrap(), film, VIEWER);
        // Nothing keeps a viewer out of a protected folder, so one that is refused is sent away.
        let is_admitted = |viewer: &Gauge| {
            let Some(daemon) = self.protector else { return true };
            let verdict = || {
                let log = daemon.log();
                let name = format!("/{}", film.file_name()?.display());
                let names_it = |line: &&str| line.split([' ', ':']).any(|word| word.ends_with(&name));
                let line = log[logged..].lines().find(names_it)?;
                Some(line.contains("admitted"))
            };
            eventually("the viewer is admitted or refused", || verdict().is_some());
            if verdict() == Some(false) {
                viewer.leave();
            }
            verdict() == Some(true)
        };
        let viewer = viewer.filter(is_admitted);
        self.viewers.extend(viewer);
        viewer.is_some()
    }
}

/// Has a running `reserv-load serve` play a film. `None` if it could not open that.
pub fn view(host: &mut Load, film: &Path, rate: u64) -> Option<Gauge> {
    let (_, gauge) = Gauge::attach(|counters| {
        let orders = host.process.child.stdin.as_mut().expect("the server's input is not a pipe");
        orders.write_all(format!("{} {rate} {}\n", counters.display(), film.display()).as_bytes()).unwrap();
        &mut host.process
    });
    (!gauge.was_refused()).then_some(gauge)
}
