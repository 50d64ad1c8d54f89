//! A media library on the VM's spinning disks.

mod filesystem;
mod volume;
pub mod zfs;

use std::fs;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

pub use crate::vm::Volume;
use crate::vm::{Drive, Guest, Linux, Machine, Profile};
use crate::{Control, Daemon, DaemonOptions, Run, binary, eventually, placement, quoted, sh};
use filesystem::Branch;
pub use filesystem::Filesystem;

/// The first disk's kernel name, and where the library is mounted.
pub const DISK: &str = "sda";
pub const FOLDER: &str = "/srv/library";
/// A state folder with the disks' models, which are measured once in a boot.
pub const CALIBRATION: &str = "/var/tmp/calibration";

/// What a library is stored on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Storage {
    pub profile: Profile,
    pub volume: Volume,
    pub filesystem: Filesystem,
    /// With dm-crypt. Its cipher only copies: the queues and threads are real, and the emulated CPU is spared.
    pub is_encrypted: bool,
    pub has_bfq: bool,
    /// Whether a pool is mounted with `dropcacheonclose`.
    pub drops_cache: bool,
    /// Linux has 128, and since 6.17 gives hard disks 8192, with requests of half that. 0 leaves the kernel's.
    pub read_ahead_kb: u32,
}

impl Storage {
    /// ext4 on one such disk, with mq-deadline.
    pub fn on(profile: Profile) -> Self {
        let filesystem = Filesystem::Ext4;
        Self {
            profile,
            volume: Volume::Disk,
            filesystem,
            is_encrypted: false,
            has_bfq: false,
            drops_cache: false,
            read_ahead_kb: 128,
        }
    }

    pub fn machine(self, linux: Linux) -> Machine {
        // Pools share a boot, whatever they are mounted with.
        let volume = if let Volume::Pool(_) = self.volume { Volume::Pool(0) } else { self.volume };
        let limit = std::time::Duration::from_secs(7200);
        let has_zfs = self.filesystem == Filesystem::Zfs;
        Machine {
            linux,
            has_zfs,
            spindle: Some(self.profile),
            volume,
            mebibytes: 4096,
            limit,
            ..Machine::default()
        }
    }
}

pub struct Library<'a> {
    pub guest: &'a Guest,
    pub storage: Storage,
    branches: Vec<Branch>,
}

impl<'a> Library<'a> {
    /// Formats the disks, and spreads these files all over them, each with its size in bytes.
    pub fn make(guest: &'a Guest, storage: Storage, files: &[(String, u64)]) -> Self {
        guest.unthrottled(|| {
            let branches = storage.volume.assemble(storage);
            for (index, branch) in branches.iter().enumerate() {
                branch.format();
                let own = files.iter().skip(index).step_by(branches.len());
                let own: Vec<_> = own.map(|(name, bytes)| (branch.folder.join(name), *bytes)).collect();
                let room = storage.volume.bytes(storage.profile) / 8 * 7;
                let spare =
                    room.checked_sub(own.iter().map(|file| file.1).sum()).expect("the files do not fit");
                branch.fill(&own, spare / own.len() as u64);
                sh(format!("umask 0; mkdir {}/new", quoted(&branch.folder)));
            }
            let library = Self { guest, storage, branches };
            library.uncache();
            library
        })
    }

    /// The same files on the same storage as in the last scenario of this boot.
    pub fn reopen(guest: &'a Guest, storage: Storage) -> Self {
        let library = Self { guest, storage, branches: storage.volume.branches(storage) };
        guest.unthrottled(|| library.uncache());
        library
    }

    /// Mounts it again, with the storage's settings.
    pub fn uncache(&self) {
        let Storage { volume, has_bfq, read_ahead_kb, profile, .. } = self.storage;
        volume.unmount();
        for drive in volume.disks().iter().map(|&name| Drive(name)) {
            drive.set("queue/scheduler", "none");
            drive.set("queue/scheduler", if has_bfq { "bfq" } else { "mq-deadline" });
            if read_ahead_kb == 0 {
                continue;
            }
            if profile != Profile::Usb {
                drive.set("queue/max_sectors_kb", (read_ahead_kb / 2).max(1280));
            }
            drive.set("queue/read_ahead_kb", read_ahead_kb);
        }
        if self.storage.is_encrypted {
            Drive("dm-0").set("queue/read_ahead_kb", read_ahead_kb);
        }
        self.branches.iter().for_each(Branch::mount);
        volume.join(self.storage.drops_cache);
    }

