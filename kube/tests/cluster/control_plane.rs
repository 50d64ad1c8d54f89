//! A real etcd, API server and scheduler on loopback, with the shipped RBAC. The tests take turns with one of them.

use crate::site::{Access, Api};
use reserv_tests::{Process, Run, Scratch, quoted, sh, within, workspace};
use serde_json::{Value, json};
use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

pub const AGENT_USER: &str = "system:serviceaccount:kube-system:reserv-kube";

pub struct ControlPlane {
    pub access: Access,
    etcd_url: String,
    api_server: Option<Process>,
    scheduler: Option<Process>,
    _etcd: Process,
    dir: Scratch,
}

fn start(dir: &Scratch, program: &str, arguments: &str) -> Process {
    let log = File::create(dir.join(format!("{program}.log"))).unwrap();
    let mut command = Command::new(program);
    command.args(arguments.split_whitespace()).current_dir(dir);
    command.stdout(log.try_clone().unwrap()).stderr(log).start()
}

impl ControlPlane {
    pub fn take() -> MutexGuard<'static, Self> {
        static SHARED: LazyLock<Mutex<ControlPlane>> = LazyLock::new(|| Mutex::new(ControlPlane::new()));
        let mut plane = SHARED.lock().unwrap_or_else(PoisonError::into_inner);
        if plane.api_server.is_none() {
            plane.start_api_server();
        }
        if plane.scheduler.is_none() {
            let arguments = "--kubeconfig=admin --leader-elect=false --secure-port=0";
            plane.scheduler = Some(start(&plane.dir, "kube-scheduler", arguments));
        }
        plane
    }

    fn new() -> Self {
        let dir = Scratch::new();
        let listeners = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [port, clients, peers] = listeners.map(|listener| listener.local_addr().unwrap().port());
        let etcd_url = format!("http://127.0.0.1:{clients}");
        let peers = format!("http://127.0.0.1:{peers}");
        let arguments = format!(
            "--data-dir=etcd --listen-client-urls={etcd_url} --advertise-client-urls={etcd_url} \
             --listen-peer-urls={peers} --initial-advertise-peer-urls={peers} --initial-cluster=default={peers}"
        );
        let _etcd = start(&dir, "etcd", &arguments);
        sh(format!("openssl ecparam -name prime256v1 -genkey -noout -out {}", quoted(dir.join("key"))));
        let admin_token = sh("openssl rand -hex 16").trim().to_owned();
        fs::write(dir.join("tokens"), format!("{admin_token},admin,admin,system:masters\n")).unwrap();
        let policy = json!({"apiVersion": "audit.k8s.io/v1", "kind": "Policy",
            "rules": [{"level": "Metadata", "users": [AGENT_USER]}]});
        fs::write(dir.join("policy"), policy.to_string()).unwrap();
        let access = Access {
            host: "127.0.0.1".into(),
            port,
            authority: dir.join("apiserver.crt"),
            admin_token,
            agent_token: String::new(),
        };
        access.write_kubeconfig(&dir.join("admin"), &access.admin_token);
        let mut plane = Self { access, etcd_url, api_server: None, scheduler: None, _etcd, dir };
        plane.start_api_server();

        let api = Api::new(&plane.access);
        let rbac = fs::read_to_string(workspace().join("packaging/kubernetes/rbac.yaml")).unwrap();
        let account = "/api/v1/namespaces/kube-system/serviceaccounts/reserv-kube";
        let paths = [
            account,
            "/apis/rbac.authorization.k8s.io/v1/clusterroles/reserv-kube",
            "/apis/rbac.authorization.k8s.io/v1/clusterrolebindings/reserv-kube",
            "/api/v1/namespaces/kube-system/secrets/reserv-kube",
        ];
        for (path, document) in paths.iter().zip(rbac.split("---\n")) {
            api.apply(path, document);
        }
        let granted = api.call("POST", &format!("{account}/token"), json!({"spec": {}}));
        plane.access.agent_token = granted["status"]["token"].as_str().unwrap().into();
        plane
    }

    pub fn start_api_server(&mut self) {
        let arguments = format!(
            "--etcd-servers={} --secure-port={} --bind-address=127.0.0.1 --advertise-address=127.0.0.1 \
             --endpoint-reconciler-type=none --cert-dir=. --token-auth-file=tokens --authorization-mode=RBAC \
             --service-account-key-file=key --service-account-signing-key-file=key \
             --service-account-issuer=https://localhost --service-cluster-ip-range=10.96.0.0/24 \
             --disable-admission-plugins=ServiceAccount,TaintNodesByCondition \
             --audit-policy-file=policy --audit-log-path=audit",
            self.etcd_url, self.access.port
        );
        let mut server = start(&self.dir, "kube-apiserver", &arguments);
        let readiness = || {
            TcpStream::connect(("127.0.0.1", self.access.port)).map_err(|error| error.to_string())?;
            let api = Api::new(&self.access);
            let get =
                |path| api.send("GET", path, "json", String::new()).map_err(|error| format!("{error:?}"));
            get("/readyz").and_then(|_| get("/api/v1/namespaces/kube-system"))
        };
        within(Duration::from_secs(90), || !server.is_running() || readiness().is_ok());
        if let Err(error) = readiness() {
            let log = sh(format!("tail {}", quoted(self.dir.join("kube-apiserver.log"))));
            panic!("the API server did not start: {error}\n{log}");
        }
        self.api_server = Some(server);
    }

    /// The scheduler goes too, because it would be slow to come back. The next test gets a new one.
    pub fn kill_api_server(&mut self) {
        self.api_server = None;
        self.scheduler = None;
    }

    /// Every request that an agent has made.
    pub fn audit(&self) -> Vec<Value> {
        let log = fs::read_to_string(self.dir.join("audit")).unwrap();
        log.lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
    }
}
