//! The broker's own system calls. They pass no hook, ours or another library's, and are not cancellation points.

use core::ffi::{CStr, c_char, c_int, c_long};
use core::net::{IpAddr, SocketAddr};
use core::{mem, ptr};

pub type Errno = c_int;
/// A length of time, or a moment on the monotonic clock.
pub type Nanos = u64;
pub const MILLISECOND: Nanos = 1_000_000;
pub const SECOND: Nanos = 1_000 * MILLISECOND;

pub const READ_FLAGS: c_int = libc::O_RDONLY | libc::O_CLOEXEC | libc::O_NONBLOCK | libc::O_NOCTTY;
pub const PRIVATE_MEMORY: c_int = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
pub const SHARED_MEMORY: c_int = libc::MAP_SHARED | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
pub const SOCKET_KIND: c_int = libc::SOCK_SEQPACKET | libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK;

// A call that is added here belongs in the lists in `sandbox.rs` too.
macro_rules! syscall {
    ($name:ident $(, $argument:expr)*) => {
        match enter_kernel(libc::$name, padded([$($argument as c_long),*])) {
            -1 => Err(errno()),
            result => Ok(result as usize),
        }
    };
}

#[inline(always)]
fn padded<const N: usize>(arguments: [c_long; N]) -> [c_long; 6] {
    core::array::from_fn(|index| if index < N { arguments[index] } else { 0 })
}

/// Does what libc's `syscall` does. Where that name is hooked, it does so without libc.
///
/// # Safety
/// The arguments are fit for the call.
#[inline]
pub unsafe fn enter_kernel(number: c_long, [a, b, c, d, e, f]: [c_long; 6]) -> c_long {
    let result: c_long;
    // SAFETY: the caller's promise, and the kernel's calling convention for each processor.
    unsafe {
        cfg_select! {
            target_arch = "x86_64" => {
                core::arch::asm!(
                    "syscall", inlateout("rax") number => result,
                    in("rdi") a, in("rsi") b, in("rdx") c, in("r10") d, in("r8") e, in("r9") f,
                    lateout("rcx") _, lateout("r11") _, options(nostack),
                );
            }
            target_arch = "aarch64" => {
                core::arch::asm!(
                    "svc 0", in("x8") number, inlateout("x0") a => result,
                    in("x1") b, in("x2") c, in("x3") d, in("x4") e, in("x5") f, options(nostack),
                );
            }
            _ => {
                result = match libc::syscall(number, a, b, c, d, e, f) {
                    -1 => -c_long::from(errno()),
                    result => result,
                };
            }
        }
    }
    if (-4095..0).contains(&result) { fail(-result as Errno).into() } else { result }
}

pub fn errno() -> Errno {
    // SAFETY: every thread has an errno.
    unsafe { *libc::__errno_location() }
}

/// Sets errno and returns -1.
pub fn fail(errno: Errno) -> c_int {
    // SAFETY: every thread has an errno.
    unsafe { *libc::__errno_location() = errno };
    -1
}

/// Puts errno back when dropped.
pub struct KeptErrno(Errno);

impl KeptErrno {
    pub fn new() -> Self {
        Self(errno())
    }
}

impl Drop for KeptErrno {
    fn drop(&mut self) {
        fail(self.0);
    }
}

pub fn now() -> Nanos {
    clock(libc::CLOCK_MONOTONIC)
}

/// A few milliseconds behind [`now`], and cheaper.
pub fn roughly_now() -> Nanos {
    clock(libc::CLOCK_MONOTONIC_COARSE)
}

fn clock(which: libc::clockid_t) -> Nanos {
    // SAFETY: all zeros is a time, and the call fills it. The vDSO answers without entering the kernel.
    let time = unsafe {
        let mut time: libc::timespec = mem::zeroed();
        libc::clock_gettime(which, &mut time);
        time
    };
    time.tv_sec as Nanos * SECOND + time.tv_nsec as Nanos
}

pub fn process() -> u32 {
    // SAFETY: it has no arguments.
    unsafe { syscall!(SYS_getpid) }.unwrap_or(0) as u32
}

