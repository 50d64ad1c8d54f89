//! Control groups that belong to one test.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use crate::undo::{Undo, quoted, unique_name};

/// The v1 controllers in which groups are made. Never memory: the machine's own limits live there.
const V1_CONTROLLERS: [&str; 3] = ["cpu", "cpuacct", "blkio"];

struct Hierarchy {
    mount: PathBuf,
    /// Empty for the unified tree.
    controllers: Vec<String>,
}

/// The v1 hierarchies first, then the unified one.
static HIERARCHIES: LazyLock<Vec<Hierarchy>> = LazyLock::new(|| {
    let mounts = fs::read_to_string("/proc/mounts").unwrap();
    let mut found: Vec<_> = mounts.lines().filter_map(hierarchy).collect();
    found.sort_by_key(|hierarchy| hierarchy.controllers.is_empty());
    assert!(!found.is_empty(), "no cgroup filesystem is mounted under /sys/fs/cgroup");
    found
});

fn hierarchy(mount_line: &str) -> Option<Hierarchy> {
    let [_, mount, kind, options, ..] = mount_line.split(' ').collect::<Vec<_>>()[..] else { return None };
    let wanted = options.split(',').filter(|option| V1_CONTROLLERS.contains(option));
    let controllers: Vec<_> = wanted.map(String::from).collect();
    let usable = kind == "cgroup2" || kind == "cgroup" && !controllers.is_empty();
    (usable && mount.starts_with("/sys/fs/cgroup")).then(|| Hierarchy { mount: mount.into(), controllers })
}

/// The hierarchy that holds `controller`: its own on cgroup v1, else the unified one.
fn holding(controller: &str) -> &'static Hierarchy {
    let holds = |h: &&Hierarchy| h.controllers.is_empty() || h.controllers.iter().any(|c| c == controller);
    HIERARCHIES.iter().find(holds).unwrap_or_else(|| panic!("no cgroup hierarchy has {controller}"))
}

/// Moves what is still in the tree `$2` of hierarchy `$1` to the root, and removes the tree.
const REMOVE: &str = r#"remove() {
    for _ in $(seq 100); do
        find "$1$2" -depth -type d -delete && return
        [ -e "$1$2" ] || return
        for pid in $(find "$1$2" -name cgroup.procs -exec cat {} +); do echo "$pid" >"$1/cgroup.procs"; done
        sleep 0.05
    done
}
"#;

/// A group with the same path in the unified tree and in the v1 cpu, cpuacct and blkio hierarchies.
pub struct Cgroup {
    path: String,
    _undo: Option<Undo>,
}

impl Cgroup {
    /// A new top-level group. Dropping it removes it and everything below.
    #[expect(clippy::new_without_default, reason = "making one changes the kernel")]
    pub fn new() -> Self {
        let path = format!("/{}", unique_name());
        let steps = HIERARCHIES.iter().map(|h| format!("remove {} {path}\n", quoted(&h.mount)));
        let undo = Undo::new(REMOVE.to_owned() + &steps.collect::<String>());
        Self { path, _undo: Some(undo) }.made()
    }

    /// The root group, which only tests in the VM may use.
    pub fn root() -> Self {
        assert!(crate::in_vm::inside(), "only a test in the VM may use the root cgroup");
        Self { path: "/".into(), _undo: None }
    }

    /// The child `name`, made if need be. It lasts as long as the top-level group above it; children of
    /// the root last until the scenario ends.
    pub fn child(&self, name: &str) -> Self {
        Self { path: format!("{}/{name}", self.path.trim_end_matches('/')), _undo: None }.made()
    }

    /// Enables cgroup v2 controllers, such as `io`, for its children. Its parent must have done the same.
    pub fn enable(&self, controllers: &[&str]) {
        controllers.iter().for_each(|name| self.write("cgroup.subtree_control", &format!("+{name}")));
    }

    /// Kills what runs in its children, removes them and disables its controllers. For cgroup v2.
    pub(crate) fn clear(&self) {
        let children = fs::read_dir(self.dir("cgroup")).unwrap().flatten().map(|entry| entry.path());
        for child in children.filter(|path| path.is_dir()) {
            match child.join("cgroup.kill") {
                kill if kill.exists() => write(&kill, "1"),
                // Linux has had that since 5.14.
                _ => drop(crate::sh(format!(
                    "find {} -name cgroup.procs -exec cat {{}} + | xargs -r kill -9",
                    crate::quoted(&child)
                ))),
            }
            let mut remove = std::process::Command::new("find");
            remove.arg(&child).args(["-depth", "-type", "d", "-delete"]);
            let is_gone =
                crate::within(crate::wait::patience(), || remove.output().is_ok() && !child.exists());
            assert!(
                is_gone,
                "{} stays:\n{}",
                child.display(),
                crate::sh("ps -eo pid,stat,wchan:24,cgroup:40,args | grep -v ' - '")
            );
        }
        for name in self.read("cgroup.subtree_control").split_whitespace() {
            self.write("cgroup.subtree_control", &format!("-{name}"));
        }
    }

    pub(crate) fn borrowed(&self) -> Self {
        Self { path: self.path.clone(), _undo: None }
    }

    fn made(self) -> Self {
        for dir in self.dirs() {
            let made = fs::create_dir_all(&dir);
            made.unwrap_or_else(|e| panic!("cannot make {}: {e} (tests need root)", dir.display()));
        }
        self
    }

    /// Its path inside each hierarchy, as `--cgroup-parent` takes it and /proc/PID/cgroup shows it.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// Its folder in the hierarchy of `controller`; `"cgroup"` names the unified tree.
    pub fn dir(&self, controller: &str) -> PathBuf {
        holding(controller).mount.join(&self.path[1..])
    }

    /// Its folder in every hierarchy.
    pub fn dirs(&self) -> impl Iterator<Item = PathBuf> {
        HIERARCHIES.iter().map(|hierarchy| hierarchy.mount.join(&self.path[1..]))
    }

    fn file(&self, name: &str) -> PathBuf {
        self.dir(name.split('.').next().unwrap()).join(name)
    }

    /// Reads a control file, such as `cpu.shares` or `io.stat`, from the hierarchy that has it.
    pub fn read(&self, name: &str) -> String {
        let file = self.file(name);
        let text =
            fs::read_to_string(&file).unwrap_or_else(|e| panic!("cannot read {}: {e}", file.display()));
        text.trim_end().to_owned()
    }

    pub fn write(&self, name: &str, value: &str) {
        write(&self.file(name), value);
    }

    /// Moves a running process here.
    pub fn adopt(&self, pid: u32) {
        self.dirs().for_each(|dir| write(&dir.join("cgroup.procs"), &pid.to_string()));
    }

    /// The path of the group that `pid` is in, in the hierarchy of `controller`.
    pub fn path_of(pid: u32, controller: &str) -> String {
        let listed = if holding(controller).controllers.is_empty() { "" } else { controller };
        let groups = fs::read_to_string(format!("/proc/{pid}/cgroup")).expect("the process is gone");
        let mut lines = groups.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
        lines.find(|(controllers, _)| controllers.split(',').any(|c| c == listed)).unwrap().1.to_owned()
    }

    pub(crate) fn open_procs(&self) -> Vec<File> {
        let open = |dir: PathBuf| File::options().write(true).open(dir.join("cgroup.procs"));
        self.dirs().map(|dir| open(dir).expect("the cgroup is gone")).collect()
    }
}

fn write(file: &Path, value: &str) {
    fs::write(file, value).unwrap_or_else(|e| panic!("cannot write {value:?} to {}: {e}", file.display()));
}
