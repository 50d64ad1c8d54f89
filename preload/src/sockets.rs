//! The connect broker, and the other hooks that make a socket.

use crate::daemon::{Answer, Request};
use crate::descriptors::{self, Role};
use crate::settings::{self, Settings};
use crate::sys::{self, KeptErrno};
use crate::{next, rules};
use core::ffi::c_int;
use core::net::SocketAddr;
use core::sync::atomic::Ordering::Relaxed;
use libc::{sockaddr, socklen_t};

hook! {
    fn connect(fd: c_int, address: *const sockaddr, length: socklen_t) -> c_int {
        let call = || next::connect()(fd, address, length);
        if let Some(settings) = settings::get()
            && let rules = rules::fresh(settings)
            && rules.has(rules::CONNECT)
            && let Some(to) = sys::internet_address(address, length)
            && rules.covers_connection(settings, to)
        {
            return connect_reserved(settings, fd, to, call);
        }
        if descriptors::get(fd).is_some_and(|entry| !entry.is(Role::Socket)) {
            descriptors::renew(fd);
        }
        call()
    }

    fn accept(listener: c_int, address: *mut sockaddr, length: *mut socklen_t) -> c_int {
        let fd = next::accept()(listener, address, length);
        descriptors::renew(fd);
        fd
    }

    fn accept4(listener: c_int, address: *mut sockaddr, length: *mut socklen_t, flags: c_int) -> c_int {
        let fd = next::accept4()(listener, address, length, flags);
        descriptors::renew(fd);
        fd
    }
}

/// Asks first, so that a refusal sends nothing and the handshake has the queue too.
fn connect_reserved(settings: &Settings, fd: c_int, to: SocketAddr, call: impl FnOnce() -> c_int) -> c_int {
    let errno = KeptErrno::new();
    let request =
        Request { members: format_args!(r#""op":"connect","fd":{fd},"to":"{to}""#), descriptors: &[fd] };
    let answer = settings.reserve(&request);
    drop(errno);
    match answer {
        Ok(Answer::Granted { .. }) => {}
        // From `connect`, `EINTR` would say that the connection goes on in the background.
        Ok(_) | Err(libc::EINTR) => return call(),
        Err(errno) => return sys::fail(errno),
    }
    let result = call();
    let _errno = KeptErrno::new();
    // What arrives is recognised by the socket's own port, which it has only now.
    settings.ask(&request);
    descriptors::add(fd, Role::Socket, 0).inspect(|socket| socket.reserved.store(true, Relaxed));
    result
}
