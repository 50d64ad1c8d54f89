//! Answers the kernel's FUSE requests. Nothing is cached, and no request is ever parked.

use crate::handle::{Handle, check_writable};
use crate::node::{Node, absent};
use crate::{Asker, Reservations};
use fuser::*;
use reserv_model::{Error, ErrorKind, Id, Result};
use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime};

/// The source that the mount table shows.
pub const FILESYSTEM_NAME: &str = "reserv";
/// About as many entries as one reply holds.
const PAGE: usize = 1024;

/// Mounts /reserv, and returns the thread that serves it until it is unmounted.
pub fn mount(engine: impl Reservations, at: &Path) -> io::Result<JoinHandle<io::Result<()>>> {
    let mut config = Config::default();
    config.mount_options = vec![MountOption::FSName(FILESYSTEM_NAME.into()), MountOption::NoExec];
    config.acl = SessionACL::All;
    let files = Files { engine, open: Mutex::new((0, HashMap::new())), mounted: SystemTime::now() };
    let session = Session::new(files, at, &config)?;
    thread::Builder::new().name("reservfs".into()).spawn(move || session.run())
}

struct Files<E: Reservations> {
    engine: E,
    /// The last handle number, and the open files.
    open: Mutex<(u64, HashMap<u64, Handle<E>>)>,
    mounted: SystemTime,
}

fn asker(request: &Request) -> Asker {
    Asker { tid: request.pid() as i32, uid: request.uid().unwrap_or(u32::MAX) }
}

fn errno(error: Error) -> Errno {
    Errno::from_i32(error.errno())
}

fn kind(node: Node) -> FileType {
    match node {
        Node::ProcSelf => FileType::Symlink,
        _ if node.is_folder() => FileType::Directory,
        _ => FileType::RegularFile,
    }
}

fn reservation(node: Node) -> Result<Id> {
    match node {
        Node::Reservation(id) => Ok(id),
        _ => Err(ErrorKind::NotYours.because("only reservations can be made, removed or given away")),
    }
}

fn done(outcome: Result<()>, reply: ReplyEmpty) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

impl<E: Reservations> Files<E> {
    fn open_files(&self) -> MutexGuard<'_, (u64, HashMap<u64, Handle<E>>)> {
        self.open.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn child(&self, parent: INodeNo, name: &OsStr) -> Result<Node> {
        Node::of(parent.0).child(&self.engine, name.to_str().ok_or_else(absent)?)
    }

    fn attributes(&self, node: Node) -> Result<FileAttr> {
        let (uid, perm) = node.ownership(&self.engine)?;
        let time = self.mounted;
        Ok(FileAttr {
            ino: INodeNo(node.inode()),
            size: 0,
            blocks: 0,
            atime: time,
            mtime: time,
            ctime: time,
            crtime: time,
            kind: kind(node),
            perm,
            nlink: 1,
            uid,
            gid: 0,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        })
    }

