//! The way of a READ or WRITE through three lines: for the disk, for the backend's threads, for the client.

use super::{connection::Connection, shortcut, transport::Piece, upstream::Reply};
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
    let (direction, offset, count) = match call.operation {
        Operation::Read { offset, count, .. } => (Direction::Out, offset, count.min(MAX_TRANSFER)),
        Operation::Write { offset, count } => (Direction::In, offset, count),
        _ => unreachable!("only READ and WRITE are bulk"),
    };
    // No turn is held while the backend is away.
    connection.upstream(Program::NFS).await?;
    let uid = call.identity.as_ref().map(|identity| identity.user.uid);
    let descriptors = &connection.shim.descriptors;
    let descriptor =
        descriptors.find(connection.attachment()?, uid, export, &call.handles[0], direction).await;
    let transfer = Transfer {
        connection,
        export,
        descriptor,
        xid: call.xid,
        bytes: offset..offset.saturating_add(count.into()),
    };
    match call.operation {
        Operation::Read { at, .. } => transfer.read(record, at).await,
        _ => transfer.write(record).await,
    }
}

struct Transfer<'a> {
    connection: &'a Connection,
    export: &'a Served,
    descriptor: Rc<Descriptor>,
    xid: u32,
    bytes: Range<u64>,
}

impl Transfer<'_> {
    async fn read(self, record: Vec<Piece>, count_at: usize) -> io::Result<()> {
        let (connection, gate) = (self.connection, &self.connection.shim.gates[self.export.index]);
        if let Some(disk) = connection.shim.descriptors.disk(self.export) {
            disk.fetch(&self.descriptor, self.bytes.clone()).await;
        }
        let mut turn =
            gate.enter(self.descriptor.flow(), self.length(), Some(&connection.read_replies)).await;
        let memory = turn.lease.take();
        let asking = async {
            if let Some(file) = self.descriptor.file()
                && let Some(reply) =
                    shortcut::read(file, self.bytes.clone(), (&record, count_at), async |call| {
                        self.ask(call).await
                    })
                    .await?
            {
                return Ok(reply);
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
        let turn = shim.gates[self.export.index].enter(self.descriptor.flow(), self.length(), None).await;
        let reply = in_turn(turn, self.ask(record)).await?;
        if let Some(write) = on_disk {
            write.finish();
        }
        self.descriptor.touch();
        self.connection.deliver(Flow::Urgent, reply).await
    }

    fn length(&self) -> u64 {
        self.bytes.end - self.bytes.start
    }

    async fn ask(&self, record: Vec<Piece>) -> io::Result<Reply> {
        let reply = self.connection.ask(Program::NFS, self.xid, record).await?;
        let status =
            rpc::results(reply.start.deframer.head()).ok().and_then(|mut results| results.word().ok());
        let denied =
            matches!(status, None | Some(status::PERM | status::ACCES | status::ROFS | status::STALE));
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
