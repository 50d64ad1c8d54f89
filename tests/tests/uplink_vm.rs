//! A home's uplink: remote viewers keep their rates against uploads, and nobody else loses more than that.

use std::net::UdpSocket;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use reserv_client::{Client, NewReservation};
use reserv_model::Kind;
use reserv_tests::home::{
    Home, INTERNET, Nginx, PUBLISHED, ROUTER, SERVER, UPLINK, constant_film, fetch, play,
};
use reserv_tests::traffic::{Transfer, rates, rates_during};
use reserv_tests::{Daemon, Netns, Run, Scratch, eventually, sh, tag, vm};

const MODEM: f64 = 10_000.0;
const FILM: f64 = 3000.0;
/// The part of a full IPv6 frame that is payload.
const PAYLOAD: f64 = 1428.0 / 1538.0;
const SETTLE: Duration = Duration::from_secs(2);
const WINDOW: Duration = Duration::from_secs(4);

/// Rates are kbit/s of payload.
#[derive(Debug)]
struct Figures {
    viewers: Vec<f64>,
    uploads: f64,
    local: f64,
    round_trip_ms: f64,
}

impl Figures {
    fn measure(
        what: &str,
        home: &Home,
        viewers: &[Transfer],
        uploads: &[Transfer],
        local: &[Transfer],
    ) -> Self {
        sleep(SETTLE);
        let mut round_trip_ms = 0.0;
        let all = viewers.iter().chain(uploads).chain(local);
        let mut rates = rates_during(all, || round_trip_ms = home.round_trip(WINDOW)).into_iter();
        let figures = Self {
            viewers: rates.by_ref().take(viewers.len()).collect(),
            uploads: rates.by_ref().take(uploads.len()).sum(),
            local: rates.sum(),
            round_trip_ms,
        };
        println!("  {what}: {figures:.0?}");
        figures
    }

    fn line(&self) -> f64 {
        self.uploads + self.viewers.iter().sum::<f64>()
    }

    #[track_caller]
    fn assert_viewers_starve(&self) {
        assert!(self.viewers.iter().all(|&rate| rate < 0.5 * FILM), "{self:?}");
    }

    /// The viewers have their rates, the line stays in use, and the modem's buffer is nearly empty.
    #[track_caller]
    fn assert_shared_well(&self, modem: f64) {
        assert!(self.viewers.iter().all(|&rate| rate >= 0.99 * FILM), "{self:?}");
        assert!(self.line() >= 0.9 * PAYLOAD * modem, "{self:?}");
        assert!(self.round_trip_ms < 20.0 + 30.0, "{self:?}");
    }
}

/// One viewer is served by the container over IPv4, and one by the server itself over IPv6.
fn two_viewers_against_fifty_uploads(congestion_control: &str) {
    vm::run(|guest| {
        let home = Home::new(guest, MODEM);
        home.use_congestion_control(congestion_control);
        home.film("one.mkv", FILM);
        home.film("two.mkv", FILM);
        let _servers = [&home.container, &home.server].map(|at| Nginx::serving(at, &home.media));
        let watch = || {
            [((SERVER[0], PUBLISHED), "one.mkv"), ((SERVER[1], 80), "two.mkv")]
                .map(|(server, film)| play(&home.internet, server, film))
        };
        let uploads = home.uploads(50);
        let local = home.local_copies();
        let without = Figures::measure("no daemon", &home, &watch(), &uploads, &local);
        without.assert_viewers_starve();

        let daemon = home.daemon("uplink = '10Mbit'");
        let viewers = watch();
        daemon.settles_at(UPLINK, &[FILM as u64; 2]);
        let with = Figures::measure("reserv", &home, &viewers, &uploads, &local);
        with.assert_shared_well(MODEM);
        assert!(with.local >= 0.95 * without.local, "{with:?}");
        assert_eq!(daemon.stat(UPLINK)["enforcement"], "full");
    });
}

#[test]
fn remote_viewers_keep_their_rates_against_cubic_uploads() {
    two_viewers_against_fifty_uploads("cubic");
}

