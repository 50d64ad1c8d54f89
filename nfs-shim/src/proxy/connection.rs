//! One client's connection: reads its calls, judges them, and starts a task for each.

use super::intake::{Admission, Intake, WriteId};
use super::shortcut::Shortcut;
use super::transport::{self, Cork, Inlet, Piece, Start};
use super::upstream::{Reply, Upstream, patiently};
use super::{Shim, relay, side};
use crate::access::{Denial, Pass, judge};
use crate::reserve::Attachment;
use crate::schedule::{Budget, Flow, Limits, Turnstile};
use crate::wire::{self, Call, MAX_TRANSFER, Operation, Unusable};
use reserv_client::nfs::xdr::{Malformed, Writer};
use reserv_client::nfs::{procedure::COMMIT, rpc::Program};
use socket2::{SockRef, TcpKeepalive};
use std::cell::{OnceCell, RefCell};
use std::{io, net::SocketAddr, rc::Rc, time::Duration};
use tokio::{net::TcpStream, sync::mpsc, task::JoinSet};

/// Calls that have been read and not yet answered, apart from the data of large WRITEs.
const CALL_BYTES: usize = 32 << 20;
/// What a call costs beyond its record: its task and its place in each line.
const CALL_OVERHEAD: usize = 8 << 10;
const DEFERRED_CALL: usize = 2 << 10;
const READ_REPLY_BYTES: usize = 8 << 20;
const OTHER_REPLY_BYTES: usize = 4 << 20;
/// Covers every reply but those of READ and READDIR.
const SMALL_REPLY: usize = 20 << 10;
/// Smaller replies are too little to hold up the next.
const LEAST_BULK: usize = 1 << 10;
/// A backend that drops a call is found out after this long, and the client sends it again.
const LOST_CALL: Duration = Duration::from_secs(300);

type Tasks = RefCell<JoinSet<io::Result<()>>>;

pub struct Connection {
    pub shim: Rc<Shim>,
    pub peer: SocketAddr,
    pub read_replies: Rc<Budget>,
    pub shortcut: Shortcut,
    pub intake: Intake,
    calls: Rc<Budget>,
    socket: Rc<TcpStream>,
    /// The line for writing to the client.
    outlet: Rc<Turnstile>,
    /// To NFS and to MOUNT.
    upstreams: [tokio::sync::OnceCell<Rc<Upstream>>; 2],
    new_upstreams: mpsc::UnboundedSender<Rc<Upstream>>,
    attachment: OnceCell<Attachment>,
    complaints: RefCell<Vec<&'static str>>,
}

