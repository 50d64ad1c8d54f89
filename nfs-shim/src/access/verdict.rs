//! Applies the export rules to one call.

use super::{Catalogue, Served};
use crate::wire::{Call, Handle, MAX_TRANSFER, Operation};
use reserv_client::nfs::rpc::{Program, Rejection, User};
use reserv_client::nfs::{status, xdr::Writer};
use std::{ffi::OsStr, io, net::SocketAddr, os::unix::ffi::OsStrExt, path::Path, rc::Rc};

/// MODIFY, EXTEND and DELETE in an ACCESS call.
const WRITING: u32 = 0x1c;

/// A call may go on, with these changes.
#[derive(Default)]
pub struct Pass {
    pub export: Option<Rc<Served>>,
    /// The caller, after squashing.
    pub user: Option<User>,
    /// Words of the record to overwrite, by offset.
    pub patches: Vec<(usize, u32)>,
}

pub struct Denial {
    pub reply: Writer,
    pub why: &'static str,
}

pub async fn judge(catalogue: &Catalogue, peer: SocketAddr, call: &Call) -> io::Result<Result<Pass, Denial>> {
    let deny = |status, why| Ok(Err(Denial { reply: call.failure(status), why }));
    let served = match (&call.operation, call.handles.first()) {
        (Operation::Mount { path }, _) => catalogue.by_path(Path::new(OsStr::from_bytes(path))),
        (_, Some(handle)) => catalogue.by_handle(handle).await?,
        _ => return Ok(Ok(Pass::default())),
    };
    let Some((served, rule)) = served.and_then(|served| Some((served, served.export.rule_for(peer.ip())?)))
    else {
        return deny(status::ACCES, "that is not exported to this client");
    };
    if rule.secure && peer.port() >= 1024 {
        let reply = match call.program {
            Program::REQUIREMENT => Rejection::Credentials.reply(call.xid),
            Program::MOUNT => call.failure(status::ACCES),
            _ => call.failure(status::PERM),
        };
        return Ok(Err(Denial { reply, why: "the export needs a privileged source port" }));
    }
    let changes = matches!(
        call.operation,
        Operation::Change | Operation::Write { .. } | Operation::SetRequirement { .. }
    );
    if changes && !rule.writable {
        return deny(status::ROFS, "the export is read-only for this client");
    }
    if matches!(&call.handles[..], [from, to] if !Handle::same_export(from, to)) {
        return deny(status::XDEV, "a rename or link cannot leave its export");
    }

    let mut pass = Pass { export: Some(served.clone()), ..Pass::default() };
    if let Some(identity) = &call.identity {
        let user = rule.squash(&identity.user);
        if user != identity.user {
            let words =
                [user.uid, user.gid, user.groups.len() as u32].into_iter().chain(user.groups.iter().copied());
            pass.patches.extend((identity.offset..).step_by(4).zip(words));
        }
        pass.user = Some(user);
    }
    match call.operation {
        // The backend grants only what it is asked about.
        Operation::Access { wanted, at } if !rule.writable => pass.patches.push((at, wanted & !WRITING)),
        // A short reply is always allowed.
        Operation::Read { count, at, .. } | Operation::List { count, at } if count > MAX_TRANSFER => {
            pass.patches.push((at, MAX_TRANSFER));
        }
        _ => {}
    }
    Ok(Ok(pass))
}
