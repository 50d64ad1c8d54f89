//! What a scenario finds inside the VM.

use std::cell::Cell;
use std::fs;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::{Drive, Machine};
use crate::{Cgroup, sh};

/// Limits on the slow disk, each a second. A tenth of a second's worth passes at once, as on a cloud volume.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Throttle {
    pub bytes: u64,
    pub operations: u64,
}

impl Throttle {
    /// What every scenario starts with.
    pub const SLOW_DISK: Self = Self { bytes: 8_000_000, operations: 200 };
    /// No limit. The spinning disks then take no time either.
    pub const NONE: Self = Self { bytes: 0, operations: 0 };
}

/// The VM, for one scenario. Its slow disk is empty, with no I/O scheduler and no iocost. Without
/// systemd there are no cgroups but the root, and no controller is enabled.
pub struct Guest {
    throttle: Cell<Throttle>,
    spindles: Vec<Drive>,
}

impl Guest {
    /// The slow disk's kernel name.
    pub const DISK: &str = "vda";
    /// A fast 4 GiB disk for partitions, LVM and other filesystems. Scenarios must release it.
    pub const SPARE_DEVICE: &str = "/dev/vdb";

    pub(super) fn fresh(machine: &Machine) -> Self {
        let spindles = machine.spindles().map(|(drive, _)| drive).collect();
        let guest = Self { throttle: Cell::new(Throttle::SLOW_DISK), spindles };
        guest.unthrottled(|| {
            machine.spindles().for_each(|(drive, profile)| drive.spin(profile));
            sh("find /srv/media -mindepth 1 -delete; sync -f /srv/media");
            guest.scheduler("none");
            if machine.cgroup_v1 {
                return;
            }
            let root = Cgroup::root();
            let qos = std::fs::read_to_string(root.dir("io").join("io.cost.qos")).unwrap_or_default();
            for line in qos.lines().filter(|line| line.contains("enable=1")) {
                root.write("io.cost.qos", &format!("{} enable=0", line.split(' ').next().unwrap()));
            }
            if !Path::new("/run/systemd/system").exists() {
                root.clear();
            }
        });
        guest
    }

    /// Where the slow disk's ext4 is mounted. Every user may write there.
    pub fn disk(&self) -> &Path {
        Path::new("/srv/media")
    }

    /// Brings up `eth0`, and returns the address at which the machine's `host_port` answers.
    pub fn host_address(&self) -> &'static str {
        sh("modprobe virtio_net; ip address replace 10.0.2.15/24 dev eth0; ip link set eth0 up");
        super::qemu::HOST_ADDRESS
    }

    /// Such as `254:0`, as cgroup files name the slow disk.
    pub fn disk_number(&self) -> String {
        fs::read_to_string("/sys/block/vda/dev").unwrap().trim().to_owned()
    }

    /// Makes an uncached file on the slow disk, at full speed.
    pub fn file(&self, name: &str, mebibytes: u64) -> PathBuf {
        let path = self.disk().join(name);
        self.unthrottled(|| crate::fill(&path, mebibytes));
        path
    }

    /// Lifts the slow disk's limits while `work` runs.
    pub fn unthrottled<T>(&self, work: impl FnOnce() -> T) -> T {
        let before = self.throttle.get();
        self.throttle(Throttle::NONE);
        let result = work();
        self.throttle(before);
        result
    }

    pub fn throttle(&self, throttle: Throttle) {
        let is_timed = throttle.bytes != 0;
        if is_timed {
            Drive(Self::DISK).limit(throttle.bytes, throttle.operations);
        }
        self.spindles.iter().chain([&Drive(Self::DISK)]).for_each(|drive| drive.set_timed(is_timed));
        self.throttle.set(throttle);
        crate::in_vm::set_throttled(is_timed);
    }

    /// Sets the slow disk's I/O scheduler, such as `bfq`.
    pub fn scheduler(&self, name: &str) {
        Drive(Self::DISK).set("queue/scheduler", name);
    }
}
