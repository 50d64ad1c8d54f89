//! What a scenario finds inside the VM.

use std::cell::Cell;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde::{Deserialize, Serialize};

use crate::{Cgroup, sh};

/// Limits on the slow disk, each a second. QEMU applies them, outside the guest. Zero is no limit.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Throttle {
    pub bytes: u64,
    pub operations: u64,
}

impl Throttle {
    /// What every scenario starts with.
    pub const SLOW_DISK: Self = Self { bytes: 8_000_000, operations: 200 };
    pub const NONE: Self = Self { bytes: 0, operations: 0 };
}

static IS_THROTTLED: AtomicBool = AtomicBool::new(false);

/// Whether this is the VM, and its disks are slow now.
pub(crate) fn is_throttled() -> bool {
    IS_THROTTLED.load(Relaxed)
}

/// The VM, for one scenario. Its slow disk is empty, with no I/O scheduler and no iocost. Without
/// systemd there are no cgroups but the root, and no controller is enabled.
pub struct Guest {
    throttle: Cell<Throttle>,
}

impl Guest {
    /// The slow disk's kernel name.
    pub const DISK: &str = "vda";
    /// A fast 4 GiB disk for partitions, LVM and other filesystems. Scenarios must release it.
    pub const SPARE_DEVICE: &str = "/dev/vdb";

    pub(super) fn fresh() -> Self {
        let guest = Self { throttle: Cell::new(Throttle::SLOW_DISK) };
        guest.unthrottled(|| {
            sh("find /srv/media -mindepth 1 -delete; sync -f /srv/media");
            guest.scheduler("none");
            let root = Cgroup::root();
            for line in root.read("io.cost.qos").lines().filter(|line| line.contains("enable=1")) {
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
        let mut port = File::options().read(true).write(true).open("/.reserv-vm/throttle").unwrap();
        port.write_all(format!("{}\n", serde_json::json!(throttle)).as_bytes()).unwrap();
        let answer = BufReader::new(port).lines().next().unwrap().unwrap();
        assert!(answer.contains("return"), "QEMU refused the throttle: {answer}");
        self.throttle.set(throttle);
        IS_THROTTLED.store(throttle.bytes != 0, Relaxed);
    }

    /// Sets the slow disk's I/O scheduler, such as `bfq`.
    pub fn scheduler(&self, name: &str) {
        let set = fs::write("/sys/block/vda/queue/scheduler", name);
        set.unwrap_or_else(|e| panic!("cannot choose the scheduler {name}: {e}"));
    }
}
