//! The way of a READ or WRITE through three lines: for the disk, for the backend's threads, for the client.

use super::{connection::Connection, intake::WriteId, shortcut::Read, transport::Piece, upstream::Reply};
use crate::access::Served;
use crate::reserve::{Descriptor, Direction};
use crate::schedule::{Flow, Turn};
use crate::wire::{Call, MAX_TRANSFER, Operation};
use reserv_client::nfs::rpc::{self, Program};
use reserv_client::nfs::status;
use std::{io, ops::Range, rc::Rc, time::Duration};

/// A call that the backend sits on for this long no longer keeps others waiting.
const SLOW_CALL: Duration = Duration::from_secs(5);

pub async fn bulk(
    connection: &Connection,
    call: &Call,
    export: &Served,
    record: Vec<Piece>,
) -> io::Result<()> {
    let transfer = Transfer::begin(connection, call, export).await?;
    match call.operation {
        Operation::Read { at, .. } => transfer.read(record, at).await,
        _ => transfer.write(record).await,
    }
}

/// Carries the `short` form of a WRITE once there is room for all its `size` bytes to come again.
pub async fn deferred(
    connection: &Connection,
    id: WriteId,
    call: &Call,
    export: &Served,
    short: Vec<u8>,
    size: usize,
) -> io::Result<()> {
    // Thousands of these can wait, so the large futures are on the heap only while they run.
    let transfer = Box::pin(Transfer::begin(connection, call, export)).await?;
    let room = connection.intake.room_for(transfer.descriptor.flow(), size).await;
    let reply = Box::pin(transfer.ask_in_turn(vec![Piece::Bytes(short)], 0)).await?;
    let returned = (status_of(&reply) == Some(status::OK)).then(|| connection.intake.keep(id, call, room));
    Box::pin(connection.deliver(Flow::Urgent, reply)).await?;
    connection.intake.settle(id);
    if let Some(returned) = returned {
        returned.await;
    }
    Ok(())
}

/// Fails a COMMIT of data that the shim saw the disk refuse, which the backend may not know.
pub async fn commit(connection: &Connection, call: &Call, record: Vec<Piece>) -> io::Result<()> {
    let reply = connection.ask(call.program, call.xid, record).await?;
    if status_of(&reply) == Some(status::OK)
        && let Some(error) = connection.shim.flushes.take_failure(&call.handles[0]).await
    {
        connection
            .shim
            .complain(connection.peer, format_args!("written data did not reach the disk: {error}"));
        let full = error.kind() == io::ErrorKind::StorageFull;
        return connection.answer(&call.failure(if full { status::NOSPC } else { status::IO })).await;
    }
    connection.deliver(Flow::Urgent, reply).await
}

fn status_of(reply: &Reply) -> Option<u32> {
    rpc::results(reply.start.deframer.head()).ok()?.word().ok()
}

struct Transfer<'a> {
    connection: &'a Connection,
    export: &'a Served,
    descriptor: Rc<Descriptor>,
    call: &'a Call,
    bytes: Range<u64>,
}

impl<'a> Transfer<'a> {
    async fn begin(connection: &'a Connection, call: &'a Call, export: &'a Served) -> io::Result<Self> {
        let (direction, offset, count) = match call.operation {
            Operation::Read { offset, count, .. } => (Direction::Out, offset, count.min(MAX_TRANSFER)),
            Operation::Write { offset, count } => (Direction::In, offset, count),
            _ => unreachable!("only READ and WRITE are bulk"),
        };
        // No turn is held while the backend is away.
        connection.upstream(Program::NFS).await?;
        let descriptor =
            connection.shim.descriptors.find(connection.attachment()?, call, export, direction).await;
        Ok(Self { connection, export, descriptor, call, bytes: offset..offset.saturating_add(count.into()) })
    }

    async fn read(self, record: Vec<Piece>, count_at: usize) -> io::Result<()> {
        let (connection, gate) = (self.connection, &self.connection.shim.gates[self.export.index]);
        let opened = self.descriptor.file().and_then(|file| Some((file, file.metadata().ok()?)));
        if let Some((disk, (_, about))) = connection.shim.descriptors.disk(self.export).zip(opened.as_ref()) {
            disk.fetch(&self.descriptor, self.bytes.clone(), about.len()).await;
        }
        let mut turn =
            gate.enter(self.descriptor.flow(), self.length(), Some(&connection.read_replies)).await;
        let memory = turn.lease.take();
        let asking = async {
            if let Some((file, about)) = &opened {
                let resident = self.descriptor.is_resident(&self.bytes, about.len());
                let read = Read {
                    call: self.call,
                    bytes: self.bytes.clone(),
                    record: &record,
                    count_at,
                    file,
                    about,
                    resident,
                };
                if let Some(reply) = connection.shortcut.read(read, async |call| self.ask(call).await).await?
                {
                    return Ok(reply);
                }
            }
            self.ask(record).await
        };
        let reply = in_turn(turn, asking).await?;
        connection.deliver(self.descriptor.flow(), reply).await?;
        self.descriptor.touch();
        drop(memory);
        gate.admit();
        Ok(())
    }

    async fn write(self, record: Vec<Piece>) -> io::Result<()> {
        let shim = &self.connection.shim;
        let on_disk = match shim.descriptors.disk(self.export) {
            Some(disk) => {
                disk.begin_write(&self.descriptor, self.bytes.clone(), self.export.is_the_kernels()).await
            }
            None => None,
        };
        let reply = self.ask_in_turn(record, self.length()).await?;
        if let Some(write) = on_disk {
            write.finish(&shim.flushes, &self.call.handles[0]);
        }
        self.descriptor.touch();
        self.connection.deliver(Flow::Urgent, reply).await
    }

    fn length(&self) -> u64 {
        self.bytes.end - self.bytes.start
    }

    async fn ask_in_turn(&self, record: Vec<Piece>, bytes: u64) -> io::Result<Reply> {
        let turn = self.connection.shim.gates[self.export.index].enter(self.descriptor.flow(), bytes, None);
        in_turn(turn.await, self.ask(record)).await
    }

    async fn ask(&self, record: Vec<Piece>) -> io::Result<Reply> {
        let reply = self.connection.ask(Program::NFS, self.call.xid, record).await?;
        let denied = matches!(
            status_of(&reply),
            None | Some(status::PERM | status::ACCES | status::ROFS | status::STALE)
        );
        self.connection.shim.descriptors.set_denied(&self.descriptor, denied);
        Ok(reply)
    }
}

/// Does `work`, and holds `turn` meanwhile unless that takes too long.
async fn in_turn<T>(turn: Turn, work: impl Future<Output = T>) -> T {
    let mut work = std::pin::pin!(work);
    let prompt = tokio::time::timeout(SLOW_CALL, &mut work).await;
    drop(turn);
    match prompt {
        Ok(outcome) => outcome,
        Err(_) => work.await,
    }
}
