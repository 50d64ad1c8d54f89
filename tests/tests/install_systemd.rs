//! The package on a machine that systemd runs, from installing to purging.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use reserv_tests::ffmpeg::{self, Playback};
use reserv_tests::nfs::{KernelServer, Mount, SHIM_PORT};
use reserv_tests::vm::{self, Guest, Machine};
use reserv_tests::{Cgroup, Run, Scratch, binary, eventually, quoted, sh, tag, within, workspace};

const TREE: &str = "/reserv.slice/reserv/";
/// The options of `systemd-run` for an ordinary user's login at the console.
const LOGIN: &str = "-p User=nobody -p PAMName=runuser-l -E XDG_SEAT=seat0 -E XDG_VTNR=2";
const BROKER: &str = "-E LD_PRELOAD=libreserv_preload.so";

/// One story, because each step needs the last, and an emulated machine is slow to get that far.
#[test]
fn the_package_protects_a_player_under_systemd_and_leaves_nothing_behind() {
    let scratch = Scratch::new();
    let package = vm::on_host(|| {
        let mut deb = Command::new(workspace().join("packaging/deb"));
        deb.arg(binary("reservd").parent().unwrap()).arg(&*scratch).arg("-Znone").succeeds().trim().to_owned()
    });
    Machine { systemd: true, ..Machine::default() }.run(|guest| {
        sh("ip link add wire type veth peer name far; ip link set wire up; ip link set far up");
        let before = traces();
        step("install", || install(&package));
        step("automount", an_automounted_disk_is_managed_even_while_it_is_idle);
        step("systemctl stop", || stopping_a_unit_reaches_the_processes_that_left_it(guest));
        step("logind and polkit", || a_login_session_outlasts_the_move_of_its_processes(guest));
        step("NFS", || the_shims_unit_reserves_for_a_client(guest));
        let playback = step("ffmpeg", || ffmpeg_keeps_its_rate_through_reloads_and_restarts(guest, &package));
        step("purge", || sh("dpkg --no-triggers --purge reserv"));
        assert_eq!(traces(), before);
        let position = playback.position();
        eventually("the player plays on", || playback.position() > position);
    });
}

fn step<T>(name: &str, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
    println!("{name}: {:.1?}", start.elapsed());
    result
        .unwrap_or_else(|_| panic!("{}", sh("journalctl -n 60 -o short-monotonic; systemd-cgls --no-pager")))
}

