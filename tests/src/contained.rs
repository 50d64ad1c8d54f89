//! The daemon in its container image, started in the VM by Docker and the Compose file that ships.

use std::path::Path;
use std::process::{Command, Stdio};

use crate::{Cgroup, Process, Run, Undo, eventually, quoted, sh, workspace};

/// Debian's, which the engine is too.
pub const DOCKER: &str = "/usr/bin/docker";

pub struct Contained {
    _down: Undo,
    _engine: Process,
    compose: String,
}

impl Contained {
    /// `image` is what `packaging/image` has made. It sees the folder `media`.
    pub fn start(image: &Path, media: &Path) -> Self {
        assert!(crate::vm::inside(), "containers run only in the VM");
        sh("mount --make-rshared /; rm -rf /run/docker* /var/lib/docker");
        let mut engine = Command::new("/usr/sbin/dockerd");
        engine.args(["--bridge=none", "--iptables=false", "--storage-driver=vfs", "--log-level=error"]);
        engine.env("PATH", "/usr/sbin:/usr/bin").stdout(Stdio::null());
        let _engine = engine.in_cgroup(&Cgroup::root().child("docker.service")).start();
        eventually("Docker listens", || Path::new("/run/docker.sock").exists());
        let file = workspace().join("packaging/container/compose.yaml");
        let compose = format!("MEDIA={} /usr/bin/docker-compose -f {}", quoted(media), quoted(file));
        sh(format!("{DOCKER} load -i {}", quoted(image)));
        let contained = Self { _down: Undo::new(format!("{DOCKER} stop reserv")), _engine, compose };
        contained.up();
        contained
    }

    /// Makes a new container, in place of any earlier one.
    pub fn up(&self) {
        sh(format!("{} up -d --force-recreate 2>&1", self.compose));
        eventually("reservd is ready", || self.log().contains("ready:"));
    }

    /// Runs a shell command in it.
    #[track_caller]
    pub fn exec(&self, command: &str) -> String {
        sh(format!("{DOCKER} exec reserv sh -c {}", quoted(command)))
    }

    pub fn protect(&self, folder: &str) {
        print!("{}", self.exec(&format!("reserv protect {folder}")));
        eventually("the folder is watched", || self.log().contains("watching"));
    }

    pub fn log(&self) -> String {
        sh(format!("{DOCKER} logs reserv 2>&1"))
    }
}

impl Drop for Contained {
    fn drop(&mut self) {
        eprintln!("--- log of the container ---\n{}", self.log());
    }
}
