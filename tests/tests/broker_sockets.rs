//! Connect rules, marking rules, and queues for the transfers of real servers.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use nix::sys::socket::{self, ControlMessageOwned, MsgFlags, sockopt};
use reserv_tests::{Daemon, LoopDisk, NOBODY, Netns, Process, Puppet, Run, Scratch, eventually, sh, tag};

const HERE: &str = "10.0.0.1";
const THERE: &str = "10.0.0.2";
const FILM: u64 = 3000;
const CLIP: u64 = 2000;
const MEBIBYTE: usize = 1 << 20;

/// A machine with a managed disk and link, and a far end.
struct Stage {
    daemon: Daemon,
    disk: LoopDisk,
    there: Netns,
    _here: Netns,
    scratch: Scratch,
}

impl Stage {
    fn new(config: &str) -> Self {
        let disk = LoopDisk::new(32);
        let here = Netns::new();
        let there = Netns::new();
        here.link("wire", "10.0.0.1/24", &there, "10.0.0.2/24");
        here.sh("ip address add fd00::1/64 dev wire nodad");
        there.sh("ip address add fd00::2/64 dev wire nodad");
        // With small buffers, a client that stops reading stops the transfer in the middle.
        here.sh("echo 4096 65536 65536 > /proc/sys/net/ipv4/tcp_wmem");
        there.sh("echo 4096 65536 65536 > /proc/sys/net/ipv4/tcp_wmem; echo 4096 65536 65536 > /proc/sys/net/ipv4/tcp_rmem");
        for (name, rate) in [("film", FILM), ("clip", CLIP), ("plain", 0)] {
            let path = disk.file(name, 1);
            fs::set_permissions(&path, fs::Permissions::from_mode(0o666)).unwrap();
            if rate > 0 {
                tag(&path, rate);
            }
        }
        let options = Daemon::options().netns(&here).disk(disk.path(), "400Mbit").config(config);
        let daemon = options.args(["--net", "wire=200Mbit", "--net-in", "wire=200Mbit"]).start();
        Self { daemon, disk, there, _here: here, scratch: Scratch::new() }
    }

    fn root(&self) -> String {
        self.disk.path().display().to_string()
    }

    fn puppet(&self) -> Puppet {
        Puppet::start(
            self.daemon.brokered(Puppet::program()).env("RESERV_ON_REFUSAL", "fail").as_user(NOBODY),
        )
    }

    fn listen(&self, port: u16) -> TcpListener {
        self.there.enter(|| TcpListener::bind(("::", port)).unwrap())
    }

    fn connect(&self, port: u16) -> BufReader<TcpStream> {
        let mut stream = None;
        eventually("the server listens", || {
            stream = self.there.enter(|| TcpStream::connect((HERE, port)).ok());
            stream.is_some()
        });
        let stream = stream.unwrap();
        stream.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
        BufReader::new(stream)
    }

    /// Waits for these queues on the disk, on the link and on its incoming side.
    #[track_caller]
    fn settles_at(&self, disk: &[u64], outward: &[u64], inward: &[u64]) {
        self.daemon.settles_at("wire", outward);
        self.daemon.settles_at("wire.in", inward);
        self.daemon.settles_at(self.disk.name(), disk);
    }

    fn nginx(&self, settings: &str) -> Process {
        let home = self.scratch.display();
        let root = self.root();
        let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {home};"));
        let config = format!(
            "daemon off; pid {home}/pid; events {{}}
             http {{ access_log off; {} server {{ listen 80; root {root}; {settings} }} }}",
            folders.join(" ")
        );
        fs::write(self.scratch.join("nginx.conf"), config).unwrap();
        self.daemon
            .brokered("nginx")
            .args(["-e", "stderr", "-c"])
            .arg(self.scratch.join("nginx.conf"))
            .start()
    }

    /// Fetches a file, and checks the queues while the transfer is stalled at its start.
    #[track_caller]
    fn get(
        &self,
        client: &mut BufReader<TcpStream>,
        name: &str,
        headers: &str,
        length: usize,
        queues: &[u64],
    ) {
        write!(client.get_mut(), "GET /{name} HTTP/1.1\r\nHost: test\r\n{headers}\r\n").unwrap();
        while line(client) != "\r\n" {}
        self.settles_at(queues, queues, &[]);
        drain(client, length);
    }

