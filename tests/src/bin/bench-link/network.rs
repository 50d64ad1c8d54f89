//! A server and a client with a slow FIFO link between them, in a router that reserv has no say over.

use reserv_tests::Netns;

pub const SERVER: &str = "10.0.1.1";
pub const CLIENT: &str = "10.0.2.1";

pub struct Network {
    pub server: Netns,
    pub client: Netns,
    _router: Netns,
}

impl Network {
    pub fn new(megabits: u64, offloads: bool) -> Self {
        let (server, router, client) = (Netns::new(), Netns::new(), Netns::new());
        server.link("eth0", "10.0.1.1/24", &router, "10.0.1.2/24");
        router.sh("ip link set eth0 down; ip link set eth0 name eth1 up");
        client.link("eth0", "10.0.2.1/24", &router, "10.0.2.2/24");
        server.sh("ip route add default via 10.0.1.2");
        client.sh("ip route add default via 10.0.2.2");
        // Like Ethernet, it spends 24 bytes on each frame beyond what the kernel counts.
        let burst = (megabits * 125_000 / 200).max(3100);
        router.sh(format!(
            "echo 1 > /proc/sys/net/ipv4/ip_forward
             tc qdisc add dev eth0 root tbf rate {megabits}mbit overhead 24 burst {burst} latency 50ms"
        ));
        if !offloads {
            for (end, interface) in
                [(&server, "eth0"), (&router, "eth1"), (&router, "eth0"), (&client, "eth0")]
            {
                end.sh(format!("ethtool -K {interface} tso off gso off gro off"));
            }
        }
        Self { server, client, _router: router }
    }
}
