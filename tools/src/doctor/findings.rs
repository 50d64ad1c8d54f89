//! From the facts about a host to a verdict on each resource.

use super::host::{Controller, Host};
use reserv_client::protocol::Enforcement::{self, Full, Partial};
use reserv_client::protocol::SeenBy;
use std::path::PathBuf;

#[derive(Debug, serde::Serialize)]
pub struct Finding {
    pub subject: String,
    pub enforcement: Enforcement,
    /// How it is enforced, or why it is not.
    pub reason: String,
    /// A command where there is one, else what to do.
    pub fix: Option<String>,
}

/// A finding before it has a subject.
type Verdict = (Enforcement, String, Option<String>);

fn works(how: &str) -> Verdict {
    (Full, how.into(), None)
}

fn lacking(why: impl Into<String>, fix: impl Into<String>) -> Verdict {
    (Enforcement::None, why.into(), Some(fix.into()))
}

pub fn all(host: &Host) -> Vec<Finding> {
    let mut verdicts = vec![("cpu".to_owned(), cpu(host)), ("mem".into(), memory(host))];
    for (name, paths) in &host.disks {
        let (enforcement, reason, fix) = disk(host);
        verdicts.push((format!("disk {name}"), (enforcement, format!("{}: {reason}", listed(paths)), fix)));
    }
    for (name, paths) in &host.fed_only {
        let reason =
            format!("{}: reserv protect reads ahead, but cannot hold other work back", listed(paths));
        let fix = "give long leads room, with lead-memory in the configuration".into();
        verdicts.push((format!("disk {name}"), (Partial, reason, Some(fix))));
    }
    if host.disks.is_empty() && host.fed_only.is_empty() && host.unmanageable.is_empty() {
        verdicts.push(("disks".into(), disk(host)));
    }
    let elsewhere = "keep the files that need a rate on a disk or an array; elsewhere, reserv protect can only read ahead";
    verdicts.extend(host.unmanageable.iter().map(|why| ("disk".into(), lacking(why, elsewhere))));
    let others = [
        ("network out", link(host, "HTB", &[])),
        ("network in", link(host, "HTB on an IFB", &["ifb", "sch_ingress", "cls_u32", "act_mirred"])),
        ("disciplines", modules(host, "NFQUEUE", &["sch_htb", "nf_tables", "nfnetlink_queue"])),
        ("/reserv", filesystem(host)),
        ("broker", broker(host)),
    ];
    verdicts.extend(others.map(|(subject, verdict)| (subject.into(), verdict)));
    verdicts.extend(host.seen_by.map(|(way, is_certain)| ("readers".into(), readers(way, is_certain))));
    let finding = |(subject, (enforcement, reason, fix))| Finding { subject, enforcement, reason, fix };
    verdicts.into_iter().map(finding).collect()
}

fn listed(paths: &[PathBuf]) -> String {
    paths.iter().take(4).map(|path| path.to_string_lossy()).collect::<Vec<_>>().join(", ")
}

fn readers(way: SeenBy, is_certain: bool) -> Verdict {
    let seen = if is_certain { "seen" } else { "expected to be seen" };
    let (how, lacks) = match way {
        SeenBy::Probe => return works(&format!("{seen} by the BPF probe")),
        SeenBy::SystemCalls => {
            ("fanotify and their system calls; NFS clients are not", "CONFIG_DEBUG_INFO_BTF")
        }
        SeenBy::Offsets => {
            ("fanotify and /proc; pread, sendfile and NFS clients are not followed", "CONFIG_BPF_SYSCALL")
        }
    };
    (Partial, format!("{seen} by {how}"), Some(other_kernel(lacks)))
}

fn cpu(host: &Host) -> Verdict {
    match host.cpu {
        Controller::V2 => works("cpu.weight of cgroup v2"),
        Controller::V1 => works("cpu.shares of cgroup v1"),
        other => unusable(host, other, "cpu", "CONFIG_FAIR_GROUP_SCHED"),
    }
}

fn memory(host: &Host) -> Verdict {
    match host.memory {
        Controller::V2 => works("memory.min of cgroup v2"),
        Controller::V1 => {
            lacking("the memory controller is on cgroup v1, which cannot keep a floor", to_v2(host))
        }
        other => unusable(host, other, "memory", "CONFIG_MEMCG"),
    }
}

fn disk(host: &Host) -> Verdict {
    match host.io {
        Controller::V2 if host.in_root_cgroup > 0 => (
            Partial,
            format!("nothing can hold back the {} programs in the root cgroup", host.in_root_cgroup),
            Some(
                "mkdir /sys/fs/cgroup/work; echo PID >/sys/fs/cgroup/work/cgroup.procs  # each disk user"
                    .into(),
            ),
        ),
        Controller::V2 if host.iocost => works("io.max and iocost of cgroup v2"),
        Controller::V2 => works("io.max of cgroup v2, with no iocost for writes"),
        Controller::V1 => {
            (Partial, "the throttles of cgroup v1 cannot hold back buffered writes".into(), Some(to_v2(host)))
        }
        other => unusable(host, other, "io", "CONFIG_BLK_DEV_THROTTLING"),
    }
}

