//! ffmpeg plays an HTTP stream while its machine downloads eight other things.

use crate::network::{CLIENT, Network, SERVER};
use crate::servers::{Protocol, Server};
use reserv_tests::ffmpeg::{self, Playback};
use reserv_tests::traffic::{Transfer, rates_during};
use reserv_tests::{Daemon, Report, Run, Scratch, Target, tag};
use std::process::Command;
use std::time::{Duration, Instant};

const LINK_MEGABITS: u64 = 50;
/// An incoming link is managed a little below its rate, so that packets wait here and not in the router.
const MANAGED_IN: &str = "eth0=48M";
/// The clip's 24 Mbit/s and its frame headers.
const STREAM_KBIT: u64 = 24_010;
const SPAN: Duration = Duration::from_secs(15);

pub fn measure(congestion: &str) {
    let network = Network::new(LINK_MEGABITS, true);
    let files = Scratch::new();
    network.set_congestion_control(congestion);
    ffmpeg::clip(&files.join("clip.y4m"), 30);
    tag(&files.join("clip.y4m"), STREAM_KBIT);
    let mut report = Report::new(&format!(
        "ffmpeg playing 24 Mbit/s over HTTP on 50 Mbit/s, against eight downloads ({congestion})"
    ));
    let mut play = |name: &str, at_server: Option<Daemon>, at_player: Option<Daemon>| {
        let _server = Server::start(Protocol::Http, &network, &files, at_server.as_ref());
        let player =
            at_player.as_ref().map_or_else(|| Command::new("ffmpeg"), |daemon| daemon.brokered("ffmpeg"));
        let (speed, downloads) = watch(&network, player);
        match at_server.or(at_player) {
            Some(_) => report.figure(&format!("{name}: playback speed"), speed, "x", Target::AtLeast(0.99)),
            None => report.note(&format!("{name}: playback speed"), speed, "x"),
        }
        report.note(&format!("{name}: the downloads"), downloads / 1000.0, "Mbit/s");
    };
    play("FIFO", None, None);
    let rule = format!("[[connect]]\ndestination = '{SERVER}'\nport = 80\nrate = {STREAM_KBIT}\n");
    let at_player = Daemon::options().netns(&network.client).args(["--net-in", MANAGED_IN]).config(rule);
    play("--net-in and a connect rule, at the player", None, Some(at_player.start()));
    let at_server =
        Daemon::options().netns(&network.server).args(["--net", &format!("eth0={LINK_MEGABITS}M")]);
    play("--net and a tag, at the server", Some(at_server.start()), None);
}

/// Returns the seconds played in each second, and the kbit/s of the downloads.
fn watch(network: &Network, mut player: Command) -> (f64, f64) {
    let downloads: Vec<_> =
        (0..8).map(|_| Transfer::tcp(&network.server, (&network.client, CLIENT))).collect();
    let playback = Playback::of(format!("http://{SERVER}/clip.y4m").as_ref());
    let _player =
        player.args(&playback.words()[1..]).env_remove("http_proxy").in_netns(&network.client).start();
    playback.wait_for_start();
    std::thread::sleep(Duration::from_secs(1));
    let position = playback.position();
    let start = Instant::now();
    let downloaded = rates_during(&downloads, || std::thread::sleep(SPAN));
    ((playback.position() - position) / start.elapsed().as_secs_f64(), downloaded.iter().sum())
}
