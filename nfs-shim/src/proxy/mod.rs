//! Accepts clients, and carries their calls to the backend and the replies back.

mod changes;
mod connection;
mod presence;
mod relay;
mod retransmissions;
mod shortcut;
mod side;
mod transport;
mod upstream;

use crate::access::Catalogue;
use crate::locks::Locks;
use crate::reserve::{Descriptors, Flushes};
use crate::schedule::{Limits, Pool, Turnstile};
use anyhow::{Context, Result};
use std::cell::{Cell, RefCell};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};
use std::{collections::HashMap, fmt::Display, rc::Rc};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tracing::{info, warn};

const MAX_CONNECTIONS: usize = 256;
const MAX_CONNECTIONS_EACH: usize = 128;
/// What all connections together may borrow beyond their own room: for WRITEs, unreserved and reserved, and
/// for all else.
const WRITE_POOL_BYTES: [usize; 2] = [96 << 20, 32 << 20];
const POOL_BYTES: usize = 128 << 20;
/// Clients can cause this many log lines in a row, and then one a second.
const LOG_BURST: u32 = 100;

pub struct Shim {
    catalogue: Catalogue,
    descriptors: Rc<Descriptors>,
    /// For each export, the line for the backend's threads.
    gates: Vec<Rc<Turnstile>>,
    pool: Rc<Pool>,
    write_pools: [Rc<Pool>; 2],
    flushes: Rc<Flushes>,
    sent: changes::SentChanges,
    connections: RefCell<HashMap<IpAddr, usize>>,
    log_due: Cell<Instant>,
}

impl Shim {
    pub fn new(catalogue: Catalogue, idle: Duration, in_flight: usize) -> Result<Rc<Self>> {
        Ok(Rc::new(Self {
            descriptors: Descriptors::start(catalogue.folders(), catalogue.backend.nfs, idle)?,
            gates: catalogue.served.iter().map(|_| Turnstile::new(Limits::turns(in_flight))).collect(),
            catalogue,
            pool: Pool::new(POOL_BYTES),
            write_pools: WRITE_POOL_BYTES.map(Pool::new),
            flushes: Rc::default(),
            sent: Default::default(),
            connections: RefCell::default(),
            log_due: Instant::now().into(),
        }))
    }

    pub async fn serve(self: Rc<Self>, address: SocketAddr, locks: Locks) -> Result<()> {
        let listener = listen(address).with_context(|| format!("cannot listen on {address}"))?;
        info!("listening on {}", listener.local_addr()?);
        tokio::task::spawn_local(transport::trim_pipes());
        let shim = self.clone();
        tokio::task::spawn_local(async move {
            if let Err(error) = shim.catalogue.probe().await {
                warn!("{error}; trying again when a client calls");
            }
            locks.maintain(&shim.catalogue).await;
        });
        loop {
            match listener.accept().await {
                Ok((socket, peer)) => {
                    self.welcome(socket, SocketAddr::new(peer.ip().to_canonical(), peer.port()))
                }
                Err(error) => {
                    self.complain(address, format_args!("cannot accept a client: {error}"));
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    fn welcome(self: &Rc<Self>, socket: TcpStream, peer: SocketAddr) {
        if !self.catalogue.admits(peer.ip()) {
            return self.complain(peer, "turned away: nothing is exported to this address");
        }
        let mut counts = self.connections.borrow_mut();
        if counts.values().sum::<usize>() >= MAX_CONNECTIONS
            || counts.get(&peer.ip()) >= Some(&MAX_CONNECTIONS_EACH)
        {
            return self.complain(peer, "turned away: too many connections");
        }
        *counts.entry(peer.ip()).or_default() += 1;
        let shim = self.clone();
        tokio::task::spawn_local(async move {
            match connection::serve(shim.clone(), socket, peer).await {
                Err(error) if error.kind() != std::io::ErrorKind::ConnectionReset => {
                    shim.complain(peer, format_args!("connection closed: {error}"));
                }
                _ => {}
            }
            let mut counts = shim.connections.borrow_mut();
            counts.entry(peer.ip()).and_modify(|count| *count -= 1);
            counts.retain(|_, count| *count > 0);
        });
    }

    fn complain(&self, about: SocketAddr, what: impl Display) {
        let now = Instant::now();
        let second = Duration::from_secs(1);
        if self.log_due.get() < now + second * LOG_BURST {
            self.log_due.update(|due| due.max(now) + second);
            warn!("{about}: {what}");
        }
    }
}

fn listen(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if address.is_ipv6() {
        socket2::SockRef::from(&socket).set_only_v6(false)?;
    }
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(1024)
}
