//! Pods run by a real kubelet and containerd in the VM. It takes minutes, so only `make test-kubelet` runs it.

#[path = "../tests/cluster"]
#[allow(dead_code, reason = "the cluster tests use the rest")]
mod fixtures {
    pub mod control_plane;
    pub mod guest;
    pub mod site;
}

use fixtures::{control_plane, guest::keeps_in_the_vm, site};
use reserv_tests::contention::{self, PLAYER};
use reserv_tests::load::Counters;
use reserv_tests::vm::{self, Guest, Machine};
use reserv_tests::{Process, Run, binary, eventually, quoted, sh, within};
use serde_json::json;
use site::{Node, Pod, Site};
use std::fs::{self, File};
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::{Duration, Instant};

/// Where the kubelet and containerd keep everything.
const HOME: &str = "/srv/node";
const IMAGE: &str = "localhost/local:1";

/// The image is busybox, with links for the libraries that pods mount from the node.
const MAKE_IMAGE: &str = r#"
    mkdir -p image/root/bin; cd image; cp /bin/busybox root/bin; ln -s usr/lib usr/lib64 root; tar -cf layer.tar -C root .
    echo '{"architecture": "amd64", "os": "linux", "config": {"Cmd": ["/bin/busybox", "sleep", "9999"]},
        "rootfs": {"type": "layers", "diff_ids": ["sha256:'$(sha256sum <layer.tar | cut -c-64)'"]}}' >config.json
    echo '[{"Config": "config.json", "RepoTags": ["localhost/local:1"], "Layers": ["layer.tar"]}]' >manifest.json
    tar -cf ../image.tar manifest.json config.json layer.tar"#;

fn start(program: &str, name: &str, arguments: &str) -> Process {
    let log = File::create(format!("{HOME}/{name}.log")).unwrap();
    Command::new(program).args(arguments.split_whitespace()).current_dir(HOME).stderr(log).start()
}

fn start_containerd(driver: &str) -> Process {
    sh(format!(
        "mkdir -p {HOME}; mkfs.ext4 -qF {0}; mount {0} {HOME}; cd {HOME}; {MAKE_IMAGE}",
        Guest::SPARE_DEVICE
    ));
    let config = format!(
        "version = 2\nroot = '{HOME}/containerd'\n\
         [plugins.'io.containerd.grpc.v1.cri']\nsandbox_image = '{IMAGE}'\n\
         [plugins.'io.containerd.grpc.v1.cri'.containerd.runtimes.runc]\nruntime_type = 'io.containerd.runc.v2'\n\
         options = {{ SystemdCgroup = {} }}",
        driver == "systemd"
    );
    fs::write(format!("{HOME}/containerd.toml"), config).unwrap();
    let containerd = start("containerd", "containerd", "--config=containerd.toml");
    eventually("containerd listens", || fs::exists("/run/containerd/containerd.sock").unwrap());
    sh(format!("ctr -n k8s.io images import {HOME}/image.tar"));
    containerd
}

fn start_kubelet(program: &str, driver: &str, site: &Site, node: &Node) -> Process {
    let config = json!({"apiVersion": "kubelet.config.k8s.io/v1beta1", "kind": "KubeletConfiguration",
        "cgroupDriver": driver, "enableServer": false, "healthzPort": 0, "resolvConf": "",
        "makeIPTablesUtilChains": false, "localStorageCapacityIsolation": false,
        "podLogsDir": format!("{HOME}/logs"), "evictionHard": {"memory.available": "10Mi"}});
    fs::write(format!("{HOME}/kubelet.json"), config.to_string()).unwrap();
    site.access.write_kubeconfig(format!("{HOME}/kubeconfig").as_ref(), &site.access.admin_token);
    let files = format!("--config=kubelet.json --kubeconfig=kubeconfig --root-dir={HOME}/kubelet");
    start(program, "kubelet", &format!("{files} --hostname-override={} --node-ip=10.0.2.15", node.name))
}

fn run_agent_as_its_unit(node: &mut Node) {
    node.agent = None;
    let unit = include_str!("../../packaging/systemd/reserv-kube.service").replace("@PREFIX@", "/opt");
    fs::write("/etc/systemd/system/reserv-kube.service", unit).unwrap();
    sh(format!(
        "mkdir -p /etc/reserv /opt/sbin; cp {} /etc/reserv/kube.toml; ln -sf {} /opt/sbin
         systemctl daemon-reload; systemctl restart reserv-kube",
        quoted(node.config_file()),
        quoted(binary("reserv-kube"))
    ));
}

#[track_caller]
fn comes_true(what: &str, mut condition: impl FnMut() -> bool) {
    let slowly = || {
        sleep(Duration::from_secs(1));
        condition()
    };
    assert!(
        within(Duration::from_secs(120), slowly),
        "not so: {what}\n{}",
        sh(format!("for log in {HOME}/*.log; do grep -v 'filesystem info' $log | tail -n 40; done"))
    );
}

