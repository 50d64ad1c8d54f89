//! Builds the VM's first filesystem, and QEMU's command line.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use super::kernel::Kernel;
use super::{Linux, Machine};
use crate::{built, quoted, sh};

/// Where the guest finds [`Machine::host_port`].
pub const HOST_ADDRESS: &str = "10.0.2.100";

/// These only spare an emulated CPU needless work. With `norandmaps` a program starts five
/// times sooner, because QEMU finds the code that it translated for the last one.
const KERNEL_ARGUMENTS: &str = "quiet loglevel=3 panic=-1 mitigations=off nokaslr norandmaps audit=0 \
    init_on_alloc=0 cryptomgr.notests no_timer_check tsc=reliable apparmor=0 raid=noautodetect";

/// QEMU with everything but its console, working in `dir`. If `console_job` is not empty, the guest runs
/// that on its console and powers off.
pub fn command(machine: &Machine, dir: &Path, console_job: &str) -> Command {
    let kernel = Kernel::get(machine.linux, machine.has_zfs);
    make_initramfs(machine, &kernel, dir, console_job);
    let (program, processor): (_, &[&str]) = match machine.linux {
        Linux::Arm64 => ("qemu-system-aarch64", &["-machine", "virt", "-cpu", "cortex-a76"]),
        _ => ("qemu-system-x86_64", &["-cpu", "qemu64,+rdrand"]),
    };
    let mut qemu = Command::new(program);
    qemu.args(processor);
    qemu.current_dir(dir).args(["-nodefaults", "-no-reboot", "-display", "none", "-nic", "none"]);
    // A guest that talks to a person or to a server on the host has to wait for them in real time.
    let sleep = if machine.host_port.is_some() || !console_job.is_empty() { "on" } else { "off" };
    qemu.args(["-accel", "tcg", "-rtc", "clock=vm", "-m", &machine.mebibytes.to_string()]);
    qemu.args(["-icount", &format!("shift={},sleep={sleep}", machine.nanoseconds_per_instruction.ilog2())]);
    qemu.args([
        "-object",
        "memory-backend-ram,id=disks,size=16G,reserve=off",
        "-device",
        "ivshmem-plain,memdev=disks",
    ]);
    qemu.arg("-kernel").arg(kernel.dir.join("kernel")).args([
        "-initrd",
        "initramfs",
        "-append",
        &format!("{} {KERNEL_ARGUMENTS}", machine.linux.arguments()),
    ]);
    qemu.args(["-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"]);
    if let Some(port) = machine.host_port {
        let forward = format!("tcp:{HOST_ADDRESS}:{port}-cmd:/bin/busybox nc 127.0.0.1 {port}");
        qemu.args(["-netdev", &format!("user,id=host,restrict=on,ipv6=off,guestfwd={forward}")]);
        qemu.args(["-device", "virtio-net-pci,netdev=host,romfile="]);
    }
    qemu
}

/// The slow disk, the spare one, the root's writable layer, and the spinning ones.
fn disks(machine: &Machine) -> String {
    let seekless = ["vda", "vdb", "vdc"].map(|name| format!("{name}:4:256:1280"));
    let spinning = machine.spindles().map(|(drive, profile)| profile.describe(drive.0));
    seekless.into_iter().chain(spinning).collect::<Vec<_>>().join(",")
}

fn make_initramfs(machine: &Machine, kernel: &Kernel, dir: &Path, console_job: &str) {
    let settings = format!(
        "ROOT={}\nKERNEL={}\nVERSION={}\nDISKS={}\nPROGRAMS={}\nINIT={}\nCGROUP_V1={}\nCONSOLE={}\n",
        quoted(kernel.root().unwrap_or_default()),
        quoted(&kernel.dir),
        kernel.version,
        disks(machine),
        quoted(built::profile_dir()),
        if machine.systemd { "systemd" } else { "agent" },
        machine.cgroup_v1,
        quoted(console_job),
    );
    let root = dir.join("root");
    fs::create_dir(&root).unwrap();
    for (name, text) in [
        ("init", include_str!("init.sh")),
        ("agent.sh", include_str!("agent.sh")),
        ("agent.service", include_str!("agent.service")),
        ("settings", &settings),
    ] {
        fs::write(root.join(name), text).unwrap();
    }
    fs::set_permissions(root.join("init"), fs::Permissions::from_mode(0o755)).unwrap();
    sh(format!(
        "if ! [ -x /bin/busybox ] || ldd /bin/busybox; then echo 'install busybox-static'; exit 1; fi
         cd {}; cp -r {} {} .; cp {} drives.ko; find . | /bin/busybox cpio -o -H newc >../initramfs",
        quoted(&root),
        quoted(kernel.root().unwrap_or("/".into()).join("bin/busybox")),
        quoted(kernel.dir.join("early")),
        quoted(&kernel.drives),
    ));
}
