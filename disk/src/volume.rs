//! What lies under a folder: its own filesystem, those that are mounted below it, and the branches of pools.

use crate::presence::{Mount, Mounts};
use crate::{Device, pool, zfs};
use anyhow::{Context, Result};
use std::path::{Path, PathBuf};

/// Filesystems that store files, and whose number in the mount table is not that of a device.
const WITHOUT_DEVICE: &str = "btrfs zfs bcachefs nfs nfs4 cifs smb3 ceph 9p virtiofs \
    fuse.mergerfs fuse.shfs fuse.unionfs fuse.rclone fuse.sshfs fuse.glusterfs fuse.zfs";
/// FUSE filesystems that have no branches, although their daemons may keep copies of files.
const NO_POOLS: [&str; 4] = ["fuse.rclone", "fuse.sshfs", "fuse.glusterfs", "fuse.zfs"];

fn stores_files(kind: &str, filesystem: &str) -> bool {
    if filesystem.starts_with("0:") {
        WITHOUT_DEVICE.split(' ').any(|known| known == kind)
    } else {
        kind != "squashfs"
    }
}

/// The share of a folder that one filesystem holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    /// It need not exist yet on a pool's branch.
    pub folder: PathBuf,
    /// The same, from the root of its filesystem.
    pub inside: PathBuf,
    /// The path by which its disk is found: the folder, or the branch that it is in.
    pub anchor: PathBuf,
    pub mount_point: PathBuf,
    /// `MAJOR:MINOR`, and a type such as `ext4`, as in the mount table.
    pub filesystem: String,
    pub kind: String,
    /// The filesystem of the pool that it is a branch of.
    pub pool: Option<String>,
    /// Whether its files are on branches, which are parts of their own.
    pub is_pool: bool,
    /// The number of its filesystem, or that of the ZFS pool which all its datasets share.
    pub volume: String,
    pub server: Option<std::net::SocketAddr>,
    /// What an NFS mount has of its server, such as `/srv/films`.
    export: PathBuf,
}

impl Part {
    fn new(folder: &Path, anchor: &Path, mount: &Mount) -> Self {
        Self {
            folder: folder.into(),
            inside: mount.root.join(folder.strip_prefix(&mount.point).unwrap_or(folder)),
            anchor: anchor.into(),
            mount_point: mount.point.clone(),
            filesystem: mount.filesystem.clone(),
            kind: mount.kind.clone(),
            pool: None,
            is_pool: false,
            volume: match mount.source.to_string_lossy().split(['/', '@']).next() {
                Some(pool) if mount.kind == "zfs" => format!("{}{pool}", zfs::POOL),
                _ => mount.filesystem.clone(),
            },
            server: mount.server(),
            export: mount
                .source
                .to_string_lossy()
                .split_once(":/")
                .filter(|_| mount.kind == "nfs4")
                .map(|(_, path)| path.into())
                .unwrap_or_default(),
        }
    }

    /// Whether it is a FUSE filesystem that may turn out to have branches, or more of them.
    pub fn may_hide_branches(&self) -> bool {
        let is_fuse = self.kind == "fuse" || self.kind.starts_with("fuse.");
        is_fuse && self.kind != "fuse.mergerfs" && !NO_POOLS.contains(&self.kind.as_str())
    }

    fn branches(&self, mounts: &Mounts) -> Result<Vec<PathBuf>> {
        let is_local = |path: &Path| {
            let mount = mounts.top(mounts.point_of(path));
            mount.is_some_and(|mount| {
                !mount.kind.starts_with("fuse") && stores_files(&mount.kind, &mount.filesystem)
            })
        };
        match self.kind.as_str() {
            "fuse.mergerfs" => pool::branches_of_mergerfs(&self.mount_point),
            _ if self.may_hide_branches() => Ok(pool::branches_in_use(&self.mount_point, is_local)),
            _ => Ok(Vec::new()),
        }
    }