    pub fn path(&self, name: &str) -> PathBuf {
        Path::new(FOLDER).join(name)
    }

    /// A place for a file that the scenario writes.
    pub fn new_file(&self, name: &str) -> PathBuf {
        self.path("new").join(name)
    }

    /// Makes so many folders, each with so many files of so many bytes.
    pub fn small_files(&self, name: &str, folders: usize, files: usize, bytes: usize) -> PathBuf {
        self.guest.unthrottled(|| {
            for folder in (0..folders).map(|number| self.path(name).join(number.to_string())) {
                fs::create_dir_all(&folder).unwrap();
                (0..files)
                    .for_each(|number| fs::write(folder.join(number.to_string()), vec![0; bytes]).unwrap());
            }
            self.uncache();
        });
        self.path(name)
    }

    /// Where on its disk a byte of a file lies. That holds for ext4 and XFS on a plain disk.
    pub fn place_of(&self, file: &Path, offset: u64) -> u64 {
        let extents = placement::extents(&[file.to_owned()]);
        let (logical, physical, _) = extents.into_iter().rfind(|extent| extent.0 <= offset).unwrap();
        physical + offset - logical
    }

    /// A daemon that knows the disks from `reserv calibrate`, and manages them.
    pub fn daemon(&self, control: Control) -> Daemon {
        let disks = self.branches.iter().flat_map(|branch| ["--disk".as_ref(), &*branch.folder]);
        self.calibrated(Daemon::options().args(disks).under(control))
    }

    /// Starts a daemon that has the disks' models.
    pub fn calibrated(&self, options: DaemonOptions) -> Daemon {
        let mut daemon = options.prepare();
        if !daemon.is_present() {
            return daemon;
        }
        if !Path::new(CALIBRATION).exists() {
            for branch in &self.branches {
                let disks = branch.disks();
                let paths = if disks.len() > 1 { disks } else { vec![branch.folder.to_str().unwrap()] };
                for path in paths {
                    let mut calibrate = std::process::Command::new(binary("reserv"));
                    calibrate.args(["calibrate", "--state-dir", CALIBRATION, path]).succeeds();
                }
            }
        }
        sh(format!("cp -r {CALIBRATION} {}", quoted(daemon.state_dir())));
        daemon.restart();
        daemon
    }

    /// Runs `reserv protect` on the library, whose films have their rates already, if the daemon is present.
    pub fn protect(&self, daemon: &Daemon) {
        if !daemon.is_present() {
            return;
        }
        let settings = fs::read_to_string(daemon.config_file()).unwrap();
        fs::write(daemon.config_file(), format!("{settings}\n[[protect]]\npath = '{FOLDER}'\ntag = false\n"))
            .unwrap();
        let mut protect = daemon.tool("reserv");
        protect.args(["protect", FOLDER, "--config"]).arg(daemon.config_file());
        protect.arg("--state-dir").arg(daemon.state_dir()).succeeds();
        eventually("the library is watched", || daemon.log().contains("watching"));
    }

    /// The file that one in a pool stands for.
    pub fn on_branch(&self, path: &Path) -> PathBuf {
        let places = self.branches.iter().map(|branch| branch.folder.join(path.file_name().unwrap()));
        places.into_iter().find(|place| place.exists()).unwrap()
    }

    /// The bytes a second at which the volume's disks together would read these files in turn, with no seek.
    pub fn sequential_rate(&self, films: &[PathBuf]) -> f64 {
        let Storage { profile, volume, .. } = self.storage;
        let disk = profile.disk();
        let extents = placement::extents(&films.iter().map(|film| self.on_branch(film)).collect::<Vec<_>>());
        let rate = |physical| volume.width() as f64 * disk.rate_at(volume.on_disk(physical));
        let seconds = extents.iter().map(|&(_, physical, bytes)| bytes as f64 / rate(physical));
        extents.iter().map(|&(.., bytes)| bytes as f64).sum::<f64>() / seconds.sum::<f64>()
    }
}
