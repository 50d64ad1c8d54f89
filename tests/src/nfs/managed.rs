//! nfs-ganesha and the shim with a real daemon, on the host.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use super::{Ganesha, SHIM_PORT, Session, Shim, reservations};
use crate::{Daemon, LoopDisk, Netns, eventually, tag};

const SERVER: &str = "10.9.1.1";

/// A server whose disk and link are managed, and a client at the link's other end.
pub struct ManagedSite {
    pub shim: Shim,
    pub ganesha: Ganesha,
    pub daemon: Daemon,
    pub disk: LoopDisk,
    pub client: Netns,
    pub server: Netns,
}

impl ManagedSite {
    /// `idle` is the shim's `--idle`.
    pub fn new(idle: &str) -> Self {
        Self::with_link(idle, "1000M")
    }

    pub fn with_link(idle: &str, link: &str) -> Self {
        Self::on(LoopDisk::new(128), "400M", idle, link)
    }

    pub fn on(disk: LoopDisk, capacity: &str, idle: &str, link: &str) -> Self {
        let server = Netns::new();
        let client = Netns::new();
        server.link("eth0", "10.9.1.1/24", &client, "10.9.1.2/24");
        let links = [format!("--net=eth0={link}"), format!("--net-in=eth0={link}")];
        let daemon = Daemon::options().netns(&server).disk(disk.path(), capacity).args(links).start();
        let ganesha = Ganesha::start(&server, &[(disk.path(), "")]);
        let mut command = daemon.tool("reserv-nfs");
        command.arg("--export").arg(disk.path());
        let shim = Shim::start(command, ["--allow=10.9.1.2(rw,no_root_squash)", "--idle", idle]);
        Self { shim, ganesha, daemon, disk, client, server }
    }

    pub fn session(&self) -> Session {
        Session::new(&self.client, SERVER, SHIM_PORT)
    }

    pub fn film(&self, name: &str, kbit: u64) -> PathBuf {
        let path = self.disk.path().join(name);
        fs::write(&path, [7; 4096]).unwrap();
        tag(&path, kbit);
        path
    }

    pub fn disk_minimums(&self) -> Vec<u64> {
        let queues = reservations(&self.daemon, self.disk.name());
        queues.into_iter().map(|(_, min)| min).filter(|&min| min > 0).collect()
    }

    pub fn is_as_it_was(&self) -> bool {
        [self.disk.name(), "eth0", "eth0.in"].iter().all(|root| self.daemon.children(root).is_empty())
    }

    /// Keeps reading `file` until the disk's queues have these minimums.
    #[track_caller]
    pub fn read_until(&self, session: &mut Session, file: &[u8], minimums: &[u64]) {
        eventually("the disk has the expected queues", || {
            session.read(file, 0, 512).is_ok() && self.disk_minimums() == minimums
        });
    }

    /// Once the shim has seen writes, it paces them to what the minimums leave.
    pub fn begin_pacing(session: &mut Session, files: [&[u8]; 2]) {
        for _ in 0..6 {
            files.iter().for_each(|file| session.write(file, 0, b"first").unwrap());
            std::thread::sleep(Duration::from_millis(250));
        }
    }
}
