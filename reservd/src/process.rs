//! Processes, as /proc describes them.

use crate::sys;
use reserv_client::protocol::Holder;
use serde::{Deserialize, Serialize};
use std::fs::{self, File};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;

/// One process for good: a later one with the same pid has another start time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Process {
    pub pid: i32,
    pub start: u64,
}

/// A file or socket, by device and inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FileId(pub u64, pub u64);

impl FileId {
    pub fn of(descriptor: BorrowedFd) -> std::io::Result<Self> {
        let (device, inode) = sys::cached_identity(&format!("/proc/self/fd/{}", descriptor.as_raw_fd()))?;
        Ok(Self(device, inode))
    }
}

/// Opens for reading what is open for its path only.
pub fn reopen(object: &File) -> Option<File> {
    File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(format!("/proc/self/fd/{}", object.as_raw_fd()))
        .ok()
}

/// A line of /proc/PID/maps. The procfs crate gives up on the whole list if one name in it is not UTF-8.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub addresses: Range<u64>,
    pub offset: u64,
    device: (u64, u64),
    inode: u64,
}

impl Mapping {
    fn parse(line: &str) -> Option<Self> {
        let hex = |text: &str| u64::from_str_radix(text, 16).ok();
        let mut fields = line.split(' ');
        let (start, end) = fields.next()?.split_once('-')?;
        let offset = hex(fields.nth(1)?)?;
        let (major, minor) = fields.next()?.split_once(':')?;
        let inode = fields.next()?.parse().ok()?;
        Some(Self { addresses: hex(start)?..hex(end)?, offset, device: (hex(major)?, hex(minor)?), inode })
    }

    pub fn is_of(&self, FileId(device, inode): FileId) -> bool {
        let number = (libc::major(device).into(), libc::minor(device).into());
        // For btrfs, whose major is 0, this list shows another minor than stat does.
        self.inode == inode && (self.device == number || self.device.0 == 0 && number.0 == 0)
    }
}

/// A one-record file of /proc. `fs::read` would feel its way through it in six calls.
pub fn read_whole(path: &str) -> Option<Vec<u8>> {
    use std::io::Read;
    let (mut file, mut bytes) = (fs::File::open(path).ok()?, vec![0; 2048]);
    let length = file.read(&mut bytes).ok()?;
    if length == bytes.len() {
        file.read_to_end(&mut bytes).ok()?;
    } else {
        bytes.truncate(length);
    }
    Some(bytes)
}

/// The fields of /proc/TID/stat from the state onwards. The name before them may hold anything.
fn stat_fields(tid: i32) -> Option<String> {
    let bytes = read_whole(&format!("/proc/{tid}/stat"))?;
    let name_end = bytes.iter().rposition(|&byte| byte == b')')?;
    String::from_utf8(bytes.get(name_end + 2..)?.to_vec()).ok()
}

/// `R` for a thread that wants a CPU, `D` for one that waits for a disk, and so on.
pub fn state(tid: i32) -> Option<char> {
    stat_fields(tid)?.chars().next()
}

/// The numbers that name a folder's entries, such as the pids in /proc.
pub fn numbered(folder: &str) -> Vec<i32> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

fn status(tid: i32, key: &str) -> Option<Vec<u32>> {
    let bytes = fs::read(format!("/proc/{tid}/status")).ok()?;
    let text = String::from_utf8_lossy(&bytes);
    let numbers = text.lines().find_map(|line| line.strip_prefix(key))?;
    numbers.split_whitespace().map(|number| number.parse().ok()).collect()
}

impl Process {
    pub fn of(pid: i32) -> Option<Self> {
        let fields = stat_fields(pid)?;
        let fields: Vec<&str> = fields.split(' ').collect();
        // The first thread is a zombie from its own exit on, while the others may still be at work.
        let ended = matches!(fields[0], "Z" | "X") && *fields.get(17)? == "1";
        Some(Self { pid, start: fields.get(19)?.parse().ok()? }).filter(|_| !ended)
    }

    pub fn of_thread(tid: i32) -> Option<Self> {
        Self::of(*status(tid, "Tgid:")?.first()? as i32)
    }

