//! Registers the shim with rpcbind as the lock manager of a backend that has none, or whose own serves nobody else.
//! It then refuses every lock.

use crate::access::Backend;
use reserv_client::nfs::rpc::Program;
use reserv_client::nfs::xdr::{Reader, Writer};
use std::{io, net::SocketAddr};
use tracing::info;

/// Version 3 of rpcbind's protocol, which knows IPv6 (RFC 1833, section 2).
const RPCBIND: Program = Program { version: 3, ..Program::PORTMAP };
const SET: u32 = 1;
const UNSET: u32 = 2;

pub struct Registration {
    listen: SocketAddr,
    in_use: bool,
    /// Whether there was no lock manager at the last look.
    was_vacant: bool,
    /// The port of the backend's lock manager, while the shim has its place.
    displaced: Option<u16>,
}

impl Registration {
    pub fn new(listen: SocketAddr) -> Self {
        Self { listen, in_use: false, was_vacant: false, displaced: None }
    }

    pub fn ensure(&mut self, backend: &Backend) -> io::Result<()> {
        let port = backend.port_of(Program::LOCK)?;
        let vacant = port.is_none() && backend.ping().is_ok();
        // A backend that is starting must find the place free.
        let stays_vacant = std::mem::replace(&mut self.was_vacant, vacant) && vacant;
        self.in_use = port == Some(self.listen.port());
        if let Some(theirs) = port.filter(|_| !self.in_use) {
            if !backend.serves_only_the_shim()? {
                return Err(io::Error::other(
                    "the backend's lock manager serves only clients that it exports to; see Enable_NLM",
                ));
            }
            self.displaced = Some(theirs);
            replace(backend, self.listen.port())?;
            info!(
                "the backend's lock manager would leave the shim's clients waiting, so locks fail; mount with nolock"
            );
        } else if self.in_use && self.displaced.is_some() && !backend.serves_only_the_shim()? {
            self.withdraw(backend)?;
            self.displaced = None;
        }
        if stays_vacant {
            self.in_use = true;
            self.displaced = None;
            self.ask_rpcbind(backend, SET)?;
            info!("the backend has no lock manager, so locks fail; mount with nolock");
        }
        Ok(())
    }

    pub fn withdraw(&self, backend: &Backend) -> io::Result<()> {
        let has_registered = self.in_use || self.displaced.is_some();
        if !has_registered || backend.port_of(Program::LOCK)? != Some(self.listen.port()) {
            return Ok(());
        }
        match self.displaced {
            Some(theirs) => replace(backend, theirs),
            None => self.ask_rpcbind(backend, UNSET),
        }
    }

    fn ask_rpcbind(&self, backend: &Backend, procedure: u32) -> io::Result<()> {
        let [high, low] = self.listen.port().to_be_bytes();
        let mut rpcbind = backend.rpcbind()?;
        for (transport, any_address) in [("tcp", "0.0.0.0"), ("tcp6", "::")] {
            let entry = Writer::new()
                .words(&[Program::LOCK.number, Program::LOCK.version])
                .opaque(transport.as_bytes())
                .opaque(format!("{any_address}.{high}.{low}").as_bytes())
                .opaque(b"reserv-nfs");
            let answer = rpcbind.call(RPCBIND, procedure, &entry)?;
            if Reader::new(&answer).word()? == 0 {
                return Err(io::Error::other(format!(
                    "rpcbind refuses to change the lock manager for {transport}"
                )));
            }
        }
        Ok(())
    }
}

/// That also removes the entry for UDP, which is not put back: Linux clients lock over their mount's transport.
fn replace(backend: &Backend, port: u16) -> io::Result<()> {
    backend.register(Program::LOCK, port, &[libc::IPPROTO_TCP])
}
