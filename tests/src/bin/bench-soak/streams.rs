//! The server under soak, its hogs, and one stream of each kind.

use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use reserv_tests::load::{self, Load};
use reserv_tests::nfs::{self, Mount, Site};
use reserv_tests::traffic::Transfer;
use reserv_tests::vm::Guest;
use reserv_tests::{Cgroup, Daemon, Netns, Process, Run, binary, sh, tag, within};
use serde::{Deserialize, Serialize};

const FAR: &str = "10.0.0.2";
/// Each lane on the link has a port of its own, from this one up.
const FIRST_PORT: u16 = 7000;
const LINK_HOGS: usize = 6;
const DISK_HOGS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    Disk,
    Link,
    Nfs,
}

impl Kind {
    /// Bytes a second: in each case, more than a stream would get among the hogs with no reservation.
    fn rate(self) -> u64 {
        match self {
            Self::Disk => 1_000_000,
            Self::Link => 250_000,
            Self::Nfs => 500_000,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Outcome {
    pub kind: Kind,
    pub killed: bool,
    pub admitted: bool,
    /// The most seconds by which it ever lagged its rate.
    pub behind: f64,
    /// The same, without credit for what it had received ahead of time. Only a link's streams can be ahead.
    pub setback: f64,
}

pub struct Stage {
    mounts: Vec<Mount>,
    site: Site,
    far: Netns,
    disk: PathBuf,
}

impl Stage {
    pub fn new(guest: &Guest) -> Self {
        let far = Netns::new();
        sh(format!("ip link add wire type veth peer name wire netns {}", far.name()));
        sh("ip address add 10.0.0.1/24 dev wire; ip link set wire up");
        far.sh(format!("ip address add {FAR}/24 dev wire; ip link set wire up"));
        guest.file("backup", 32);
        tag(&guest.file("oversized", 1), 100_000);
        for (lane, kind) in crate::LANES.into_iter().enumerate().filter(|(_, kind)| *kind != Kind::Link) {
            tag(&guest.file(&format!("film{lane}"), 16), kind.rate() / 125);
        }
        let last = FIRST_PORT + 99;
        let kbit = Kind::Link.rate() / 125;
        let rule = format!("[[connect]]\nport = '{FIRST_PORT}-{last}'\nrate-out = {kbit}");
        let options =
            Daemon::options().disk(guest.disk(), "8MB/s").args(["--net", "wire=8Mbit"]).config(rule);
        let site = Site::around(options.start(), guest.disk(), &["--idle=2"]);
        let mounts = (1..=2).map(|client| Mount::new(guest.disk(), client, nfs::SHIM_PORT)).collect();
        Self { mounts, site, far, disk: guest.disk().into() }
    }

    /// Those of reservd and reserv-nfs.
    pub fn pids(&self) -> [u32; 2] {
        [self.site.daemon.pid(), self.site.shim.pid()]
    }

    pub fn hogs(&self) -> (Vec<Load>, Vec<(Process, Transfer)>) {
        let group = Cgroup::root().child("hogs");
        let backup = self.disk.join("backup");
        let readers = (0..DISK_HOGS).map(|_| Load::reader(load::command().in_cgroup(&group), &backup));
        let senders = (0..LINK_HOGS).map(|_| self.send(Command::new("bash").in_cgroup(&group), 0));
        (readers.collect(), senders.collect())
    }

    /// Has `bash` send to the far end as fast as it can.
    fn send(&self, bash: &mut Command, port: u16) -> (Process, Transfer) {
        let listener = self.far.enter(|| TcpListener::bind((FAR, port))).unwrap();
        let script = format!("exec cat /dev/zero >/dev/tcp/{FAR}/{}", listener.local_addr().unwrap().port());
        let sender = bash.args(["-c", &script]).stderr(Stdio::null()).start();
        let connection: TcpStream = listener.accept().unwrap().0;
        (sender, Transfer::counting(connection))
    }

    /// Runs one stream for about `seconds`, after which it ends in good order or is killed.
    pub fn stream(&self, kind: Kind, lane: usize, seconds: u64, killed: bool) -> Outcome {
        let (admitted, behind, setback) = match kind {
            Kind::Link => self.upload(lane, seconds, killed),
            _ => self.play(kind, lane, seconds, killed),
        };
        if !admitted || behind > 1.0 {
            let when = sh("date +%T; cut -d ' ' -f 1 /proc/loadavg").replace('\n', " ");
            println!("{kind:?} stream: admitted {admitted}, {behind:.2} s behind; time and load: {when}");
        }
        Outcome { kind, killed, admitted, behind, setback }
    }

    fn play(&self, kind: Kind, lane: usize, seconds: u64, killed: bool) -> (bool, f64, f64) {
        let daemon = &self.site.daemon;
        let name = format!("film{lane}");
        let start = Instant::now();
        let (mut command, file) = match kind {
            Kind::Nfs => (daemon.tool("reserv-load"), self.mounts[lane % 2].join(&name)),
            _ => (daemon.brokered(binary("reserv-load")), self.disk.join(&name)),
        };
        command.args((!killed).then(|| format!("--seconds={seconds}")));
        let mut player = Load::player(&mut command, &file, kind.rate());
        let began = Instant::now();
        sleep(Duration::from_secs(3));
        let admitted = self.is_held(|holder| holder.file.as_ref().is_some_and(|file| file.contains(&name)));
        sleep(Duration::from_secs(seconds - 1).saturating_sub(start.elapsed()));
        // A read that never ends is not among the player's own delays.
        let owed = began.elapsed().as_secs_f64() - player.progress().bytes as f64 / kind.rate() as f64;
        if killed {
            player.process.kill();
        } else {
            player.process.wait();
        }
        let behind = player.progress().worst_delay.as_secs_f64().max(owed);
        (admitted, behind, behind)
    }

    fn upload(&self, lane: usize, seconds: u64, killed: bool) -> (bool, f64, f64) {
        let (mut sender, transfer) =
            self.send(&mut self.site.daemon.brokered("bash"), FIRST_PORT + lane as u16);
        let start = Instant::now();
        let [mut behind, mut setback, mut most_ahead] = [0.0f64; 3];
        while start.elapsed().as_secs() < seconds {
            sleep(Duration::from_millis(250));
            let ahead = transfer.received() as f64 / Kind::Link.rate() as f64 - start.elapsed().as_secs_f64();
            most_ahead = most_ahead.max(ahead);
            behind = behind.max(-ahead);
            setback = setback.max(most_ahead - ahead);
        }
        let admitted = self.is_held(|holder| holder.pid as u32 == sender.pid());
        if killed {
            sender.kill();
        } else {
            drop(transfer);
            sender.wait();
        }
        (admitted, behind, setback)
    }

    fn is_held(&self, by: impl Fn(&reserv_client::protocol::Holder) -> bool) -> bool {
        let listing = reserv_client::Client::connect_to(&self.site.daemon.socket())
            .and_then(|mut client| client.list());
        listing.expect("reservd answers").0.iter().any(|stat| stat.min > 0 && stat.holders.iter().any(&by))
    }

    pub fn refuses_too_much(&self) -> bool {
        let mut cat = self.site.daemon.brokered("cat");
        let output = cat.env("RESERV_ON_REFUSAL", "fail").arg(self.disk.join("oversized")).output().unwrap();
        String::from_utf8_lossy(&output.stderr).contains("No space left")
    }

    /// How many reservations and cgroups remain once the streams have had time to be noticed gone.
    pub fn left_over(&self) -> usize {
        let count = || {
            let groups = sh("find /sys/fs/cgroup/reserv -mindepth 1 -type d").lines().count();
            groups
                + [Guest::DISK, "wire"]
                    .iter()
                    .map(|root| self.site.daemon.children(root).len())
                    .sum::<usize>()
        };
        // Longer than a thread pool keeps an idle thread.
        sleep(Duration::from_secs(15));
        within(Duration::from_secs(15), || count() == 0);
        count()
    }
}
