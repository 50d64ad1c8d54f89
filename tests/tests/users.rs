//! Two unprivileged users meet each refusal in the contract, and cannot harm each other.

use std::fs;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockType, UnixAddr};
use reserv_client::{Client, packet};
use reserv_tests::{Daemon, LoopDisk, Run, eventually, tag};

const ALICE: u32 = 1001;
const BOB: u32 = 1002;

fn shell(daemon: &Daemon, user: u32, script: &str) -> std::process::Command {
    let mut command = daemon.command("bash");
    command.as_user(user).env("LC_ALL", "C").env("R", daemon.mount()).current_dir("/");
    command.args(["-ec", &format!("cd $R/$D; {script}")]);
    command
}

#[test]
fn each_refusal_has_its_own_error() {
    let disk = LoopDisk::new(16);
    let config = "[limits]\ndepth = 3\nreservations-per-user = 4\n[quotas]\n1002 = '70%'";
    let daemon = Daemon::options().disk(disk.path(), "1000").config(config).start();
    let may = |user, script: &str| shell(&daemon, user, script).env("D", disk.name()).succeeds();
    let may_not = |user, script: &str, why: &str| {
        let complaint = shell(&daemon, user, script).env("D", disk.name()).fails_with(1);
        assert!(complaint.contains(why), "{script}: {complaint}");
    };
    may(ALICE, "mkdir alice alice/film; echo 400 >alice/share; echo 300 >alice/film/share");
    may(BOB, "mkdir bob; echo 100 >bob/share");

    may_not(BOB, "echo 501 >bob/share", "No space left");
    may_not(ALICE, "echo 401 >alice/film/share", "No space left");
    may_not(ALICE, "echo 299 >alice/share", "No space left");
    may_not(ALICE, "echo plenty >alice/share", "Invalid argument");
    may_not(ALICE, "echo 501 >alice/share", "Disk quota exceeded");
    may_not(ALICE, "mkdir alice/film/deeper", "Disk quota exceeded");
    may_not(BOB, "exec 3>newqueue 4>newqueue 5>newqueue 6>newqueue", "Disk quota exceeded");
    may_not(ALICE, "rmdir alice", "Device or resource busy");
    for script in [
        "echo 1 >alice/share",
        "echo 1 >alice/collect",
        "mkdir alice/x",
        ": >alice/newqueue",
        "rmdir alice/film",
    ] {
        may_not(BOB, script, "Permission denied");
    }
    for script in ["echo 1 >share", "echo 1 >q0/share", "echo $D/alice >../proc/self/crdom", "chown 1001 bob"]
    {
        may_not(BOB, script, "Permission denied");
    }
    may_not(BOB, &format!("echo $D/bob >../proc/{}/crdom", daemon.pid()), "Permission denied");
    if daemon.stat("mem")["enforcement"] == "none" {
        may_not(BOB, "exec 3>../mem/newqueue; echo 1M >&3", "Operation not supported");
    } else {
        may(BOB, "exec 3>../mem/newqueue; echo 1M >&3");
    }
    assert_eq!(may(BOB, "cat alice/share bob/share"), "400 400\n100 100\n", "a refusal leaves the old share");

    // Inside her domain Alice can neither widen it, nor leave it, nor reserve outside it.
    let inside = |script: &str| format!("echo $D/alice/film >../proc/self/crdom; bash -ec '{script}'; true");
    for script in ["echo 1 >alice/film/share", "mkdir outside", "echo $D/alice >../proc/self/crdom"] {
        may_not(ALICE, &inside(script), "Permission denied");
    }
    may(ALICE, &inside("exec 3>alice/film/newqueue; echo 300 >&3"));
    may(ALICE, "echo 0 >alice/film/share; echo 0 >alice/share");
    may(BOB, "echo 700 >bob/share");
}

#[test]
fn a_stranger_sees_no_file_names_and_cannot_keep_a_queue_alive() {
    let disk = LoopDisk::new(16);
    let film = disk.file("private\x1b[2J\nfilm", 1);
    tag(&film, 100);
    let daemon = Daemon::options().disk(disk.path(), "1000").start();
    let mut player = daemon.brokered("bash").args(["-c", "exec sleep 60 <\"$0\""]).arg(&film).start();
    eventually("the film is reserved", || daemon.children(disk.name()) == ["q1"]);
    assert!(
        daemon.stat(format!("{}/q1", disk.name()))["holders"][0]["file"]
            .as_str()
            .unwrap()
            .contains("private")
    );
    assert!(!shell(&daemon, BOB, "cat q1/stat").env("D", disk.name()).succeeds().contains("private"));
    assert!(daemon.log().contains("private\\u{1b}[2J\\nfilm"));

    let stranger = shell(&daemon, BOB, "exec sleep 60 <q1/share").env("D", disk.name()).start();
    eventually("the share is open", || {
        fs::read_link(format!("/proc/{}/fd/0", stranger.pid())).is_ok_and(|to| to.ends_with("share"))
    });
    player.kill();
    eventually("the queue is freed", || daemon.children(disk.name()).is_empty());
}

