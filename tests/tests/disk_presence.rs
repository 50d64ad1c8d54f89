//! Disks that are absent, unmounted, or back under another name. `disk_vm` unplugs real ones.

use std::fs;
use std::path::{Path, PathBuf};

use reserv_tests::{Daemon, LoopDisk, Run, Scratch, Undo, eventually, quoted, sh};

/// A filesystem that can be attached to a loop device and mounted, and taken away again.
struct Removable {
    image: PathBuf,
    folder: PathBuf,
    _undo: Undo,
    _scratch: Scratch,
}

impl Removable {
    fn new() -> Self {
        let scratch = Scratch::new();
        let image = scratch.join("image");
        let folder = scratch.join("media");
        sh(format!("truncate -s 16M {0}; mkfs.ext4 -q {0}; mkdir {1}", quoted(&image), quoted(&folder)));
        let _undo = Undo::new(Self::removal(&image, &folder));
        Self { image, folder, _undo, _scratch: scratch }
    }

    fn removal(image: &Path, folder: &Path) -> String {
        format!("umount {}; losetup -nO NAME -j {} | xargs -r losetup -d", quoted(folder), quoted(image))
    }

    /// Returns the device's name. With `other_than`, that name is not used.
    fn plug_in(&self, other_than: Option<&str>) -> String {
        let attach = || sh(format!("losetup --find --show {}", quoted(&self.image))).trim().to_owned();
        let mut device = attach();
        if other_than.is_some_and(|name| device == format!("/dev/{name}")) {
            let first = std::mem::replace(&mut device, attach());
            sh(format!("losetup -d {first}"));
        }
        sh(format!("mount {device} {}", quoted(&self.folder)));
        device.replace("/dev/", "")
    }

    fn unplug(&self) {
        sh(Self::removal(&self.image, &self.folder));
    }
}

fn resources(daemon: &Daemon) -> Vec<String> {
    daemon.children("").into_iter().filter(|name| !["cpu", "mem", "proc"].contains(&name.as_str())).collect()
}

fn reserve(daemon: &Daemon, disk: &str, name: &str) -> std::process::Command {
    let mut command = daemon.tool("newreserv");
    command.args([disk, "--name", name, "--share", "2Mbit"]);
    command
}

#[test]
fn a_disk_that_goes_affects_only_itself_and_is_back_under_another_name_with_its_reservations() {
    let steady = LoopDisk::new(16);
    let removable = Removable::new();
    let first = removable.plug_in(None);
    let daemon = Daemon::options().disk(&removable.folder, "10Mbit").disk(steady.path(), "10Mbit").start();
    reserve(&daemon, &first, "films").succeeds();

    removable.unplug();
    eventually("its loss shows", || daemon.stat(&first)["enforcement"] == "none");
    assert!(reserve(&daemon, &first, "more").fails_with(1).contains("the disk has gone"));
    reserve(&daemon, steady.name(), "more").succeeds();

    let second = removable.plug_in(Some(&first));
    eventually("it is back", || {
        daemon.path(&second).exists() && daemon.stat(&second)["enforcement"] != "none"
    });
    assert_eq!(daemon.stat(format!("{second}/films"))["min"], 2000);
    assert_eq!(resources(&daemon).len(), 2);
    reserve(&daemon, &second, "more").succeeds();
}

#[test]
fn an_unmounted_folder_is_never_taken_for_the_disk_below_it() {
    // The folder lies on a disk of the test's own, which stands for the system's.
    let system = LoopDisk::new(16);
    let mut removable = Removable::new();
    removable.folder = system.path().join("media");
    let _undo = Undo::new(Removable::removal(&removable.image, &removable.folder));
    fs::create_dir(&removable.folder).unwrap();
    fs::write(removable.folder.join("written while it was away"), "").unwrap();
    let first = removable.plug_in(None);
    let config =
        format!("[[reservation]]\ndisk = '{}'\npath = 'pool'\nshare = '3M'", removable.folder.display());
    let mut daemon = Daemon::options().config(config).disk(&removable.folder, "10Mbit").start();
    reserve(&daemon, &first, "films").succeeds();
    daemon.terminate();

    removable.unplug();
    daemon.restart();
    assert_eq!(resources(&daemon), [""; 0]);
    assert!(daemon.log().contains(&format!("nothing is mounted on {}", removable.folder.display())));

    let second = removable.plug_in(Some(&first));
    eventually("it is managed", || daemon.path(&second).exists());
    daemon.settles_at(&second, &[2000, 3000]);
    assert_eq!(resources(&daemon), [second]);
}
