//! A stream from a protected folder gets its rate on the link too, from behind the host's router as a container's is.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread::sleep;
use std::time::Duration;

use reserv_tests::traffic::{Transfer, rates};
use reserv_tests::{Daemon, LoopDisk, Netns, Process, Run, eventually, promised, tag};

const KBIT: u64 = 8000;
/// A web server that reads and sends in turn.
const SERVER: &str = "import http.server as h, os, sys; os.chdir(sys.argv[1])
h.HTTPServer(('', 8096), h.SimpleHTTPRequestHandler).serve_forever()";

struct Scene {
    _server: Process,
    daemon: Daemon,
    host: Netns,
    client: Netns,
    container: Netns,
    _disk: LoopDisk,
}

impl Scene {
    fn new(rules: &str) -> Self {
        let [host, client, container] = [(); 3].map(|()| Netns::new());
        host.link("eth0", "10.0.0.1/24", &client, "10.0.0.2/24");
        host.link("docker0", "10.0.1.1/24", &container, "10.0.1.2/24");
        host.sh("echo 1 >/proc/sys/net/ipv4/ip_forward");
        client.sh("ip route add default via 10.0.0.1");
        container.sh("ip route add default via 10.0.1.1");
        let disk = LoopDisk::new(100);
        tag(&disk.file("film", 64), KBIT);
        // A probe would see the whole machine, so it runs only in the VM.
        let config = format!(
            "bpf = false\nnet = [{{ interface = 'eth0', rate = '20Mbit' }}]\n{rules}
             protect = [{{ path = '{}', rate = '50MB/s', tag = false }}]",
            disk.path().display()
        );
        let daemon = Daemon::options().netns(&host).config(config).start();
        eventually("the folder is watched", || daemon.log().contains("watching"));
        let mut server = std::process::Command::new("python3");
        server.in_cgroup(&daemon.cgroup_parent().child("server")).in_netns(&container);
        let _server =
            server.args(["-c", SERVER]).arg(disk.path()).stderr(std::process::Stdio::null()).start();
        eventually("the server listens", || client.enter(|| TcpStream::connect("10.0.1.2:8096").is_ok()));
        Self { _server, daemon, host, client, container, _disk: disk }
    }

    /// They start where the stream does. The kernel lets its own sockets queue less than forwarded ones.
    fn hogs(&self, from: &Netns) -> Vec<Transfer> {
        (0..8).map(|_| Transfer::tcp(from, (&self.client, "10.0.0.2"))).collect()
    }
}

fn request(from: &Netns) -> TcpStream {
    let mut socket = from.enter(|| TcpStream::connect("10.0.1.2:8096")).unwrap();
    socket.write_all(b"GET /film HTTP/1.0\r\n\r\n").unwrap();
    socket
}

/// The kbit/s that arrive on a socket, after a time to settle.
fn arriving(socket: TcpStream) -> (Transfer, f64) {
    let transfer = Transfer::counting(socket);
    sleep(Duration::from_secs(3));
    let rate = rates([&transfer], Duration::from_secs(3))[0];
    (transfer, rate)
}

#[test]
fn a_containers_stream_gets_a_queue_on_the_hosts_link() {
    let experiment = || {
        let scene = Scene::new("");
        let _hogs = scene.hogs(&scene.container);
        let (transfer, rate) = arriving(request(&scene.client));
        assert_eq!(scene.daemon.minimums("eth0"), [KBIT]);
        drop(transfer);
        scene.daemon.settles_at("eth0", &[]);
        rate
    };
    promised(experiment, |&rate| rate > 0.95 * KBIT as f64);
}

#[test]
fn a_rule_gives_each_stream_a_minimum_on_the_port_of_a_reverse_proxy() {
    let experiment = || {
        let scene = Scene::new("reader = [{ command = 'http.server', link = '12Mbit', port = 443 }]");
        let _hogs = scene.hogs(&scene.host);
        let proxy = scene.host.enter(|| TcpListener::bind("0.0.0.0:443")).unwrap();
        let viewer = scene.client.enter(|| TcpStream::connect("10.0.0.1:443")).unwrap();
        let (mut outside, _) = proxy.accept().unwrap();
        let mut inside = request(&scene.host).take(32 << 20);
        std::thread::spawn(move || std::io::copy(&mut inside, &mut outside));
        let (_transfer, rate) = arriving(viewer);
        assert_eq!(scene.daemon.minimums("eth0"), [12_000]);
        rate
    };
    promised(experiment, |&rate| rate > 0.95 * 12_000.0);
}
