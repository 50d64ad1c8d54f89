//! The guest's kernel and the module for its disks, kept in the user's cache.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde::{Deserialize, Serialize};

use crate::{Run, workspace};

const MODULE_SOURCES: [(&str, &str); 6] = [
    ("Kbuild", include_str!("drives/Kbuild")),
    ("drives.h", include_str!("drives/drives.h")),
    ("clock.c", include_str!("drives/clock.c")),
    ("disk.c", include_str!("drives/disk.c")),
    ("store.c", include_str!("drives/store.c")),
    ("timing.c", include_str!("drives/timing.c")),
];

/// The kernels that the VM boots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Linux {
    /// The distribution's default: 6.1 on Debian 12.
    Stock,
    V6_12,
    /// That with no BTF, no iocost and no memory controller, as Raspberry Pi OS has it.
    Bare,
    /// The latest of Debian 13's backports, when it is first fetched.
    Newest,
    /// 6.12.74, the last of its series to charge device-mapper's writeback to the root cgroup.
    V6_12_74,
    /// That of Debian 11. No Debian has 5.15.
    V5_10,
    /// 6.12 with pages of 16 KiB, as on a Raspberry Pi 5. It has a root of its own, so only [`super::Machine::shell`] works.
    Arm64,
}

/// Where a kernel comes from.
struct Source {
    /// In the cache.
    folder: &'static str,
    /// Debian's, unless apt on this machine is to be asked.
    suites: Option<&'static str>,
    /// As `fetch-kernel.sh` takes them.
    packages: &'static [&'static str],
}

const BACKPORTS: &str = "bookworm-backports bookworm";

impl Linux {
    pub const BOTH: [Self; 2] = [Self::Stock, Self::V6_12];
    /// As benchmarks' arguments name them.
    pub const NAMED: [(&str, Self); 2] = [("stock", Self::Stock), ("6.12", Self::V6_12)];

    fn source(self) -> Source {
        let (folder, suites, packages): (_, _, &[&str]) = match self {
            Self::Stock => ("kernel-2", None, &["linux-image-amd64", "linux-image-generic"]),
            // Debian 13 has 6.12 as its default, and Ubuntu has its newer kernel under the last name.
            Self::V6_12 | Self::Bare => (
                "kernel-6.12-2",
                None,
                &["linux-image-6.12-amd64", "linux-image-amd64", "linux-image-generic-hwe-24.04"],
            ),
            Self::Newest => ("kernel-newest", Some("trixie-backports trixie"), &["linux-image-amd64"]),
            // Debian keeps old kernels, but not their headers.
            Self::V6_12_74 => {
                ("kernel-6.12.74", Some(BACKPORTS), &["linux-image-6.12.74+deb12-amd64:linux-headers-amd64"])
            }
            Self::V5_10 => ("kernel-5.10", Some("bullseye"), &["linux-image-amd64"]),
            Self::Arm64 => ("kernel-arm64", Some(BACKPORTS), &["linux-image-arm64-16k"]),
        };
        Source { folder, suites, packages }
    }

    pub(super) fn arguments(self) -> &'static str {
        match self {
            Self::Bare => "console=ttyS0 initcall_blacklist=btf_vmlinux_init,ioc_init cgroup_disable=memory",
            Self::Arm64 => "console=ttyAMA0",
            _ => "console=ttyS0",
        }
    }
}

/// A shell script with these arguments, for which apt knows the `suites` of an architecture.
fn script(text: &str, apt: Option<(&str, &str)>) -> Command {
    let mut command = Command::new("env");
    if let Some((suites, architecture)) = apt {
        command.arg(workspace().join("packaging/with-apt")).args([suites, architecture]);
    }
    command.args(["sh", "-c", text, "sh"]).env_remove("MAKEFLAGS");
    command
}

pub struct Kernel {
    linux: Linux,
    /// As `fetch-kernel.sh` leaves it.
    pub dir: PathBuf,
    pub version: String,
    /// The module that models the disks.
    pub drives: PathBuf,
}

