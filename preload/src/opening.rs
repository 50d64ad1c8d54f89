//! Hooks that open a file. An open that is refused leaves the file as it was, as any failed open does.
//!
//! The daemon needs a descriptor to judge, so the file is opened first. Truncation waits for its answer, and a file
//! that the open made is removed again.

use crate::daemon::Asking;
use crate::files::{self, number_of};
use crate::sys::{self, Errno, KeptErrno};
use crate::text::{self, Text};
use crate::{next, rules, settings};
use core::ffi::{c_char, c_int, c_uint};
use libc::{AT_FDCWD, FILE, O_ACCMODE, O_CREAT, O_EXCL, O_RDONLY, O_TRUNC, O_WRONLY};

/// The arguments of an open, as `openat` takes them.
#[derive(Clone, Copy)]
struct Open {
    folder: c_int,
    path: *const c_char,
    flags: c_int,
}

/// What an open would change that a refusal must not.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Effect {
    None,
    Creates,
    Truncates,
}

impl Open {
    /// # Safety
    /// The path is null or a C string. So it is for every method.
    #[inline]
    unsafe fn effect(self) -> Effect {
        if self.flags & (O_CREAT | O_TRUNC) == 0 || self.path.is_null() {
            return Effect::None;
        }
        let Some(settings) = settings::get().filter(|settings| settings.can_refuse()) else {
            return Effect::None;
        };
        let _errno = KeptErrno::new();
        let rules = rules::fresh(settings);
        // SAFETY: the caller's promise.
        let name = unsafe { text::from_c(self.path) };
        let has_default = text::extension(name).is_some_and(|it| rules.covers_extension(settings, it));
        // An attribute cannot be read by a path that is relative to a descriptor.
        let may_be_tagged = || {
            (self.folder != AT_FDCWD && !name.starts_with(b"/"))
                || match sys::find_attribute_at(self.path, files::TAG) {
                    Err(errno) => errno == libc::EOPNOTSUPP && rules.has(rules::REMOTE),
                    Ok(()) => true,
                }
        };
        let truncates = self.flags & (O_TRUNC | O_EXCL) == O_TRUNC && self.flags & O_ACCMODE != O_RDONLY;
        if has_default && sys::status(self.folder, self.path, libc::AT_SYMLINK_NOFOLLOW) == Err(libc::ENOENT)
        {
            Effect::Creates
        } else if truncates
            && (has_default || may_be_tagged())
            && sys::status(self.folder, self.path, 0).is_ok_and(|file| file.is_regular)
        {
            Effect::Truncates
        } else {
            Effect::None
        }
    }

    /// Reserves for the descriptor that the open gave. After an error the caller must close it.
    unsafe fn complete(self, fd: c_int, effect: Effect) -> Result<(), Errno> {
        let _errno = KeptErrno::new();
        // What has been truncated cannot be put back, so that open stands.
        let has_truncated = self.flags & O_TRUNC != 0 && effect == Effect::None;
        let asking = if has_truncated { Asking::BestEffort } else { Asking::AsConfigured };
        // SAFETY: the caller's promise.
        let outcome = unsafe { files::broker(fd, self.path, asking) };
        match (outcome, effect) {
            (Ok(()), Effect::Truncates) => return sys::truncate(fd),
            (Err(_), Effect::Creates) => self.remove_if_unused(fd),
            _ => {}
        }
        outcome
    }

    /// During a wait, another program may have written to the new file or replaced it.
    fn remove_if_unused(self, fd: c_int) {
        if let Ok(ours) = sys::status(fd, c"".as_ptr(), libc::AT_EMPTY_PATH)
            && ours.size == 0
            && sys::status(self.folder, self.path, libc::AT_SYMLINK_NOFOLLOW) == Ok(ours)
        {
            sys::unlink(self.folder, self.path);
        }
    }

    /// `call` opens the file with the flags that it is given.
    #[inline]
    unsafe fn descriptor(self, call: impl FnOnce(c_int) -> c_int) -> c_int {
        // SAFETY: the caller's promise.
        let effect = unsafe { self.effect() };
        let fd = call(if effect == Effect::Truncates { self.flags & !O_TRUNC } else { self.flags });
        if fd < 0 {
            return fd;
        }
        // SAFETY: the caller's promise.
        if let Err(errno) = unsafe { self.complete(fd, effect) } {
            sys::close(fd);
            return sys::fail(errno);
        }
        fd
    }
}

