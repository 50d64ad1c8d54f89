//! The container or service that a process runs in.

use super::process::{Process, read_whole};
use reserv_mounts::Mounts;
use std::fs;
use std::os::unix::fs::MetadataExt;

const SHORT_ID: usize = 12;
/// The prefixes of container cgroups whose names contain no long id.
const CONTAINER_PREFIXES: [&str; 4] = ["lxc.payload.", "crun-", "runc-", "machine-"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Unit {
    Container(String),
    Service(String),
}

/// Docker, Podman and containerd name a container's cgroup by 64 digits: `docker-ID.scope`, or just `ID`.
fn container_id(name: &str) -> Option<&str> {
    let id = name.trim_end_matches(".scope").rsplit('-').next()?;
    (id.len() == 64 && id.bytes().all(|byte| byte.is_ascii_hexdigit()) && !name.contains("conmon"))
        .then_some(id)
}

/// The name that Docker or Podman keeps for a container, with its storage in the usual place. The daemon may be in a
/// container itself, so that is the first process's place.
fn container_name(id: &str, process: Process) -> Option<String> {
    let json = |path: String| serde_json::from_slice::<serde_json::Value>(&fs::read(path).ok()?).ok();
    if let Some(settings) = json(format!("/proc/1/root/var/lib/docker/containers/{id}/config.v2.json")) {
        return Some(settings["Name"].as_str()?.trim_start_matches('/').into());
    }
    // Rootless storage is not read, because its user could put a FIFO or a link there.
    process.users().first().filter(|&&uid| uid == 0)?;
    let all = json("/proc/1/root/var/lib/containers/storage/overlay-containers/containers.json".into())?;
    Some(all.as_array()?.iter().find(|one| one["id"] == id)?["names"][0].as_str()?.into())
}

/// The short id of the container that a process runs in, for one whose cgroup does not tell.
///
/// Docker, Podman and containerd each mount /etc/hostname from a folder that is named by a 64-digit id.
pub fn container_by_mounts(pid: i32) -> Option<String> {
    /// How much of a process's mount table is searched.
    const MAX_MOUNT_TABLE: u64 = 256 * 1024;
    let mounts = Mounts::first_of(&pid.to_string(), MAX_MOUNT_TABLE).ok()?;
    let source = &mounts.top("/etc/hostname".as_ref())?.root;
    source.iter().rev().find_map(|name| container_id(name.to_str()?)).map(|id| id[..SHORT_ID].into())
}

fn has_own_namespaces(process: Process) -> bool {
    let differs = |kind: &&str| {
        let of = |who: String| fs::metadata(format!("/proc/{who}/ns/{kind}")).ok().map(|about| about.ino());
        of(process.pid.to_string()).zip(of("self".into())).is_some_and(|(theirs, ours)| theirs != ours)
    };
    ["pid", "mnt"].iter().all(differs)
}

/// The names in the path of the cgroup that its manager has put a process in.
fn group_names(process: &str) -> Vec<String> {
    let membership = read_whole(&format!("/proc/{process}/cgroup")).unwrap_or_default();
    let membership = String::from_utf8_lossy(&membership);
    let paths = membership.lines().filter_map(|line| line.splitn(3, ':').nth(2));
    let path = paths.rev().find(|&path| path != "/").unwrap_or_default();
    path.split('/').filter(|name| !name.is_empty()).map(Into::into).collect()
}

/// systemd keeps all that users start in one slice, which they cannot leave.
pub fn is_of_a_login(process: Process) -> bool {
    group_names(&process.pid.to_string()).first().is_some_and(|name| name == "user.slice")
}

impl Unit {
    /// A container that the daemon is in as well does not count.
    pub fn of(process: Process) -> Option<Self> {
        let names = group_names(&process.pid.to_string());
        let shared =
            names.iter().zip(group_names("self")).take_while(|(theirs, ours)| *theirs == ours).count();
        let own = &names[shared..];
        if let Some(id) = own.iter().find_map(|name| container_id(name)) {
            return Some(Self::Container(
                container_name(id, process).unwrap_or_else(|| id[..SHORT_ID].into()),
            ));
        }
        // Proxmox has `lxc/VMID/ns`.
        if let [top, number, ..] = &names[..]
            && top == "lxc"
            && shared < 2
        {
            return Some(Self::Container(number.clone()));
        }
        let by_prefix = |name: &String| {
            let rest = CONTAINER_PREFIXES.iter().find_map(|prefix| name.strip_prefix(prefix))?;
            Some(rest.trim_end_matches(".scope").to_owned())
        };
        let by_namespaces = || own.last().filter(|_| has_own_namespaces(process)).cloned();
        let service = || names.iter().rfind(|name| name.ends_with(".service")).cloned().map(Self::Service);
        own.iter().find_map(by_prefix).or_else(by_namespaces).map(Self::Container).or_else(service)
    }
}

#[test]
fn a_containers_cgroup_gives_its_id_and_that_of_its_monitor_does_not() {
    let id = "0123456789abcdef".repeat(4);
    for name in [id.clone(), format!("docker-{id}.scope"), format!("cri-containerd-{id}.scope")] {
        assert_eq!(container_id(&name), Some(id.as_str()));
    }
    assert_eq!(
        [container_id(&format!("libpod-conmon-{id}.scope")), container_id("docker.service")],
        [None, None]
    );
}
