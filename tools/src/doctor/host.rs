//! The facts about this host that decide what can be enforced. None of them needs root to find.

use crate::stack::{self, Holding};
use anyhow::Result;
use procfs::KernelVersion;
use procfs::process::{Process, all_processes};
use reserv_client::Client;
use reserv_client::protocol::{SeenBy, Stat};
use reserv_disk::Device;
use reserv_mounts::{Mount, Mounts};
use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// Each module that reserv uses, with a function of it that gives it away where it is built into a kernel that
/// comes with no list of modules.
const MODULES: [(&str, &str); 9] = [
    ("sch_htb", "htb_enqueue"),
    ("nf_tables", "nft_do_chain"),
    ("nft_socket", "nft_socket_eval"),
    ("ifb", "ifb_xmit"),
    ("sch_ingress", "ingress_init"),
    ("cls_u32", "u32_classify"),
    ("act_mirred", "tcf_mirred_act"),
    ("nfnetlink_queue", "nfqnl_enqueue_packet"),
    ("fuse", "fuse_get_tree"),
];

/// Where a cgroup controller is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Controller {
    V2,
    V1,
    /// Mounted, but nobody here can make a group.
    ReadOnly,
    /// Turned off on the kernel's command line.
    Disabled,
    Unmounted,
    #[default]
    Absent,
}

#[derive(Default)]
pub struct Host {
    pub cpu: Controller,
    pub memory: Controller,
    pub io: Controller,
    pub iocost: bool,
    /// Whether the top of the cgroup tree as seen here is a container's group.
    pub contained: bool,
    /// Programs, as opposed to kernel threads, in the root cgroup of v2.
    pub in_root_cgroup: usize,
    /// The paths on each disk, by its name.
    pub disks: BTreeMap<String, Vec<PathBuf>>,
    /// What lies under the paths that were asked about, a sentence for each filesystem.
    pub stack: Vec<String>,
    /// Why each of the other paths is on no disk that can be managed.
    pub unmanageable: Vec<String>,
    /// Those of [`MODULES`] that are built in or can be loaded.
    pub modules: BTreeSet<&'static str>,
    pub fuse: bool,
    pub broker: Option<PathBuf>,
    /// How the readers of protected folders are seen, and whether a running daemon has said so.
    pub seen_by: Option<(SeenBy, bool)>,
    /// The paths on each filesystem that can only be read ahead on, by its name as a resource.
    pub fed_only: BTreeMap<String, Vec<PathBuf>>,
    /// The file that holds the kernel's command line, if the boot loader is a known one.
    pub boot_settings: Option<&'static str>,
}

fn text(path: impl AsRef<Path>) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

impl Host {
    /// With no `paths`, looks at every filesystem that is mounted from a device.
    pub fn examine(paths: &[PathBuf]) -> Result<Self> {
        let mounts = Mounts::read()?;
        let mounts = mounts.all();
        let unified = mounts.iter().find(|mount| mount.kind == "cgroup2");
        let at_top = |name| unified.is_some_and(|mount| mount.point.join(name).exists());
        let mut host = Self {
            cpu: controller(mounts, "cpu", "cpu"),
            memory: controller(mounts, "memory", "memory"),
            io: controller(mounts, "blkio", "io"),
            iocost: at_top("io.cost.qos"),
            // The real root has no such file.
            contained: at_top("cgroup.type"),
            in_root_cgroup: programs_in_root_cgroup(),
            modules: modules(),
            fuse: Path::new("/dev/fuse").exists(),
            broker: crate::run::broker(),
            seen_by: Some(seen_by()),
            boot_settings: ["/boot/firmware/cmdline.txt", "/etc/default/grub"]
                .into_iter()
                .find(|file| Path::new(file).exists()),
            ..Self::default()
        };
        let stored = |mount: &&Mount| {
            let from_device = mount.source.starts_with("/dev");
            (from_device && mount.kind != "squashfs" || mount.kind == "zfs") && mount.point.is_dir()
        };
        let mounted: BTreeSet<_> = mounts.iter().filter(stored).map(|mount| &mount.point).collect();
        for path in if paths.is_empty() { mounted } else { paths.iter().collect() } {
            let mut holdings =
                if paths.is_empty() && Device::of_path(path).is_ok() || path.starts_with("/dev") {
                    Vec::new()
                } else {
                    stack::under(path).unwrap_or_default()
                };
            // With no paths, each mount is looked at in its turn.
            holdings.retain(|one| !paths.is_empty() || one.part.folder == *path);
            host.stack.extend(holdings.iter().filter(|_| !paths.is_empty()).map(ToString::to_string));
            let is_plain = matches!(&holdings[..], [one] if one.device.stands_in_for().is_none());
            if !holdings.is_empty() && !is_plain && path.is_dir() {
                for Holding { part, device, span } in holdings {
                    let is_held =
                        device.stands_in_for().is_none() || span.is_some() && device.zfs_pool().is_none();
                    let kind = if is_held { &mut host.disks } else { &mut host.fed_only };
                    kind.entry(device.name).or_default().push(part.anchor);
                }
                continue;
            }
            match Device::of_path(path) {
                Ok(device) => host.disks.entry(device.name).or_default().push(path.clone()),
                Err(error) if !path.exists() && !paths.is_empty() => return Err(error),
                Err(error) => host.unmanageable.push(format!("{error:#}")),
            }
        }
        Ok(host)
    }
}