/// Tells threads apart, with no call where the processor allows.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub fn thread() -> usize {
    let block;
    // SAFETY: the ABI keeps the address of each thread's control block in its first word.
    unsafe { core::arch::asm!("mov {}, fs:0", out(reg) block, options(nostack, readonly, preserves_flags)) };
    block
}

#[cfg(not(target_arch = "x86_64"))]
pub fn thread() -> usize {
    // SAFETY: it has no arguments, and only reads a register.
    unsafe { libc::pthread_self() as usize }
}

/// The descriptor's own offset.
pub fn offset(fd: c_int) -> Option<u64> {
    // SAFETY: it takes no pointer.
    unsafe { syscall!(SYS_lseek, fd, 0, libc::SEEK_CUR) }.ok().map(|offset| offset as u64)
}

pub fn close(fd: c_int) {
    // SAFETY: it takes no pointer.
    let _ = unsafe { syscall!(SYS_close, fd) };
}

/// Succeeds if the file has an attribute of this name.
pub fn find_attribute(fd: c_int, name: &CStr) -> Result<(), Errno> {
    // SAFETY: with a size of 0 nothing is written.
    unsafe { syscall!(SYS_fgetxattr, fd, name.as_ptr(), 0, 0) }.map(drop)
}

/// The same by name. The kernel checks the address of a path, here and below.
pub fn find_attribute_at(path: *const c_char, name: &CStr) -> Result<(), Errno> {
    // SAFETY: with a size of 0 nothing is written.
    unsafe { syscall!(SYS_getxattr, path, name.as_ptr(), 0, 0) }.map(drop)
}

/// Reading a user's attribute takes the right to read the file, whether or not it has one.
pub fn is_readable(path: *const c_char) -> bool {
    let _errno = KeptErrno::new();
    find_attribute_at(path, c"user.reserv") != Err(libc::EACCES)
}

pub fn truncate(fd: c_int) -> Result<(), Errno> {
    // SAFETY: it takes no pointer.
    unsafe { syscall!(SYS_ftruncate, fd, 0) }.map(drop)
}

pub fn unlink(folder: c_int, path: *const c_char) {
    // SAFETY: it writes to no memory.
    let _ = unsafe { syscall!(SYS_unlinkat, folder, path, 0) };
}

pub fn set_send_buffer(fd: c_int, size: c_int) {
    // SAFETY: the value is as long as stated.
    let _ = unsafe { syscall!(SYS_setsockopt, fd, libc::SOL_SOCKET, libc::SO_SNDBUF, &raw const size, 4) };
}

fn statx(folder: c_int, path: *const c_char, flags: c_int, wanted: u32) -> Result<libc::statx, Errno> {
    // SAFETY: all zeros is a `statx`, and the call fills it.
    unsafe {
        let mut about: libc::statx = mem::zeroed();
        syscall!(SYS_statx, folder, path, flags, wanted, &raw mut about).map(|_| about)
    }
}

