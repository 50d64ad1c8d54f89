//! The functions that the hooks stand in front of: libc's, or those of the next preloaded library.

use core::ffi::{c_char, c_int, c_long, c_uint, c_void};
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use libc::{FILE, iovec, mmsghdr, msghdr, off_t, off64_t, sockaddr, socklen_t};

/// Makes `next::name()`, which returns the function. A program can only call a hook whose name its libc has.
macro_rules! functions {
    ($($($name:ident),+: fn $arguments:tt -> $result:ty;)*) => {
        struct Found {
            $($($name: AtomicPtr<c_void>,)+)*
        }

        static FOUND: Found = Found { $($($name: AtomicPtr::new(core::ptr::null_mut()),)+)* };

        $($(
            #[inline(always)]
            pub fn $name() -> c_function!($arguments -> $result) {
                let mut address = FOUND.$name.load(Relaxed);
                if address.is_null() {
                    address = find(&FOUND.$name, concat!(stringify!($name), "\0").as_ptr());
                }
                // SAFETY: this is the type that libc declares for the name, and `find` never returns null.
                unsafe { core::mem::transmute::<*mut c_void, c_function!($arguments -> $result)>(address) }
            }
        )+)*

        /// `dlsym` takes a lock and clears `dlerror`, so hooks call it only if they run before the constructor.
        pub fn find_all() {
            $($($name();)+)*
        }
    };
}

functions! {
    open, open64: fn(*const c_char, c_int, ...) -> c_int;
    openat, openat64: fn(c_int, *const c_char, c_int, ...) -> c_int;
    __open_2, __open64_2: fn(*const c_char, c_int) -> c_int;
    __openat_2, __openat64_2: fn(c_int, *const c_char, c_int) -> c_int;
    creat, creat64: fn(*const c_char, c_uint) -> c_int;
    fopen, fopen64: fn(*const c_char, *const c_char) -> *mut FILE;
    freopen, freopen64: fn(*const c_char, *const c_char, *mut FILE) -> *mut FILE;
    close: fn(c_int) -> c_int;
    fclose, fflush: fn(*mut FILE) -> c_int;
    dup: fn(c_int) -> c_int;
    dup2: fn(c_int, c_int) -> c_int;
    dup3: fn(c_int, c_int, c_int) -> c_int;

    prctl: fn(c_int, ...) -> c_int;
    syscall: fn(c_long, ...) -> c_long;

    connect: fn(c_int, *const sockaddr, socklen_t) -> c_int;
    accept: fn(c_int, *mut sockaddr, *mut socklen_t) -> c_int;
    accept4: fn(c_int, *mut sockaddr, *mut socklen_t, c_int) -> c_int;

    read, write: fn(c_int, *const c_void, usize) -> isize;
    __read_chk: fn(c_int, *const c_void, usize, usize) -> isize;
    __pread_chk: fn(c_int, *const c_void, usize, off_t, usize) -> isize;
    __pread64_chk: fn(c_int, *const c_void, usize, off64_t, usize) -> isize;
    pread, pwrite: fn(c_int, *const c_void, usize, off_t) -> isize;
    pread64, pwrite64: fn(c_int, *const c_void, usize, off64_t) -> isize;
    readv, writev: fn(c_int, *const iovec, c_int) -> isize;
    preadv, pwritev: fn(c_int, *const iovec, c_int, off_t) -> isize;
    preadv64, pwritev64: fn(c_int, *const iovec, c_int, off64_t) -> isize;
    preadv2, pwritev2: fn(c_int, *const iovec, c_int, off_t, c_int) -> isize;
    preadv64v2, pwritev64v2: fn(c_int, *const iovec, c_int, off64_t, c_int) -> isize;
    fread, fwrite: fn(*const c_void, usize, usize, *mut FILE) -> usize;
    recv, send: fn(c_int, *const c_void, usize, c_int) -> isize;
    recvfrom: fn(c_int, *const c_void, usize, c_int, *mut sockaddr, *mut socklen_t) -> isize;
    sendto: fn(c_int, *const c_void, usize, c_int, *const sockaddr, socklen_t) -> isize;
    sendmsg: fn(c_int, *const msghdr, c_int) -> isize;
    sendmmsg: fn(c_int, *mut mmsghdr, c_uint, c_int) -> c_int;
    sendfile: fn(c_int, c_int, *mut off_t, usize) -> isize;
    sendfile64: fn(c_int, c_int, *mut off64_t, usize) -> isize;
    splice: fn(c_int, *mut off64_t, c_int, *mut off64_t, usize, c_uint) -> isize;
}

/// Whether [`syscall`] can be called without `dlsym`.
#[inline(always)]
pub fn is_ready() -> bool {
    !FOUND.syscall.load(Relaxed).is_null()
}

#[cold]
#[inline(never)]
fn find(slot: &AtomicPtr<c_void>, name: *const u8) -> *mut c_void {
    extern "C" fn missing() -> isize {
        crate::sys::fail(libc::ENOSYS) as isize
    }
    // SAFETY: the macro ends the name with a NUL.
    let found = unsafe { libc::dlsym(libc::RTLD_NEXT, name.cast()) };
    let address = if found.is_null() { missing as *mut c_void } else { found };
    slot.store(address, Relaxed);
    address
}
