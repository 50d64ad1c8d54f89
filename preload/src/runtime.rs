//! What the standard library would supply.

#[link(name = "c")]
unsafe extern "C" {}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    abort()
}

extern "C" fn abort() -> ! {
    // SAFETY: it has no preconditions.
    unsafe { libc::abort() }
}

// The prebuilt `core` names this routine. Hidden, so that it cannot displace the one in a Rust host.
core::arch::global_asm!(
    ".globl rust_eh_personality",
    ".hidden rust_eh_personality",
    ".set rust_eh_personality, {}",
    sym abort
);
