//! The system calls that have no safe wrapper.

use nix::errno::Errno;
use std::os::fd::{AsRawFd, FromRawFd};
use std::{fs::File, io, ops::Range, sync::LazyLock};

pub static PAGE: LazyLock<u64> = LazyLock::new(|| {
    nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE).ok().flatten().map_or(4096, |size| size as u64)
});

/// Opens the file that has this kernel handle on the filesystem of `mount`.
pub fn open_by_handle(mount: &File, kind: i32, bytes: &[u8], flags: i32) -> io::Result<File> {
    #[repr(C)]
    struct Handle {
        length: u32,
        kind: i32,
        bytes: [u8; 128],
    }
    let mut handle = Handle { length: bytes.len() as u32, kind, bytes: [0; 128] };
    handle.bytes.get_mut(..bytes.len()).ok_or(Errno::EINVAL)?.copy_from_slice(bytes);
    // SAFETY: `handle` is a `struct file_handle` with at least the bytes that its length declares.
    let fd = unsafe {
        libc::open_by_handle_at(mount.as_raw_fd(), (&raw mut handle).cast(), flags | libc::O_CLOEXEC)
    };
    let fd = Errno::result(fd)?;
    // SAFETY: the call just made this descriptor, so nothing else owns it.
    Ok(unsafe { File::from_raw_fd(fd) })
}

/// For each of these pages of `file`, whether it is in the page cache. Starts no I/O.
pub fn cached(file: &File, pages: Range<u64>) -> io::Result<Vec<bool>> {
    let mut states = vec![0u8; (pages.end - pages.start) as usize];
    let (offset, length) = ((pages.start * *PAGE) as libc::off_t, states.len() * *PAGE as usize);
    // SAFETY: the mapping is new, never touched and gone on return; `states` has a byte for each of its pages.
    unsafe {
        let map = libc::mmap(
            std::ptr::null_mut(),
            length,
            libc::PROT_NONE,
            libc::MAP_SHARED,
            file.as_raw_fd(),
            offset,
        );
        if map == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let result = Errno::result(libc::mincore(map, length, states.as_mut_ptr()));
        libc::munmap(map, length);
        result?;
    }
    Ok(states.into_iter().map(|state| state & 1 != 0).collect())
}

/// The bytes that a TCP socket has taken and not yet sent.
pub fn unsent(socket: &impl AsRawFd) -> io::Result<u32> {
    let mut bytes: u32 = 0;
    // SAFETY: this request writes one int.
    Errno::result(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCOUTQNSD as _, &raw mut bytes) })?;
    Ok(bytes)
}

/// Starts writing these bytes of `file` to its disk, and with `wait` returns when they are there.
pub fn write_back(file: &File, bytes: Range<u64>, wait: bool) -> io::Result<()> {
    let flags = libc::SYNC_FILE_RANGE_WRITE | if wait { libc::SYNC_FILE_RANGE_WAIT_AFTER } else { 0 };
    let (offset, length) = (bytes.start as _, (bytes.end - bytes.start) as _);
    // SAFETY: the call takes no pointers.
    Errno::result(unsafe { libc::sync_file_range(file.as_raw_fd(), offset, length, flags) })?;
    Ok(())
}
