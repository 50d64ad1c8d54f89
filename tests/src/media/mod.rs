//! Marked streams over a managed link between two namespaces, recorded where they arrive.

mod tap;
mod video;

use std::fs;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};
use reserv_client::{Client, Kind, NewReservation};

use crate::{Daemon, Netns};
pub use tap::{Datagram, Tap};
pub use video::Clip;

pub const FAR_V4: &str = "10.7.0.2";
pub const FAR_V6: &str = "fd07::2";
/// What IPv4, UDP and Ethernet add to a datagram.
pub const HEADERS: usize = 42;

/// The link `wire`, managed at its near end.
pub struct Wire {
    pub daemon: Daemon,
    pub near: Netns,
    pub far: Netns,
}

impl Wire {
    pub fn new(kbit: u64, config: &str) -> Self {
        let near = Netns::new();
        let far = Netns::new();
        near.link("wire", "10.7.0.1/24", &far, "10.7.0.2/24");
        near.sh("ip address add fd07::1/64 dev wire nodad");
        far.sh("ip address add fd07::2/64 dev wire nodad");
        // Known in advance, so that no packet waits for a neighbour.
        far.sh("ip link set wire address 02:00:00:00:07:02");
        for address in [FAR_V4, FAR_V6] {
            near.sh(format!("ip neighbour replace {address} lladdr 02:00:00:00:07:02 dev wire"));
        }
        let daemon =
            Daemon::options().netns(&near).config(config).args(["--net", &format!("wire={kbit}")]).start();
        Self { daemon, near, far }
    }

    fn client(&self) -> Client {
        Client::connect_to(&self.daemon.socket()).unwrap()
    }

    /// Makes a lasting reservation, and returns its path.
    pub fn reserve(&self, kind: Kind, kbit: u64) -> String {
        let new = NewReservation { share: Some(kbit.to_string()), keep: true, ..Default::default() };
        self.client().create("wire", kind, new).unwrap()
    }

    /// Makes a queue with a discipline, and returns its path.
    pub fn queue(&self, kbit: u64, discipline: &str) -> String {
        let queue = self.reserve(Kind::Queue, kbit);
        self.set(&queue, discipline).unwrap();
        queue
    }

    pub fn set(&self, queue: &str, discipline: &str) -> std::io::Result<()> {
        fs::write(self.daemon.path(queue).join("discipline"), format!("{discipline}\n"))
    }

    pub fn bind(&self, socket: impl AsFd, queue: &str) {
        self.client().queue_set(socket, queue).unwrap();
    }

    /// A counter that `stat` shows for one class of a queue's discipline.
    #[track_caller]
    pub fn count(&self, queue: &str, class: &str, counter: &str) -> u64 {
        let stat = self.daemon.stat(queue);
        let classes = stat["discipline"]["classes"].as_array();
        let found = classes.and_then(|classes| classes.iter().find(|found| found["name"] == class));
        found.and_then(|found| found[counter].as_u64()).unwrap_or_else(|| panic!("no {counter} in {stat}"))
    }

    /// A stream to `tap`, in `queue` if one is given.
    pub fn stream(&self, queue: Option<&str>, tap: &Tap) -> Stream {
        let any: IpAddr = if tap.address.is_ipv4() { [0u8; 4].into() } else { [0u8; 16].into() };
        let socket = self.near.enter(|| UdpSocket::bind((any, 0))).unwrap();
        socket.connect(tap.address).unwrap();
        if let Some(queue) = queue {
            self.bind(&socket, queue);
        }
        // With the usual buffer, the sender would wait for the queue and never overrun it.
        setsockopt(&socket, sockopt::SndBufForce, &(64 << 20)).unwrap();
        Stream { socket, is_ipv4: tap.address.is_ipv4(), sent: 0 }
    }

    /// `reserv run`, in a reservation and with the rest of the command to come.
    pub fn run_in(&self, reservation: &str) -> Command {
        let mut command = self.daemon.tool("reserv");
        command.args(["run", "--in", reservation, "--"]);
        command
    }
}

/// Sends numbered datagrams.
pub struct Stream {
    socket: UdpSocket,
    is_ipv4: bool,
    pub sent: u32,
}

impl Stream {
    /// Sends `count` packets of `size` bytes on the wire at `kbit`, with the traffic classes `marks` in turn.
    pub fn send(&mut self, count: u32, size: usize, kbit: u64, marks: &[u8]) {
        let start = Instant::now();
        let mut payload = vec![0; size - HEADERS];
        let gap = Duration::from_secs_f64(size as f64 / 125.0 / kbit as f64);
        for (index, &mark) in (0..count).zip(marks.iter().cycle()) {
            std::thread::sleep((gap * index).saturating_sub(start.elapsed()));
            match self.is_ipv4 {
                true => setsockopt(&self.socket, sockopt::Ipv4Tos, &mark.into()).unwrap(),
                false => setsockopt(&self.socket, sockopt::Ipv6TClass, &mark.into()).unwrap(),
            }
            payload[..4].copy_from_slice(&self.sent.to_be_bytes());
            self.socket.send(&payload).unwrap();
            self.sent += 1;
        }
    }
}

pub fn rtp_url(address: SocketAddr) -> String {
    format!("rtp://{address}")
}