    /// Translates a path within the filesystem to a path on this machine. `None` if it is outside the folder.
    pub fn locate(&self, filesystem: &str, path: &Path) -> Option<PathBuf> {
        // The root of an NFSv4 filesystem is any of the folders above the one that is mounted. The mount table does not tell.
        let names: Vec<_> = self.export.iter().collect();
        let inside = |skipped: usize| {
            Path::new("/")
                .join(PathBuf::from_iter(&names[skipped..]))
                .join(self.inside.strip_prefix("/").unwrap_or(&self.inside))
        };
        let mut fitting = (0..=names.len()).filter(|_| filesystem == self.filesystem);
        let below = fitting.find_map(|skipped| path.strip_prefix(inside(skipped)).ok())?;
        Some(self.folder.join(below))
    }

    /// A substitute device for a filesystem whose reads do not all reach one block device in the reader's cgroup.
    pub fn stand_in(&self) -> Option<Device> {
        let has_device = match self.kind.as_str() {
            "btrfs" => Device::of_path(&self.anchor).is_ok(),
            "fuseblk" => false,
            _ if self.may_hide_branches() => false,
            kind => !self.filesystem.starts_with("0:") || !stores_files(kind, &self.filesystem),
        };
        let name = self.mount_point.file_name().unwrap_or("root".as_ref()).to_string_lossy();
        let name = self.volume.strip_prefix(zfs::POOL).unwrap_or(&name);
        let name = format!("{}-{name}", self.kind.trim_start_matches("fuse."));
        let name = name.chars().take(40).map(|c| if c.is_ascii_alphanumeric() { c } else { '-' }).collect();
        (!has_device).then(|| Device::stand_in(name, &self.volume))
    }
}

/// It may wait for an automount, or for a pool's process.
pub fn parts(folder: &Path) -> Result<Vec<Part>> {
    crate::presence::set_off_automount(folder);
    let folder = folder.canonicalize().with_context(|| format!("cannot find {}", folder.display()))?;
    let mounts = Mounts::read()?;
    let mut parts = direct_parts(&folder, &folder, &mounts);
    for (index, pool) in parts.clone().into_iter().enumerate() {
        for branch in pool.branches(&mounts)? {
            parts[index].is_pool = true;
            // mergerfs lists its branches' roots. Other pools' are found from the mount point, which may be a folder of it.
            let below = match pool.may_hide_branches() {
                true => pool.folder.strip_prefix(&pool.mount_point)?,
                false => pool.inside.strip_prefix("/")?,
            };
            let of_branch = direct_parts(&branch.join(below), &branch, &mounts);
            parts.extend(
                of_branch.into_iter().map(|part| Part { pool: Some(pool.filesystem.clone()), ..part }),
            );
        }
    }
    Ok(parts)
}

fn direct_parts(folder: &Path, anchor: &Path, mounts: &Mounts) -> Vec<Part> {
    let own = mounts.top(mounts.point_of(folder)).map(|mount| Part::new(folder, anchor, mount));
    let is_below = |mount: &&Mount| {
        mount.point.starts_with(folder)
            && mount.point != folder
            && stores_files(&mount.kind, &mount.filesystem)
            && mounts.top(&mount.point) == Some(mount)
    };
    let below =
        mounts.all().iter().filter(is_below).map(|mount| Part::new(&mount.point, &mount.point, mount));
    own.into_iter().chain(below).collect()
}

#[test]
fn a_folder_has_a_part_for_each_filesystem_and_finds_its_files_by_their_paths_in_those() {
    let mounts = Mounts::parse(
        "1 0 8:1 / / rw - ext4 /dev/sda1 rw
         2 1 0:40 /@media /srv rw - btrfs /dev/sdb rw
         3 2 8:33 / /srv/films/old\\040ones rw - xfs /dev/sdc1 rw
         4 2 0:50 / /srv/films/tmp rw - tmpfs tmpfs rw
         5 2 8:49 / /srv/filmstrips rw - ext4 /dev/sdd1 rw",
    );
    let parts = direct_parts("/srv/films".as_ref(), "/srv/films".as_ref(), &mounts);
    let find = |filesystem, path: &str| parts.iter().find_map(|part| part.locate(filesystem, path.as_ref()));
    assert_eq!(parts.len(), 2);
    assert_eq!(find("0:40", "/@media/films/a/b.mkv"), Some("/srv/films/a/b.mkv".into()));
    assert_eq!(find("8:33", "/c.mkv"), Some("/srv/films/old ones/c.mkv".into()));
    assert_eq!([find("0:40", "/@media/films2/b.mkv"), find("8:1", "/@media/films/b.mkv")], [None, None]);
}