#[test]
fn remote_viewers_keep_their_rates_against_bbr_uploads() {
    two_viewers_against_fifty_uploads("bbr");
}

#[test]
fn with_no_remote_viewer_uploads_keep_their_speed_even_if_the_uplink_is_understated() {
    vm::run(|guest| {
        let home = Home::new(guest, MODEM);
        home.film("film.mkv", FILM);
        let _server = Nginx::serving(&home.server, &home.media);
        let uploads = home.uploads(8);
        let without = Figures::measure("no daemon", &home, &[], &uploads, &[]);

        let daemon = home.daemon("uplink = '5Mbit'");
        let remote = play(&home.internet, (SERVER[0], 80), "film.mkv");
        eventually("the uplink is limited", || daemon.stat(UPLINK)["limit"] == 4750);
        drop(remote);
        let local = [play(&home.router, (SERVER[0], 80), "film.mkv")];
        daemon.settles_at(UPLINK, &[]);
        daemon.settles_at("eth0", &[FILM as u64]);
        let with = Figures::measure("reserv", &home, &[], &uploads, &local);
        assert!(with.uploads >= 0.95 * without.uploads, "{with:?}");
    });
}

#[test]
fn a_line_that_is_slower_than_stated_is_followed() {
    const SLOW: f64 = 6000.0;
    vm::run(|guest| {
        let home = Home::new(guest, SLOW);
        home.film("film.mkv", FILM);
        let _server = Nginx::serving(&home.container, &home.media);
        let watch = || [play(&home.internet, (SERVER[0], PUBLISHED), "film.mkv")];
        let uploads = home.uploads(20);
        Figures::measure("no daemon", &home, &watch(), &uploads, &[]).assert_viewers_starve();

        let daemon = home.daemon("uplink = '10Mbit'");
        let viewer = watch();
        let capacity = || daemon.stat(UPLINK)["min"].as_f64().unwrap();
        eventually("the line is followed", || capacity() < MODEM);
        // TCP has to recover from the losses until then.
        std::thread::sleep(Duration::from_secs(3));
        Figures::measure("reserv", &home, &viewer, &uploads, &[]).assert_shared_well(SLOW);
        assert!((0.9 * SLOW..1.05 * SLOW).contains(&capacity()), "{}", capacity());
        let reason = daemon.stat(UPLINK)["reason"].to_string();
        assert!(reason.contains("less than the 10 Mbit/s that was stated"), "{reason}");
    });
}

