//! The side program, which gets and sets a file's requirement for `chrreq` and the broker on a client.
//!
//! The backend decides who may, through an ACCESS call in the caller's name. So its own squashing, ACLs
//! and read-only setting all apply.

use super::{connection::Connection, transport::Piece};
use crate::wire::{Call, Operation};
use crate::{access::Pass, blocking};
use reserv_client::nfs::rpc::{self, Program, Rejection};
use reserv_client::nfs::xdr::{Malformed, Reader, Writer};
use reserv_client::nfs::{procedure, status};
use reserv_client::{Rate, requirement};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;

const MAY_READ: u32 = 1;
const MAY_MODIFY: u32 = 4;

pub async fn serve(connection: &Connection, call: &Call, pass: &Pass) -> io::Result<Writer> {
    let (Some(export), [handle]) = (&pass.export, &call.handles[..]) else {
        return Ok(rpc::success(call.xid));
    };
    let new = match call.operation {
        Operation::SetRequirement { kbit } => Some(Rate(kbit)),
        _ => None,
    };
    let needed = if new.is_some() { MAY_MODIFY } else { MAY_READ };
    let access = rpc::call_header(call.xid, Program::NFS, procedure::ACCESS, pass.user.as_ref())
        .opaque(handle)
        .word(needed);
    let reply = connection.ask(Program::NFS, call.xid, vec![Piece::Bytes(access.record())]).await?;
    let inode = match rpc::results(reply.start.deframer.head()).map(|results| permitted(results, needed)) {
        Ok(Ok(Ok(inode))) => inode,
        // How each server says that the port is unprivileged.
        Err(_) | Ok(Ok(Err(status::PERM))) => return Ok(Rejection::Credentials.reply(call.xid)),
        Ok(refused) => return Ok(call.failure(refused?.err().unwrap_or(status::IO))),
    };
    let outcome = async {
        let file = export.open(handle).await?;
        blocking(move || {
            if file.metadata()?.ino() != inode {
                return Err(ErrorKind::Unsupported.into());
            }
            if new.is_some() {
                requirement::set_open(&file, new)?;
            }
            requirement::get_open(&file)
        })
        .await
    };
    Ok(match outcome.await {
        Ok(rate) => rpc::success(call.xid).word(status::OK).hyper(rate.unwrap_or_default().0),
        Err(error) => call.failure(status_of(&error)),
    })
}

/// The inode of the file that the backend judged, or the status that refuses the call.
fn permitted(mut results: Reader, needed: u32) -> Result<Result<u64, u32>, Malformed> {
    match (results.word()?, results.word()) {
        (status::OK, Ok(1)) => {}
        (status::OK, _) => return Ok(Err(status::IO)),
        (refused, _) => return Ok(Err(refused)),
    }
    let _before = results.take(52)?;
    let inode = results.hyper()?;
    let _times = results.take(24)?;
    Ok(if results.word()? & needed == 0 { Err(status::ACCES) } else { Ok(inode) })
}

fn status_of(error: &io::Error) -> u32 {
    match error.kind() {
        ErrorKind::InvalidData | ErrorKind::InvalidInput => status::INVAL,
        ErrorKind::Unsupported => status::NOTSUPP,
        ErrorKind::PermissionDenied => status::ACCES,
        ErrorKind::ReadOnlyFilesystem => status::ROFS,
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => status::NOSPC,
        ErrorKind::StaleNetworkFileHandle => status::STALE,
        _ => status::IO,
    }
}
