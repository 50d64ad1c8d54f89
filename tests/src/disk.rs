//! A disk of the test's own, and files to read from it.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::{Run, Scratch, Undo, quoted, sh};

/// A loop device that uses direct I/O, with a mounted ext4 that every user may write.
pub struct LoopDisk {
    device: PathBuf,
    mount: PathBuf,
    _undo: Undo,
    _scratch: Scratch,
}

impl LoopDisk {
    pub fn new(mebibytes: u64) -> Self {
        Self::with_mkfs_options(mebibytes, &[])
    }

    pub fn with_mkfs_options(mebibytes: u64, options: &[&str]) -> Self {
        let scratch = Scratch::new();
        Self::make(scratch.join("image"), scratch, mebibytes, options)
    }

    /// A disk whose writes fail once `host` is full. It has no journal, which would turn it read-only.
    pub fn thin(mebibytes: u64, host: &Self) -> Self {
        Self::make(host.path().join("image"), Scratch::new(), mebibytes, &["-O^has_journal"])
    }

    fn make(image: PathBuf, scratch: Scratch, mebibytes: u64, options: &[&str]) -> Self {
        let mount = scratch.join("disk");
        File::create(&image).and_then(|file| file.set_len(mebibytes << 20)).expect("cannot make an image");
        Command::new("mkfs.ext4").args(["-q", "-b4096", "-m0"]).args(options).arg(&image).succeeds();
        let i = quoted(&image);
        let m = quoted(&mount);
        // Found by its image, because the device's number may by then be another test's.
        let undo = Undo::new(format!("umount -l {m}; losetup -nO NAME -j {i} | xargs -r losetup -d"));
        let device = PathBuf::from(sh(format!("losetup --find --show --direct-io=on {i}")).trim());
        sh(format!("mkdir {m}; mount -o noatime,noinit_itable {} {m}; chmod 1777 {m}", quoted(&device)));
        Self { device, mount, _undo: undo, _scratch: scratch }
    }

    /// Where it is mounted.
    pub fn path(&self) -> &Path {
        &self.mount
    }

    /// Such as `/dev/loop3`.
    pub fn device(&self) -> &Path {
        &self.device
    }

    /// Such as `loop3`: its folder in /reserv.
    pub fn name(&self) -> &str {
        self.device.file_name().and_then(|name| name.to_str()).unwrap()
    }

    /// Such as `7:3`, as cgroup files name it.
    pub fn number(&self) -> String {
        fs::read_to_string(format!("/sys/class/block/{}/dev", self.name())).unwrap().trim().to_owned()
    }

    /// Makes a file with [`fill`].
    pub fn file(&self, name: &str, mebibytes: u64) -> PathBuf {
        let path = self.mount.join(name);
        fill(&path, mebibytes);
        path
    }
}

/// Writes a file that has no holes and is not in the page cache, so that reading it reaches the disk.
pub fn fill(path: &Path, mebibytes: u64) {
    let write = || -> std::io::Result<()> {
        let mut file = File::options()
            .write(true)
            .create(true)
            .truncate(true)
            .custom_flags(libc::O_DIRECT)
            .open(path)?;
        let room = vec![0x5a; (1 << 20) + 4096];
        let block = &room[room.as_ptr().align_offset(4096)..][..1 << 20];
        (0..mebibytes).try_for_each(|_| file.write_all(block))?;
        file.sync_all()
    };
    write().unwrap_or_else(|e| panic!("cannot write {}: {e}", path.display()));
}

/// Sets a file's requirement, in kbit/s.
pub fn tag(path: &Path, kbit: u64) {
    let set = xattr::set(path, "user.resource_req", kbit.to_string().as_bytes());
    set.unwrap_or_else(|e| panic!("cannot tag {}: {e}", path.display()));
}