    fn retrieves_and_stores_in_both_modes(&self) {
        let mut control = self.connect(21);
        ftp(&mut control, "", "220");
        ftp(&mut control, "USER anonymous\r\n", "331");
        ftp(&mut control, "PASS x\r\n", "230");
        ftp(&mut control, "TYPE I\r\n", "200");
        let listener = self.listen(2020);
        for (passive, command) in
            [true, false].into_iter().flat_map(|mode| [(mode, "RETR film"), (mode, "STOR clip")])
        {
            let connected = if passive {
                let reply = ftp(&mut control, "EPSV\r\n", "229");
                Some(self.connect(reply.split('|').nth(3).unwrap().parse().unwrap()).into_inner())
            } else {
                ftp(&mut control, "PORT 10,0,0,2,7,228\r\n", "200");
                None
            };
            ftp(&mut control, &format!("{command}\r\n"), "1");
            let mut data = connected.unwrap_or_else(|| listener.accept().unwrap().0);
            if command.starts_with("RETR") {
                self.settles_at(&[FILM], &[FILM], &[]);
                drain(&mut data, MEBIBYTE);
                assert_eq!(data.read(&mut [0]).unwrap(), 0, "the server's close reaches the client");
            } else {
                data.write_all(&[0x5a; 200_000]).unwrap();
                self.settles_at(&[CLIP], &[], &[CLIP]);
            }
            drop(data);
            ftp(&mut control, "", "226");
            self.settles_at(&[], &[], &[]);
        }
        assert_eq!(fs::read(self.disk.path().join("clip")).unwrap(), [0x5a; 200_000]);
    }
}

fn line(from: &mut impl BufRead) -> String {
    let mut line = String::new();
    assert!(from.read_line(&mut line).unwrap() > 0, "the server hung up");
    line
}

fn drain(from: &mut impl Read, length: usize) {
    let mut body = vec![0; length];
    from.read_exact(&mut body).unwrap();
    assert!(body.iter().all(|&byte| byte == 0x5a));
}

#[track_caller]
fn ftp(control: &mut BufReader<TcpStream>, command: &str, code: &str) -> String {
    control.get_mut().write_all(command.as_bytes()).unwrap();
    let reply = line(control);
    assert!(reply.starts_with(code), "{command}{reply}");
    reply
}

#[test]
fn a_connect_rule_gives_a_socket_queues_in_and_out() {
    let stage = Stage::new(
        "[[connect]]\ndestination = '10.0.0.0/24'\nport = 80\nrate = '4Mbit'\nrate-out = '100k'\n\
         [[connect]]\ndestination = 'fd00::2'\nport = '80-81'\nprogram = 'puppet'\nrate = '1Mbit'\n\
         [[connect]]\nport = 81\nprogram = 'other'\nrate = '2Mbit'\n\
         [[connect]]\nport = 82\nrate-out = '1Mbit'\nrate-in = '1Gbit'",
    );
    let _listeners = [80, 81, 82].map(|port| stage.listen(port));
    let mut puppet = stage.puppet();
    puppet.does(format!("tcp {THERE} 81"));
    assert_eq!(puppet.tries(format!("tcp {THERE} 82")), -libc::ENOSPC);
    stage.settles_at(&[], &[], &[]);
    for command in ["tcp 10.0.0.2 80", "udp 10.0.0.2 80", "tcp fd00::2 81"] {
        puppet.does(command);
    }
    stage.settles_at(&[], &[100, 100, 1000], &[1000, 4000, 4000]);
    puppet.does("close_range");
    stage.settles_at(&[], &[], &[]);
}

