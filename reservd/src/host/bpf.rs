//! The `bpf` system call: maps, a ring buffer, and programs at the entry of kernel functions.
//!
//! Nothing is pinned, so the kernel removes all of it when the daemon ends, however it ends.

use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use std::ffi::c_void;
use std::io::{Error, Result};
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicU32, AtomicUsize};

const MAP_CREATE: i32 = 0;
const MAP_LOOKUP: i32 = 1;
const MAP_UPDATE: i32 = 2;
const MAP_DELETE: i32 = 3;
const PROGRAM_LOAD: i32 = 5;
const TRACEPOINT_OPEN: i32 = 17;

const HASH: u32 = 1;
const LRU_HASH: u32 = 9;
const RING_BUFFER: u32 = 27;
const TRACING: u32 = 26;
const AT_ENTRY: u32 = 24;

/// `union bpf_attr`, whose unused fields have to be zero.
#[repr(align(8))]
struct Attributes([u8; 128]);

impl Attributes {
    fn new() -> Self {
        Self([0; 128])
    }

    fn with(mut self, offset: usize, bytes: &[u8]) -> Self {
        self.0[offset..][..bytes.len()].copy_from_slice(bytes);
        self
    }

    fn number(self, offset: usize, number: u32) -> Self {
        self.with(offset, &number.to_ne_bytes())
    }

    fn pointer<T>(self, offset: usize, pointer: *const T) -> Self {
        self.with(offset, &(pointer.expose_provenance() as u64).to_ne_bytes())
    }

    /// # Safety
    /// Each pointer in it must be to as much memory as `command` reads or writes there.
    unsafe fn call(mut self, command: i32) -> Result<i32> {
        // SAFETY: the size is that of the buffer, and the caller answers for the pointers in it.
        match unsafe { libc::syscall(libc::SYS_bpf, command, self.0.as_mut_ptr(), self.0.len()) } {
            ..0 => Err(Error::last_os_error()),
            result => Ok(result as i32),
        }
    }

    /// # Safety
    /// As for [`Attributes::call`], and `command` must be one that returns a new descriptor.
    unsafe fn open(self, command: i32) -> Result<OwnedFd> {
        // SAFETY: as the caller has promised.
        unsafe { self.call(command).map(|fd| OwnedFd::from_raw_fd(fd)) }
    }
}

fn create(kind: u32, key: usize, value: usize, entries: u32) -> Result<OwnedFd> {
    let attributes =
        Attributes::new().number(0, kind).number(4, key as u32).number(8, value as u32).number(12, entries);
    // SAFETY: there is no pointer in it.
    unsafe { attributes.open(MAP_CREATE) }
}

/// A hash map whose keys and values are so many 64-bit words.
pub struct Map<const KEY: usize, const VALUE: usize>(OwnedFd);

impl<const KEY: usize, const VALUE: usize> Map<KEY, VALUE> {
    pub fn new(entries: u32) -> Result<Self> {
        create(HASH, 8 * KEY, 8 * VALUE, entries).map(Self)
    }

    /// When it is full, it drops the entry that was used longest ago.
    pub fn forgetful(entries: u32) -> Result<Self> {
        create(LRU_HASH, 8 * KEY, 8 * VALUE, entries).map(Self)
    }

    fn entry(&self, key: &[u64; KEY]) -> Attributes {
        Attributes::new().number(0, self.0.as_raw_fd() as u32).pointer(8, key)
    }

    pub fn get(&self, key: [u64; KEY]) -> Option<[u64; VALUE]> {
        let mut value = [0; VALUE];
        // SAFETY: the key and the value have the sizes that the map was made with.
        unsafe { self.entry(&key).pointer(16, &raw mut value).call(MAP_LOOKUP) }.ok().map(|_| value)
    }

    pub fn insert(&self, key: [u64; KEY], value: [u64; VALUE]) -> Result<()> {
        // SAFETY: as in `get`.
        unsafe { self.entry(&key).pointer(16, &value).call(MAP_UPDATE) }.map(drop)
    }

    pub fn remove(&self, key: [u64; KEY]) {
        // SAFETY: as in `get`.
        let _ = unsafe { self.entry(&key).call(MAP_DELETE) };
    }
}

impl<const KEY: usize, const VALUE: usize> AsFd for Map<KEY, VALUE> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

struct Mapping(NonNull<c_void>, usize);

// SAFETY: the memory belongs to no thread.
unsafe impl Send for Mapping {}