fn unusable(host: &Host, controller: Controller, name: &str, option: &str) -> Verdict {
    match controller {
        Controller::ReadOnly => lacking(
            "the cgroup tree is mounted read-only",
            "run reservd on the host, or in a privileged container",
        ),
        Controller::Disabled => lacking(
            format!("the {name} controller was turned off at boot"),
            match name {
                "memory" if host.boot_settings.is_some_and(is_one_line) => {
                    boot_with(host, "cgroup_enable=memory")
                }
                _ => format!("take cgroup_disable={name} off the kernel's command line, and reboot"),
            },
        ),
        Controller::Unmounted if host.contained => lacking(
            format!("this container was not given the {name} controller"),
            format!(
                "echo +{name} >cgroup.subtree_control  # on the host, in each group above the container's"
            ),
        ),
        Controller::Unmounted => lacking(
            format!("the {name} controller is not mounted"),
            "mount -t cgroup2 cgroup2 /sys/fs/cgroup",
        ),
        _ => lacking(format!("this kernel has no {name} controller"), other_kernel(option)),
    }
}

fn link(host: &Host, how: &str, more: &[&str]) -> Verdict {
    match modules(host, how, &[&["sch_htb", "nf_tables"], more].concat()) {
        (Full, ..) if !host.modules.contains("nft_socket") => (
            Partial,
            "without nft_socket, single sockets can be reserved for but whole domains cannot".into(),
            Some(other_kernel("CONFIG_NFT_SOCKET")),
        ),
        verdict => verdict,
    }
}

fn modules(host: &Host, how: &str, needed: &[&str]) -> Verdict {
    let missing: Vec<&str> = needed.iter().copied().filter(|module| !host.modules.contains(module)).collect();
    if missing.is_empty() {
        return works(how);
    }
    lacking(format!("this kernel lacks the modules {}", missing.join(", ")), other_kernel("these modules"))
}

fn filesystem(host: &Host) -> Verdict {
    match (host.fuse, host.modules.contains("fuse")) {
        (true, _) => works("FUSE"),
        (false, true) => {
            lacking("there is no /dev/fuse", "modprobe fuse  # or give the container --device /dev/fuse")
        }
        (false, false) => lacking("this kernel lacks FUSE", other_kernel("CONFIG_FUSE_FS")),
    }
}

fn broker(host: &Host) -> Verdict {
    let without = "libreserv_preload.so is not installed, so `reserv run` has the daemon watch for opens: \
                   it reserves no sockets, and a refused open cannot wait or fail";
    match &host.broker {
        Some(library) => works(&library.to_string_lossy()),
        None => (Partial, without.into(), Some("make && sudo make install  # in a clone of reserv".into())),
    }
}

fn other_kernel(with: &str) -> String {
    format!("apt install linux-image-amd64  # or another kernel with {with}; then reboot")
}

fn to_v2(host: &Host) -> String {
    boot_with(host, "systemd.unified_cgroup_hierarchy=1")
}

/// Whether the boot settings are just the command line, as on a Raspberry Pi.
fn is_one_line(settings: &str) -> bool {
    settings.ends_with("cmdline.txt")
}

fn boot_with(host: &Host, argument: &str) -> String {
    match host.boot_settings {
        Some(file) if is_one_line(file) => format!("sed -i '1s/$/ {argument}/' {file}  # then reboot"),
        Some(file) => {
            format!("sed -i 's/^GRUB_CMDLINE_LINUX=\"/&{argument} /' {file} && update-grub  # then reboot")
        }
        None => format!("boot with {argument} on the kernel's command line"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whatever_is_not_full_comes_with_a_fix() {
        use Controller::*;
        for (io, contained) in
            [V2, V1, ReadOnly, Disabled, Unmounted, Absent].into_iter().flat_map(|c| [(c, true), (c, false)])
        {
            for finding in all(&Host { cpu: io, memory: io, io, contained, ..Host::default() }) {
                assert_eq!(finding.fix.is_none(), finding.enforcement == Full, "{finding:?}");
            }
        }
    }

    #[test]
    fn a_raspberry_pi_is_told_how_to_turn_memory_on() {
        let boot_settings = Some("/boot/firmware/cmdline.txt");
        let (_, _, fix) = memory(&Host { memory: Controller::Disabled, boot_settings, ..Host::default() });
        assert!(fix.unwrap().starts_with("sed -i '1s/$/ cgroup_enable=memory/' /boot/firmware/cmdline.txt"));
    }

    #[test]
    fn a_missing_module_is_named_for_the_direction_that_needs_it() {
        let modules = ["sch_htb", "nf_tables", "nft_socket", "sch_ingress", "cls_u32", "act_mirred"].into();
        let findings = all(&Host { modules, ..Host::default() });
        let about = |subject| findings.iter().find(|finding| finding.subject == subject).unwrap();
        assert_eq!(about("network out").enforcement, Full);
        assert_eq!(about("network in").reason, "this kernel lacks the modules ifb");
    }
}
