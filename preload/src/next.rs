//! The functions that the hooks stand in front of: libc's, or those of the next preloaded library.

use core::ffi::{c_char, c_int, c_uint, c_void};
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use libc::FILE;

/// Makes `next::name()`, which returns the function. A program can only call a hook whose name its libc has.
macro_rules! functions {
    ($($($name:ident),+: fn $arguments:tt -> $result:ty;)*) => {
        struct Found {
            $($($name: AtomicPtr<c_void>,)+)*
        }

        static FOUND: Found = Found { $($($name: AtomicPtr::new(core::ptr::null_mut()),)+)* };

        $($(
            #[inline(always)]
            pub fn $name() -> unsafe extern "C" fn $arguments -> $result {
                let mut address = FOUND.$name.load(Relaxed);
                if address.is_null() {
                    address = find(&FOUND.$name, concat!(stringify!($name), "\0").as_ptr());
                }
                // SAFETY: this is the type that libc declares for the name, and `find` never returns null.
                unsafe { core::mem::transmute::<*mut c_void, unsafe extern "C" fn $arguments -> $result>(address) }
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
    fclose: fn(*mut FILE) -> c_int;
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