/// Everything of reserv's that can be found on the machine.
fn traces() -> String {
    sh("exec 2>/dev/null; set +e
        grep reservfs /proc/mounts; tc qdisc show dev wire; ls /sys/class/net; grep enable=1 /sys/fs/cgroup/io.cost.qos
        find /sys/fs/cgroup /run /etc/systemd/system /lib/systemd/system/ -name '*reserv*'
        ls -d /reserv /etc/reserv /var/lib/reserv /usr/bin/reserv /usr/sbin/reservd /usr/lib/libreserv_preload.so; true")
}

fn install(package: &str) {
    sh(format!("dpkg --no-triggers --install {}", quoted(package)));
    assert!(Path::new("/reserv/cpu/share").exists(), "the daemon runs once the package is installed");
    sh(r#"cat >>/etc/reserv/reservd.toml <<END
disk = [{ path = "/srv/media", rate = "8MB/s" }]
net = [{ interface = "wire", rate = "100Mbit" }]
net-in = [{ interface = "wire", rate = "100Mbit" }]
END
        systemctl restart reservd"#);
    assert!(Path::new("/reserv/vda/share").exists(), "it reports that it is ready only when it is");
}

/// The device is named by a link, for which systemd does not wait for udev.
fn an_automounted_disk_is_managed_even_while_it_is_idle() {
    sh(r#"mkfs.ext4 -qF /dev/vdb 64M; cd /run/systemd/system
        printf '[Mount]\nWhat=/run/disk\nWhere=/srv/usb\nType=ext4\n' >srv-usb.mount
        printf '[Automount]\nWhere=/srv/usb\n' >srv-usb.automount; ln -s /dev/vdb /run/disk
        systemctl daemon-reload; systemctl start srv-usb.automount
        sed -i.plain 's#^disk = \[#&{ path = "/srv/usb", rate = "8MB/s" }, #' /etc/reserv/reservd.toml
        systemctl restart reservd"#);
    eventually("the disk behind it is managed", || Path::new("/reserv/vdb/share").exists());
    assert!(!Path::new("/reserv/vdc").exists(), "the system's disk is not");
    sh("umount /srv/usb; sleep 2");
    assert!(!sh("cat /proc/mounts").contains("/srv/usb ext4"), "the daemon lets it rest");
    assert!(sh("cat /reserv/vdb/stat").contains("\"full\""));
    sh("systemctl stop srv-usb.automount; rm /run/systemd/system/srv-usb.*
        mv /etc/reserv/reservd.toml.plain /etc/reserv/reservd.toml; systemctl restart reservd");
}

fn is_moved(pid: u32) -> bool {
    Cgroup::path_of(pid, "cgroup").starts_with(TREE)
}

fn is_alive(pid: u32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

/// A shell that holds a tagged file open, but not from SIGUSR1 to SIGUSR2, and notes each SIGTERM before it exits.
struct Holder {
    pid: u32,
    home: Scratch,
}

impl Holder {
    /// `launch` is a command that starts it in the background, in which HOLD stands for the shell. It is moved, since
    /// it has the file open for writing.
    fn start(guest: &Guest, launch: &str) -> Self {
        let home = Scratch::new();
        let file = guest.disk().join("small");
        fs::write(&file, "x").unwrap();
        sh(format!("chmod 666 {}", quoted(&file)));
        tag(&file, 100);
        let script = format!(
            "cd {}; mkfifo -m 666 never; exec 4<>never; trap 'echo TERM >>signals; end=1' TERM
             hold() {{ exec 3<>{}; }}; trap 'exec 3<&-' USR1; trap hold USR2
             hold; echo $$ >pid; until [ $end ]; do read -rt 0.5 <&4; done; read -rt 2 <&4; exit 0",
            quoted(&*home),
            quoted(&file)
        );
        fs::write(home.join("hold"), script).unwrap();
        sh(launch.replace("HOLD", &format!("bash {}", home.join("hold").display())));
        let pid = || fs::read_to_string(home.join("pid")).ok()?.trim().parse().ok();
        eventually("the holder has been moved", || pid().is_some_and(is_moved));
        Self { pid: pid().unwrap(), home }
    }

    fn signals(&self) -> String {
        fs::read_to_string(self.home.join("signals")).unwrap_or_default()
    }
}

fn stopping_a_unit_reaches_the_processes_that_left_it(guest: &Guest) {
    let main = Holder::start(guest, &format!("systemd-run -u main {BROKER} HOLD"));
    let child =
        Holder::start(guest, &format!("systemd-run -u parent -p User=nobody {BROKER} sh -c 'HOLD & wait'"));
    let mixed =
        Holder::start(guest, &format!("systemd-run -u mixed -p KillMode=mixed {BROKER} sh -c 'HOLD & wait'"));
    let alone =
        Holder::start(guest, &format!("systemd-run -u alone --scope {BROKER} HOLD >/dev/null 2>&1 &"));
    sh(
        "systemctl kill reservd; while systemctl -q is-active reservd; do sleep 0.1; done; systemctl start reservd",
    );
    for holder in [&main, &child, &mixed, &alone] {
        assert!(holder.signals().is_empty(), "a signal for the daemon's unit reaches no player");
        eventually("the next daemon has taken it back", || is_moved(holder.pid));
    }
    sh("systemctl stop main parent mixed alone.scope");
    for holder in [&main, &child, &alone] {
        assert!(!is_alive(holder.pid), "stopping waits for the process");
        assert!(holder.signals().starts_with("TERM\n"), "it is asked to stop");
    }
    assert_eq!(main.signals(), "TERM\n", "a main process hears from systemd, and not from its stand-in too");
    eventually("SIGKILL has reached the child of the mixed service", || !is_alive(mixed.pid));
}

fn a_login_session_outlasts_the_move_of_its_processes(guest: &Guest) {
    let actions = [("in-a-session", "no"), ("anywhere", "yes")].map(|(name, any)| {
        let defaults = format!("<allow_any>{any}</allow_any><allow_inactive>yes</allow_inactive>");
        format!("<action id='test.{name}'><defaults>{defaults}</defaults></action>")
    });
    let policy = format!("<policyconfig>{}</policyconfig>", actions.concat());
    fs::write("/usr/share/polkit-1/actions/test.policy", policy).unwrap();
    let holder = Holder::start(guest, &format!("systemd-run {LOGIN} {BROKER} sh -c 'HOLD & wait'"));
    let works =
        |command: String| Command::new("sh").args(["-c", &command]).output().unwrap().status.success();
    let has_session = |pid: u32| {
        let logind = "org.freedesktop.login1";
        works(format!(
            "busctl call {logind} /org/freedesktop/login1 {logind}.Manager GetSessionByPID u {pid}"
        ))
    };
    let may = |action: &str| works(format!("pkcheck --action-id test.{action} --process {}", holder.pid));

    // Both go by the cgroup, so while the process is away only what does not depend on its session works.
    assert!(!has_session(holder.pid) && !may("in-a-session") && may("anywhere"));
    sh(format!("kill -USR1 {}", holder.pid));
    eventually("the process is back", || !is_moved(holder.pid));
    assert!(has_session(holder.pid) && may("in-a-session"));

    sh(format!("kill -USR2 {}", holder.pid));
    eventually("the process has been moved again", || is_moved(holder.pid));
    sh("loginctl terminate-user nobody");
    eventually("logging out has ended the moved process", || !is_alive(holder.pid));
}

fn the_shims_unit_reserves_for_a_client(guest: &Guest) {
    let _server = KernelServer::start(guest.disk());
    fs::write("/etc/reserv/exports", "/srv/media 10.9.0.0/24(ro)\n").unwrap();
    sh("systemctl start reserv-nfs");
    eventually("the shim serves", || sh("journalctl _COMM=reserv-nfs").contains("serving"));
    tag(&guest.file("remote", 1), 1234);
    let mount = Mount::new(guest.disk(), 1, SHIM_PORT);
    assert_eq!(fs::read(mount.join("remote")).unwrap().len(), 1 << 20);
    let shares = || sh("cat /reserv/vda/*/share || true");
    eventually("the client has its queue", || shares().contains("1234 1234"));
    drop(mount);
    sh("systemctl stop reserv-nfs; rm /etc/reserv/exports");
    eventually("its queue has gone with the shim", || !shares().contains("1234 1234"));
}

fn ffmpeg_keeps_its_rate_through_reloads_and_restarts(guest: &Guest, package: &str) -> Playback {
    let film = guest.disk().join("film.y4m");
    guest.unthrottled(|| ffmpeg::clip(&film, 20));
    let backup = quoted(guest.file("backup", 32));
    let load = quoted(binary("reserv-load"));
    let hogs = format!("sh -c \"for i in 1 2 3 4; do {load} read {backup} >/dev/null & done; wait\"");
    let playback = Playback::of(&film);
    let words: Vec<_> = playback.words().iter().map(quoted).collect();
    sh(format!(
        "/usr/bin/chrreq 25Mbit {}; systemd-run {hogs}; systemd-run --slice user.slice -p User=nobody {hogs}
         systemd-run -u player {LOGIN} /usr/bin/reserv run -- {}",
        quoted(&film),
        words.join(" ")
    ));
    playback.wait_for_start();
    let player: u32 = sh("systemctl show --value -p MainPID player").trim().parse().unwrap();
    let daemon = || sh("systemctl show --value -p MainPID reservd");
    let events: [(&str, &dyn Fn()); 4] = [
        ("daemon-reload", &|| drop(sh("systemctl daemon-reload"))),
        ("restart", &|| drop(sh("systemctl restart reservd"))),
        ("upgrade", &|| drop(sh(format!("dpkg --no-triggers --install {}", quoted(package))))),
        ("crash", &|| {
            let crashed = daemon();
            sh("systemctl kill --kill-whom=main -s KILL reservd");
            eventually("a new daemon is ready", || daemon() != crashed && Path::new("/reserv/vda").exists());
        }),
    ];
    for (name, event) in events {
        let before = Instant::now();
        let at_first = playback.position();
        event();
        let place = Cgroup::path_of(player, "cgroup");
        assert!(
            place.contains("/session-"),
            "a player that is only fed stays in its session, not in {place}"
        );
        ffmpeg::uncache(&film);
        let start = Instant::now();
        let from = playback.position();
        // Unprotected, it would get a twelfth of its rate.
        let speed = || (playback.position() - from) / start.elapsed().as_secs_f64();
        let kept = within(Duration::from_secs(30), || start.elapsed().as_secs() >= 4 && speed() > 0.8);
        let lost = before.elapsed().as_secs_f64() - (playback.position() - at_first);
        println!(
            "{name} took {:.1?}; then {:.2} of real time, and {lost:.1} s lost",
            start - before,
            speed()
        );
        assert!(kept, "the player fell behind after the {name}");
    }
    // They are held at their floor for as long as the player is catching up.
    eventually("the hogs are still at work", || {
        let stat = fs::read_to_string("/reserv/vda/q0/stat").unwrap();
        serde_json::from_str::<serde_json::Value>(&stat).unwrap()["rate"].as_u64() > Some(4000)
    });
    // The slice has a disk's weight only while a reserved writer competes with others.
    tag(&guest.file("recording", 0), 4000);
    sh(format!(
        "systemd-run -u recorder {BROKER} dd if=/dev/zero of=/srv/media/recording bs=64k count=3000 oflag=direct"
    ));
    sh("systemd-run -u writer dd if=/dev/zero of=/srv/media/dump bs=1M count=200 oflag=direct");
    eventually("systemd has the disk's weight", || {
        sh("systemctl show -p IODeviceWeight reserv.slice").contains(&guest.disk_number())
    });
    sh("systemctl stop writer recorder || true");
    assert!(!Path::new("/sys/fs/cgroup/reserv").exists(), "the daemon keeps to its slice");
    playback
}
