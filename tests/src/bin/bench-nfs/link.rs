//! What NFS readers get when the bottleneck is a link: the server's, or the client's own.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use reserv_tests::nfs::{BACKEND_PORT, LinkedClient, SHIM_PORT, Site};
use reserv_tests::traffic::Transfer;
use reserv_tests::vm::{self, Guest, Throttle};
use reserv_tests::{Cgroup, Daemon, Load, Report, Target, binary, load, tag};

const LINK: &str = "wire=20M";
/// Two files on one mount, in bytes a second.
const STREAMS: [u64; 2] = [1_000_000, 500_000];

/// The share of its rate that the worse of two players gets, against eight TCP transfers to their machine.
fn players(guest: &Guest, client_end: bool, port: u16) -> f64 {
    STREAMS.iter().for_each(|rate| tag(&guest.file(&rate.to_string(), 32), rate / 125));
    guest.throttle(Throttle::NONE);
    let client = LinkedClient::new();
    let parent = Cgroup::root();
    let options = Daemon::options().cgroup_parent(&parent);
    let options = if client_end {
        options.netns(&client.net).args(["--net-in", LINK])
    } else {
        options.args(["--net", LINK])
    };
    let daemon = options.start();
    let spare = || Daemon::options().prepare();
    // The shim has no daemon when the client's end is the one that is managed.
    let (server_daemon, client_daemon) = if client_end { (spare(), daemon) } else { (daemon, spare()) };
    let _site = Site::around(server_daemon, guest.disk(), &[]);
    let mount = client.mount(guest.disk(), port);
    let listener = client.net.enter(|| TcpListener::bind((LinkedClient::ADDRESS, 0))).unwrap();
    let _hogs = [(); 8].map(|()| {
        let mut sender = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        std::thread::spawn(move || while sender.write_all(&[0; 65536]).is_ok() {});
        Transfer::counting(listener.accept().unwrap().0)
    });
    let play = |rate: u64| {
        Load::player(&mut client_daemon.brokered(binary("reserv-load")), &mount.join(rate.to_string()), rate)
    };
    let players = STREAMS.map(play);
    std::thread::sleep(Duration::from_secs(4));
    let got = load::measure(&players, 10);
    got.iter().zip(STREAMS).map(|(got, rate)| 100.0 * got.rate / rate as f64).fold(f64::MAX, f64::min)
}

pub fn both_ends() {
    let run =
        |client_end| [SHIM_PORT, BACKEND_PORT].map(|port| vm::run(|guest| players(guest, client_end, port)));
    let results = [("the server's link", run(false)), ("the client's incoming link", run(true))];
    if vm::inside() {
        return;
    }
    let title = "The worse of two players (8 and 4 Mbit/s) on a 20 Mbit/s link with eight TCP hogs";
    let mut report = Report::new(&format!("{title} ({})", vm::description()));
    for (name, [shim, plain]) in results {
        report.figure(&format!("{name}, shim"), shim, "%", Target::AtLeast(99.0));
        report.note(&format!("{name}, no shim"), plain, "%");
    }
}