/// Returns when the client or the backend hangs up. Nothing is kept: a client sends unanswered calls again.
pub async fn serve(shim: Rc<Shim>, socket: TcpStream, peer: SocketAddr) -> io::Result<()> {
    transport::prepare(&socket)?;
    let keepalive =
        TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(10));
    SockRef::from(&socket).set_tcp_keepalive(&keepalive)?;
    let (new_upstreams, mut upstreams) = mpsc::unbounded_channel();
    let connection = Rc::new(Connection {
        read_replies: Budget::new(&shim.pool, READ_REPLY_BYTES),
        shortcut: Shortcut::default(),
        intake: Intake::new(&shim.write_pools),
        calls: Budget::new(&shim.pool, CALL_BYTES),
        shim,
        peer,
        socket: socket.into(),
        outlet: Turnstile::new(Limits::turns(1)),
        upstreams: Default::default(),
        new_upstreams,
        attachment: OnceCell::new(),
        complaints: RefCell::default(),
    });

    let (calls, mut receivers) = (RefCell::new(JoinSet::new()), JoinSet::new());
    let mut reading = std::pin::pin!(connection.read_calls(&calls));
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
            let (size, patches) =
                (start.deframer.size_bound(), verdict.iter().flat_map(|(_, pass)| &pass.patches));
            patches.for_each(|&(offset, word)| wire::patch(&mut start.wire, offset, word));
            let (call, pass) = match verdict {
                Ok(passed) => passed,
                Err(Denial { reply, .. }) => {
                    inlet.discard(start.deframer).await?;
                    let (lease, connection) = (self.calls.lease(CALL_OVERHEAD).await, self.clone());
                    spawn(tasks, lease, async move { connection.answer(&reply).await });
                    continue;
                }
            };
            if let Some((id, short)) = WriteId::of(&call).zip(wire::shortened_write(start.deframer.head())) {
                self.read_write(tasks, &mut inlet, start, (id, call, pass), short).await?;
                continue;
            }
            let call_lease = self.calls.lease(size + CALL_OVERHEAD).await;
            let record = inlet.finish(start).await?;
            let reply_bytes = match call.operation {
                Operation::Read { .. } | Operation::Write { .. } => 0,
                Operation::List { count, .. } => count.min(MAX_TRANSFER) as usize + SMALL_REPLY,
                _ => SMALL_REPLY,
            };
            let (leases, connection) = ((call_lease, other_replies.lease(reply_bytes).await), self.clone());
            spawn(tasks, leases, async move { connection.carry(call, pass, record).await });
        }
        Ok(())
    }

    /// Reads the rest of a large WRITE. `short` is what remains of it if it is deferred.
    async fn read_write(
        self: &Rc<Self>,
        tasks: &Tasks,
        inlet: &mut Inlet,
        start: Start,
        (id, call, pass): (WriteId, Call, Pass),
        mut short: Vec<u8>,
    ) -> io::Result<()> {
        let (size, connection) = (start.deframer.size_bound() + CALL_OVERHEAD, self.clone());
        match self.intake.admit(id, &call, self.shim.descriptors.flow_of(self.peer.ip(), &call), size).await {
            Admission::Retransmission => inlet.discard(start.deframer).await?,
            Admission::Room(lease) => {
                let record = inlet.finish(start).await?;
                spawn(tasks, lease, async move {
                    connection.carry(call, pass, record).await.map(|()| connection.intake.settle(id))
                });
            }
            Admission::Deferred => {
                inlet.discard(start.deframer).await?;
                pass.patches.iter().for_each(|&(offset, word)| wire::patch(&mut short, offset, word));
                let export = pass.export.expect("a call with a handle passes only with its export");
                spawn(tasks, self.calls.lease(DEFERRED_CALL).await, async move {
                    relay::deferred(&connection, id, &call, &export, short, size).await
                });
            }
        }
        Ok(())
    }

    async fn verdict(&self, head: &[u8]) -> io::Result<Result<(Call, Pass), Denial>> {
        let verdict = match Call::parse(head) {
            Ok(call) => patiently(async || judge(&self.shim.catalogue, self.peer, &call).await)
                .await?
                .map(|pass| (call, pass)),
            Err(Unusable::Rejected { xid, rejection, why }) => {
                Err(Denial { reply: rejection.reply(xid), why })
            }
            Err(Unusable::Malformed) => return Err(Malformed.into()),
        };
        if let Err(Denial { why, .. }) = verdict
            && !self.complaints.borrow().contains(&why)
        {
            self.complaints.borrow_mut().push(why);
            self.shim.complain(self.peer, format_args!("refused: {why}"));
        }
        Ok(verdict)
    }

    async fn carry(&self, call: Call, pass: Pass, record: Vec<Piece>) -> io::Result<()> {
        match (&call.operation, &pass.export) {
            (Operation::Read { .. } | Operation::Write { .. }, Some(export)) => {
                relay::bulk(self, &call, export, record).await
            }
            _ if (call.program, call.procedure) == (Program::NFS, COMMIT) => {
                relay::commit(self, &call, record).await
            }
            _ if call.program == Program::REQUIREMENT => {
                self.answer(&side::serve(self, &call, &pass).await?).await
            }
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
        let reply = tokio::time::timeout(LOST_CALL, self.upstream(program).await?.call(xid, record)).await;
        reply
            .map_err(|_| io::Error::other(format!("the backend left a call unanswered for {LOST_CALL:?}")))?
    }

    /// Sends a reply to the client in its flow's turn, passing each piece on as it arrives.
    pub async fn deliver(&self, flow: Flow, Reply { start, mut rest }: Reply) -> io::Result<()> {
        let size = start.deframer.size_bound();
        let _turn = self.outlet.enter(flow, size as u64, None).await;
        let cork = Cork::for_record(&self.socket, size);
        let (mut piece, mut last) = (Piece::Bytes(start.wire), start.deframer.is_complete());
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