fn connect(daemon: &Daemon) -> OwnedFd {
    let socket =
        socket::socket(AddressFamily::Unix, SockType::SeqPacket, SockFlag::SOCK_CLOEXEC, None).unwrap();
    socket::connect(socket.as_raw_fd(), &UnixAddr::new(&daemon.socket()).unwrap()).unwrap();
    socket
}

fn errno(socket: &OwnedFd, request: &[u8]) -> i32 {
    packet::send(socket.as_fd(), request, &[socket.as_fd(); 3]).unwrap();
    let mut reply = vec![0; 1 << 17];
    let (length, _) = packet::receive(socket.as_fd(), &mut reply).unwrap();
    serde_json::from_slice::<serde_json::Value>(&reply[..length]).unwrap()["errno"].as_i64().unwrap() as i32
}

#[test]
fn garbage_and_a_client_that_never_reads_harm_nobody() {
    let daemon = Daemon::options().config("[limits]\nmessage-size = 2048").start();
    // Files do not count: the daemon opens its history in the background.
    let descriptors = || {
        let open = fs::read_dir(format!("/proc/{}/fd", daemon.pid())).unwrap();
        open.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok()).filter(|to| to.is_relative()).count()
    };
    let before = descriptors();
    let socket = connect(&daemon);
    let mut random = fastrand::Rng::with_seed(3);
    for length in 1..200 {
        assert_eq!(errno(&socket, &(0..length).map(|_| random.u8(..)).collect::<Vec<_>>()), libc::EINVAL);
    }
    assert_eq!(errno(&socket, &[b'['; 2000]), libc::EINVAL);
    assert_eq!(errno(&socket, &[b' '; 2049]), libc::EMSGSIZE);
    assert_eq!(errno(&socket, br#"{"v":2,"op":"list"}"#), libc::EINVAL);
    assert_eq!(errno(&socket, br#"{"v":1,"op":"create","parent":"cpu","kind":"queue","share":"10"}"#), 0);

    while socket::send(socket.as_raw_fd(), br#"{"v":1,"op":"list"}"#, MsgFlags::MSG_DONTWAIT).is_ok() {}
    assert_eq!(Client::connect_to(&daemon.socket()).unwrap().stat("cpu/q1").unwrap().min, 10);
    drop(socket);
    eventually("its queue is freed", || daemon.children("cpu").is_empty());
    eventually("its sockets are closed", || descriptors() <= before);
}

const PYTHON: &str = "import json, os, socket, sys, time
def connect():
    s = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    s.connect(os.environ['RESERV_SOCKET'])
    s.settimeout(20)
    return s
def ask(s, **request):
    s.send(json.dumps(dict(v=1, **request)).encode())
    return json.loads(s.recv(1 << 17))
";

fn python(daemon: &Daemon, user: u32, script: &str) -> String {
    daemon
        .command("/usr/bin/python3")
        .as_user(user)
        .current_dir("/")
        .args(["-c", &format!("{PYTHON}{script}")])
        .succeeds()
}

#[test]
fn identity_comes_from_the_kernel_and_ends_with_the_process() {
    let daemon = Daemon::options().start();
    let claim = "print(ask(connect(), op='share-set', path='cpu/q0', share='1', uid=0, pid=1)['errno'])";
    assert_eq!(python(&daemon, BOB, claim), "13\n");

    let others = "for op in 'expect', 'uncharged', 'lend':
    print(ask(connect(), op=op, thread=os.getppid(), path='cpu', rate=1, to='127.0.0.1:2049', paths=[])['errno'])";
    assert_eq!(
        python(&daemon, BOB, others),
        "13\n13\n13\n",
        "nobody reserves for a stranger, lends to one or sets a disk aside"
    );

    let inherit = "s, parent = connect(), os.getpid()
ask(s, op='stat', path='cpu')
if os.fork() == 0:
    while os.getppid() == parent: time.sleep(0.01)
    print(ask(s, op='create', parent='cpu', kind='queue')['errno'])";
    assert_eq!(
        python(&daemon, BOB, inherit),
        "13\n",
        "a connection speaks only for the process that made it"
    );
}

#[test]
fn a_user_with_too_many_connections_is_refused_the_newest() {
    let daemon = Daemon::options().config("[limits]\nconnections-per-user = 3").start();
    let crowd = "for user in range(2000, 2100):
    os.seteuid(user)
    held = [connect() for _ in range(4)]
    os.seteuid(0)
    print(json.loads(held[3].recv(999))['errno'], *(ask(s, op='stat', path='cpu')['errno'] for s in held[:3]))";
    assert_eq!(python(&daemon, 0, crowd), format!("{} 0 0 0\n", libc::EDQUOT).repeat(100));
}
