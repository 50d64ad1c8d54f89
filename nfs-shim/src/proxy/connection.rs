//! One client's connection: reads its calls, judges them, and starts a task for each.

use super::changes::Change;
use super::presence::Presence;
use super::retransmissions::Retransmissions;
use super::shortcut::Shortcut;
use super::transport::{self, Cork, Inlet, Piece};
use super::upstream::{Reply, Upstream, patiently};
use super::{Shim, relay, side};
use crate::access::{Denial, Pass, judge};
use crate::reserve::Attachment;
use crate::schedule::{Budget, Flow, Limits, Turnstile};
use crate::wire::{self, Call, MAX_TRANSFER, Operation, Unusable};
use reserv_client::nfs::procedure::{COMMIT, FSINFO};
use reserv_client::nfs::rpc::Program;
use reserv_client::nfs::xdr::{Malformed, Writer};
use socket2::SockRef;
use std::cell::{OnceCell, RefCell};
use std::time::{Duration, Instant};
use std::{io, net::SocketAddr, rc::Rc};
use tokio::{net::TcpStream, sync::mpsc, task::JoinSet};

/// Calls that have been read and not yet answered: WRITEs of unreserved files, WRITEs of reserved ones, and the rest
/// may each take this much. Later calls wait in the socket.
const CALL_BYTES: usize = 32 << 20;
/// What a call costs beyond its record: its task and its place in each line.
const CALL_OVERHEAD: usize = 8 << 10;
const READ_REPLY_BYTES: usize = 8 << 20;
const OTHER_REPLY_BYTES: usize = 4 << 20;
/// Covers every reply but those of READ and READDIR.
const SMALL_REPLY: usize = 20 << 10;
/// Smaller replies are too little to hold up the next.
const LEAST_BULK: usize = 1 << 10;
/// How long changes are held for a client that has gone quiet, and how often it is looked for.
const ABSENCE: Duration = Duration::from_secs(60);
const ABSENCE_POLL: Duration = Duration::from_millis(10);

type Tasks = RefCell<JoinSet<io::Result<()>>>;

pub struct Connection {
    pub shim: Rc<Shim>,
    pub peer: SocketAddr,
    pub read_replies: Rc<Budget>,
    pub shortcut: Shortcut,
    calls: Rc<Budget>,
    /// For unreserved files and for reserved ones.
    writes: [Rc<Budget>; 2],
    retransmissions: Retransmissions,
    presence: Presence,
    /// The changes that wait for the client to be heard, in order.
    held: tokio::sync::Mutex<()>,
    socket: Rc<TcpStream>,
    /// The line for writing to the client.
    outlet: Rc<Turnstile>,
    /// To NFS and to MOUNT.
    upstreams: [tokio::sync::OnceCell<Rc<Upstream>>; 2],
    new_upstreams: mpsc::UnboundedSender<Rc<Upstream>>,
    attachment: OnceCell<Attachment>,
    complaints: RefCell<Vec<String>>,
}

/// Returns when the client or the backend hangs up. Nothing is kept: a client sends unanswered calls again.
pub async fn serve(shim: Rc<Shim>, socket: TcpStream, peer: SocketAddr) -> io::Result<()> {
    transport::prepare(&socket)?;
    let socket = Rc::new(socket);
    let (new_upstreams, mut upstreams) = mpsc::unbounded_channel();
    let connection = Rc::new(Connection {
        read_replies: Budget::new(&shim.pool, READ_REPLY_BYTES),
        shortcut: Shortcut::default(),
        calls: Budget::new(&shim.pool, CALL_BYTES),
        writes: shim.write_pools.each_ref().map(|pool| Budget::new(pool, CALL_BYTES)),
        retransmissions: Retransmissions::default(),
        presence: Presence::new(socket.clone())?,
        held: Default::default(),
        shim,
        peer,
        socket,
        outlet: Turnstile::new(Limits::turns(1)),
        upstreams: Default::default(),
        new_upstreams,
        attachment: OnceCell::new(),
        complaints: RefCell::default(),
    });

    let calls = RefCell::new(JoinSet::new());
    let mut receivers = JoinSet::new();
    let mut reading = std::pin::pin!(connection.read_calls(&calls));
    let mut relaxing = std::pin::pin!(connection.presence.relax());
    let mut more = true;
    let outcome = loop {
        // Polled after `reading`, which adds to the set.
        let answered = std::future::poll_fn(|context| match calls.borrow_mut().poll_join_next(context) {
            std::task::Poll::Ready(None) if more => std::task::Poll::Pending,
            polled => polled,
        });
        tokio::select! {
            biased;
            Some(upstream) = upstreams.recv() => drop(receivers.spawn_local(upstream.receive())),
            read = &mut reading, if more => match read {
                Ok(()) => more = false,
                failed => break failed,
            },
            answered = answered => match answered.transpose()? {
                Some(Ok(())) => {}
                last => break last.unwrap_or(Ok(())),
            },
            Some(received) = receivers.join_next() => break received?,
            failed = &mut relaxing => break failed,
        }
    };
    // The daemon's thread may still have a copy of the socket.
    let _ = SockRef::from(&*connection.socket).shutdown(std::net::Shutdown::Both);
    outcome
}

