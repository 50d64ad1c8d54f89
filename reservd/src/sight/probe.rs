//! Sight by BPF programs inside the kernel's file functions, which have the offset of every call and page fault.
//!
//! The programs are in `bpf/files.c`. Nothing is pinned, so the kernel removes them when the daemon ends.

use super::track::{self, Track, Tracks, take_map};
use super::{Event, Look, OpenId, Opened, SMALLEST_FILE, Sight};
use crate::feed::Access;
use anyhow::{Context, Result, ensure};
use aya::maps::{HashMap, MapData, RingBuf};
use aya::programs::FEntry;
use aya::{Btf, Ebpf, EbpfLoader, include_bytes_aligned};
use nix::sys::memfd::{MFdFlags, memfd_create};
use reserv_disk::volume::Part;
use reserv_model::ephemeral::{IDLE, Table};
use std::collections::HashSet;
use std::ffi::OsStr;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// Each program with its function, and whether every kernel has that.
const PROGRAMS: [(&str, &str, bool); 5] = [
    ("reserv_close", "locks_remove_file", true),
    ("reserv_call", "rw_verify_area", true),
    ("reserv_fault", "filemap_map_pages", true),
    ("reserv_splice", "filemap_splice_read", false),
    ("reserv_copy", "copy_splice_read", false),
];
/// As in `files.c`.
const MOST_NAMES: u64 = 24;
const NAME_BYTES: usize = 256;
/// The kernel's own device numbers have this many bits for the minor.
const MINOR_BITS: u32 = 20;
/// How often the tracks of NFS clients are checked for silence.
const SWEEP: Duration = Duration::from_millis(250);

pub struct Probe {
    filesystems: HashMap<MapData, u64, u64>,
    watched: HashSet<u64>,
    tracks: Tracks,
    records: RingBuf<MapData>,
    /// The tracks of NFS clients, each with where its last request began.
    clients: Table<OpenId, u64>,
    nfs_idle: Duration,
    swept: Instant,
    _object: Ebpf,
}

fn load() -> Result<Ebpf> {
    let btf = Btf::from_sys_fs().context("the kernel has no BTF")?;
    let page_bytes = procfs::page_size();
    let mut loader = EbpfLoader::new();
    loader.override_global("page_bytes", &page_bytes, true).override_global(
        "smallest_file",
        &SMALLEST_FILE,
        true,
    );
    let mut object = loader.load(include_bytes_aligned!("bpf/files.o"))?;
    for (name, function, is_needed) in PROGRAMS {
        let program: &mut FEntry =
            object.program_mut(name).context("the probe lacks a program")?.try_into()?;
        match program.load(function, &btf).and_then(|()| program.attach()) {
            Err(aya::programs::ProgramError::Btf(_)) if !is_needed => {}
            attached => _ = attached.with_context(|| format!("cannot attach to {function}"))?,
        }
    }
    Ok(object)
}

impl Probe {
    pub fn start() -> Result<Self> {
        track::check_machine()?;
        let mut object = load()?;
        let mut probe = Self {
            filesystems: take_map(&mut object, "filesystems")?,
            watched: HashSet::new(),
            tracks: Tracks::of(&mut object)?,
            records: take_map(&mut object, "records")?,
            clients: Table::default(),
            nfs_idle: IDLE,
            swept: Instant::now(),
            _object: object,
        };
        probe.test_itself().context("the probe does not see a read")?;
        Ok(probe)
    }

    /// A kernel may take the programs and never run them, as when it has inlined a function that they belong to.
    fn test_itself(&mut self) -> Result<()> {
        const OFFSET: u64 = 12_345;
        let file = std::fs::File::from(memfd_create("probe", MFdFlags::MFD_CLOEXEC)?);
        file.set_len(SMALLEST_FILE)?;
        let about = file.metadata()?;
        let filesystem =
            u64::from(libc::major(about.dev())) << MINOR_BITS | u64::from(libc::minor(about.dev()));
        self.filesystems.insert(filesystem, 0, 0)?;
        let read = file.read_at(&mut [0], OFFSET);
        self.filesystems.remove(&filesystem)?;
        read?;
        let is_it = |event: &Event| matches!(event, Event::Opened(seen) if (seen.inode, seen.look.position) == (about.ino(), Some(OFFSET + 1)));
        ensure!(self.events(&[]).iter().any(is_it), "it was not reported with its offset");
        Ok(())
    }

    /// Ends the tracks of the clients that have fallen silent.
    fn sweep(&mut self, now: Instant) -> Vec<OpenId> {
        let start = |id: &OpenId| self.tracks.get(id.0).map(|track| track.start);
        let moved = self
            .clients
            .iter()
            .filter_map(|(id, last)| Some((*id, start(id).filter(|start| start != last)?)));
        for (id, start) in moved.collect::<Vec<_>>() {
            if let Some(last) = self.clients.touch(id, now, || start) {
                *last = start;
            }
        }
        let silent = self.clients.expire(now, |_| Some(self.nfs_idle)).into_iter();
        silent.map(|(id, _)| id).inspect(|id| self.tracks.remove(id.0)).collect()
    }
}

