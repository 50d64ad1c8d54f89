//! The films and other files on the spinning disk. They are made once in a boot, and the disk is calibrated once.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise, posix_fallocate};

use super::VIEWER;
use crate::spindle::Profile;
use crate::vm::Guest;
use crate::{Daemon, Run, binary, eventually, placement, quoted, sh, tag};

/// The disk's kernel name, and where it is mounted.
pub const DISK: &str = "sda";
pub const FOLDER: &str = "/srv/library";
/// More than fit.
pub const FILMS: usize = 26;
const FILM_MEBIBYTES: u64 = 192;
/// The room that is left after each film, so that they lie all over the disk.
const SPACING: i64 = 2150 << 20;
const SCANNED_FILES: usize = 5000;
const CALIBRATION: &str = "/var/tmp/calibration";

pub struct Library<'a> {
    guest: &'a Guest,
    pub profile: Profile,
}

/// Writes zeros past the cache. The disk's server keeps no memory for those.
pub(super) fn write_zeros(path: &Path, mebibytes: std::ops::Range<u64>) {
    let file = File::options()
        .write(true)
        .create(true)
        .truncate(false)
        .custom_flags(libc::O_DIRECT)
        .open(path)
        .unwrap();
    let room = vec![0; (4 << 20) + 4096];
    let block = &room[room.as_ptr().align_offset(4096)..];
    for start in mebibytes.clone().step_by(4) {
        file.write_all_at(&block[..((mebibytes.end - start).min(4) << 20) as usize], start << 20).unwrap();
    }
}

impl<'a> Library<'a> {
    /// Nothing of it is in the page cache, and the disk has its default scheduler.
    pub fn open(guest: &'a Guest, profile: Profile) -> Self {
        let library = Self { guest, profile };
        guest.unthrottled(|| {
            if !Path::new(FOLDER).exists() {
                library.make();
            }
            sh(format!("rm -rf {FOLDER}/new/*; sync -f {FOLDER}"));
            for path in (0..FILMS)
                .map(|number| library.film(number))
                .chain((0..4).map(|number| library.backup(number)))
            {
                posix_fadvise(File::open(path).unwrap(), 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)
                    .unwrap();
            }
        });
        library.scheduler("mq-deadline");
        library
    }

    fn make(&self) {
        sh("modprobe -a virtio_scsi sd_mod");
        eventually("the spinning disk is there", || Path::new("/dev/sda").exists());
        sh(format!(
            "echo 16 >/sys/block/{DISK}/device/queue_depth
             mkfs.ext4 -q -m0 -N 20000 -Elazy_journal_init=1,nodiscard /dev/{DISK}
             mkdir {FOLDER}; mount -o noatime,noinit_itable /dev/{DISK} {FOLDER}; mkdir -m 1777 {FOLDER}/new"
        ));
        for place in 0..FILMS {
            let film = Path::new(FOLDER).join(format!("film{place}"));
            write_zeros(&film, 0..FILM_MEBIBYTES);
            tag(&film, VIEWER / 125);
            if place % 7 == 2 {
                write_zeros(&self.backup(place / 7), 0..256);
            }
            posix_fallocate(File::create(film.with_extension("space")).unwrap(), 0, SPACING).unwrap();
        }
    }

    /// Films with neighbouring numbers lie far apart, and any few of them cover the zones.
    pub fn film(&self, number: usize) -> PathBuf {
        Path::new(FOLDER).join(format!("film{}", (13 + number * 7) % FILMS))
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
        fs::write(format!("/sys/block/{DISK}/queue/scheduler"), name).unwrap();
    }

    /// A daemon that knows the disk from `reserv calibrate`.
    pub fn daemon(&self) -> Daemon {
        if !Path::new(CALIBRATION).exists() {
            Command::new(binary("reserv")).args(["calibrate", "--state-dir", CALIBRATION, FOLDER]).succeeds();
        }
        let mut daemon = Daemon::options().args(["--disk", FOLDER]).prepare();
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

    /// The bytes a second at which the disk's profile would read these files in turn, with no seek.
    pub fn sequential_rate(&self, films: &[PathBuf]) -> f64 {
        let disk = self.profile.disk();
        let extents = placement::extents(films);
        let seconds = extents.iter().map(|&(_, physical, bytes)| bytes as f64 / disk.rate_at(physical));
        extents.iter().map(|&(.., bytes)| bytes as f64).sum::<f64>() / seconds.sum::<f64>()
    }
}
