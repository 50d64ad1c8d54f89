//! Records the datagrams that reach a port, with their marks.

use std::io::IoSliceMut;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};

use crate::Netns;

#[derive(Clone)]
pub struct Datagram {
    pub at: Instant,
    /// DSCP and ECN.
    pub class: u8,
    pub bytes: Vec<u8>,
}

impl Datagram {
    /// Its place in a [`super::Stream`].
    pub fn number(&self) -> u32 {
        u32::from_be_bytes(*self.bytes.first_chunk().unwrap())
    }
}

pub struct Tap {
    pub address: SocketAddr,
    log: Arc<Mutex<Vec<Datagram>>>,
}

impl Tap {
    pub fn new(namespace: &Netns, address: &str) -> Self {
        let socket = namespace.enter(|| UdpSocket::bind((address, 0))).unwrap();
        let address = socket.local_addr().unwrap();
        setsockopt(&socket, sockopt::RcvBufForce, &(32 << 20)).unwrap();
        match address.is_ipv4() {
            true => setsockopt(&socket, sockopt::IpRecvTos, &true).unwrap(),
            false => setsockopt(&socket, sockopt::Ipv6RecvTClass, &true).unwrap(),
        }
        socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        let log = Arc::default();
        let theirs = Arc::downgrade(&log);
        std::thread::spawn(move || record(&socket, &theirs));
        Self { address, log }
    }

    pub fn count(&self) -> usize {
        self.log.lock().unwrap().len()
    }

    /// Waits until nothing has arrived for a while, and takes what has.
    pub fn take(&self) -> Vec<Datagram> {
        loop {
            let before = self.count();
            std::thread::sleep(Duration::from_millis(500));
            if self.count() == before {
                return std::mem::take(&mut self.log.lock().unwrap());
            }
        }
    }
}

fn record(socket: &UdpSocket, log: &Weak<Mutex<Vec<Datagram>>>) {
    let mut buffer = vec![0; 1 << 16];
    let mut control = nix::cmsg_space!(i32);
    while let Some(log) = log.upgrade() {
        let mut parts = [IoSliceMut::new(&mut buffer)];
        let Ok(message) =
            recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())
        else {
            continue;
        };
        let class = match message.cmsgs().unwrap().next() {
            Some(ControlMessageOwned::Ipv4Tos(class)) => class,
            Some(ControlMessageOwned::Ipv6TClass(class)) => class as u8,
            other => panic!("a datagram came without its class: {other:?}"),
        };
        let length = message.bytes;
        log.lock().unwrap().push(Datagram { at: Instant::now(), class, bytes: buffer[..length].to_vec() });
    }
}
