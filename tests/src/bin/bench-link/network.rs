//! A server and a client with a slow FIFO link between them, in a router that reserv has no say over.

use reserv_tests::{Netns, quoted};

pub const SERVER: &str = "10.0.1.1";
pub const CLIENT: &str = "10.0.2.1";

pub struct Network {
    pub server: Netns,
    pub client: Netns,
    _router: Netns,
}

impl Network {
    pub fn new(megabits: u64, offloads: bool) -> Self {
        let server = Netns::new();
        let router = Netns::new();
        let client = Netns::new();
        server.link("eth0", "10.0.1.1/24", &router, "10.0.1.2/24");
        router.sh("ip link set eth0 down; ip link set eth0 name eth1 up");
        client.link("eth0", "10.0.2.1/24", &router, "10.0.2.2/24");
        server.sh("ip route add default via 10.0.1.2");
        client.sh("ip route add default via 10.0.2.2");
        // Like Ethernet, it spends 24 bytes on each frame beyond what the kernel counts.
        // A wire does not stop when the CPU is taken away, so this one may make up for 30 ms.
        let burst = megabits * 125_000 * 30 / 1000;
        router.sh(format!(
            "echo 1 > /proc/sys/net/ipv4/ip_forward
             tc qdisc add dev eth0 root tbf rate {megabits}mbit overhead 24 burst {burst} latency 50ms"
        ));
        if !offloads {
            server.sh("ethtool -K eth0 tso off gso off gro off");
            // The router and the client share the server's cores, which could not carry all three packet by packet.
            router.sh("ethtool -K eth1 gro on");
        }
        Self { server, client, _router: router }
    }

    pub fn set_congestion_control(&self, name: &str) {
        self.server.sh(format!("ip route change default via 10.0.1.2 congctl {}", quoted(name)));
    }
}
