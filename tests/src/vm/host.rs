//! The host's side of a running VM: sends it jobs and sets its disk's speed.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::Stdio;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::{MARK, Machine, Throttle, qemu};
use crate::spindle::Server;
use crate::{Process, Run, Scratch, eventually};

pub struct Vm {
    jobs: BufReader<UnixStream>,
    _qemu: Process,
    scratch: Scratch,
}

impl Vm {
    pub fn boot(machine: &Machine) -> Self {
        let scratch = Scratch::new();
        let dir = scratch.join("vm");
        // The monitor controls QEMU, so its socket is for this user alone.
        std::os::unix::fs::DirBuilderExt::mode(&mut std::fs::DirBuilder::new(), 0o700).create(&dir).unwrap();
        let mut command = qemu::command(machine, &dir, "");
        command.args(["-serial", "file:console", "-device", "virtio-serial-pci", "-qmp", "unix:monitor"]);
        for port in ["jobs", "throttle"] {
            command.args(["-chardev", &format!("socket,id={port},path={port}")]);
            command.args(["-device", &format!("virtserialport,chardev={port},name={port}")]);
        }
        let mut spindles = Vec::new();
        if let Some(profile) = machine.spindle {
            // The page cache fills all memory, and a first touch of a page would stall the disk's replies.
            command.args(["-mem-prealloc", "-device", "virtio-scsi-pci"]);
            for name in machine.volume.disks() {
                command.args([
                    "-drive",
                    &format!("id={name},file=nbd+unix://?socket={name},if=none,format=raw"),
                ]);
                command.args(["-device", &format!("scsi-hd,drive={name},rotation_rate=7200")]);
                spindles.push(Server::listen(&dir.join(name), profile.disk()));
            }
        }
        let listeners =
            ["jobs", "throttle", "monitor"].map(|name| UnixListener::bind(dir.join(name)).unwrap());
        let errors = std::fs::File::create(dir.join("errors")).unwrap();
        let mut qemu = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(errors).start();
        let [jobs, throttle, monitor] = listeners.map(|listener| {
            listener.set_nonblocking(true).unwrap();
            let mut connection = None;
            eventually("QEMU has connected", || {
                assert!(qemu.is_running(), "{}", std::fs::read_to_string(dir.join("errors")).unwrap());
                connection = listener.accept().ok();
                connection.is_some()
            });
            BufReader::new(connection.unwrap().0)
        });
        std::thread::spawn(move || serve_throttle(throttle, monitor, spindles));
        Self { jobs, _qemu: qemu, scratch }
    }

    /// Runs a one-line shell command in the guest, printing its output from the scenario's start on, and
    /// returns the scenario's result.
    pub fn run(&mut self, job: &str, limit: Duration) -> Result<Value, String> {
        let deadline = Instant::now() + limit;
        writeln!(self.jobs.get_mut(), "{job}").map_err(|e| self.failure(&format!("QEMU is gone: {e}")))?;
        let mut before_start = Some(String::new());
        let mut result = None;
        loop {
            let left = deadline.saturating_duration_since(Instant::now()).max(Duration::from_micros(1));
            self.jobs.get_ref().set_read_timeout(Some(left)).unwrap();
            let mut line = Vec::new();
            match self.jobs.read_until(b'\n', &mut line) {
                Ok(0) => return Err(self.failure("the VM stopped")),
                Err(e) => return Err(self.failure(&format!("the scenario did not end in {limit:?}: {e}"))),
                Ok(_) => {}
            }
            let line = String::from_utf8_lossy(&line);
            let (text, message) = line.split_once(MARK).unwrap_or((&line, ""));
            match &mut before_start {
                Some(held) => held.push_str(text),
                None => print!("{text}"),
            }
            match message.trim_end().split_once(' ') {
                Some(("start", _)) => before_start = None,
                Some(("result", json)) => result = serde_json::from_str(json).ok(),
                Some(("exit", status)) => {
                    let held = before_start.unwrap_or_default();
                    return result
                        .ok_or_else(|| self.failure(&format!("{held}the scenario failed ({status})")));
                }
                _ => {}
            }
        }
    }

    fn failure(&self, what: &str) -> String {
        let read = |name| std::fs::read(self.scratch.join("vm").join(name)).unwrap_or_default();
        let console = String::from_utf8_lossy(&[read("console"), read("errors")].concat()).into_owned();
        let lines: Vec<_> = console.lines().collect();
        format!(
            "{what}\n--- end of the VM's console ---\n{}",
            lines[lines.len().saturating_sub(40)..].join("\n")
        )
    }
}

/// Passes each throttle the guest asks for to QEMU's monitor, and the monitor's answer back.
/// While the slow disk has no limit, the spinning ones take no time either.
fn serve_throttle(
    mut guest: BufReader<UnixStream>,
    mut monitor: BufReader<UnixStream>,
    spindles: Vec<Server>,
) -> Option<()> {
    let mut ask = |request: Value| {
        writeln!(monitor.get_mut(), "{request}").ok()?;
        let mut lines = (&mut monitor).lines().map_while(Result::ok);
        lines.find(|line| line.starts_with(r#"{"return""#) || line.starts_with(r#"{"error""#))
    };
    ask(json!({"execute": "qmp_capabilities"}))?;
    loop {
        let Throttle { bytes, operations } =
            serde_json::from_str(&(&mut guest).lines().next()?.ok()?).ok()?;
        for spindle in &spindles {
            spindle.set_timed(bytes != 0);
        }
        let limits = json!({"device": "slow", "bps": bytes, "iops": operations,
            "bps_rd": 0, "bps_wr": 0, "iops_rd": 0, "iops_wr": 0});
        let answer = ask(json!({"execute": "block_set_io_throttle", "arguments": limits}))?;
        writeln!(guest.get_mut(), "{answer}").ok()?;
    }
}