fn seen_by() -> (SeenBy, bool) {
    let listed = Client::connect().and_then(|mut daemon| daemon.list()).map(|(stats, _)| stats);
    let said = |stat: &Stat| serde_json::from_value(stat.more.get("seen_by")?.clone()).ok();
    if let Some(way) = listed.unwrap_or_default().iter().find_map(said) {
        return (way, true);
    }
    // Linux has had `fentry` on arm64 since 6.4.
    let has_fentry = cfg!(target_arch = "x86_64")
        || KernelVersion::current().is_ok_and(|kernel| kernel >= KernelVersion::new(6, 4, 0));
    let way = if !Path::new("/proc/sys/kernel/unprivileged_bpf_disabled").exists() {
        SeenBy::Offsets
    } else if has_fentry && Path::new("/sys/kernel/btf/vmlinux").exists() {
        SeenBy::Probe
    } else {
        SeenBy::SystemCalls
    };
    (way, false)
}

fn controller(mounts: &[Mount], v1_name: &str, v2_name: &str) -> Controller {
    for mount in mounts {
        let listed =
            || text(mount.point.join("cgroup.controllers")).split_whitespace().any(|name| name == v2_name);
        let version = match mount.kind.as_str() {
            "cgroup" if mount.option(v1_name).is_some() => Controller::V1,
            "cgroup2" if listed() => Controller::V2,
            _ => continue,
        };
        return if mount.is_read_only { Controller::ReadOnly } else { version };
    }
    let known = text("/proc/cgroups");
    match known.lines().find(|line| line.split('\t').next() == Some(v1_name)) {
        Some(line) if line.ends_with("\t0") => Controller::Disabled,
        Some(_) => Controller::Unmounted,
        None => Controller::Absent,
    }
}

fn programs_in_root_cgroup() -> usize {
    let in_root = |process: &Process| {
        let is_program = process.cmdline().is_ok_and(|words| !words.is_empty());
        is_program && text(format!("/proc/{}/cgroup", process.pid)).lines().any(|line| line == "0::/")
    };
    all_processes().into_iter().flatten().flatten().filter(in_root).count()
}

fn modules() -> BTreeSet<&'static str> {
    let folder = Path::new("/lib/modules").join(text("/proc/sys/kernel/osrelease").trim());
    let files = text(folder.join("modules.builtin")) + &text(folder.join("modules.dep"));
    let symbols = if files.is_empty() { text("/proc/kallsyms") } else { String::new() };
    let present = |(module, function): &(&str, &str)| {
        Path::new("/sys/module").join(module).exists()
            || files.contains(&format!("/{module}.ko"))
            || symbols.contains(&format!(" {function}\n"))
    };
    MODULES.into_iter().filter(present).map(|(module, _)| module).collect()
}
