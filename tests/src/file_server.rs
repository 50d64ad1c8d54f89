//! The kernel's NFS server and Samba, untouched, over a protected folder. Their clients are the kernel's.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::contention::{Outcome, PLAYER};
use crate::library::{FOLDER, Storage};
use crate::load::{self, Gauge, Load, measure, total};
use crate::media_server::{Films, VIEWER, view};
use crate::nfs::{KernelServer, LinkedClient, Mount};
use crate::traffic::{Transfer, rates_during};
use crate::vm::{Guest, Linux, Machine, Profile};
use crate::{Cgroup, Control, Daemon, DaemonOptions, Process, Run, Scratch, eventually, quoted, sh, tag};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// With the version, or an empty text for the client's default.
    Nfs(&'static str),
    /// With more lines of smb.conf.
    Smb(&'static str),
}

pub struct FileServer {
    protocol: Protocol,
    folder: PathBuf,
    _nfs: Option<KernelServer>,
    _samba: Option<(Process, Scratch)>,
}

/// A mount on a machine of its own. Use it as a `Path`.
pub struct Remote {
    mount: Mount,
    pub machine: LinkedClient,
}

impl std::ops::Deref for Remote {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.mount
    }
}

fn samba(folder: &Path, settings: &str) -> (Process, Scratch) {
    let scratch = Scratch::new();
    let places = [
        "private dir",
        "lock directory",
        "state directory",
        "cache directory",
        "pid directory",
        "ncalrpc dir",
    ];
    let places: String = places.map(|key| format!("{key} = {}\n", scratch.display())).concat();
    let conf = scratch.join("smb.conf");
    let share = format!("[media]\npath = {}\nread only = no", folder.display());
    std::fs::write(
        &conf,
        format!("[global]\nload printers = no\nsmb ports = 445\n{places}{settings}\n{share}\n"),
    )
    .unwrap();
    sh(format!("modprobe cifs; printf 'film\\nfilm\\n' | smbpasswd -c {} -s -a root", quoted(&conf)));
    let mut smbd = Command::new("smbd");
    smbd.args(["-F", "--no-process-group", "-s"]).arg(conf).stdin(Stdio::null());
    let smbd = smbd.in_cgroup(&Cgroup::root().child("smbd.service")).start();
    eventually("Samba listens", || std::net::TcpStream::connect("127.0.0.1:445").is_ok());
    (smbd, scratch)
}

impl FileServer {
    pub fn start(protocol: Protocol, folder: &Path) -> Self {
        let (nfs, samba) = match protocol {
            Protocol::Nfs(_) => (Some(KernelServer::with_every_version(folder)), None),
            Protocol::Smb(settings) => (None, Some(samba(folder, settings))),
        };
        Self { protocol, folder: folder.into(), _nfs: nfs, _samba: samba }
    }

    /// Machines with different numbers have different addresses.
    pub fn client(&self, number: u8) -> Remote {
        let machine = LinkedClient::numbered(number);
        Remote { mount: self.mount(&machine, &machine.server), machine }
    }

    fn mount(&self, machine: &LinkedClient, server: &str) -> Mount {
        let source = match self.protocol {
            Protocol::Nfs("") => format!("-t nfs {server}:/"),
            Protocol::Nfs("3") => format!("-t nfs -o vers=3,nolock {server}:{}", self.folder.display()),
            Protocol::Nfs(version) => format!("-t nfs -o vers={version} {server}:/"),
            Protocol::Smb(_) => format!("-t cifs -o user=root,pass=film //{server}/media"),
        };
        // An NFSv4 client is known by its host name.
        let name = machine.net.name();
        Mount::by(|path| {
            format!(
                "nsenter --net=/run/netns/{name} unshare -u sh -c 'hostname {name}; mount {source} \"$0\"' {path}"
            )
        })
    }
}

/// A daemon that protects the slow disk, and tags nothing.
pub fn protecting(folder: &Path, config: &str) -> DaemonOptions {
    Daemon::options()
        .config(format!("{config}\n[[protect]]\npath = '{}'\nrate = '8MB/s'\ntag = false", folder.display()))
}