impl Connection {
    async fn read_calls(self: &Rc<Self>, tasks: &Tasks) -> io::Result<()> {
        let mut inlet = Inlet::new(self.socket.clone());
        let other_replies = Budget::new(&self.shim.pool, OTHER_REPLY_BYTES);
        while let Some(mut start) = inlet.start().await? {
            let verdict = self.verdict(start.deframer.head()).await?;
            let size = start.deframer.size_bound();
            let patches = verdict.iter().flat_map(|(_, pass)| &pass.patches);
            patches.for_each(|&(offset, word)| wire::patch(&mut start.wire, offset, word));
            let (call, pass) = match verdict {
                Ok(passed) => passed,
                Err(Denial { reply, .. }) => {
                    inlet.discard(start.deframer).await?;
                    let lease = self.calls.lease(CALL_OVERHEAD).await;
                    let connection = self.clone();
                    spawn(tasks, lease, async move { connection.answer(&reply).await });
                    continue;
                }
            };
            let change = Change::of(&call, self.peer);
            if change.is_some() && !self.retransmissions.register(&call) {
                inlet.discard(start.deframer).await?;
                continue;
            }
            let watch = change.as_ref().map(|_| self.presence.watch()).transpose()?;
            let call_lease = self.budget_for(&call).lease(size + CALL_OVERHEAD).await;
            let record = inlet.finish(start).await?;
            let reply_bytes = match call.operation {
                Operation::Read { .. } | Operation::Write { .. } => 0,
                Operation::List { count, .. } => count.min(MAX_TRANSFER) as usize + SMALL_REPLY,
                _ => SMALL_REPLY,
            };
            let leases = (call_lease, other_replies.lease(reply_bytes).await, watch);
            let connection = self.clone();
            spawn(tasks, leases, async move { connection.carry(call, change, pass, record).await });
        }
        Ok(())
    }

    fn budget_for(&self, call: &Call) -> &Rc<Budget> {
        match call.operation {
            Operation::Write { .. } => {
                &self.writes[usize::from(self.shim.descriptors.is_reserved(self.peer.ip(), call))]
            }
            _ => &self.calls,
        }
    }

    async fn verdict(&self, head: &[u8]) -> io::Result<Result<(Call, Pass), Denial>> {
        let verdict = match Call::parse(head) {
            Ok(call) => patiently(async || judge(&self.shim.catalogue, self.peer, &call, head).await)
                .await?
                .map(|pass| (call, pass)),
            Err(Unusable::Rejected { xid, rejection, why }) => {
                Err(Denial { reply: rejection.reply(xid), why: why.into() })
            }
            Err(Unusable::Malformed) => return Err(Malformed.into()),
        };
        if let Err(Denial { why, .. }) = &verdict
            && !self.complaints.borrow().iter().any(|known| known == why)
        {
            self.complaints.borrow_mut().push(why.to_string());
            self.shim.complain(self.peer, format_args!("refused: {why}"));
        }
        Ok(verdict)
    }

    async fn carry(
        &self,
        call: Call,
        change: Option<Change>,
        pass: Pass,
        record: Vec<Piece>,
    ) -> io::Result<()> {
        if call.program == Program::REQUIREMENT {
            return self.answer(&side::serve(self, &call, &pass).await?).await;
        }
        let is_nfs = |procedure| (call.program, call.procedure) == (Program::NFS, procedure);
        match (&call.operation, &pass.export, &change) {
            (Operation::Read { at, .. }, Some(export), _) => {
                relay::read(self, &call, export, record, *at).await
            }
            (Operation::Write { .. }, Some(export), Some(change)) => {
                relay::write(self, &call, change, export, record).await
            }
            (_, _, Some(change)) => relay::change(self, &call, change, record).await,
            _ if is_nfs(COMMIT) => relay::commit(self, &call, record).await,
            _ if is_nfs(FSINFO) => relay::fsinfo(self, &call, record).await,
            _ => self.deliver(Flow::Urgent, self.ask(call.program, call.xid, record).await?).await,
        }
    }

