//! Registers the shim with rpcbind as the lock manager of a backend that has none. It then refuses every lock.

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
}

impl Registration {
    pub fn new(listen: SocketAddr) -> Self {
        Self { listen, in_use: false, was_vacant: false }
    }

    pub fn ensure(&mut self, backend: &Backend) -> io::Result<()> {
        let port = backend.port_of(Program::LOCK)?;
        let vacant = port.is_none() && backend.ping().is_ok();
        // A backend that is starting must find the place free.
        let stays_vacant = std::mem::replace(&mut self.was_vacant, vacant) && vacant;
        self.in_use = port == Some(self.listen.port());
        if port.is_some() && !self.in_use {
            return Err(io::Error::other(
                "the backend's lock manager serves only clients that it exports to; see Enable_NLM",
            ));
        }
        if stays_vacant {
            self.in_use = true;
            self.ask_rpcbind(backend, SET)?;
            info!("the backend has no lock manager, so locks fail; mount with nolock");
        }
        Ok(())
    }

    pub fn withdraw(&self, backend: &Backend) -> io::Result<()> {
        if self.in_use && backend.port_of(Program::LOCK)? == Some(self.listen.port()) {
            self.ask_rpcbind(backend, UNSET)?;
        }
        Ok(())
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
