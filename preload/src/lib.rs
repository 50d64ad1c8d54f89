//! The broker that reserves for unmodified programs: `libreserv_preload.so`.
//!
//! A hook can run in a signal handler, after `vfork`, inside an allocator or before this library's
//! constructor. So nothing here allocates, locks or prints, and no descriptor outlives the hook that made it.
//! The daemon decides and watches for closes; what the broker remembers is only a hint.

// Without the standard library there is less to map and relocate in every process.
#![cfg_attr(panic = "abort", no_std)]

mod daemon;
mod files;
#[allow(dead_code)]
mod marking;
mod next;
#[cfg(panic = "abort")]
mod runtime;
mod settings;
mod streams;
mod sys;
mod text;

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = start;

/// Does early what is not safe in a signal handler, or too late once a server has wiped its environment.
extern "C" fn start() {
    let _errno = sys::KeptErrno::new();
    next::find_all();
    settings::get();
}