/// The film is gone from its reader long before it has been watched: nginx buffers it, and ffmpeg remuxes it and exits.
#[test]
fn viewers_keep_their_rates_through_a_reverse_proxy_and_by_hls() {
    const SEGMENT: Duration = Duration::from_secs(2);
    const SEGMENTS: u32 = 8;
    const REMUXED: f64 = 2000.0;
    let scratch = (!vm::inside()).then(Scratch::new);
    let source = vm::on_host(|| constant_film(scratch.as_ref().unwrap(), REMUXED, 20));
    vm::run(|guest| {
        let home = Home::new(guest, MODEM);
        // It has to come from the disk. A file that the proxy takes whole in an instant counts as probed.
        tag(&guest.file("film.mkv", 16), FILM as u64);
        let remuxed = home.media.join("remuxed.mkv");
        guest.unthrottled(|| {
            sh(format!("dd if={} of={} bs=1M oflag=direct status=none", source.display(), remuxed.display()))
        });
        tag(&remuxed, REMUXED as u64);
        let segments = Scratch::new();
        let folders =
            format!("root {}; location /hls/ {{ alias {}/; }}", home.media.display(), segments.display());
        let _server = Nginx::start(&home.container, &folders);
        let _proxy = Nginx::start(&home.server, "location / { proxy_pass http://172.17.0.2; }");
        let daemon = home.daemon("uplink = '10Mbit'");
        let uploads = home.uploads(50);

        let viewer = [play(&home.internet, (SERVER[1], 80), "film.mkv")];
        daemon.settles_at(UPLINK, &[FILM as u64]);
        let mut ffmpeg = Command::new("ffmpeg");
        ffmpeg.args(["-v", "error", "-i"]).arg(&remuxed).args([
            "-c",
            "copy",
            "-hls_time",
            "2",
            "-hls_list_size",
            "0",
        ]);
        ffmpeg.arg(segments.join("s.m3u8")).in_netns(&home.container).succeeds();
        let segment = |number, limit| {
            fetch(&home.internet, (SERVER[0], PUBLISHED), &format!("hls/s{number}.ts"), limit)
        };
        // The player starts when it has the first, and must then have each further one before the last has played.
        segment(0, 10 * SEGMENT).unwrap();
        let start = Instant::now();
        let sizes: Vec<_> = std::thread::scope(|scope| {
            let player = scope.spawn(|| {
                let in_turn = |number| {
                    sleep((SEGMENT * (number - 1)).saturating_sub(start.elapsed()));
                    segment(number, SEGMENT)
                };
                (1..SEGMENTS).map(in_turn).collect()
            });
            let beside_segments = MODEM - REMUXED / PAYLOAD;
            Figures::measure("reserv", &home, &viewer, &uploads, &[]).assert_shared_well(beside_segments);
            player.join().unwrap()
        });
        let is_whole = |size: &Option<usize>| size.is_some_and(|size| size as f64 > 0.95 * REMUXED * 250.0);
        assert!(sizes.iter().all(is_whole), "{sizes:?}");
        assert_eq!(daemon.minimums(UPLINK), [2500, FILM as u64]);

        drop((viewer, daemon));
        sleep(Duration::from_secs(1));
        assert_eq!(segment(1, SEGMENT), None);
        let viewer = [play(&home.internet, (SERVER[1], 80), "film.mkv")];
        Figures::measure("no daemon", &home, &viewer, &uploads, &[]).assert_viewers_starve();
    });
}

#[test]
fn viewers_keep_their_rates_inside_tunnels() {
    const SLOW: f64 = 3000.0;
    const SMALL: f64 = 800.0;
    vm::run(|guest| {
        let home = Home::new(guest, SLOW);
        let [in_kernel, _] = home.tunnel(1, &home.internet, INTERNET[0]);
        let ([by_program, _], _program) = home.tunnel_by_program(2, &home.internet, INTERNET[0]);
        home.film("one.mkv", SMALL);
        home.film("two.mkv", SMALL);
        let _servers = [&home.container, &home.server].map(|at| Nginx::serving(at, &home.media));
        let watch = || {
            [((&*in_kernel, PUBLISHED), "one.mkv"), ((&*by_program, 80), "two.mkv")]
                .map(|(server, film)| play(&home.internet, server, film))
        };
        let viewers = watch();
        let uploads = home.uploads(20);
        let without = Figures::measure("no daemon", &home, &viewers, &uploads, &[]);
        assert!(without.viewers.iter().all(|&rate| rate < 0.7 * SMALL), "{without:?}");

        drop(viewers);
        let daemon = home.daemon("uplink = '3Mbit'");
        let viewers = watch();
        daemon.settles_at(UPLINK, &[864; 2]);
        let with = Figures::measure("reserv", &home, &viewers, &uploads, &[]);
        assert!(
            with.viewers.iter().all(|&rate| rate >= 0.99 * SMALL) && with.line() > 0.8 * SLOW,
            "{with:?}"
        );
    });
}