/// Takes so many words from the front of a record.
fn words<const N: usize>(record: &mut &[u8]) -> Option<[u64; N]> {
    let (taken, rest) = record.split_at_checked(8 * N)?;
    *record = rest;
    Some(std::array::from_fn(|index| u64::from_ne_bytes(taken.as_chunks().0[index])))
}

fn client(address: &[u8]) -> Option<IpAddr> {
    match i32::from(u16::from_ne_bytes(*address.first_chunk()?)) {
        libc::AF_INET => Some(IpAddr::from(*address[4..].first_chunk::<4>()?)),
        libc::AF_INET6 => Some(IpAddr::from(*address[8..].first_chunk::<16>()?).to_canonical()),
        _ => None,
    }
}

/// `rest` is what `struct opened` has beyond `struct closed`.
fn opened(track: Track, id: OpenId, mut rest: &[u8]) -> Option<Opened> {
    let [filesystem, open_flags, is_write] = words(&mut rest)?;
    let address = words::<3>(&mut rest)?.map(u64::to_ne_bytes);
    let [depth] = words(&mut rest)?;
    let names = rest.chunks(NAME_BYTES).take(depth as usize).rev();
    let names = names.filter_map(|name| name.split(|&byte| byte == 0).next()).map(OsStr::from_bytes);
    Some(Opened {
        id,
        filesystem: format!("{}:{}", filesystem >> MINOR_BITS, filesystem % (1 << MINOR_BITS)),
        inode: track.tag,
        path: (1..MOST_NAMES).contains(&depth).then(|| Path::new("/").join(names.collect::<PathBuf>())),
        access: match is_write {
            0 => Access::of(open_flags as i32 & !libc::O_ACCMODE),
            _ => Access::Writing,
        },
        look: track.look(),
        client: client(address.as_flattened()),
    })
}

impl Sight for Probe {
    fn watch(&mut self, parts: &[Part], nfs_idle: Option<Duration>) -> Result<()> {
        self.nfs_idle = nfs_idle.unwrap_or_default();
        let number = |part: &Part| {
            let (major, minor) = part.filesystem.split_once(':')?;
            Some(major.parse::<u64>().ok()? << MINOR_BITS | minor.parse::<u64>().ok()?)
        };
        let before = std::mem::replace(&mut self.watched, parts.iter().filter_map(number).collect());
        for &gone in before.difference(&self.watched) {
            self.filesystems.remove(&gone)?;
        }
        let sees_clients = u64::from(nfs_idle.is_some());
        let added =
            self.watched.iter().try_for_each(|number| self.filesystems.insert(number, sees_clients, 0));
        added.with_context(|| format!("cannot watch {} filesystems", self.watched.len()))
    }

    fn descriptor(&self) -> BorrowedFd<'_> {
        self.records.as_fd()
    }

    fn tap(&self, id: OpenId, inode: u64) -> Option<Box<dyn Fn() -> Option<Look> + Send + Sync>> {
        let tracks = self.tracks.clone();
        // The kernel gives a closed file's address to the next.
        Some(Box::new(move || tracks.get(id.0).filter(|track| track.tag == inode).map(Track::look)))
    }

    fn forget(&mut self, id: OpenId) {
        self.tracks.remove(id.0);
    }

    fn events(&mut self, followed: &[OpenId]) -> Vec<Event> {
        let looks: Vec<_> = followed.iter().map(|&id| (id, self.tracks.get(id.0))).collect();
        let mut events = Vec::new();
        let now = Instant::now();
        let mut reported = HashSet::new();
        while let Some(record) = self.records.next() {
            let mut rest = &record[..];
            let Some((track, [id])) = words(&mut rest).map(Track::from).zip(words(&mut rest)) else {
                continue;
            };
            let id = OpenId(id);
            reported.insert(id);
            let Some(opened) = opened(track, id, rest) else {
                events.extend([Event::Moved(id, track.look()), Event::Closed(id)]);
                continue;
            };
            if opened.client.is_some() {
                self.clients.touch(id, now, || track.start);
            }
            // The kernel gives a closed file's address to the next, and the record of that close may be lost.
            events.extend([Event::Closed(id), Event::Opened(opened)]);
        }
        for (id, track) in looks.into_iter().filter(|(id, _)| !reported.contains(id)) {
            events.push(track.map_or(Event::Closed(id), |track| Event::Moved(id, track.look())));
        }
        if now.duration_since(self.swept) > SWEEP {
            self.swept = now;
            events.extend(self.sweep(now).into_iter().map(Event::Closed));
        }
        events
    }
}
