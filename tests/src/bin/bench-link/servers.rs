//! Debian's nginx and vsftpd, and just enough of a client to start a download from each.

use crate::network::{Network, SERVER};
use reserv_tests::traffic::Transfer;
use reserv_tests::{Daemon, Process, Run, Scratch, eventually};
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::Duration;

#[derive(Clone, Copy)]
pub enum Protocol {
    Ftp,
    Http,
}

pub struct Server {
    protocol: Protocol,
    _process: Process,
}

/// An FTP download lasts only while its control connection is open.
pub struct Download {
    pub transfer: Transfer,
    _control: Option<TcpStream>,
}

impl Protocol {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ftp => "FTP",
            Self::Http => "HTTP",
        }
    }

    pub fn port(self) -> u16 {
        match self {
            Self::Ftp => 21,
            Self::Http => 80,
        }
    }
}

impl Server {
    /// Serves `files`, under the broker if there is a daemon.
    pub fn start(protocol: Protocol, network: &Network, files: &Scratch, daemon: Option<&Daemon>) -> Self {
        let config = files.join("server.conf");
        let root = files.join("");
        let root = root.display();
        let program = |name| daemon.map_or_else(|| Command::new(name), |daemon| daemon.brokered(name));
        let (mut command, text) = match protocol {
            Protocol::Ftp => (
                program("/usr/sbin/vsftpd"),
                format!(
                    "listen=YES\nanonymous_enable=YES\nno_anon_password=YES\nanon_root={root}\n\
                     run_as_launching_user=YES\nseccomp_sandbox=NO\nisolate=NO\nisolate_network=NO\n"
                ),
            ),
            Protocol::Http => (
                program("/usr/sbin/nginx"),
                format!(
                    "daemon off; user root; pid {root}/nginx.pid; error_log stderr crit; events {{}}
                     http {{ access_log off; sendfile on; server {{ listen 80; root {root}; }} }}"
                ),
            ),
        };
        fs::write(&config, text).unwrap();
        if let Protocol::Http = protocol {
            command.args(["-e", "stderr", "-c"]);
        }
        let process = command.arg(config).in_netns(&network.server).start();
        let listeners = format!("ss -Hltn sport = {}", protocol.port());
        eventually("the server is listening", || !network.server.sh(&listeners).is_empty());
        Self { protocol, _process: process }
    }

    pub fn fetch(&self, network: &Network, name: &str) -> Download {
        let connect = |port| network.client.enter(|| TcpStream::connect((SERVER, port))).unwrap();
        let mut control = connect(self.protocol.port());
        if let Protocol::Http = self.protocol {
            control.write_all(format!("GET /{name} HTTP/1.1\r\nHost: server\r\n\r\n").as_bytes()).unwrap();
            return Download { transfer: Transfer::counting(control), _control: None };
        }
        control.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let mut replies = BufReader::new(&control).lines().map(Result::unwrap);
        let mut ask = |command: &str, code: &str| {
            (&control).write_all(format!("{command}\r\n").as_bytes()).unwrap();
            let reply = replies.find(|reply| !reply.starts_with("220")).expect("the server hung up");
            assert!(reply.starts_with(code), "{command}: {reply}");
            reply
        };
        ask("USER anonymous", "230");
        ask("TYPE I", "200");
        let port = ask("EPSV", "229").split('|').nth(3).and_then(|port| port.parse().ok());
        let transfer = Transfer::counting(connect(port.expect("no port in the reply to EPSV")));
        ask(&format!("RETR {name}"), "150");
        Download { transfer, _control: Some(control) }
    }
}
