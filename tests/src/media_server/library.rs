//! The films and other files on the spinning disk. They are made once in a boot, and the disk is calibrated once.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise, posix_fallocate};

use super::volume::Filesystem;
use super::{VIEWER, Volume};
use crate::spindle::Profile;
use crate::vm::Guest;
use crate::{Daemon, Run, binary, eventually, placement, quoted, sh, tag};

/// The disk's kernel name, and where it is mounted.
pub const DISK: &str = "sda";
pub const FOLDER: &str = "/srv/library";
/// More than fit on one disk.
pub const FILMS: usize = 26;
const FILM_MEBIBYTES: u64 = 192;
/// The room that is left after each film of one disk, so that they lie all over it.
const SPACING: u64 = 2150 << 20;
const SCANNED_FILES: usize = 5000;
const CALIBRATION: &str = "/var/tmp/calibration";

pub struct Library<'a> {
    guest: &'a Guest,
    pub profile: Profile,
    volume: Volume,
}

fn allocate(path: &Path, bytes: u64) {
    posix_fallocate(File::create(path).unwrap(), 0, bytes as i64).unwrap();
}

/// ext4 does not read what has only been allocated. The disk holds zeros, so it is enough to say that they were written.
fn mark_written(filesystem: &Filesystem, files: &[PathBuf]) {
    let Filesystem { device, folder } = filesystem;
    let names: Vec<String> = files.iter().map(|file| quoted(file.file_name().unwrap())).collect();
    // A line of the dump ends with an extent's blocks in the file, those on the disk, their number and its flag.
    let rewrite = r#"/^debugfs/ { if (NR > 1) print "extent_close"; print "extent_open", $NF }
        /Uninit/ { gsub("-", " "); print "goto_block", $(NF-5); print "replace_node", $(NF-5), $(NF-1), $(NF-3) }"#;
    sh(format!(
        "umount {}; printf 'dump_extents -l %s\n' {} | debugfs -f - {device} | awk '{rewrite}' >/tmp/rewrite
         debugfs -w -f /tmp/rewrite {device} >/dev/null 2>&1",
        quoted(folder),
        names.join(" ")
    ));
    filesystem.mount();
    let files: Vec<String> = files.iter().map(quoted).collect();
    assert!(!sh(format!("filefrag -e {}", files.join(" "))).contains("unwritten"));
}

impl<'a> Library<'a> {
    /// Nothing of it is in the page cache, and the disks have their default scheduler.
    pub fn open(guest: &'a Guest, profile: Profile) -> Self {
        Self::on(guest, profile, Volume::Disk)
    }

    pub fn on(guest: &'a Guest, profile: Profile, volume: Volume) -> Self {
        let library = Self { guest, profile, volume };
        guest.unthrottled(|| {
            if !volume.filesystems()[0].folder.exists() {
                library.make();
            }
            volume.join();
            sh(format!("rm -rf {FOLDER}/new/*; sync -f {FOLDER}"));
            for path in (0..library.films())
                .map(|number| library.film(number))
                .chain((0..4).map(|number| library.backup(number)))
            {
                let file = File::open(library.on_branch(&path)).unwrap();
                posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
            }
        });
        library.scheduler("mq-deadline");
        library
    }

    fn make(&self) {
        self.volume.format();
        let filesystems = self.volume.filesystems();
        let film_bytes = FILM_MEBIBYTES << 20;
        let spacing = if self.volume == Volume::Mirror { (SPACING - film_bytes) / 2 } else { SPACING };
        for (index, filesystem) in filesystems.iter().enumerate() {
            let mut files = Vec::new();
            for place in (index..self.films()).step_by(filesystems.len()) {
                let film = filesystem.folder.join(format!("film{place}"));
                allocate(&film, film_bytes);
                tag(&film, VIEWER / 125);
                let stride = 7 * self.volume.width() - self.volume.width() / 2;
                if place % stride == 2 {
                    files.push(filesystem.folder.join(format!("backup{}", place / stride)));
                    allocate(files.last().unwrap(), 256 << 20);
                }
                allocate(&film.with_extension("space"), spacing);
                files.push(film);
            }
            sh(format!("mkdir -m 1777 {}/new", quoted(&filesystem.folder)));
            mark_written(filesystem, &files);
        }
    }

    /// More than fit.
    pub fn films(&self) -> usize {
        FILMS * self.volume.width()
    }

    /// Films with neighbouring numbers lie far apart, and any few of them cover the zones.
    pub fn film(&self, number: usize) -> PathBuf {
        let step = if self.volume.width() == 1 { 7 } else { 15 };
        Path::new(FOLDER).join(format!("film{}", (13 + number * step) % self.films()))
    }