    pub fn is_alive(self) -> bool {
        Self::of(self.pid) == Some(self)
    }

    /// Its real, effective, saved and filesystem user ids.
    pub fn users(self) -> Vec<u32> {
        status(self.pid, "Uid:").unwrap_or_default()
    }

    /// Its real group id, and its supplementary groups.
    pub fn groups(self) -> Option<(u32, Vec<u32>)> {
        Some((*status(self.pid, "Gid:")?.first()?, status(self.pid, "Groups:")?))
    }

    pub fn program(self) -> String {
        let name = read_whole(&format!("/proc/{}/comm", self.pid)).unwrap_or_default();
        String::from_utf8_lossy(name.strip_suffix(b"\n").unwrap_or(&name)).into()
    }

    pub fn holder(self, uid: u32, file: Option<String>) -> Holder {
        Holder { pid: self.pid, uid, program: self.program(), file }
    }

    pub fn children(self) -> Vec<Self> {
        let threads = numbered(&format!("/proc/{}/task", self.pid)).into_iter();
        let lists = threads
            .filter_map(|tid| fs::read_to_string(format!("/proc/{}/task/{tid}/children", self.pid)).ok());
        let lists: Vec<String> = lists.collect();
        lists
            .iter()
            .flat_map(|list| list.split_whitespace())
            .filter_map(|pid| Self::of(pid.parse().ok()?))
            .collect()
    }

    /// What its descriptor `fd` is open on.
    pub fn file(self, fd: i32) -> Option<FileId> {
        let (device, inode) = sys::cached_identity(&format!("/proc/{}/fd/{fd}", self.pid)).ok()?;
        Some(FileId(device, inode))
    }

    /// Its descriptors, and what each is open on.
    pub fn files(self) -> Vec<(i32, FileId)> {
        let numbers = numbered(&format!("/proc/{}/fd", self.pid));
        numbers.into_iter().filter_map(|fd| Some((fd, self.file(fd)?))).collect()
    }

    /// Its mappings of files and of shared memory.
    pub fn mappings(self) -> Vec<Mapping> {
        let maps = fs::read(format!("/proc/{}/maps", self.pid)).unwrap_or_default();
        String::from_utf8_lossy(&maps)
            .lines()
            .filter_map(Mapping::parse)
            .filter(|mapping| mapping.inode != 0)
            .collect()
    }

    pub fn maps(self, file: FileId) -> bool {
        self.mappings().iter().any(|mapping| mapping.is_of(file))
    }

    /// What a mapping is of. It is opened for its path only, since opening it for more could wait for anyone.
    pub fn mapped_object(self, mapping: &Mapping) -> Option<File> {
        let path =
            format!("/proc/{}/map_files/{:x}-{:x}", self.pid, mapping.addresses.start, mapping.addresses.end);
        File::options().read(true).custom_flags(libc::O_PATH).open(path).ok()
    }

    /// Opens `file` for reading, if this mapping is still of it.
    pub fn open_mapping(self, mapping: &Mapping, file: FileId) -> Option<File> {
        let object = self.mapped_object(mapping)?;
        (FileId::of(object.as_fd()).ok()? == file).then(|| reopen(&object))?
    }

    /// The same for any of its mappings of `file`.
    pub fn open_mapped(self, file: FileId) -> Option<File> {
        self.open_mapping(self.mappings().iter().find(|mapping| mapping.is_of(file))?, file)
    }

    /// The page faults of all its threads.
    pub fn page_faults(self) -> Option<u64> {
        let stat = procfs::process::Process::new(self.pid).ok()?.stat().ok()?;
        Some(stat.minflt + stat.majflt)
    }

    /// A copy of its descriptor `fd`, if that is still open on `file`.
    pub fn borrow(self, fd: i32, file: FileId) -> Option<OwnedFd> {
        let copy = sys::copy_descriptor(sys::pidfd(self.pid).ok()?.as_fd(), fd).ok()?;
        (FileId::of(copy.as_fd()).ok()? == file).then_some(copy)
    }
}