    /// Lets the daemon put this connection's traffic in its client's reservations.
    pub fn attachment(&self) -> io::Result<&Attachment> {
        if let Some(attachment) = self.attachment.get() {
            return Ok(attachment);
        }
        let attachment = self.shim.descriptors.attach(&self.socket, self.peer.ip())?;
        Ok(self.attachment.get_or_init(|| attachment))
    }

    /// The way to the backend for `program`, connected on first use.
    pub async fn upstream(&self, program: Program) -> io::Result<&Upstream> {
        let mount = program == Program::MOUNT;
        let connect = async || {
            let upstream = Rc::new(Upstream::connect(self.shim.catalogue.backend, mount, self.peer).await?);
            let _ = self.new_upstreams.send(upstream.clone());
            io::Result::Ok(upstream)
        };
        Ok(self.upstreams[usize::from(mount)].get_or_try_init(connect).await?)
    }

    /// Sends a call to the backend, and waits for the head of its reply.
    pub async fn ask(&self, program: Program, xid: u32, record: Vec<Piece>) -> io::Result<Reply> {
        self.upstream(program).await?.slot().await.call(xid, record).await
    }

    /// As [`Connection::ask`], but gives the record back unless the change is safe at the moment of sending.
    pub async fn ask_if_safe(
        &self,
        call: &Call,
        change: &Change,
        record: Vec<Piece>,
    ) -> io::Result<Result<Reply, Vec<Piece>>> {
        let slot = self.upstream(call.program).await?.slot().await;
        if !self.is_safe(change)? {
            return Ok(Err(record));
        }
        self.shim.sent.record(change);
        let reply = slot.call(call.xid, record).await?;
        self.retransmissions.settle(call, reply.status().is_some());
        Ok(Ok(reply))
    }

    fn is_safe(&self, change: &Change) -> io::Result<bool> {
        Ok(self.presence.last_heard()?.is_some_and(|heard| !self.shim.sent.supersede(change, heard)))
    }

    /// Returns when the client has been heard lately enough for `change`.
    pub async fn hold(&self, change: &Change) -> io::Result<()> {
        let _first = self.held.lock().await;
        let start = Instant::now();
        while !self.is_safe(change)? {
            if start.elapsed() > ABSENCE {
                return Err(io::Error::other("the client has gone quiet; its waiting calls are dropped"));
            }
            tokio::time::sleep(ABSENCE_POLL).await;
        }
        Ok(())
    }

    /// Sends a reply to the client in its flow's turn, passing each piece on as it arrives.
    pub async fn deliver(&self, flow: Flow, Reply { start, mut rest }: Reply) -> io::Result<()> {
        let size = start.deframer.size_bound();
        let _turn = self.outlet.enter(flow, size as u64, None).await;
        let cork = Cork::for_record(&self.socket, size);
        let mut piece = Piece::Bytes(start.wire);
        let mut last = start.deframer.is_complete();
        loop {
            transport::write(&self.socket, piece, !last).await?;
            if last {
                drop(cork);
                return if size > LEAST_BULK { transport::drain(&self.socket).await } else { Ok(()) };
            }
            (piece, last) =
                rest.recv().await.ok_or_else(|| io::Error::other("the backend broke off a reply"))?;
        }
    }

    pub async fn answer(&self, reply: &Writer) -> io::Result<()> {
        let _turn = self.outlet.enter(Flow::Urgent, 0, None).await;
        transport::write(&self.socket, Piece::Bytes(reply.record()), false).await
    }
}

/// Starts a call's task, which holds `leases` until it ends.
fn spawn(tasks: &Tasks, leases: impl Sized + 'static, work: impl Future<Output = io::Result<()>> + 'static) {
    // A future that is moved into another takes its room twice, unless it is boxed.
    let work = Box::pin(work);
    tasks.borrow_mut().spawn_local(async move {
        let _leases = leases;
        work.await
    });
}