/// Opens a stream through `call`, which takes the mode. `discard` closes one that is refused.
///
/// # Safety
/// `path` and `mode` are fit for `freopen`.
unsafe fn stream(
    path: *const c_char,
    mode: *const c_char,
    call: impl FnOnce(*const c_char) -> *mut FILE,
    discard: impl FnOnce(*mut FILE),
) -> *mut FILE {
    // SAFETY: the caller's promise, and a stream that is not null is open.
    unsafe {
        let letters = text::from_c(mode);
        let is_exclusive = letters.iter().take_while(|&&letter| letter != b',').any(|&letter| letter == b'x');
        let flags = match letters.first() {
            Some(b'w' | b'a') if is_exclusive => O_WRONLY | O_CREAT | O_EXCL,
            Some(b'w') => O_WRONLY | O_CREAT | O_TRUNC,
            Some(b'a') => O_WRONLY | O_CREAT,
            _ => O_RDONLY,
        };
        let open = Open { folder: AT_FDCWD, path, flags };
        let mut effect = open.effect();
        // Only `r+` writes from the start without truncating. It needs the right to read.
        let mut intact = Text::<64>::new();
        if effect == Effect::Truncates
            && !(sys::is_readable(path)
                && intact.push(b"r+").and_then(|()| intact.push(&letters[1..])).is_some())
        {
            effect = Effect::None;
        }
        let file = call(if effect == Effect::Truncates { intact.c_str().as_ptr() } else { mode });
        if !file.is_null()
            && let Err(errno) = open.complete(number_of(file), effect)
        {
            discard(file);
            sys::fail(errno);
            return core::ptr::null_mut();
        }
        file
    }
}

macro_rules! open_hooks {
    ($($open:ident, $openat:ident, $checked:ident, $checked_at:ident, $creat:ident, $fopen:ident, $freopen:ident;)*) => {$(
        // Linux passes a variadic integer as it does a named one. Where the caller gave no mode, libc ignores ours.
        hook! {
            fn $open(path: *const c_char, flags: c_int, mode: c_uint) -> c_int {
                Open { folder: AT_FDCWD, path, flags }.descriptor(|flags| next::$open()(path, flags, mode))
            }

            fn $openat(folder: c_int, path: *const c_char, flags: c_int, mode: c_uint) -> c_int {
                Open { folder, path, flags }.descriptor(|flags| next::$openat()(folder, path, flags, mode))
            }

            fn $checked(path: *const c_char, flags: c_int) -> c_int {
                Open { folder: AT_FDCWD, path, flags }.descriptor(|flags| next::$checked()(path, flags))
            }

            fn $checked_at(folder: c_int, path: *const c_char, flags: c_int) -> c_int {
                Open { folder, path, flags }.descriptor(|flags| next::$checked_at()(folder, path, flags))
            }

            fn $creat(path: *const c_char, mode: c_uint) -> c_int {
                Open { folder: AT_FDCWD, path, flags: O_WRONLY | O_CREAT | O_TRUNC }.descriptor(|flags| {
                    if flags & O_TRUNC != 0 { next::$creat()(path, mode) } else { next::$open()(path, flags, mode) }
                })
            }

            fn $fopen(path: *const c_char, mode: *const c_char) -> *mut FILE {
                stream(path, mode, |mode| next::$fopen()(path, mode), |file| _ = next::fclose()(file))
            }

            fn $freopen(path: *const c_char, mode: *const c_char, old: *mut FILE) -> *mut FILE {
                // A failed `freopen` closes the stream but does not free it.
                let discard = |file| _ = next::$freopen()(c"".as_ptr(), mode, file);
                stream(path, mode, |mode| next::$freopen()(path, mode, old), discard)
            }
        }
    )*};
}

open_hooks! {
    open, openat, __open_2, __openat_2, creat, fopen, freopen;
    open64, openat64, __open64_2, __openat64_2, creat64, fopen64, freopen64;
}
