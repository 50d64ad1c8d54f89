//! nfs-ganesha with its rpcbind, in a network namespace and with a /run of their own.

use std::fs;
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::{BACKEND_PORT, MOUNT_PORT, Mount, SHIM_PORT, Shim};
use crate::{Daemon, Netns, Process, Run, Scratch, eventually, quoted, sh, vm::Guest};

pub struct Ganesha {
    command: Command,
    server: Option<Process>,
    _rpcbind: Process,
    scratch: Scratch,
}

impl Ganesha {
    /// Exports each folder to 127.0.0.1, writable and without squashing, unless its options say otherwise.
    pub fn start(namespace: &Netns, exports: &[(&Path, &str)]) -> Self {
        Self::with_locks(false, namespace, exports)
    }

    /// The same, with or without its lock manager.
    pub fn with_locks(has_locks: bool, namespace: &Netns, exports: &[(&Path, &str)]) -> Self {
        let scratch = Scratch::new();
        let mut config = format!(
            "NFS_CORE_PARAM {{ Protocols = 3; NFS_Port = {BACKEND_PORT}; MNT_Port = {MOUNT_PORT};
                 Enable_NLM = {has_locks}; Enable_RQUOTA = false; }}
             NFSv4 {{ Graceless = true; }}
             NFS_KRB5 {{ Active_krb5 = false; }}
             EXPORT_DEFAULTS {{ Protocols = 3; SecType = sys; Squash = No_Root_Squash; }}\n"
        );
        for (id, (folder, options)) in (1..).zip(exports) {
            config += &format!(
                "EXPORT {{ Export_Id = {id}; Path = {folder:?}; FSAL {{ Name = VFS; }}
                     {options} CLIENT {{ Clients = 127.0.0.1; Access_Type = RW; }} }}\n"
            );
        }
        fs::write(scratch.join("config"), config).unwrap();
        fs::create_dir_all(scratch.join("run/ganesha")).unwrap();
        let apart = |program: &str| {
            let script = format!(
                "cd {}; mount --bind run /run; mount --bind run /var/lib/nfs; exec {program}",
                quoted(&*scratch)
            );
            let mut command = Command::new("unshare");
            command
                .args(["--mount", "--propagation=slave", "sh", "-ec", &script])
                .in_netns(namespace)
                .stderr(Stdio::null());
            command
        };
        let _rpcbind = apart("rpcbind -f").start();
        eventually("rpcbind listens", || namespace.enter(|| TcpStream::connect("127.0.0.1:111").is_ok()));
        let command = apart("ganesha.nfsd -F -f config -L \"$PWD/log\" -p /run/ganesha/pid");
        let mut ganesha = Self { command, server: None, _rpcbind, scratch };
        ganesha.restart();
        ganesha
    }

    pub fn pid(&self) -> u32 {
        self.server.as_ref().expect("nfs-ganesha is not running").pid()
    }

    pub fn kill(&mut self) {
        self.server = None;
    }

    /// Kills it with SIGKILL, and starts it again.
    pub fn restart(&mut self) {
        self.kill();
        fs::write(self.scratch.join("log"), "").unwrap();
        let mut server = self.command.start();
        eventually("nfs-ganesha is ready", || {
            let log = fs::read_to_string(self.scratch.join("log")).unwrap();
            assert!(server.is_running(), "nfs-ganesha ended:\n{log}");
            log.contains("NFS SERVER INITIALIZED")
        });
        self.server = Some(server);
    }
}

/// A file server in the VM: reservd managing the slow disk, nfs-ganesha exporting it, and the shim.
pub struct GaneshaSite {
    pub shim: Shim,
    pub ganesha: Ganesha,
    pub daemon: Daemon,
    folder: PathBuf,
    net: Netns,
}

impl GaneshaSite {
    /// `args` are more arguments for the shim.
    pub fn start(guest: &Guest, args: &[&str]) -> Self {
        sh("modprobe nfsv3");
        let net = Netns::new();
        let folder = guest.disk();
        let daemon = Daemon::options().netns(&net).disk(folder, "8MB/s").start();
        let ganesha = Ganesha::start(&net, &[(folder, "")]);
        crate::contention::ordinary_group("ganesha").adopt(ganesha.pid());
        Self { shim: Shim::for_clients(&daemon, folder, args), ganesha, daemon, folder: folder.into(), net }
    }

    /// Mounts the disk through the shim, as the client 10.9.0.`client`.
    pub fn mount(&self, client: u8) -> Mount {
        self.net.sh(format!("ip address replace 10.9.0.{client}/32 dev lo"));
        let enter = format!("nsenter --net=/run/netns/{}", self.net.name());
        Mount::from(&format!("10.9.0.{client}"), &self.folder, SHIM_PORT, &enter)
    }
}

/// How libnfs names `path` on loopback, through the shim's port or the backend's.
pub fn url(path: &Path, port: u16) -> String {
    let mount_port = if port == BACKEND_PORT { MOUNT_PORT } else { port };
    format!("nfs://127.0.0.1{}?nfsport={port}&mountport={mount_port}", path.display())
}