/// A pod that runs a shell script, in which `$0` is `reserv-load`.
fn load_pod(site: &Site, node: &Node, name: &str, rate: &str, script: &str) -> (Pod, &'static Counters) {
    let file = format!("/dev/shm/{name}");
    File::create(&file).unwrap();
    let counters = Counters::map(file.as_ref()).unwrap();
    let program = binary("reserv-load");
    let paths = ["/usr", "/srv/media", &file, program.to_str().unwrap()];
    let mounts = paths.iter().zip('a'..).map(|(path, name)| json!({"name": name, "mountPath": path}));
    let volumes =
        paths.iter().zip('a'..).map(|(path, name)| json!({"name": name, "hostPath": {"path": path}}));
    let container = json!({"name": "load", "image": IMAGE, "imagePullPolicy": "Never",
        "command": ["/bin/busybox", "sh", "-c", script, program],
        "env": [{"name": "RESERV_LOAD_COUNTERS", "value": file}],
        "resources": {"limits": {&site.resource: rate}}, "volumeMounts": mounts.collect::<Vec<_>>()});
    // The scheduler could give a pod that requests nothing to an earlier test's node.
    let home = (rate == "0").then_some(&node.name);
    let spec = json!({"nodeName": home, "hostNetwork": true, "dnsPolicy": "Default", "terminationGracePeriodSeconds": 1,
        "containers": [container], "volumes": volumes.collect::<Vec<_>>()});
    (site.pod_with(name, spec), counters)
}

fn a_pod_keeps_its_rate(driver: &str) {
    let kubelet = vm::on_host(|| sh("command -v kubelet").trim().to_owned());
    let machine = Machine {
        systemd: driver == "systemd",
        mebibytes: 2048,
        limit: Duration::from_secs(900),
        ..Machine::default()
    };
    keeps_in_the_vm(0.99, driver, machine, |guest, site, node| {
        contention::film(guest);
        guest.file("dump", 16);
        if driver == "systemd" {
            run_agent_as_its_unit(node);
        }
        let _containerd = start_containerd(driver);
        let first_kubelet = start_kubelet(&kubelet, driver, site, node);
        let node_path = format!("/api/v1/nodes/{}", node.name);
        comes_true("the kubelet has registered", || {
            site.api.get(&node_path)["status"]["nodeInfo"]["kubeletVersion"] != ""
        });
        let read = "for i in 1 2 3 4; do $0 read /srv/media/dump & done; wait";
        let hogs = ["backup", "scan"].map(|name| load_pod(site, node, name, "0", read).1);
        let (pod, player) =
            load_pod(site, node, "player", "24M", &format!("exec $0 play /srv/media/film --rate={PLAYER}"));
        let all = [player, hogs[0], hogs[1]];
        comes_true("the pods read", || all.iter().all(|load| load.bytes.load(Relaxed) > 0));
        node.enforces(&pod);
        node.daemon.settles_at(&pod.reservation(), &[24_000]);

        sleep(Duration::from_secs(10));
        let start = Instant::now();
        let before = all.map(|load| load.bytes.load(Relaxed));
        sleep(Duration::from_secs(30));
        let rate = |index: usize| {
            (all[index].bytes.load(Relaxed) - before[index]) as f64 / start.elapsed().as_secs_f64()
        };
        let kept = rate(0) / PLAYER as f64;
        println!("{driver}: {:.1}%, beside hogs with {:.1} MB/s", 100.0 * kept, (rate(1) + rate(2)) / 1e6);

        // The kubelet restarts while the daemon is away.
        node.daemon.terminate();
        comes_true("the agent has noticed", || {
            site.api.get(&node_path)["status"]["allocatable"]
                .get(&site.resource)
                .is_none_or(|rate| rate == "0")
        });
        drop(first_kubelet);
        let _kubelet = start_kubelet(&kubelet, driver, site, node);
        let (_, later) = load_pod(site, node, "later", "0", "exec $0 read /srv/media/dump");
        comes_true("the new kubelet runs pods", || later.bytes.load(Relaxed) > 0);
        // A pod that it has turned away is shown as failed only once its containers have stopped.
        sleep(Duration::from_secs(15));
        assert_eq!(site.get(&pod)["status"]["phase"], "Running", "{}", site.get(&pod)["status"]);
        let read = player.bytes.load(Relaxed);
        node.daemon.restart();
        comes_true("the pod is protected again", || {
            node.is_in_force(&pod) && player.bytes.load(Relaxed) > read
        });

        site.api.call("DELETE", &format!("{}/player", site.pods_path()), json!({}));
        comes_true("the reservation has ended with the pod", || node.reserved().is_empty());
        // The kubelet's pods stay in the VM, so there can be no second attempt.
        assert!(kept >= 0.99, "it kept {kept}: is the host busy?");
        kept
    });
}

#[test]
fn under_the_cgroupfs_driver() {
    a_pod_keeps_its_rate("cgroupfs");
}

#[test]
fn under_the_systemd_driver() {
    a_pod_keeps_its_rate("systemd");
}
