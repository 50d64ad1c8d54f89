//! The filesystems of a library, and how each is given large files at next to no cost.

use std::fs::File;
use std::path::{Path, PathBuf};

use nix::fcntl::posix_fallocate;
use serde::{Deserialize, Serialize};

use super::zfs;
use crate::{Run, load, quoted, sh};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Filesystem {
    Ext4,
    Xfs,
    Btrfs,
    Exfat,
    Zfs,
}

impl Filesystem {
    pub const NAMED: [(&str, Self); 4] =
        [("ext4", Self::Ext4), ("xfs", Self::Xfs), ("btrfs", Self::Btrfs), ("exfat", Self::Exfat)];

    /// The command that makes one, its type, and the options that it is mounted with.
    fn recipe(self) -> [&'static str; 3] {
        match self {
            Self::Ext4 => [
                "mkfs.ext4 -qF -m0 -N 20000 -Elazy_journal_init=1,nodiscard",
                "ext4",
                "noinit_itable,no_prefetch_block_bitmaps",
            ],
            Self::Xfs => ["mkfs.xfs -qfK", "xfs", "rw"],
            // The disk does not keep a film's content, so that must have no checksums.
            Self::Btrfs => ["mkfs.btrfs -qfK", "btrfs", "nodatasum"],
            Self::Zfs => unreachable!("a pool is made in another way"),
            Self::Exfat => ["modprobe -a nls_utf8; mkfs.exfat", "exfat", "umask=0"],
        }
    }
}

/// One filesystem of a volume.
pub(super) struct Branch {
    pub kind: Filesystem,
    /// Or several, with the words that tell the filesystem how to use them.
    pub device: String,
    pub folder: PathBuf,
}

impl Branch {
    pub fn format(&self) {
        match self.kind {
            Filesystem::Zfs => zfs::create(&self.device),
            kind => drop(sh(format!("{} {} >/dev/null", kind.recipe()[0], self.device))),
        }
        self.mount();
    }

    pub fn mount(&self) {
        if self.kind == Filesystem::Zfs {
            return zfs::mount();
        }
        let [_, kind, options] = self.kind.recipe();
        sh(format!(
            "mkdir -p {1}; mount -t {kind} -o noatime,{options} {} {1}",
            self.disks()[0],
            quoted(&self.folder)
        ));
    }

    pub fn disks(&self) -> Vec<&str> {
        self.device.split(' ').filter(|word| word.starts_with('/')).collect()
    }

    /// Makes the files, with so many bytes each, and leaves `spacing` after each. None of them is cached afterwards.
    pub fn fill(&self, files: &[(PathBuf, u64)], spacing: u64) {
        if self.kind == Filesystem::Zfs {
            return zfs::fill(files);
        }
        let allocate =
            |path: &Path, bytes| posix_fallocate(File::create(path).unwrap(), 0, bytes as i64).unwrap();
        for (path, bytes) in files {
            match self.kind {
                Filesystem::Ext4 | Filesystem::Xfs => allocate(path, *bytes),
                _ => {
                    load::command()
                        .arg("blank")
                        .arg(path)
                        .arg(bytes.div_ceil(1 << 20).to_string())
                        .succeeds();
                }
            }
            // exFAT cannot allocate without writing, so its files lie together.
            if spacing > 0 && self.kind != Filesystem::Exfat {
                allocate(&path.with_extension("space"), spacing);
            }
        }
        let paths: Vec<String> = files.iter().map(|(path, _)| quoted(path)).collect();
        let inodes = sh(format!("stat -c %i {}", paths.join(" ")));
        sh(format!("umount {}", quoted(&self.folder)));
        self.mark_written(&inodes.replace('\n', " "));
        self.mount();
        if self.kind != Filesystem::Exfat {
            assert!(!sh(format!("filefrag -e {}", paths.join(" "))).contains("unwritten"));
        }
    }

    /// A filesystem does not read what has only been allocated. It is enough to tell it that the blocks were written.
    fn mark_written(&self, inodes: &str) {
        let device = &self.device;
        match self.kind {
            // A line of the dump ends with an extent's blocks in the file, those on the disk, their number and its flag.
            Filesystem::Ext4 => sh(format!(
                r#"printf 'dump_extents -l <%s>\n' {inodes} | debugfs -f - {device} | awk '
                    /^debugfs/ {{ if (NR > 1) print "extent_close"; print "extent_open", $NF }}
                    /Uninit/ {{ gsub("-", " "); print "goto_block", $(NF-5); print "replace_node", $(NF-5), $(NF-1), $(NF-3) }}
                ' >/tmp/rewrite; debugfs -w -f /tmp/rewrite {device} >/dev/null 2>&1"#
            )),
            // An extent has up to 8 GiB, so all of a film's fit in its inode.
            Filesystem::Xfs => sh(format!(
                r#"printf 'inode %s\nprint v3.inumber core.nextents\n' {inodes} | xfs_db -r {device} | awk '
                    /inumber/ {{ print "inode", $NF }}
                    /nextents/ {{ for (n = 0; n < $NF; n++) print "write u3.bmx[" n "].extentflag 0" }}
                ' >/tmp/rewrite; xfs_db -x {device} </tmp/rewrite"#
            )),
            _ => String::new(),
        };
    }
}