#[test]
fn a_socket_stays_in_its_queue_after_ip_tos() {
    let stage = Stage::new("[[connect]]\nport = 80\nrate-out = '4Mbit'");
    let listener = stage.listen(80);
    let mut puppet = stage.puppet();
    let socket = puppet.does(format!("tcp {THERE} 80"));
    let file = puppet.does(format!("open {}/plain", stage.root()));
    puppet.does(format!("tos {socket}"));
    puppet.does(format!("copy {file} {socket} 30000"));
    drain(&mut listener.accept().unwrap().0, 30000);
    let classes = stage.daemon.command("tc").args("-s class show dev wire".split(' ')).succeeds();
    let sent = |class: &str| class.split_once("Sent ")?.1.split(' ').next()?.parse::<u64>().ok();
    let ours = classes.split("class htb").find(|class| class.contains(" rate 4")).expect(&classes);
    assert!(sent(ours) >= Some(30000), "{classes}");
}

#[test]
fn every_way_to_move_a_tagged_file_finds_its_socket() {
    let stage = Stage::new("");
    let listener = stage.listen(80);
    let mut puppet = stage.puppet();
    let root = stage.root();
    for way in ["sendfile", "splice", "copy", "transform"] {
        let socket = puppet.does(format!("tcp {THERE} 80"));
        let mut far = listener.accept().unwrap().0;
        let [plain, film, clip] = ["open plain", "open film", "open-new clip"]
            .map(|command| puppet.does(command.replace(' ', &format!(" {root}/"))));
        puppet.does(format!("{way} {plain} {socket} 4096"));
        stage.settles_at(&[CLIP, FILM], &[], &[]);
        for _ in 0..3 {
            assert_eq!(puppet.does(format!("{way} {film} {socket} 4096")), 4096);
        }
        assert_eq!(stage.daemon.minimums("wire"), [FILM], "{way}");
        if way != "sendfile" {
            far.write_all(&[0x5a; 4096]).unwrap();
            puppet.does(format!("{way} {socket} {clip} 4096"));
            assert_eq!(stage.daemon.minimums("wire.in"), [CLIP], "{way}");
        }
        puppet.does("close-all");
        drain(&mut far, 4 * 4096);
        stage.settles_at(&[], &[], &[]);
    }
}

#[test]
fn a_transfer_gets_its_disk_and_its_link_together_or_not_at_all() {
    let stage = Stage::new("");
    tag(&stage.disk.path().join("film"), 250_000);
    let listener = stage.listen(80);
    let mut puppet = Puppet::start(&mut stage.daemon.brokered(Puppet::program()));
    let socket = puppet.does(format!("tcp {THERE} 80"));
    let film = puppet.does(format!("open {}/film", stage.root()));
    stage.settles_at(&[250_000], &[], &[]);
    puppet.does(format!("sendfile {film} {socket} 4096"));
    drain(&mut listener.accept().unwrap().0, 4096);
    stage.settles_at(&[], &[], &[]);
}

#[test]
fn a_refused_fwrite_shows_wherever_a_failed_one_does() {
    let stage = Stage::new("");
    let clip = stage.disk.path().join("clip");
    tag(&clip, 250_000);
    let listener = stage.listen(80);
    let mut puppet = Puppet::start(stage.daemon.brokered(Puppet::program()).env("RESERV_ON_REFUSAL", "fail"));
    let socket = puppet.does(format!("tcp {THERE} 80"));
    let mut far = listener.accept().unwrap().0;
    let file = puppet.does(format!("fopen-empty {}", clip.display()));
    for flush in ["fflush", "fclose"] {
        puppet.does("clearerr");
        puppet.does("fflush");
        far.write_all(&[0x5a; 2000]).unwrap();
        assert_eq!(puppet.tries(format!("fwrite {socket} {file} 2000")), -libc::ENOSPC);
        assert_eq!(puppet.does("ferror"), 1);
        assert_eq!(puppet.tries(flush), -libc::ENOSPC, "{flush}");
    }
}

