//! Whether the disk that a path stands for is there. A mount point with nothing mounted is not the disk below it.

use crate::Device;
use anyhow::{Context, Result};
use procfs::process::MountInfo;
use std::fs::{self, File};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// Devices and removable media appear below these.
const REMOVABLE: [&str; 4] = ["/dev", "/media", "/mnt", "/run/media"];
const UNIT_FOLDERS: [&str; 2] = ["/etc/systemd/system", "/run/systemd/system"];

#[derive(Debug)]
pub enum Presence {
    /// A path that is itself a device has no mount point.
    Present { device: Device, mount_point: Option<PathBuf> },
    /// With the reason.
    Absent(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    pub id: i32,
    pub point: PathBuf,
    /// The folder of its filesystem that is mounted.
    pub root: PathBuf,
    /// `MAJOR:MINOR`, and a type such as `ext4`.
    pub filesystem: String,
    pub kind: String,
    /// That of a network filesystem.
    pub server: Option<std::net::SocketAddr>,
}

/// The filesystems that are mounted, oldest first.
///
/// Reading this touches no disk. An automount counts once it has been set off.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Mounts(Vec<Mount>);

/// The mount table and /etc/fstab spell a space as `\040`.
fn unescape(text: &str) -> PathBuf {
    text.replace("\\040", " ").replace("\\011", "\t").replace("\\134", "\\").into()
}

fn server(mount: &MountInfo) -> Option<std::net::SocketAddr> {
    let option = |name: &str| mount.super_options.get(name)?.as_deref();
    let usual = match mount.fs_type.as_str() {
        "nfs" | "nfs4" => 2049,
        "cifs" | "smb3" => 445,
        _ => return None,
    };
    let port = option("port").and_then(|port| port.parse().ok()).filter(|&port| port != 0);
    Some(std::net::SocketAddr::new(option("addr")?.parse().ok()?, port.unwrap_or(usual)))
}

impl Mounts {
    pub fn read() -> Result<Self> {
        Self::of("self")
    }

    /// Those that a process sees, which is named as in /proc.
    pub fn of(process: &str) -> Result<Self> {
        // The procfs crate would give up on the whole table if one name in it is not UTF-8.
        let table = fs::read(format!("/proc/{process}/mountinfo")).context("cannot read the mount table")?;
        Ok(Self::parse(&String::from_utf8_lossy(&table)))
    }

    pub(crate) fn parse(table: &str) -> Self {
        let mounts = table.lines().filter_map(|line| MountInfo::from_line(line.trim_start()).ok());
        let mount = |mount: MountInfo| Mount {
            id: mount.mnt_id,
            server: server(&mount),
            point: unescape(&mount.mount_point.to_string_lossy()),
            root: unescape(&mount.root),
            filesystem: mount.majmin,
            kind: mount.fs_type,
        };
        Self(mounts.filter(|mount| mount.fs_type != "autofs").map(mount).collect())
    }

    pub fn all(&self) -> &[Mount] {
        &self.0
    }

    /// What is mounted just there.
    pub fn top(&self, mount_point: &Path) -> Option<&Mount> {
        self.0.iter().rfind(|mount| mount.point == mount_point)
    }

    /// The number of its device.
    pub fn at(&self, mount_point: &Path) -> Option<&str> {
        self.top(mount_point).map(|mount| mount.filesystem.as_str())
    }

    /// The mount point of the filesystem that `path` is in.
    pub fn point_of<'a>(&self, path: &'a Path) -> &'a Path {
        path.ancestors().find(|above| self.at(above).is_some()).unwrap_or(Path::new("/"))
    }
}

/// The mount points in the text of an fstab.
fn in_fstab(text: &str) -> impl Iterator<Item = PathBuf> {
    let entries = text.lines().filter(|line| !line.trim_start().starts_with('#'));
    entries.filter_map(|line| line.split_whitespace().nth(1)).map(unescape)
}

/// The mount points that /etc/fstab and systemd's mount units name.
fn declared() -> Vec<PathBuf> {
    let text = |path: &Path| String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned();
    let mut points: Vec<PathBuf> = in_fstab(&text("/etc/fstab".as_ref())).collect();
    let units = UNIT_FOLDERS.iter().flat_map(|folder| crate::device::entries(folder.as_ref()));
    for unit in units.filter(|unit| unit.extension().is_some_and(|kind| kind == "mount")) {
        points.extend(
            text(&unit).lines().filter_map(|line| line.strip_prefix("Where=")).map(|at| at.trim().into()),
        );
    }
    points
}

fn is_empty_folder(path: &Path) -> bool {
    fs::read_dir(path).is_ok_and(|mut entries| entries.next().is_none())
}

pub(crate) fn set_off_automount(path: &Path) {
    let _ = File::options().read(true).custom_flags(libc::O_PATH | libc::O_DIRECTORY).open(path);
}

/// Finds the disk of `path`, whose filesystem was last seen at `last_mount_point`. It sets off an automount, and so
/// may wait for long. A path that no disk could come to is an error.
pub fn locate(path: &Path, last_mount_point: Option<&Path>) -> Result<Presence> {
    let path = std::path::absolute(path)?;
    set_off_automount(&path);
    let nearest = path.ancestors().find_map(|above| Some((above, above.canonicalize().ok()?)));
    let (nearest, resolved) = nearest.context("the root folder cannot be found")?;
    let exists = nearest == path;
    if exists && fs::metadata(&resolved)?.file_type().is_block_device() {
        let device = Device::of_path(&resolved).ok().filter(|device| device.incarnation().is_some());
        let absent = || Presence::Absent(format!("{} has no disk", path.display()));
        return match device {
            Some(device) => Ok(Presence::Present { device, mount_point: None }),
            None => Device::of_path(&resolved).map(|_| absent()),
        };
    }

    let whole = resolved.join(path.strip_prefix(nearest)?);
    let mount_point = Mounts::read()?.point_of(&whole).to_owned();
    let is_missing = |expected: &PathBuf| whole.starts_with(expected) && !mount_point.starts_with(expected);
    let expected = declared().into_iter().chain(last_mount_point.map(Path::to_owned)).find(is_missing);
    let is_bare = mount_point == Path::new("/") && is_empty_folder(&resolved);
    if let Some(expected) = expected.or(is_bare.then_some(resolved)) {
        return Ok(Presence::Absent(format!("nothing is mounted on {}", expected.display())));
    }
    let is_removable = REMOVABLE.iter().any(|folder| path.starts_with(folder));
    if !exists && (is_removable || last_mount_point.is_some()) {
        return Ok(Presence::Absent(format!("{} does not exist", path.display())));
    }
    let device = Device::of_path(&path)?;
    Ok(Presence::Present { device, mount_point: Some(mount_point) })
}

#[test]
fn an_fstab_names_its_mount_points_whatever_their_spelling() {
    let text =
        "# <device> /comment\r\nUUID=1 / ext4 defaults\r\n\r\n  LABEL=tv\t/srv/my\\040films/ ext4 nofail\n";
    assert_eq!(in_fstab(text).collect::<Vec<_>>(), [Path::new("/"), Path::new("/srv/my films")]);
}