fn device_of(about: &libc::statx) -> u64 {
    u64::from(about.stx_dev_major) << 32 | u64::from(about.stx_dev_minor)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Status {
    device: u64,
    inode: u64,
    pub size: u64,
    pub is_regular: bool,
}

pub fn status(folder: c_int, path: *const c_char, flags: c_int) -> Result<Status, Errno> {
    let about = statx(folder, path, flags, libc::STATX_TYPE | libc::STATX_INO | libc::STATX_SIZE)?;
    let is_regular = u32::from(about.stx_mode) & libc::S_IFMT == libc::S_IFREG;
    Ok(Status { device: device_of(&about), inode: about.stx_ino, size: about.stx_size, is_regular })
}

/// What a descriptor refers to.
pub enum Object {
    File { device: u64 },
    InternetSocket,
    Other,
}

pub fn examine(fd: c_int) -> Option<Object> {
    let about =
        statx(fd, c"".as_ptr(), libc::AT_EMPTY_PATH | libc::AT_STATX_DONT_SYNC, libc::STATX_TYPE).ok()?;
    let is_internet = || matches!(socket_option(fd, libc::SO_DOMAIN), Ok(libc::AF_INET | libc::AF_INET6));
    Some(match u32::from(about.stx_mode) & libc::S_IFMT {
        libc::S_IFREG => Object::File { device: device_of(&about) },
        libc::S_IFSOCK if is_internet() => Object::InternetSocket,
        _ => Object::Other,
    })
}

pub fn is_on_nfs(fd: c_int) -> bool {
    // SAFETY: all zeros is a `statfs`, and the call fills it.
    unsafe {
        let mut about: libc::statfs = mem::zeroed();
        syscall!(SYS_fstatfs, fd, &raw mut about).is_ok() && about.f_type == libc::NFS_SUPER_MAGIC
    }
}

/// Reads the start of a file.
pub fn read_file<'a>(path: &CStr, buffer: &'a mut [u8]) -> Option<&'a mut [u8]> {
    // SAFETY: the path is a C string, and the buffer is as long as stated.
    let length = unsafe {
        let fd = syscall!(SYS_openat, libc::AT_FDCWD, path.as_ptr(), READ_FLAGS).ok()?;
        let length = syscall!(SYS_read, fd, buffer.as_mut_ptr(), buffer.len());
        close(fd as c_int);
        length.ok()?
    };
    buffer.get_mut(..length)
}

fn socket_option(fd: c_int, name: c_int) -> Result<c_int, Errno> {
    let (mut value, mut length): (c_int, libc::socklen_t) = (0, 4);
    // SAFETY: the value is as long as stated.
    unsafe { syscall!(SYS_getsockopt, fd, libc::SOL_SOCKET, name, &raw mut value, &raw mut length) }?;
    Ok(value)
}

/// The other end of a connected Internet socket.
pub fn peer(fd: c_int) -> Option<SocketAddr> {
    // SAFETY: all zeros is an address, and it is as long as stated.
    unsafe {
        let mut address: libc::sockaddr_in6 = mem::zeroed();
        let mut length = size_of_val(&address) as libc::socklen_t;
        syscall!(SYS_getpeername, fd, &raw mut address, &raw mut length).ok()?;
        internet_address((&raw const address).cast(), length)
    }
}

/// # Safety
/// `address` is null, or `length` bytes long.
pub unsafe fn internet_address(
    address: *const libc::sockaddr,
    length: libc::socklen_t,
) -> Option<SocketAddr> {
    if address.is_null() || (length as usize) < size_of::<libc::sockaddr_in>() {
        return None;
    }
    // SAFETY: the caller's promise, and the lengths checked here. Both families keep the port in one place.
    unsafe {
        let short = address.cast::<libc::sockaddr_in>().read_unaligned();
        let host: IpAddr = match c_int::from(short.sin_family) {
            libc::AF_INET => short.sin_addr.s_addr.to_ne_bytes().into(),
            libc::AF_INET6 if length as usize >= size_of::<libc::sockaddr_in6>() => {
                address.cast::<libc::sockaddr_in6>().read_unaligned().sin6_addr.s6_addr.into()
            }
            _ => return None,
        };
        Some(SocketAddr::new(host.to_canonical(), u16::from_be(short.sin_port)))
    }
}

/// Ends the process with a line on its standard error.
pub fn exit(status: c_int, line: &[u8]) -> ! {
    // SAFETY: the line is as long as stated.
    unsafe {
        let _ = syscall!(SYS_write, libc::STDERR_FILENO, line.as_ptr(), line.len());
        libc::_exit(status)
    }
}

/// Zeroed pages that take memory only once written.
pub fn map_zeroed(length: usize, flags: c_int) -> Option<*mut u8> {
    // SAFETY: the kernel chooses an unused address.
    let address =
        unsafe { libc::mmap(ptr::null_mut(), length, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0) };
    (address != libc::MAP_FAILED).then_some(address.cast())
}

/// A `SOCK_SEQPACKET` connection that never blocks.
pub struct Connection(c_int);