impl Mapping {
    fn new(map: &OwnedFd, offset: usize, length: usize, access: ProtFlags) -> Result<Self> {
        let size = NonZeroUsize::new(length).ok_or(std::io::ErrorKind::InvalidInput)?;
        // SAFETY: the kernel chooses the address.
        Ok(Self(
            unsafe { mmap(None, size, access, MapFlags::MAP_SHARED, map, offset as libc::off_t) }?,
            length,
        ))
    }

    /// Each of a ring's two mappings starts with a position.
    fn position(&self) -> &AtomicUsize {
        // SAFETY: a page is aligned, and the kernel uses the word atomically too.
        unsafe { self.0.cast().as_ref() }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: no reference into it outlives `self`.
        let _ = unsafe { munmap(self.0, self.1) };
    }
}

/// Records from programs to the daemon. Its descriptor is readable while there are some.
pub struct Ring {
    map: OwnedFd,
    consumer: Mapping,
    /// The producer's page, and then the data twice over, so that no record wraps around.
    producer: Mapping,
    size: usize,
}

impl Ring {
    /// `size` is a power of two.
    pub fn new(size: u32) -> Result<Self> {
        let map = create(RING_BUFFER, 0, 0, size)?;
        let page = procfs::page_size() as usize;
        let size = size as usize;
        Ok(Self {
            consumer: Mapping::new(&map, 0, page, ProtFlags::PROT_READ | ProtFlags::PROT_WRITE)?,
            producer: Mapping::new(&map, page, page + 2 * size, ProtFlags::PROT_READ)?,
            map,
            size,
        })
    }

    pub fn drain(&mut self, mut take: impl FnMut(&[u8])) {
        const BUSY: u32 = 1 << 31;
        const DISCARDED: u32 = 1 << 30;
        const HEADER: usize = 8;
        let data = self.producer.1 - 2 * self.size;
        let end = self.producer.position().load(Acquire);
        let mut position = self.consumer.position().load(Acquire);
        while position != end {
            // SAFETY: the offset lies in the first copy of the data, and records are aligned to 8 bytes.
            let start = unsafe { self.producer.0.cast::<u8>().add(data + position % self.size) };
            // SAFETY: a record starts with a word that the kernel writes atomically.
            let header = unsafe { start.cast::<AtomicU32>().as_ref() }.load(Acquire);
            if header & BUSY != 0 {
                return;
            }
            let length = (header & !DISCARDED) as usize;
            if header & DISCARDED == 0 {
                // SAFETY: a record is smaller than the ring, and stays as it is until the position has passed it.
                take(unsafe { std::slice::from_raw_parts(start.add(HEADER).as_ptr(), length) });
            }
            position = position.wrapping_add((HEADER + length).next_multiple_of(8));
            self.consumer.position().store(position, Release);
        }
    }
}

impl AsFd for Ring {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.map.as_fd()
    }
}

/// Runs `code` at each entry of the kernel function with this BTF id, until the result is closed.
pub fn attach(code: &[[u8; 8]], function: u32) -> Result<OwnedFd> {
    let program = || {
        let attributes =
            Attributes::new().number(0, TRACING).number(4, code.len() as u32).pointer(8, code.as_ptr());
        // The kernel lets only a program under such a licence read its memory.
        let attributes = attributes.pointer(16, c"Dual MIT/GPL".as_ptr()).with(48, b"reserv");
        attributes.number(68, AT_ENTRY).number(108, function)
    };
    // SAFETY: `code` has the length that is given, and the licence ends in a zero.
    let loaded = unsafe { program().open(PROGRAM_LOAD) }.map_err(|error| {
        let mut log = vec![0u8; 1 << 18];
        let logged = program().number(24, 1).number(28, log.len() as u32).pointer(32, log.as_mut_ptr());
        // SAFETY: the same, and the log has the length that is given.
        let _ = unsafe { logged.open(PROGRAM_LOAD) };
        let log = String::from_utf8_lossy(&log);
        // The verifier ends with its objection, and then a line of statistics.
        match log.trim_end_matches(['\0', '\n']).lines().nth_back(1) {
            Some(objection) => Error::new(error.kind(), format!("{error}: {objection}")),
            None => error,
        }
    })?;
    // SAFETY: there is no pointer in it.
    unsafe { Attributes::new().number(8, loaded.as_raw_fd() as u32).open(TRACEPOINT_OPEN) }
}
