//! A process in a container is protected, and weighed, where it stands.

use std::thread::sleep;
use std::time::Duration;

use reserv_tests::container::Container;
use reserv_tests::contention::{self, Outcome, PLAYER};
use reserv_tests::load::{self, measure, total};
use reserv_tests::vm::{Guest, Linux, Machine};
use reserv_tests::{
    Cgroup, Control, Daemon, Load, Run, binary, cpu_seconds, eventually, needs_reserv, preload,
};

use crate::{play, protect_under, queue};

fn viewer_against_hogs_in_another_container(guest: &Guest, control: Control) -> Outcome {
    contention::film(guest);
    let daemon = protect_under(control, guest.disk(), "");
    let [server, backup] = ['a', 'b'].map(|digit| Container::start(digit, guest.disk()));
    let _ = guest.file("dump", 16);
    let hog = |_| {
        Load::start(backup.command(binary("reserv-load"), &[]).args([
            "read",
            "--block=262144",
            "/media/dump",
        ]))
    };
    let hogs: Vec<Load> = (0..6).map(hog).collect();
    let (_server, viewer) =
        play(&mut server.command(binary("reserv-load"), &[]), "pread", "/media/film".as_ref(), PLAYER);
    measure([viewer], 3);
    let got = measure([viewer].iter().chain(hogs.iter().map(AsRef::as_ref)), 10);
    let outcome = Outcome { player: got[0].rate, late: viewer.progress().late, hogs: total(&got[1..]) };
    if !daemon.is_present() {
        return outcome;
    }

    assert_eq!(queue(&daemon, Guest::DISK)["container"], "a".repeat(12));
    assert!(daemon.tool("reserv").arg("ls").succeeds().contains("film, in aaaaaaaaaaaa"));
    assert_eq!(server.processes(), 2);
    server.tell("pause");
    assert_eq!(measure([viewer], 1)[0].rate, 0.0);
    server.tell("resume");
    drop(server);
    daemon.settles_at(Guest::DISK, &[]);
    eventually("the hogs run free", || backup.cgroup().read("io.max").is_empty());
    outcome
}

#[test]
fn a_viewer_in_a_container_keeps_its_rate_and_stays_there() {
    for linux in Linux::BOTH {
        needs_reserv(
            |control| {
                Machine::with(linux).run(|guest| viewer_against_hogs_in_another_container(guest, control))
            },
            |got| got.is_on_time() && got.hogs > 2e6,
        );
    }
}

#[test]
fn a_container_of_proxmox_is_known_by_its_number() {
    Machine::default().run(|guest| {
        contention::film(guest);
        let daemon = protect_under(Control::Reserv, guest.disk(), "");
        let server = Container::start_in("/lxc/101/ns", 'a', guest.disk());
        let _viewer =
            play(&mut server.command(binary("reserv-load"), &[]), "pread", "/media/film".as_ref(), PLAYER);
        daemon.settles_at(Guest::DISK, &[PLAYER / 125]);
        assert_eq!(queue(&daemon, Guest::DISK)["container"], "101");
    });
}

#[test]
fn a_broker_in_a_container_has_its_cgroup_weighed_in_place_and_put_back() {
    let share = |control| {
        Machine::with_slow_core().run(|guest| {
            let template = "[[template]]\nprogram = 'reserv-load'\ncpu = '70%'\nmemory = '32MiB'";
            let daemon = Daemon::options().config(template).under(control).start();
            Cgroup::root().enable(&["cpu", "memory"]);
            let container = Container::start('c', guest.disk());
            let settings = || ["cpu.weight", "memory.min"].map(|name| container.cgroup().read(name));
            let before = settings();
            let rivals = ["x", "y"]
                .map(|name| Load::spinner(load::command().in_cgroup(&Cgroup::root().child(name)), 1));
            let library = preload();
            let socket = daemon.socket();
            let broker = [("LD_PRELOAD", &*library), ("RESERV_SOCKET", &*socket)];
            let _spinner = Load::spinner(&mut container.command(binary("reserv-load"), &broker), 1);
            let pid: u32 = container.cgroup().read("cgroup.procs").lines().last().unwrap().parse().unwrap();
            if daemon.is_present() {
                assert_eq!((container.processes(), daemon.minimums("cpu")), (2, vec![700]));
                assert_eq!(settings()[1], (32 << 20).to_string());
                let domain = daemon.tool("newreserv").args(["cpu", "--name", "other"]).succeeds();
                let entered = container
                    .command(binary("reserv"), &broker[1..])
                    .args(["run", "--in", domain.trim(), "true"])
                    .output();
                assert!(
                    String::from_utf8(entered.unwrap().stderr)
                        .unwrap()
                        .contains("would have to leave its container")
                );
            }

            sleep(Duration::from_secs(2));
            let used = || [pid, rivals[0].pid(), rivals[1].pid()].map(cpu_seconds);
            let start = used();
            sleep(Duration::from_secs(3));
            let used: Vec<f64> = used().iter().zip(start).map(|(now, then)| now - then).collect();
            reserv_tests::sh(format!("kill {pid}"));
            eventually("its settings are put back", || settings() == before);
            assert_eq!(Cgroup::root().child("system.slice").read("cpu.weight"), "100");
            used[0] / used.iter().sum::<f64>()
        })
    };
    needs_reserv(share, |&share| share > 0.665);
}