impl Connection {
    pub fn to(path: &[u8]) -> Result<Self, Errno> {
        let mut address = libc::sockaddr_un { sun_family: libc::AF_UNIX as _, sun_path: [0; 108] };
        address.sun_path.iter_mut().zip(path).for_each(|(to, &from)| *to = from as _);
        // SAFETY: the address is as long as stated.
        unsafe {
            let connection = Self(syscall!(SYS_socket, libc::AF_UNIX, SOCKET_KIND, 0)? as c_int);
            syscall!(SYS_connect, connection.0, &raw const address, size_of_val(&address))?;
            Ok(connection)
        }
    }

    /// Sends one packet, with at most two descriptors.
    pub fn send(&self, bytes: &[u8], descriptors: &[c_int]) -> Result<(), Errno> {
        #[repr(C)]
        struct Rights(libc::cmsghdr, [c_int; 2]);
        let mut part = libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
        // SAFETY: all zeros is valid for both structures, and what they point to outlives the call.
        unsafe {
            let (mut message, mut rights): (libc::msghdr, Rights) = mem::zeroed();
            message.msg_iov = &raw mut part;
            message.msg_iovlen = 1;
            if !descriptors.is_empty() {
                rights.1[..descriptors.len()].copy_from_slice(descriptors);
                rights.0.cmsg_level = libc::SOL_SOCKET;
                rights.0.cmsg_type = libc::SCM_RIGHTS;
                rights.0.cmsg_len = libc::CMSG_LEN(size_of_val(descriptors) as _) as _;
                message.msg_control = (&raw mut rights).cast();
                message.msg_controllen = rights.0.cmsg_len;
            }
            syscall!(SYS_sendmsg, self.0, &raw const message, libc::MSG_NOSIGNAL).map(drop)
        }
    }

    /// Waits for a packet and returns as much as fits. `EAGAIN` means that none came in time.
    pub fn receive<'a>(&self, buffer: &'a mut [u8], limit: Nanos) -> Result<&'a [u8], Errno> {
        poll(&mut [libc::pollfd { fd: self.0, events: libc::POLLIN, revents: 0 }], limit)?;
        // SAFETY: the buffer is as long as stated.
        let length = unsafe {
            syscall!(SYS_recvfrom, self.0, buffer.as_mut_ptr(), buffer.len(), libc::MSG_DONTWAIT, 0, 0)
        }?;
        Ok(&buffer[..length])
    }

    /// Ends the connection even if a child forked meanwhile has a copy of it.
    pub fn hang_up(&self) {
        // SAFETY: it takes no pointer.
        let _ = unsafe { syscall!(SYS_shutdown, self.0, libc::SHUT_RDWR) };
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        close(self.0);
    }
}

fn poll(watched: &mut [libc::pollfd], limit: Nanos) -> Result<usize, Errno> {
    let mut time = [(limit / SECOND) as c_long, (limit % SECOND) as c_long];
    // SAFETY: the list is as long as stated, and two longs are the call's time.
    unsafe { syscall!(SYS_ppoll, watched.as_mut_ptr(), watched.len(), &raw mut time, 0, 0) }
}

/// A signal may cut it short.
pub fn sleep(time: Nanos) {
    let _ = poll(&mut [], time);
}

/// Whether the program handles some signal without `SA_RESTART`, and so expects `EINTR` from calls that block.
pub fn expects_interruptions() -> bool {
    use libc::{SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP};
    let faults = [SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP];
    (1..=libc::SIGRTMAX()).filter(|signal| !faults.contains(signal)).any(|signal| {
        // SAFETY: all zeros is an action, and with no new one the call only fills it.
        let action = unsafe {
            let mut action: libc::sigaction = mem::zeroed();
            libc::sigaction(signal, ptr::null(), &mut action);
            action
        };
        // A one-shot handler that has just run has left only its flags.
        let handled = action.sa_sigaction > libc::SIG_IGN || action.sa_flags & libc::SA_RESETHAND != 0;
        handled && action.sa_flags & libc::SA_RESTART == 0
    })
}
