//! The guest's kernel, kept in the user's cache, and whether KVM can run it.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use super::qemu::QEMU;
use crate::{Run, Scratch, within};

/// The kernels that the VM boots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Linux {
    /// The distribution's default: 6.1 on Debian 12.
    Stock,
    V6_12,
}

impl Linux {
    pub const BOTH: [Self; 2] = [Self::Stock, Self::V6_12];
    /// As benchmarks' arguments name them.
    pub const NAMED: [(&str, Self); 2] = [("stock", Self::Stock), ("6.12", Self::V6_12)];

    /// Its folder in the cache, and the metapackages that may bring it, best first.
    fn source(self) -> (&'static str, &'static [&'static str]) {
        match self {
            Self::Stock => ("kernel-1", &["linux-image-amd64", "linux-image-generic"]),
            // Debian 13 has 6.12 as its default, and Ubuntu has its newer kernel under the last name.
            Self::V6_12 => (
                "kernel-6.12-1",
                &["linux-image-6.12-amd64", "linux-image-amd64", "linux-image-generic-hwe-24.04"],
            ),
        }
    }
}

pub struct Kernel {
    /// As `fetch-kernel.sh` leaves it.
    pub dir: PathBuf,
    pub version: String,
    pub kvm: bool,
}

impl Kernel {
    /// Fetches the kernel unless it is cached. Safe to call from several processes at once.
    pub fn get(linux: Linux) -> Self {
        assert_eq!(
            std::env::consts::ARCH,
            "x86_64",
            "the VM runs the host's programs, so needs an x86-64 host"
        );
        let cache = cache();
        fs::create_dir_all(&cache).unwrap_or_else(|e| panic!("cannot make {}: {e}", cache.display()));
        let lock = File::create(cache.join("lock")).unwrap();
        lock.lock().unwrap();
        let (folder, packages) = linux.source();
        let dir = cache.join(folder);
        if !dir.exists() {
            eprintln!("Fetching a kernel for the VM into {}", cache.display());
            Command::new("sh")
                .args(["-c", include_str!("fetch-kernel.sh"), "fetch-kernel"])
                .arg(&dir)
                .args(packages)
                .succeeds();
        }
        let version = fs::read_to_string(dir.join("version")).unwrap().trim().to_owned();
        Self { kvm: kvm_works(&dir), dir, version }
    }
}

fn cache() -> PathBuf {
    let usual = || std::env::home_dir().expect("HOME is not set").join(".cache");
    std::env::var_os("XDG_CACHE_HOME").map_or_else(usual, PathBuf::from).join("reserv-vm")
}

/// Some hosts have a /dev/kvm that opens but cannot run a stock kernel, so boot one and see.
/// The answer is kept until the host restarts. `RESERV_VM_ACCEL=kvm` or `tcg` overrides it.
fn kvm_works(dir: &Path) -> bool {
    if let Ok(choice) = std::env::var("RESERV_VM_ACCEL") {
        return choice == "kvm";
    }
    if File::options().read(true).write(true).open("/dev/kvm").is_err() {
        return false;
    }
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    let record = dir.join("kvm");
    if let Some(known) = fs::read_to_string(&record).unwrap_or_default().strip_prefix(&boot) {
        return known == "true";
    }
    let scratch = Scratch::new();
    let console = scratch.join("console");
    let mut trial = Command::new(QEMU);
    trial.args("-accel kvm -cpu host -m 512 -nodefaults -display none -no-reboot".split(' '));
    trial.arg("-serial").arg(format!("file:{}", console.display())).arg("-kernel").arg(dir.join("kernel"));
    let mut trial = trial.args(["-append", "console=ttyS0 quiet panic=-1"]).stderr(Stdio::null()).start();
    within(Duration::from_secs(5), || !trial.is_running());
    let works = fs::read_to_string(console).unwrap_or_default().contains("Unable to mount root");
    fs::write(record, format!("{boot}{works}")).unwrap();
    works
}