#[test]
fn protect_sets_up_an_uplink_that_counts_tunnels_by_their_outer_packets_and_leaves_no_trace() {
    vm::run(|guest| {
        let home = Home::new(guest, MODEM);
        let [_, far] = home.tunnel(1, &home.internet, INTERNET[0]);
        let [_, near] = home.tunnel(2, &home.router, ROUTER[0]);
        let before = home.kernel_state();
        let mut daemon = Daemon::options().netns(&home.server).start();
        let protect = |daemon: &Daemon, words: &[&str]| {
            let mut command = daemon.tool("reserv");
            command.arg("protect").arg("--config").arg(daemon.config_file()).args(words);
            command
        };
        home.server.sh("tc qdisc add dev eth0 root handle 1: sfq");
        assert!(protect(&daemon, &["--uplink", "2Mbit"]).fails_with(1).contains("sfq qdisc"));
        assert_eq!(std::fs::read_to_string(daemon.config_file()).unwrap(), "");
        home.server.sh("tc qdisc del dev eth0 root");

        protect(&daemon, &["--uplink", "9Mbit"]).succeeds();
        let said = protect(&daemon, &["--uplink", "2Mbit"]).succeeds();
        assert!(said.contains("eth0.uplink has room for 1.6"), "{said}");
        let reserve = |resource: &str, share: &str| {
            let mut command = daemon.tool("newreserv");
            command.arg(daemon.path(resource)).args(["--share", share, "--name", "mine"]);
            command
        };
        reserve(UPLINK, "2Mbit").fails_with(3);
        reserve("eth0", "2Mbit").succeeds();
        reserve(UPLINK, "1Mbit").succeeds();
        eventually("the uplink is limited", || daemon.stat(UPLINK)["limit"] == 1900);
        let rate = |to: &Netns, address: &str| {
            let transfer = Transfer::tcp(&home.server, (to, address));
            sleep(Duration::from_millis(300));
            rates([&transfer], Duration::from_secs(1))[0]
        };
        assert!(rate(&home.router, &near) > MODEM);
        let remote = rate(&home.internet, &far);
        assert!((1400.0..1900.0).contains(&remote), "{remote}");

        protect(&daemon, &["--undo", "--uplink"]).succeeds();
        assert_eq!(home.kernel_state(), before);
        assert_eq!(daemon.stat(UPLINK)["enforcement"], "none");
        protect(&daemon, &["--uplink", "2Mbit"]).succeeds();
        daemon.kill();
        daemon.restart();
        assert_eq!(daemon.minimums(UPLINK), [1000]);
        assert_eq!(daemon.stat(UPLINK)["enforcement"], "full");
        daemon.kill();
        daemon.reservd().arg("--cleanup").succeeds();
        assert_eq!(home.kernel_state(), before);
    });
}

#[test]
fn the_destination_decides_whatever_a_socket_is_bound_to_and_the_interface_needs_no_speed() {
    vm::run(|_| {
        let server = Netns::new();
        server.sh("echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6
                   ip link add eth0 up type dummy; ip address add 192.168.1.2/24 dev eth0; ip route add default dev eth0");
        let config = "net = [{ interface = 'eth0', uplink = '2Mbit', local = ['198.51.100.0/24'] }]";
        let daemon = Daemon::options().netns(&server).config(config).start();
        assert_eq!(daemon.stat("eth0")["enforcement"], "none");
        let mut client = Client::connect_to(&daemon.socket()).unwrap();
        let share = NewReservation { share: Some("1Mbit".into()), ..Default::default() };
        let queue = client.create(UPLINK, Kind::Queue, share).unwrap();
        let [bound, other] = [(); 2].map(|()| server.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap());
        client.queue_set(&bound, &queue).unwrap();
        // The size of each tells which queue has counted it.
        for (socket, to, size) in [
            (&bound, "198.51.100.9", 1),
            (&other, "198.51.100.9", 2),
            (&bound, "192.168.1.1", 4),
            (&other, "192.168.1.1", 8),
        ] {
            socket.send_to(&vec![0; 100 * size - 42], (to, 9)).unwrap();
        }
        let sent = |queue: &str| {
            let class = daemon.stat(queue)["class"].as_str().unwrap().to_owned();
            let counters = server.sh(format!("tc -s class show dev eth0 classid {class}"));
            counters.split("Sent ").nth(1).unwrap().split(' ').next().unwrap().to_owned()
        };
        assert_eq!(["eth0/q0", &queue, "eth0.uplink/q0"].map(sent), ["300", "400", "800"]);
    });
}
