//! `reserv plan apply` on real ext4 filesystems.

use reserv_tests::placement::{film, share_in_place};
use reserv_tests::{LoopDisk, NOBODY, Run, Scratch, Undo, binary, eventually, quoted, sh};
use serde_json::Value;
use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::LazyLock;

/// Two films, encoded once for all tests.
static FILMS: LazyLock<Scratch> = LazyLock::new(|| {
    let folder = Scratch::new();
    film(&folder.join("a.mkv"), 10);
    film(&folder.join("b.mp4"), 6);
    folder
});

/// Copies each film `copies` times onto a disk, and returns their checksums.
fn stock(disk: &Path, copies: usize) -> String {
    for copy in 0..copies {
        for name in ["a.mkv", "b.mp4"] {
            fs::copy(FILMS.join(name), disk.join(format!("{copy}{name}"))).unwrap();
        }
    }
    checksums(disk)
}

fn checksums(disk: &Path) -> String {
    sh(format!("cd {}; sync -f .; cksum *.mkv *.mp4", quoted(disk)))
}

fn apply(titles: &Path, args: &[&str]) -> Command {
    let mut command = Command::new(binary("reserv"));
    command.args(["plan", "apply", "--disk", "ibm-dfms"]).args(args).arg(titles);
    command
}

fn applied(titles: &Path, args: &[&str]) -> Value {
    serde_json::from_str(&apply(titles, args).arg("--json").succeeds()).unwrap()
}

/// Mounts the disk anew, so that the checksums are of what it stores and not of the page cache.
fn assert_intact(disk: &LoopDisk, sums: &str) {
    let device = quoted(disk.device());
    let mount = quoted(disk.path());
    sh(format!("umount {mount}; e2fsck -fn {device}; mount {device} {mount}"));
    assert_eq!(checksums(disk.path()), sums);
}

fn tag(file: &Path) -> Option<String> {
    xattr::get(file, "user.resource_req").unwrap().map(|text| String::from_utf8(text).unwrap())
}

#[test]
fn applied_files_sit_in_their_zones_intact_and_tagged() {
    for options in [&[][..], &["-b1024", "-m5"]] {
        let disk = LoopDisk::with_mkfs_options(128, options);
        let sums = stock(disk.path(), 1);
        let file = disk.path().join("0a.mkv");
        let modified = file.metadata().unwrap().modified().unwrap();
        assert!(share_in_place(&applied(disk.path(), &[]), 0) >= 0.99);
        assert_intact(&disk, &sums);
        assert_eq!(file.metadata().unwrap().modified().unwrap(), modified);
        let tagged = tag(&file).unwrap();
        assert!(
            Command::new(binary("chrreq"))
                .args(["--auto", "--exact"])
                .arg(&file)
                .succeeds()
                .starts_with(&(tagged + "\t"))
        );
    }
}

#[test]
fn a_nearly_full_disk_is_rearranged_from_one_scheme_to_another() {
    let disk = LoopDisk::new(84);
    let sums = stock(disk.path(), 4);
    for scheme in ["best", "crt"] {
        assert!(share_in_place(&applied(disk.path(), &["--scheme", scheme]), 0) >= 0.99, "{scheme}");
    }
    assert_intact(&disk, &sums);
}

#[test]
fn a_partition_is_laid_out_by_its_place_on_the_disk() {
    let folder = Scratch::new();
    let image = quoted(folder.join("image"));
    let mount = folder.join("disk");
    let m = quoted(&mount);
    let _detach = Undo::new(format!("umount -l {m}; losetup -nO NAME -j {image} | xargs -r losetup -d"));
    sh(format!(
        "truncate -s 96M {image}; disk=$(losetup --find --show --partscan {image}); addpart $disk 1 65536 131072
         mkfs.ext4 -q -b4096 ${{disk}}p1; mkdir {m}; mount ${{disk}}p1 {m}"
    ));
    stock(&mount, 1);
    assert!(share_in_place(&applied(&mount, &[]), 32 << 20) >= 0.99);
}

#[test]
fn viewers_and_recorders_carry_on_while_blocks_move() {
    let disk = LoopDisk::with_mkfs_options(96, &["-m5"]);
    let sums = stock(disk.path(), 1);
    let film = fs::read(FILMS.join("a.mkv")).unwrap();
    let mut run = apply(disk.path(), &[]).stdout(Stdio::null()).start();
    while run.is_running() {
        assert!(fs::read(disk.path().join("0a.mkv")).unwrap() == film);
        let record = format!("head -c 1M /dev/zero > {}/recording", quoted(disk.path()));
        Command::new("sh").args(["-c", &record]).as_user(NOBODY).succeeds();
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    assert!(run.wait().success());
    assert_intact(&disk, &sums);
}

#[test]
fn a_dry_run_changes_nothing() {
    let disk = LoopDisk::new(64);
    stock(disk.path(), 1);
    let map = || sh(format!("cd {}; ls -A; filefrag -e *.mkv *.mp4", quoted(disk.path())));
    let before = map();
    assert!(share_in_place(&applied(disk.path(), &["--dry-run"]), 0) < 0.9);
    assert_eq!((map(), tag(&disk.path().join("0a.mkv"))), (before, None));
}

#[test]
fn a_kill_while_blocks_move_leaves_every_file_intact_and_nothing_behind() {
    let disk = LoopDisk::new(64);
    let sums = stock(disk.path(), 2);
    let written = || {
        let counters = fs::read_to_string(format!("/sys/class/block/{}/stat", disk.name())).unwrap();
        counters.split_whitespace().nth(6).unwrap().parse::<u64>().unwrap() * 512
    };
    let mut killed = 0;
    for (scheme, after) in [("nctt", 1), ("sh", 2 << 20), ("nctt", 8 << 20)] {
        let start = written();
        let mut run = apply(disk.path(), &["--scheme", scheme]).stdout(Stdio::null()).start();
        eventually("blocks are moving", || written() >= start + after || !run.is_running());
        killed += usize::from(run.is_running());
        run.kill();
        drop(run);
        assert_eq!(checksums(disk.path()), sums);
        assert_eq!(fs::read_dir(disk.path()).unwrap().count(), 5, "four films and lost+found");
    }
    assert!(killed > 0);
    assert_intact(&disk, &sums);
    assert!(share_in_place(&applied(disk.path(), &[]), 0) >= 0.99);
}

#[test]
fn a_full_disk_is_refused() {
    let disk = LoopDisk::new(32);
    let sums = stock(disk.path(), 1);
    sh(format!("cat /dev/zero > {}/filler || true", quoted(disk.path())));
    assert!(apply(disk.path(), &[]).fails_with(1).contains("the disk is full"));
    assert_intact(&disk, &sums);
}

#[test]
fn other_filesystems_are_refused() {
    let folder = Scratch::new();
    let _unmount = Undo::new(format!("umount -l {}", quoted(&*folder)));
    sh(format!("mount -t tmpfs none {}", quoted(&*folder)));
    stock(&folder, 1);
    assert!(apply(&folder, &[]).fails_with(1).contains("is not on ext4"));

    for (features, cause) in [("-O^extent,^64bit", "ext3"), ("-Obigalloc", "bigalloc")] {
        let disk = LoopDisk::with_mkfs_options(64, &[features]);
        stock(disk.path(), 1);
        let message = apply(disk.path(), &[]).fails_with(1);
        assert!(message.contains(cause), "{message}");
    }
}