    fn entry(&self, node: Result<Node>, reply: ReplyEntry) {
        match node.and_then(|node| self.attributes(node)) {
            Ok(attributes) => reply.entry(&Duration::ZERO, &attributes, Generation(0)),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn describe(&self, node: Result<Node>, reply: ReplyAttr) {
        match node.and_then(|node| self.attributes(node)) {
            Ok(attributes) => reply.attr(&Duration::ZERO, &attributes),
            Err(error) => reply.error(errno(error)),
        }
    }
}

impl<E: Reservations> Filesystem for Files<E> {
    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry(self.child(parent, name), reply);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.describe(Ok(Node::of(inode.0)), reply);
    }

    /// `chown` gives a reservation away. Truncating, which `>` does, changes nothing.
    fn setattr(
        &self,
        request: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        _gid: Option<u32>,
        _size: Option<u64>,
        _atime: Option<TimeOrNow>,
        _mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        _handle: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _flags: Option<BsdFileFlags>,
        _kill_suid_gid: bool,
        reply: ReplyAttr,
    ) {
        let node = Node::of(inode.0);
        let outcome = match (uid, node) {
            (Some(uid), Node::Reservation(id) | Node::File(id, _)) => {
                self.engine.set_owner(&self.engine.caller(asker(request)), id, uid)
            }
            (None, _) if mode.is_none() => Ok(()),
            _ => return reply.error(Errno::EPERM),
        };
        self.describe(outcome.map(|()| node), reply);
    }

    fn access(&self, request: &Request, inode: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        let node = Node::of(inode.0);
        if mask.contains(AccessFlags::W_OK) {
            done(check_writable(&self.engine, &self.engine.caller(asker(request)), node), reply);
        } else {
            reply.ok();
        }
    }

    fn readlink(&self, request: &Request, _: INodeNo, reply: ReplyData) {
        match self.engine.subject(asker(request).tid) {
            Ok(subject) => reply.data(subject.pid.to_string().as_bytes()),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn mkdir(
        &self,
        request: &Request,
        at: INodeNo,
        name: &OsStr,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let make = |parent| self.engine.create_kept(asker(request), parent, &name.to_string_lossy());
        self.entry(reservation(Node::of(at.0)).and_then(make).map(Node::Reservation), reply);
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let remove = |id| self.engine.remove(&self.engine.caller(asker(request)), id);
        done(self.child(parent, name).and_then(reservation).and_then(remove), reply);
    }

    fn unlink(&self, _: &Request, _: INodeNo, _: &OsStr, reply: ReplyEmpty) {
        reply.error(Errno::EPERM);
    }

    fn create(
        &self,
        _: &Request,
        _parent: INodeNo,
        _name: &OsStr,
        _mode: u32,
        _umask: u32,
        _flags: i32,
        _kill_suid_gid: bool,
        _owner: Owner,
        reply: ReplyCreate,
    ) {
        reply.error(Errno::EACCES);
    }

    fn open(&self, request: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let writing = flags.acc_mode() != OpenAccMode::O_RDONLY;
        match Handle::open(&self.engine, asker(request), Node::of(inode.0), writing) {
            Ok(handle) => {
                let (last, open) = &mut *self.open_files();
                *last += 1;
                open.insert(*last, handle);
                reply.opened(FileHandle(*last), FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_NOFLUSH);
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let open = &mut self.open_files().1;
        let handle = open.get_mut(&handle.0).ok_or_else(absent);
        match handle.and_then(|handle| handle.read(&self.engine, offset, size as usize)) {
            Ok(bytes) => reply.data(bytes),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let open = &mut self.open_files().1;
        let handle = open.get_mut(&handle.0).ok_or_else(absent);
        match handle.and_then(|handle| handle.write(&self.engine, offset, bytes)) {
            Ok(()) => reply.written(bytes.len() as u32),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn poll(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        notifier: PollNotifier,
        _: PollEvents,
        _: PollFlags,
        reply: ReplyPoll,
    ) {
        let wake = Box::new(|| drop(notifier.notify()));
        let files = self.open_files();
        let open = files.1.get(&handle.0);
        if let Some(rung) = open.filter(|open| open.is_rung()) {
            let news = PollEvents::POLLIN | PollEvents::POLLRDNORM | PollEvents::POLLPRI;
            return reply.poll(if rung.has_news(&self.engine, wake) { news } else { PollEvents::empty() });
        }
        let has_room = open.is_none_or(|open| open.has_room(&self.engine, wake));
        let writable =
            if has_room { PollEvents::POLLOUT | PollEvents::POLLWRNORM } else { PollEvents::empty() };
        reply.poll(writable | PollEvents::POLLIN | PollEvents::POLLRDNORM);
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        if let Some(handle) = self.open_files().1.remove(&handle.0) {
            handle.close(&self.engine);
        }
        reply.ok();
    }

    fn readdir(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        after: u64,
        mut reply: ReplyDirectory,
    ) {
        match Node::of(inode.0).list(&self.engine, asker(request), after, PAGE) {
            Ok(entries) => {
                for entry in entries {
                    if reply.add(INodeNo(entry.node.inode()), entry.place, kind(entry.node), entry.name) {
                        break;
                    }
                }
                reply.ok();
            }
            Err(error) => reply.error(errno(error)),
        }
    }
}
