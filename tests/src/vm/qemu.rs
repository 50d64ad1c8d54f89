//! Builds the VM's disks and first filesystem, and QEMU's command line.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use super::kernel::Kernel;
use super::{Machine, Throttle};
use crate::{Run, built, quoted, sh};

pub const QEMU: &str = "qemu-system-x86_64";
/// Where the guest finds [`Machine::host_port`].
pub const HOST_ADDRESS: &str = "10.0.2.100";

/// Apart from the console, these only spare an emulated CPU needless work. With `norandmaps` a program starts five
/// times sooner, because QEMU finds the code that it translated for the last one.
const KERNEL_ARGUMENTS: &str = "console=ttyS0 quiet loglevel=3 panic=-1 mitigations=off nokaslr norandmaps audit=0 \
    init_on_alloc=0 cryptomgr.notests no_timer_check tsc=reliable apparmor=0 raid=noautodetect";

/// QEMU with everything but its console, working in `dir`. If `console_job` is not empty, the guest runs
/// that on its console and powers off.
pub fn command(machine: &Machine, dir: &Path, console_job: &str) -> Command {
    let kernel = Kernel::get(machine.linux);
    make_initramfs(machine, &kernel, dir, console_job);
    let mut qemu = Command::new(QEMU);
    qemu.current_dir(dir).args(["-nodefaults", "-no-reboot", "-display", "none", "-nic", "none"]);
    qemu.args(if kernel.kvm {
        ["-accel", "kvm", "-cpu", "host"]
    } else {
        ["-accel", "tcg", "-cpu", "qemu64,+rdrand"]
    });
    qemu.args(["-smp", &machine.cpus.to_string(), "-m", &machine.mebibytes.to_string()]);
    qemu.arg("-kernel").arg(kernel.dir.join("kernel")).args([
        "-initrd",
        "initramfs",
        "-append",
        KERNEL_ARGUMENTS,
    ]);
    qemu.args(["-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"]);
    if let Some(port) = machine.host_port {
        let forward = format!("tcp:{HOST_ADDRESS}:{port}-cmd:/bin/busybox nc 127.0.0.1 {port}");
        qemu.args(["-netdev", &format!("user,id=host,restrict=on,ipv6=off,guestfwd={forward}")]);
        qemu.args(["-device", "virtio-net-pci,netdev=host,romfile="]);
    }
    let Throttle { bytes, operations } = Throttle::SLOW_DISK;
    let throttle = format!(",throttling.bps-total={bytes},throttling.iops-total={operations}");
    for (name, formatted, options) in [("slow", true, &*throttle), ("spare", false, ""), ("layer", true, "")]
    {
        File::create(dir.join(name)).and_then(|image| image.set_len(4 << 30)).expect("cannot make a disk");
        if formatted {
            let mut mkfs = Command::new("/sbin/mkfs.ext4");
            mkfs.args(["-q", "-m0", "-Elazy_journal_init=1,root_owner=0:0"]).arg(dir.join(name)).succeeds();
        }
        qemu.args(["-drive", &format!("id={name},file={name},if=none,format=raw,cache=unsafe{options}")]);
        qemu.args(["-device", &format!("virtio-blk-pci,drive={name}")]);
    }
    qemu
}

fn make_initramfs(machine: &Machine, kernel: &Kernel, dir: &Path, console_job: &str) {
    let settings = format!(
        "KERNEL={}\nVERSION={}\nPROGRAMS={}\nINIT={}\nCONSOLE={}\n",
        quoted(&kernel.dir),
        kernel.version,
        quoted(built::profile_dir()),
        if machine.systemd { "systemd" } else { "agent" },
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
         cd {}; cp -r /bin/busybox {} .; find . | ./busybox cpio -o -H newc >../initramfs",
        quoted(&root),
        quoted(kernel.dir.join("early")),
    ));
}