impl Kernel {
    /// Fetches the kernel and builds its modules, unless they are cached. Safe to call from several processes at once.
    pub fn get(linux: Linux, with_zfs: bool) -> Self {
        assert_eq!(
            std::env::consts::ARCH,
            "x86_64",
            "the VM runs the host's programs, so needs an x86-64 host"
        );
        let cache = cache();
        fs::create_dir_all(&cache).unwrap_or_else(|e| panic!("cannot make {}: {e}", cache.display()));
        let folder = linux.source().folder;
        let lock = File::create(cache.join(format!("{folder}.lock"))).unwrap();
        lock.lock().unwrap();
        let dir = cache.join(folder);
        if !dir.join("version").exists() {
            eprintln!("Fetching a kernel for the VM into {}", cache.display());
            fetch(linux, &dir);
        }
        let version = fs::read_to_string(dir.join("version")).unwrap().trim().to_owned();
        let mut kernel = Self { linux, drives: PathBuf::new(), dir, version };
        kernel.drives = kernel.module();
        if with_zfs && !kernel.dir.join("zfs").exists() {
            eprintln!("Building OpenZFS, which takes ten minutes of one core");
            let mut build = script(include_str!("build-zfs.sh"), Some((BACKPORTS, "amd64")));
            build.arg(kernel.dir.join("zfs")).arg(kernel.headers()).succeeds();
        }
        kernel
    }

    /// The guest's root, if that is not the host's.
    pub fn root(&self) -> Option<PathBuf> {
        (self.linux == Linux::Arm64).then(|| self.dir.join("system"))
    }

    fn headers(&self) -> PathBuf {
        let folders = fs::read_dir(self.dir.join("usr/src")).unwrap().map(|entry| entry.unwrap().path());
        folders.into_iter().find(|folder| folder.join("Module.symvers").exists()).expect("it has no headers")
    }

    fn module(&self) -> PathBuf {
        let mut hasher = DefaultHasher::new();
        MODULE_SOURCES.hash(&mut hasher);
        let name = format!("drives-{:x}", hasher.finish());
        let system = self.dir.join("system");
        let (folder, seen_as, mut make) = if self.linux == Linux::Newest {
            let mut make = Command::new("unshare");
            make.args([
                "--mount",
                "sh",
                "-c",
                r#"mount -t proc proc "$0/proc" && exec chroot "$0" make "$@""#,
            ])
            .arg(&system);
            (system.join(&name), Path::new("/").join(&name), make)
        } else {
            (self.dir.join(&name), self.dir.join(&name), Command::new("make"))
        };
        let module = folder.join("built.ko");
        if !module.exists() {
            fs::create_dir_all(&folder).unwrap();
            MODULE_SOURCES.iter().for_each(|(name, text)| fs::write(folder.join(name), text).unwrap());
            make.env_remove("MAKEFLAGS")
                .arg("-C")
                .arg(self.headers())
                .arg(format!("M={}", seen_as.display()));
            make.args((self.linux == Linux::V5_10).then_some("CC=gcc"));
            make.args((self.linux == Linux::Arm64).then_some("CROSS_COMPILE=aarch64-linux-gnu-"));
            make.args(["CONFIG_DEBUG_INFO_BTF_MODULES=", "modules"]).succeeds();
            if self.linux == Linux::V6_12_74 {
                // Its headers are a later release's, and the kernel checks no symbols if there is no list of them.
                Command::new("objcopy")
                    .args(["--rename-section", "__versions=.unchecked"])
                    .arg(folder.join("drives.ko"))
                    .succeeds();
            }
            fs::rename(folder.join("drives.ko"), &module).unwrap();
        }
        module
    }
}

fn fetch(linux: Linux, dir: &Path) {
    let Source { suites, packages, .. } = linux.source();
    let apt = suites.map(|suites| (suites, if linux == Linux::Arm64 { "arm64" } else { "amd64" }));
    script(include_str!("fetch-kernel.sh"), apt).arg(dir).args(packages).succeeds();
    let add = |what: &str, apt| {
        let mut add = script(include_str!("add-system.sh"), apt);
        add.arg(dir).arg(workspace().join("packaging/unpack")).arg(what).succeeds()
    };
    match linux {
        Linux::Newest => drop(add("compiler", Some(("trixie", "amd64")))),
        Linux::Arm64 => {
            drop([add("arm64", Some(("bookworm", "arm64"))), add("kbuild", Some((BACKPORTS, "amd64")))])
        }
        _ => {}
    }
    fs::rename(dir.join("release"), dir.join("version")).unwrap();
}

fn cache() -> PathBuf {
    let usual = || std::env::home_dir().expect("HOME is not set").join(".cache");
    std::env::var_os("XDG_CACHE_HOME").map_or_else(usual, PathBuf::from).join("reserv-vm")
}