    /// The file that one in a pool stands for.
    fn on_branch(&self, path: &Path) -> PathBuf {
        let places =
            self.volume.filesystems().into_iter().map(|one| one.folder.join(path.file_name().unwrap()));
        places.into_iter().find(|place| place.exists()).unwrap()
    }

    /// One of four untagged files.
    pub fn backup(&self, number: usize) -> PathBuf {
        Path::new(FOLDER).join(format!("backup{number}"))
    }

    /// A place for a file that goes with the scenario.
    pub fn new_file(&self, name: &str) -> PathBuf {
        Path::new(FOLDER).join("new").join(name)
    }

    /// A folder of small untagged files.
    pub fn artwork(&self) -> PathBuf {
        let folder = Path::new(FOLDER).join("artwork");
        if fs::create_dir(&folder).is_ok() {
            self.guest.unthrottled(|| {
                for number in 0..SCANNED_FILES {
                    fs::write(folder.join(number.to_string()), [0; 16 << 10]).unwrap();
                }
                sh(format!("sync -f {FOLDER}"));
            });
        }
        for entry in fs::read_dir(&folder).unwrap() {
            posix_fadvise(
                File::open(entry.unwrap().path()).unwrap(),
                0,
                0,
                PosixFadviseAdvice::POSIX_FADV_DONTNEED,
            )
            .unwrap();
        }
        folder
    }

    /// Makes each film 48 s of raw black video, and frees the room between them. They stay where they are.
    pub fn make_films_playable(&self) {
        let header = b"YUV4MPEG2 W2000 H1250 F1:1 Cmono\n";
        let marker = b"FRAME\n";
        let frame = |number: u64| header.len() as u64 + number * (marker.len() as u64 + VIEWER);
        self.guest.unthrottled(|| {
            for path in (0..FILMS).map(|number| self.film(number)) {
                let film = File::options().write(true).open(&path).unwrap();
                film.set_len(frame(48)).unwrap();
                film.write_all_at(header, 0).unwrap();
                for number in 0..48 {
                    film.write_all_at(marker, frame(number)).unwrap();
                }
            }
            sh(format!("rm {FOLDER}/*.space; sync -f {FOLDER}"));
        });
    }

    /// Runs `reserv plan apply` on all the films, with the profile that calibration has measured.
    pub fn apply_plan(&self) {
        let films: Vec<String> = (0..FILMS).map(|number| quoted(self.film(number))).collect();
        let reserv = quoted(binary("reserv"));
        let apply =
            format!("{reserv} plan apply --zipf 0 --disk {CALIBRATION}/disks/*.toml {}", films.join(" "));
        self.guest.unthrottled(|| sh(apply));
    }

    pub fn scheduler(&self, name: &str) {
        for disk in self.volume.disks() {
            fs::write(format!("/sys/block/{disk}/queue/scheduler"), name).unwrap();
        }
    }

    /// A daemon that knows the disk from `reserv calibrate`.
    pub fn daemon(&self) -> Daemon {
        let folders: Vec<PathBuf> = self.volume.filesystems().into_iter().map(|one| one.folder).collect();
        if !Path::new(CALIBRATION).exists() {
            for folder in &folders {
                Command::new(binary("reserv"))
                    .args(["calibrate", "--state-dir", CALIBRATION])
                    .arg(folder)
                    .succeeds();
            }
        }
        let mut daemon = Daemon::options()
            .args(folders.iter().flat_map(|folder| ["--disk".as_ref(), &**folder]))
            .prepare();
        sh(format!("cp -r {CALIBRATION} {}", quoted(daemon.state_dir())));
        daemon.restart();
        daemon
    }

    /// Has a running daemon protect the library, whose films have their tags.
    pub fn protect(&self, daemon: &Daemon) {
        fs::write(daemon.config_file(), format!("[[protect]]\npath = '{FOLDER}'\ntag = false\n")).unwrap();
        let mut protect = daemon.tool("reserv");
        protect.args(["protect", FOLDER, "--config"]).arg(daemon.config_file());
        protect.arg("--state-dir").arg(daemon.state_dir()).succeeds();
        eventually("the library is watched", || daemon.log().contains("watching"));
    }

    /// The bytes a second at which the volume's disks together would read these files in turn, with no seek.
    pub fn sequential_rate(&self, films: &[PathBuf]) -> f64 {
        let disk = self.profile.disk();
        let extents = placement::extents(&films.iter().map(|film| self.on_branch(film)).collect::<Vec<_>>());
        let rate = |physical| self.volume.width() as f64 * disk.rate_at(self.volume.on_disk(physical));
        let seconds = extents.iter().map(|&(_, physical, bytes)| bytes as f64 / rate(physical));
        extents.iter().map(|&(.., bytes)| bytes as f64).sum::<f64>() / seconds.sum::<f64>()
    }
}
