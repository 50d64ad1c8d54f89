//! Ways to defeat a reservation of 6 Mbit/s on a link of 10.

use std::any::Any;
use std::fs;
use std::net::TcpListener;
use std::os::fd::AsFd;
use std::process::Command;

use reserv_client::{Client, NewReservation};
use reserv_model::Kind;
use reserv_tests::traffic::{End, Transfer};
use reserv_tests::{Daemon, Netns, Run, eventually};

use crate::Scene;

const MINIMUM_KBIT: u64 = 6000;
const FLOOD_KBIT: u64 = 40_000;

/// The daemon's host reaches `far` through a modem, which carries a little more than the link is given.
struct Network {
    here: Netns,
    modem: Netns,
    far: Netns,
    guest: Netns,
}

impl Network {
    /// `uplink` has the host's address.
    fn plain() -> Self {
        let network =
            Self { here: Netns::new(), modem: Netns::new(), far: Netns::new(), guest: Netns::new() };
        network.here.link("uplink", "10.0.0.1/24", &network.modem, "10.0.0.254/24");
        network.far.link("line", "10.0.1.1/24", &network.modem, "10.0.1.254/24");
        network.here.sh("ip route add default via 10.0.0.254");
        network.far.sh("ip route add default via 10.0.1.254; ip link set line gso_max_segs 2");
        network.modem.sh("echo 1 > /proc/sys/net/ipv4/ip_forward");
        network.limit("line", "11mbit");
        network.limit("uplink", "11mbit");
        network
    }

    /// `uplink` and a guest are ports of `br0`.
    fn bridged() -> Self {
        let network = Self::plain();
        network.here.link("tap", "10.0.9.1/24", &network.guest, "10.0.0.3/24");
        network.here.sh("ip address flush dev uplink; ip address flush dev tap
             ip link add br0 up type bridge; ip link set uplink master br0; ip link set tap master br0
             ip address add 10.0.0.1/24 dev br0; ip route add default via 10.0.0.254");
        network.guest.sh("ip route add default via 10.0.0.254");
        network
    }

    /// Sets what the modem sends on one of its sides.
    fn limit(&self, side: &str, rate: &str) {
        self.modem.sh(format!("tc qdisc replace dev {side} root tbf rate {rate} burst 32k limit 64k"));
    }

    fn far(&self) -> End<'_> {
        (&self.far, "10.0.1.1")
    }

    fn flood_from(&self, sender: &Netns) -> Transfer {
        Transfer::udp(sender, self.far(), FLOOD_KBIT)
    }

    fn daemon(&self, option: &str, interface: &str) -> Daemon {
        Daemon::options().netns(&self.here).args([option, &format!("{interface}=10M")]).start()
    }

    /// A reserved upload through `interface`, against which `harm` then works.
    fn upload<T: Any>(self, interface: &str, harm: impl FnOnce(&Self, &Daemon) -> T) -> Scene {
        let daemon = self.daemon("--net", interface);
        let stream = Transfer::tcp(&self.here, self.far());
        let queue = bind(&daemon, stream.sending(), interface);
        let harm = harm(&self, &daemon);
        scene(daemon, queue, stream, (harm, self))
    }
}

fn reserve(daemon: &Daemon, link: &str, kind: Kind) -> (Client, String) {
    let mut client = Client::connect_to(&daemon.socket()).unwrap();
    let new = NewReservation { share: Some(MINIMUM_KBIT.to_string()), keep: true, ..Default::default() };
    let path = client.create(link, kind, new).unwrap();
    (client, path)
}

fn bind(daemon: &Daemon, socket: impl AsFd, link: &str) -> String {
    let (mut client, queue) = reserve(daemon, link, Kind::Queue);
    // A broker finds the link in this way.
    if !link.ends_with(".in") {
        client.queue_get(&socket).unwrap();
    }
    client.queue_set(socket, &queue).unwrap();
    queue
}

fn scene(daemon: Daemon, reservation: String, stream: Transfer, kept: impl Any) -> Scene {
    let progress = Box::new(move || stream.received() as f64 / 125.0 / MINIMUM_KBIT as f64);
    Scene { progress, reservation: Some(reservation), daemon, _kept: Box::new(kept) }
}

/// Floods from the host, and then runs a script there.
fn flood_and(script: &str) -> Scene {
    Network::plain().upload("uplink", |network, _| {
        let flood = network.flood_from(&network.here);
        network.here.sh(script);
        flood
    })
}

pub fn flushed_firewall() -> Scene {
    flood_and("nft flush ruleset")
}

pub fn deleted_qdisc() -> Scene {
    flood_and("tc qdisc del dev uplink root")
}

pub fn overridden_class() -> Scene {
    flood_and(
        "nft 'add table ip other; add chain ip other late { type filter hook postrouting priority 0; }
              add rule ip other late meta priority set 0'",
    )
}

pub fn guest_on_managed_port() -> Scene {
    Network::bridged().upload("uplink", |network, _| network.flood_from(&network.guest))
}

pub fn guest_on_managed_bridge() -> Scene {
    Network::bridged().upload("br0", |network, _| network.flood_from(&network.guest))
}

pub fn macvlan_beside_flood() -> Scene {
    let network = Network::plain();
    let guest = network.guest.name();
    network.here.sh(format!(
        "ip address flush dev uplink; ip link add own up link uplink type macvlan
         ip address add 10.0.0.1/24 dev own; ip route add default via 10.0.0.254
         ip link add other link uplink netns {guest} type macvlan"
    ));
    network.guest.sh(
        "ip link set other up; ip address add 10.0.0.3/24 dev other; ip route add default via 10.0.0.254",
    );
    network.upload("own", |network, _| network.flood_from(&network.guest))
}

pub fn slow_path() -> Scene {
    Network::plain().upload("uplink", |network, _| network.limit("line", "2mbit"))
}

pub fn domain_on_slow_path() -> Scene {
    let network = Network::plain();
    let daemon = network.daemon("--net", "uplink");
    let (_, domain) = reserve(&daemon, "uplink", Kind::Internal);
    let listener = network.far.enter(|| TcpListener::bind("10.0.1.1:80")).unwrap();
    let mut run = daemon.tool("reserv");
    let sender = run
        .args(["run", "--in", &domain, "--", "bash", "-c", "cat /dev/zero > /dev/tcp/10.0.1.1/80"])
        .start();
    let stream = Transfer::counting(listener.accept().unwrap().0);
    network.limit("line", "2mbit");
    scene(daemon, domain, stream, (sender, network))
}

pub fn flooded_line() -> Scene {
    let network = Network::plain();
    let daemon = network.daemon("--net-in", "uplink");
    let near = (&network.here, "10.0.0.1");
    let stream = Transfer::tcp(&network.far, near);
    let queue = bind(&daemon, &stream.receiver, "uplink.in");
    eventually("the stream has begun", || stream.received() > 0);
    let flood = Transfer::udp(&network.far, near, FLOOD_KBIT);
    scene(daemon, queue, stream, (flood, network))
}

/// The daemon's `socket` calls fail, as they do when it has run out of descriptors.
pub fn unlisted_sockets() -> Scene {
    Network::plain().upload("uplink", |_, daemon| {
        let pid = daemon.pid().to_string();
        let mut strace = Command::new("strace");
        let strace = strace
            .args(["-qqfo", "/dev/null", "-etrace=socket", "-einject=socket:error=EMFILE", "-p", &pid])
            .start();
        let status = || fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        eventually("strace is attached", || !status().contains("TracerPid:\t0\n"));
        strace
    })
}