#[test]
fn wget_reports_a_download_that_was_refused() {
    let stage = Stage::new("[extensions]\nmkv = '250Mbit'");
    let listener = stage.listen(80);
    let mut wget = stage.daemon.tool("reserv");
    wget.args(["run", "--on-refusal", "fail", "--", "wget", "-q", "--no-proxy", "--tries=1"]);
    let mut wget = wget.arg(format!("http://{THERE}/x.mkv")).current_dir(stage.disk.path()).start();
    let mut far = BufReader::new(listener.accept().unwrap().0);
    while line(&mut far) != "\r\n" {}
    write!(far.get_mut(), "HTTP/1.0 200 OK\r\nContent-Length: {MEBIBYTE}\r\n\r\n").unwrap();
    // It hangs up when it gives up.
    let _ = far.get_mut().write_all(&vec![0x5a; MEBIBYTE]);
    assert_eq!(wget.wait().code(), Some(3), "wget's status for a file that it could not write");
}

#[test]
fn a_signal_never_leaves_a_waiting_connect_unstarted() {
    let stage = Stage::new("[[connect]]\nport = 80\nrate-out = '100Mbit'");
    let _listener = stage.listen(80);
    let mut puppet = Puppet::start(stage.daemon.brokered(Puppet::program()).env("RESERV_ON_REFUSAL", "wait"));
    puppet.does("handle");
    puppet.does(format!("tcp {THERE} 80"));
    puppet.tell(format!("tcp {THERE} 80"));
    assert!(!puppet.replies_within(500));
    puppet.process.signal(nix::sys::signal::Signal::SIGUSR1);
    assert!(puppet.reply() >= 0, "after EINTR a program would wait for a connection that was never begun");
}

#[test]
fn a_queue_outlives_its_socket_until_the_last_byte_has_left() {
    let stage = Stage::new("");
    let listener = stage.listen(80);
    let mut puppet = stage.puppet();
    socket::setsockopt(&listener, sockopt::RcvBuf, &2048).unwrap();
    let socket = puppet.does(format!("tcp {THERE} 80"));
    let film = puppet.does(format!("open {}/film", stage.root()));
    puppet.does(format!("copy {film} {socket} 20000"));
    puppet.does("close-all");
    stage.daemon.settles_at(stage.disk.name(), &[]);
    std::thread::sleep(std::time::Duration::from_millis(700));
    assert_eq!(stage.daemon.minimums("wire"), [FILM]);
    drain(&mut listener.accept().unwrap().0, 20000);
    stage.settles_at(&[], &[], &[]);
}

#[test]
fn nginx_gets_a_queue_for_each_response_on_a_kept_connection() {
    let stage = Stage::new("");
    for settings in ["sendfile on;", "sendfile off;"] {
        let mut nginx = stage.nginx(settings);
        let mut client = stage.connect(80);
        stage.get(&mut client, "film", "", MEBIBYTE, &[FILM]);
        stage.get(&mut client, "clip", "Range: bytes=1000-900999\r\n", 900_000, &[CLIP]);
        stage.settles_at(&[], &[], &[]);
        stage.get(&mut client, "plain", "", MEBIBYTE, &[]);
        stage.get(&mut client, "film", "", MEBIBYTE, &[FILM]);
        stage.settles_at(&[], &[], &[]);
        nginx.terminate();
    }
}

#[test]
fn clients_that_share_one_open_file_each_get_a_queue_until_they_go_idle() {
    let stage = Stage::new("");
    let _nginx = stage.nginx("sendfile on; open_file_cache max=10 inactive=600s;");
    let mut clients = [stage.connect(80), stage.connect(80)];
    for client in &mut clients {
        write!(client.get_mut(), "GET /film HTTP/1.1\r\nHost: test\r\n\r\n").unwrap();
        while line(client) != "\r\n" {}
    }
    stage.daemon.settles_at("wire", &[FILM, FILM]);
    clients.iter_mut().for_each(|client| drain(client, MEBIBYTE));
    stage.daemon.settles_at("wire", &[]);
    stage.get(&mut clients[0], "film", "", MEBIBYTE, &[FILM]);
}