/// Waits until a daemon sees the server's clients.
pub fn watching(daemon: Daemon, protocol: Protocol) -> Daemon {
    let words = if matches!(protocol, Protocol::Nfs(_)) { "and the NFS server" } else { "watching" };
    eventually("the server is watched", || !daemon.is_present() || daemon.log().contains(words));
    daemon
}

/// A player on whatever machine `film` is mounted on, which reads `block` bytes at a time.
pub fn play(film: &Path, rate: u64, block: usize) -> (Load, Gauge) {
    let mut command = load::command();
    command.in_cgroup(&Cgroup::root().child("players")).args([
        "serve",
        "--via=pread",
        &format!("--block={block}"),
    ]);
    let mut player = Load::start(command.stdin(Stdio::piped()));
    let viewer = view(&mut player, film, rate).unwrap();
    (player, viewer)
}

/// Where the greedy readers are, and the viewer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contest {
    /// On so many other clients.
    Clients(u8),
    LocalHogs,
    OwnMount,
    /// The viewer is on the server itself, and they are on so many clients.
    LocalPlayer(u8),
}

#[derive(Clone, Copy, Debug)]
pub struct Experiment {
    pub linux: Linux,
    pub protocol: Protocol,
    pub contest: Contest,
    /// The spinning disk, in place of the slow one.
    pub spindle: Option<Profile>,
    pub control: Control,
    pub block: usize,
    pub readers: usize,
    pub seconds: u32,
}

impl Experiment {
    pub fn on(linux: Linux, protocol: Protocol, contest: Contest) -> Self {
        Self {
            linux,
            protocol,
            contest,
            spindle: None,
            control: Control::Reserv,
            block: 64 << 10,
            readers: 8,
            seconds: 12,
        }
    }

    /// The viewer is judged from its fifth second on. Its rate is given as if it were a [`PLAYER`].
    pub fn run(self) -> Outcome {
        let machine = self
            .spindle
            .map_or(Machine::with(self.linux), |profile| Storage::on(profile).machine(self.linux));
        machine.run(|guest| self.play(guest))
    }

    fn play(self, guest: &Guest) -> Outcome {
        let library = self.spindle.map(|profile| Films::open(guest, Storage::on(profile)));
        let (folder, rate) =
            if library.is_some() { (Path::new(FOLDER), VIEWER) } else { (guest.disk(), PLAYER) };
        let mebibytes = u64::from(self.seconds) + 12;
        let film = library
            .as_ref()
            .map_or_else(|| guest.file("film", 3 * mebibytes), |library| library.all().remove(0));
        tag(&film, rate / 125);
        let dump = |number: usize| match &library {
            Some(library) if number < 4 => library.backup(number),
            Some(library) => library.all().remove(number),
            None => guest.file(&format!("dump{number}"), mebibytes),
        };
        let dumps: Vec<PathBuf> = (0..self.readers).map(dump).collect();
        dumps.iter().for_each(|dump| _ = xattr::remove(dump, "user.resource_req"));
        let (server, clients) = guest.unthrottled(|| {
            let server = FileServer::start(self.protocol, folder);
            let count = if let Contest::Clients(count) | Contest::LocalPlayer(count) = self.contest {
                count
            } else {
                0
            };
            let clients: Vec<Remote> = (0..=count).map(|number| server.client(number)).collect();
            (server, clients)
        });
        let daemon = (self.control == Control::Reserv).then(|| {
            let daemon = library
                .as_ref()
                .map_or_else(|| protecting(folder, "").start(), |films| films.daemon(self.control));
            library.iter().for_each(|library| library.protect(&daemon));
            watching(daemon, self.protocol)
        });
        let seen_from = |place: &Path, file: &Path| place.join(file.file_name().unwrap());
        let hog = |(number, dump): (usize, &PathBuf)| {
            let place = match self.contest {
                Contest::LocalHogs => folder,
                Contest::OwnMount => &clients[0],
                Contest::Clients(count) | Contest::LocalPlayer(count) => {
                    &clients[1 + number % usize::from(count)]
                }
            };
            let mut command = load::command();
            command.in_cgroup(&Cgroup::root().child("backup")).arg("read").arg(seen_from(place, dump));
            if self.contest != Contest::LocalHogs {
                command.args(["--buffered", "--served-from"]).arg(dump);
            }
            let hog = Load::start(&mut command);
            hog.pause();
            hog
        };
        let hogs: Vec<Load> = dumps.iter().enumerate().map(hog).collect();
        hogs.iter().for_each(|hog| hog.resume());
        measure(&hogs, 1);
        let place = if matches!(self.contest, Contest::LocalPlayer(_)) { folder } else { &clients[0] };
        let (player, viewer) = play(&seen_from(place, &film), rate, self.block);
        measure([viewer], 4);
        let got = measure([viewer].iter().chain(hogs.iter().map(AsRef::as_ref)), self.seconds);
        // At full speed they would take all of the CPU.
        hogs.iter().for_each(|hog| hog.pause());
        guest.unthrottled(|| drop((daemon, player, hogs, clients, server)));
        Outcome {
            player: got[0].rate * PLAYER as f64 / rate as f64,
            late: got[0].late,
            hogs: total(&got[1..]),
        }
    }
}

