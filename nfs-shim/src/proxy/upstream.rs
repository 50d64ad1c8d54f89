//! One client's connection to a service of the backend.

use super::transport::{self, Cork, Inlet, Piece, Start};
use crate::{access::Backend, blocking, wire};
use reserv_client::nfs::{rpc, xdr::Reader};
use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};
use std::{cell::RefCell, io, net::SocketAddr, rc::Rc};
use tokio::net::TcpStream;
use tokio::sync::{Mutex, MutexGuard, mpsc, oneshot};

/// How long a call is held while the backend is away. After that the client must send it again.
const RESTART: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(200);
/// A backend that drops a call is found out after this long, and the client sends it again.
const LOST_CALL: Duration = Duration::from_secs(300);

/// A reply whose head has arrived. The rest follows, each piece with whether it is the last.
pub struct Reply {
    pub start: Start,
    pub rest: mpsc::UnboundedReceiver<(Piece, bool)>,
}

impl Reply {
    pub fn head(&self) -> &[u8] {
        self.start.deframer.head()
    }

    /// The NFS status, or `None` if the backend did not run the call.
    pub fn status(&self) -> Option<u32> {
        rpc::results(self.head()).ok()?.word().ok()
    }

    /// Overwrites words of the head, by offset, in what the client will get.
    pub fn patch(&mut self, words: Vec<(usize, u32)>) {
        for (offset, word) in words {
            wire::patch(&mut self.start.wire, offset, word);
        }
    }
}

/// The right to send the next call.
pub struct Slot<'a> {
    upstream: &'a Upstream,
    _writing: MutexGuard<'a, ()>,
}

impl Slot<'_> {
    /// Sends a call, and waits for the head of its reply.
    pub async fn call(self, xid: u32, record: Vec<Piece>) -> io::Result<Reply> {
        let socket = &self.upstream.socket;
        let (deliver, reply) = oneshot::channel();
        self.upstream.awaited.borrow_mut().entry(xid).or_default().push_back(deliver);
        let last = record.len() - 1;
        let cork = Cork::for_record(socket, record.iter().map(Piece::length).sum());
        for (index, piece) in record.into_iter().enumerate() {
            transport::write(socket, piece, index < last).await?;
        }
        drop(cork);
        drop(self);
        let reply = tokio::time::timeout(LOST_CALL, reply).await;
        let lost = |_| io::Error::other(format!("the backend left a call unanswered for {LOST_CALL:?}"));
        reply.map_err(lost)?.map_err(io::Error::other)
    }
}

pub struct Upstream {
    socket: Rc<TcpStream>,
    writing: Mutex<()>,
    /// By transaction id, which a retransmission repeats.
    awaited: RefCell<HashMap<u32, VecDeque<oneshot::Sender<Reply>>>>,
}

/// Repeats `attempt` while the backend may be restarting.
pub async fn patiently<T>(mut attempt: impl AsyncFnMut() -> io::Result<T>) -> io::Result<T> {
    let start = Instant::now();
    loop {
        match attempt().await {
            Err(_) if start.elapsed() < RESTART => tokio::time::sleep(RETRY).await,
            outcome => return outcome,
        }
    }
}

impl Upstream {
    /// Uses a privileged port only if the client does, so the backend's own port rule still holds. A client
    /// that returns gets the same one, by which the backend knows its retransmissions.
    pub async fn connect(backend: Backend, mount: bool, client: SocketAddr) -> io::Result<Self> {
        let connect = move || {
            let address = if mount { backend.mount_address()? } else { backend.nfs };
            let connected = match client.port() {
                ..1024 => rpc::connect_privileged(address, client, RESTART),
                _ => std::net::TcpStream::connect_timeout(&address, RESTART),
            };
            connected
                .map_err(|error| io::Error::other(format!("cannot reach the backend at {address}: {error}")))
        };
        let socket = patiently(async || blocking(connect).await).await?;
        socket.set_nonblocking(true)?;
        let socket = TcpStream::from_std(socket)?;
        transport::prepare(&socket)?;
        Ok(Self { socket: socket.into(), writing: Mutex::new(()), awaited: RefCell::default() })
    }

    pub async fn slot(&self) -> Slot<'_> {
        Slot { upstream: self, _writing: self.writing.lock().await }
    }

    /// Hands out replies until the backend hangs up. It never waits for a client: each call has leased the
    /// memory for its reply.
    pub async fn receive(self: Rc<Self>) -> io::Result<()> {
        let mut inlet = Inlet::new(self.socket.clone());
        while let Some(start) = inlet.start().await? {
            let mut deframer = start.deframer.clone();
            let caller = self.caller(Reader::new(deframer.head()).word()?);
            let (forward, rest) = mpsc::unbounded_channel();
            let _ = caller.map(|caller| caller.send(Reply { start, rest }));
            while !deframer.is_complete() {
                let piece = inlet.piece(&mut deframer).await?;
                let _ = forward.send((piece, deframer.is_complete()));
            }
        }
        Ok(())
    }

    fn caller(&self, xid: u32) -> Option<oneshot::Sender<Reply>> {
        let mut awaited = self.awaited.borrow_mut();
        let mut callers = awaited.remove(&xid)?;
        let first = callers.pop_front();
        if !callers.is_empty() {
            awaited.insert(xid, callers);
        }
        first
    }
}