#[test]
fn nginx_gets_its_queue_under_tls() {
    let stage = Stage::new("");
    let home = stage.scratch.display();
    sh(format!(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test \
         -addext subjectAltName=IP:{HERE} -keyout {home}/key -out {home}/certificate"
    ));
    let _nginx = stage.nginx(&format!(
        "listen 443 ssl; ssl_certificate {home}/certificate; ssl_certificate_key {home}/key;"
    ));
    stage.connect(443);
    let mut curl = Command::new("curl");
    curl.args([
        "-sS",
        "--noproxy",
        "*",
        "--cacert",
        &format!("{home}/certificate"),
        &format!("https://{HERE}/film"),
    ]);
    let mut curl = curl.in_netns(&stage.there).stdout(Stdio::piped()).start();
    stage.settles_at(&[FILM], &[FILM], &[]);
    drain(curl.child.stdout.as_mut().unwrap(), MEBIBYTE);
    stage.settles_at(&[], &[], &[]);
}

#[test]
fn pythons_http_server_gets_a_queue_for_each_transfer() {
    let stage = Stage::new("");
    let mut python = stage.daemon.brokered("/usr/bin/python3");
    let _server = python.args(["-m", "http.server", "80", "-d", &stage.root()]).stderr(Stdio::null()).start();
    for (name, queues) in [("film", &[FILM][..]), ("plain", &[]), ("clip", &[CLIP])] {
        stage.get(&mut stage.connect(80), name, "", MEBIBYTE, queues);
    }
    stage.settles_at(&[], &[], &[]);
}

#[test]
fn pyftpdlib_gets_queues_to_retrieve_and_to_store() {
    let stage = Stage::new("");
    let mut python = stage.daemon.brokered("/usr/bin/python3");
    python.args(["-m", "pyftpdlib", "-i", HERE, "-p", "21", "-w", "-d", &stage.root()]);
    let _server = python.stderr(Stdio::null()).start();
    stage.retrieves_and_stores_in_both_modes();
}

#[test]
fn vsftpd_gets_queues_from_inside_its_chroot() {
    let stage = Stage::new("");
    let root = stage.root();
    let home = stage.scratch.display();
    // The daemon's socket must be at the same path inside the jail.
    let sockets = stage.daemon.socket().parent().unwrap().display().to_string();
    sh(format!("chmod 755 {root}; mkdir -p {root}{sockets}; mkdir -m 555 {home}/empty"));
    let config = format!(
        "listen=YES\nseccomp_sandbox=NO\nanonymous_enable=YES\nftp_username=ftp\nanon_root={root}\n\
         write_enable=YES\nanon_upload_enable=YES\nanon_other_write_enable=YES\nsecure_chroot_dir={home}/empty\n"
    );
    fs::write(stage.scratch.join("vsftpd.conf"), config).unwrap();
    let script = format!("mount --bind {sockets} {root}{sockets} && exec vsftpd {home}/vsftpd.conf");
    let _server = stage.daemon.brokered("unshare").args(["--mount", "sh", "-c", &script]).start();
    stage.retrieves_and_stores_in_both_modes();
}

#[test]
fn a_mark_rule_marks_rtp_on_every_kind_of_send() {
    let stage =
        Stage::new("[[mark]]\nas = 'h264'\nprogram = 'puppet'\ndestination = '10.0.0.2'\nport = 5004");
    let mut puppet = stage.puppet();
    for (port, is_marked) in [(5004, true), (5006, false)] {
        let far = stage.there.enter(|| UdpSocket::bind(SocketAddr::from(([0; 4], port))).unwrap());
        socket::setsockopt(&far, sockopt::IpRecvTos, &true).unwrap();
        far.set_read_timeout(Some(std::time::Duration::from_secs(10))).unwrap();
        let near = puppet.does(format!("udp {THERE} {port}"));
        for call in ["send", "sendto", "sendmsg", "sendmmsg"] {
            assert_eq!(puppet.does(format!("rtp {near} {call}")), 100);
            let mut control = nix::cmsg_space!(u8);
            let packet =
                socket::recvmsg::<()>(far.as_raw_fd(), &mut [], Some(&mut control), MsgFlags::empty());
            let tos = packet.unwrap().cmsgs().unwrap().next();
            assert_eq!(tos != Some(ControlMessageOwned::Ipv4Tos(0)), is_marked, "{call} to {port}");
        }
    }
}
