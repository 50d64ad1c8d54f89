//! A descriptor that a client passed.

use super::Brokers;
use crate::engine::{Anchor, BindRequest, Peer};
use crate::host::lock;
use crate::host::process::FileId;
use nix::sys::statfs::{FUSE_SUPER_MAGIC, fstatfs};
use reserv_disk::Device;
use reserv_model::{Error, ErrorKind, Id, ResourceKind, Result};
use std::fs::{self, File};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::FileTypeExt;

pub struct Passed {
    pub file: File,
    /// Its number in the client.
    pub fd: i32,
    pub id: FileId,
    pub is_socket: bool,
    is_regular: bool,
    pub name: String,
}

pub fn unusable(error: std::io::Error) -> Error {
    ErrorKind::Invalid.because(format!("the descriptor cannot be used: {error}"))
}

impl Passed {
    pub fn new(fd: i32, descriptor: Option<OwnedFd>) -> Result<Self> {
        let file = File::from(
            descriptor.ok_or_else(|| ErrorKind::Invalid.because("the request lacks its descriptor"))?,
        );
        let id = FileId::of(file.as_fd()).map_err(unusable)?;
        let kind = file.metadata().map_err(unusable)?.file_type();
        let name = fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd())).unwrap_or_default();
        Ok(Self {
            file,
            fd,
            id,
            is_socket: kind.is_socket(),
            is_regular: kind.is_file(),
            name: name.to_string_lossy().into(),
        })
    }

    pub fn extension(&self) -> &str {
        self.name.rsplit_once('.').map_or("", |(_, extension)| extension)
    }

    pub fn bind_request(&self, peer: Peer) -> BindRequest<'_> {
        BindRequest {
            peer,
            anchor: Anchor::Descriptor { fd: self.fd, file: self.id },
            label: Some(self.name.clone()),
            socket: self.is_socket.then(|| self.file.as_fd()),
            stream: None,
            standing: Default::default(),
        }
    }
}

impl Brokers {
    /// The root of the disk that a file is on, or of the link that a socket sends through.
    pub(super) fn resource_of(&self, passed: &Passed, peer: Peer) -> Result<Id> {
        let unmanaged = |why: String| ErrorKind::Unenforceable.because(why);
        if passed.is_socket {
            let link = lock(&self.links).link_of(passed.file.as_fd(), ResourceKind::LinkOut);
            return link.ok_or_else(|| unmanaged("the socket sends through no managed link".into()));
        }
        // Such a file has its disk's number if the mount is of type `fuseblk`, as with ntfs-3g.
        if libc::major(passed.id.0) != 0
            && fstatfs(&passed.file).is_ok_and(|it| it.filesystem_type() == FUSE_SUPER_MAGIC)
        {
            return Err(unmanaged(
                "the file is on a FUSE mount, whose own process reads the disk outside any reservation"
                    .into(),
            ));
        }
        let disks = lock(&self.enforcer).disks();
        // A filesystem that fills a whole disk needs no search of sysfs.
        let number = format!("{}:{}", libc::major(passed.id.0), libc::minor(passed.id.0));
        if let Some(&disk) = disks.get(&self.protected.volume(number)).filter(|_| passed.is_regular) {
            return Ok(disk);
        }
        let device = Device::of_file(&passed.file, peer.process.pid);
        let device =
            device.map_err(|error| unmanaged(format!("the file is on no managed disk: {error:#}")))?;
        let disk = disks.get(&device.number).copied();
        disk.ok_or_else(|| {
            unmanaged(format!("the file is on {}, which reservd was not told to manage", device.name))
        })
    }
}
