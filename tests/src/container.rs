//! A real container in the VM, run by crun, with the guest's own programs and a folder of media at `/media`.

use std::path::Path;
use std::process::Command;

use serde_json::json;

use crate::{Cgroup, Run, Scratch, Undo, quoted, sh};

pub struct Container {
    id: String,
    cgroup: String,
    _delete: Undo,
    bundle: Scratch,
}

impl Container {
    /// Its cgroup is named and placed as Docker's are under systemd. `digit` makes its id.
    pub fn start(digit: char, media: &Path) -> Self {
        let scope = format!("docker-{}.scope", digit.to_string().repeat(64));
        Self::start_in(&format!("/system.slice/{scope}"), digit, media)
    }

    /// The same, in the cgroup at this path.
    pub fn start_in(cgroup: &str, digit: char, media: &Path) -> Self {
        assert!(crate::vm::inside(), "containers run only in the VM");
        let id = digit.to_string().repeat(64);
        let bundle = Scratch::new();
        let root = bundle.join("root");
        sh(format!(
            "mkdir {0}; cd {0}; mkdir usr; ln -s usr/bin usr/sbin usr/lib usr/lib64 .",
            quoted(&root)
        ));
        let bind = |from: &Path, to: &Path| json!({"source": from, "destination": to, "type": "bind", "options": ["rbind"]});
        let same = ["/usr", "/etc", "/dev/shm", "/var/tmp"].map(Path::new).into_iter();
        let programs = crate::built::profile_dir();
        let mut mounts = vec![
            json!({"destination": "/proc", "type": "proc", "source": "proc"}),
            bind(media, "/media".as_ref()),
        ];
        mounts.extend(same.chain([programs.as_ref()]).map(|path| bind(path, path)));
        let settings = json!({
            "ociVersion": "1.0.2",
            "root": {"path": "root"},
            "process": {"cwd": "/", "args": ["sleep", "infinity"], "env": ["PATH=/usr/bin"], "user": {"uid": 0, "gid": 0}},
            "mounts": mounts,
            "linux": {
                "cgroupsPath": cgroup,
                "namespaces": [{"type": "pid"}, {"type": "mount"}],
            },
        });
        std::fs::write(bundle.join("config.json"), settings.to_string()).unwrap();
        let _delete = Undo::new(format!("crun delete -f {id}"));
        sh(format!(
            "crun run -d -b {} {id} </dev/null >/dev/null 2>{1} || {{ cat {1} >&2; exit 1; }}",
            quoted(&*bundle),
            quoted(bundle.join("log"))
        ));
        Self { id, cgroup: cgroup.into(), _delete, bundle }
    }

    /// A command that runs in it. Its variables are passed on, and so are the counters of a load.
    pub fn command(&self, program: impl AsRef<Path>, variables: &[(&str, &Path)]) -> Command {
        let mut command = Command::new("sh");
        command.args(["-c", "exec crun exec -e \"RESERV_LOAD_COUNTERS=$RESERV_LOAD_COUNTERS\" \"$@\"", "sh"]);
        command.args(variables.iter().map(|(name, value)| format!("--env={name}={}", value.display())));
        command.arg(&self.id).arg(program.as_ref()).current_dir(&*self.bundle);
        command
    }

    /// Runs `crun pause`, or the like.
    pub fn tell(&self, verb: &str) -> String {
        Command::new("crun").args([verb, &self.id]).succeeds()
    }

    pub fn cgroup(&self) -> Cgroup {
        Cgroup::root().child(&self.cgroup[1..])
    }

    /// How many processes the runtime finds in it.
    pub fn processes(&self) -> usize {
        self.tell("ps").lines().count() - 1
    }
}