/// Parts of the rate of whichever viewer fares worse.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub struct OnALink {
    /// An SMB client hands a film to its player in steps of 4 MiB, which here are seconds apart.
    pub played: f64,
    pub received: f64,
    /// What the hogs get together, in kbit/s.
    pub hogs: f64,
}

/// The bytes that each client's machine has acknowledged, by its address and port.
fn acknowledged() -> HashMap<String, f64> {
    let count = |line: &str| {
        let bytes = line.split(' ').find_map(|word| word.strip_prefix("bytes_acked:"))?.parse().ok()?;
        Some((line.split_whitespace().nth(4)?.into(), bytes))
    };
    sh("ss -tniHO '( sport = :445 or sport = :2049 )'").lines().filter_map(count).collect()
}

/// Two viewers at two addresses, behind one 20 Mbit/s link with eight TCP hogs.
pub fn two_viewers_on_a_link(linux: Linux, protocol: Protocol, control: Control, seconds: u32) -> OnALink {
    const RATES: [u64; 2] = [1_000_000, 750_000];
    Machine::with(linux).run(|guest| {
        guest.throttle(crate::vm::Throttle::NONE);
        let server = FileServer::start(protocol, guest.disk());
        let first = server.client(0);
        let second = first.machine.neighbour();
        let mounts = [&first.mount, &server.mount(&second, &second.server)];
        let options = protecting(guest.disk(), "").args(["--net", "wire=20M"]).under(control);
        let daemon = watching(options.start(), protocol);
        if !daemon.is_present() {
            sh(crate::traffic::bottleneck("wire", "20mbit"));
        }
        let hogs = [(); 8].map(|()| Transfer::tcp_from_here((&first.machine.net, LinkedClient::ADDRESS)));
        let viewer = |(mount, rate): (&Mount, u64)| {
            tag(&guest.file(&rate.to_string(), u64::from(seconds) + 16), rate / 125);
            play(&mount.join(rate.to_string()), rate, 64 << 10)
        };
        let viewers: Vec<_> = mounts.into_iter().zip(RATES).map(viewer).collect();
        measure([viewers[0].1], 4);
        let before = acknowledged();
        let start = std::time::Instant::now();
        let mut got = Vec::new();
        let hogs = rates_during(&hogs, || got = measure(viewers.iter().map(|(_, viewer)| viewer), seconds));
        let since = |(client, bytes): (String, f64)| bytes - before.get(&client).unwrap_or(&0.0);
        let mut most_first: Vec<f64> = acknowledged().into_iter().map(since).collect();
        most_first.sort_by(|one, other| other.total_cmp(one));
        let received = |index: usize| most_first[index] / start.elapsed().as_secs_f64();
        let worse = |rates: [f64; 2]| (rates[0] / RATES[0] as f64).min(rates[1] / RATES[1] as f64);
        OnALink {
            played: worse([got[0].rate, got[1].rate]),
            received: worse([0, 1].map(received)),
            hogs: hogs.iter().sum(),
        }
    })
}
