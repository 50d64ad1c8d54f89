//! Links on Debian's kernel, which is older and has the qdiscs that people use.

use reserv_client::{Client, NewReservation};
use reserv_model::Kind;
use reserv_tests::traffic::Transfer;
use reserv_tests::{Daemon, Netns, eventually, vm};

const CONFIG: &str = "
    [[net]]
    interface = 'eth0'
    rate = '1M'
    replace-qdisc = true
    [[net-in]]
    interface = 'eth0'
    rate = '1M'";

#[test]
fn default_queues_are_fair_and_an_administrators_qdiscs_come_back() {
    vm::run(|_| {
        let here = Netns::new();
        let there = Netns::new();
        here.link("eth0", "10.0.0.1/24", &there, "10.0.0.2/24");
        here.sh("tc qdisc add dev eth0 root handle 1: prio
                 tc qdisc add dev eth0 parent 1:1 handle 10: fq_codel target 3ms
                 tc qdisc add dev eth0 parent 1:2 handle 20: cake bandwidth 5mbit
                 tc qdisc add dev eth0 parent 1:3 handle 30: sfq perturb 10
                 tc filter add dev eth0 parent 1: protocol ip prio 1 handle 7 fw classid 1:2");
        let state = || {
            let text = here.sh("tc qdisc show dev eth0; tc filter show dev eth0");
            text.lines().map(String::from).collect::<std::collections::BTreeSet<_>>()
        };
        let before = state();
        let mut daemon = Daemon::options().netns(&here).config(CONFIG).start();
        let mut client = Client::connect_to(&daemon.socket()).unwrap();
        assert_eq!(daemon.stat("eth0/q0")["qdisc"], "fq_codel");

        let out = Transfer::udp(&here, (&there, "10.0.0.2"), 100);
        let incoming = Transfer::udp(&there, (&here, "10.0.0.1"), 100);
        let queues = [("eth0", out.sending()), ("eth0.in", &incoming.receiver)].map(|(link, socket)| {
            let new = NewReservation { share: Some("500".into()), ..Default::default() };
            let queue = client.create(link, Kind::Queue, new).unwrap();
            client.queue_set(socket, &queue).unwrap();
            queue
        });
        for queue in queues {
            eventually("the queue carries its socket's datagrams", || {
                let stat = daemon.stat(&queue);
                stat["rate"] != 0 && stat["enforcement"] == "full"
            });
        }
        drop((out, incoming));
        daemon.kill();
        daemon.restart();
        assert!(daemon.terminate().success());
        assert_eq!(state(), before);
    });
}
