//! How a hook is declared.
//!
//! `pthread_cancel` unwinds through a hook that is blocked in libc. Built with `panic = "abort"`, a plain C
//! function has nothing to stop that. Built otherwise, it has to be declared as one that unwinds.

/// Exports a function under libc's name. Its body is the program's own call, and as safe as that is.
macro_rules! hook {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty $body:block)*) => {$(
        #[cfg(panic = "abort")]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($argument: $type),*) -> $result {
            // SAFETY: the program keeps libc's contract for this function.
            unsafe { $body }
        }

        #[cfg(not(panic = "abort"))]
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $name($($argument: $type),*) -> $result {
            // SAFETY: the program keeps libc's contract for this function.
            unsafe { $body }
        }
    )*};
}

#[cfg(panic = "abort")]
macro_rules! c_function {
    ($arguments:tt -> $result:ty) => { unsafe extern "C" fn $arguments -> $result };
}

#[cfg(not(panic = "abort"))]
macro_rules! c_function {
    ($arguments:tt -> $result:ty) => { unsafe extern "C-unwind" fn $arguments -> $result };
}
