//! Reads a call's header, and as much of its arguments as access and scheduling need (RFC 1813).

use reserv_client::nfs::rpc::{AUTH_NONE, AUTH_SYS, MAX_GROUPS, Program, Rejection, User, success};
use reserv_client::nfs::xdr::{Malformed, Reader, Writer};
use reserv_client::nfs::{GET, SET, procedure};

/// The most that one READ, WRITE or READDIR may carry. Linux clients never ask for more.
pub const MAX_TRANSFER: u32 = 1 << 20;
pub(super) const MAX_HANDLE: usize = 64;
pub(super) const MAX_NAME: usize = 1024;

/// Why a record is not passed on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unusable {
    /// The connection must close.
    Malformed,
    /// A sound call that the shim does not carry.
    Rejected { xid: u32, rejection: Rejection, why: &'static str },
}

impl From<Malformed> for Unusable {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub user: User,
    /// Where the uid is in the record. The gid, the number of groups and the groups follow it.
    pub offset: usize,
}

/// Fields named `at` say where in the record the value before them is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Concerns no file: NULL, and the lists that MOUNT keeps.
    General,
    Mount {
        path: Vec<u8>,
    },
    Inspect,
    Change,
    Access {
        wanted: u32,
        at: usize,
    },
    List {
        count: u32,
        at: usize,
    },
    Read {
        offset: u64,
        count: u32,
        at: usize,
    },
    Write {
        offset: u64,
        count: u32,
    },
    /// NULL, TEST, LOCK, CANCEL or UNLOCK of the lock manager. The reply repeats the cookie, which NULL lacks.
    Lock {
        cookie: Option<Vec<u8>>,
    },
    /// NULL of the side program.
    Ping,
    GetRequirement,
    SetRequirement {
        kbit: u64,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Call {
    pub xid: u32,
    pub program: Program,
    pub procedure: u32,
    /// `None` for AUTH_NONE.
    pub identity: Option<Identity>,
    /// Every file handle in the arguments.
    pub handles: Vec<Vec<u8>>,
    pub operation: Operation,
}

impl Call {
    pub fn parse(head: &[u8]) -> Result<Self, Unusable> {
        let mut reader = Reader::new(head);
        let (xid, 0, 2) = (reader.word()?, reader.word()?, reader.word()?) else {
            return Err(Unusable::Malformed);
        };
        let program = Program { number: reader.word()?, version: reader.word()? };
        let procedure = reader.word()?;
        let flavour = reader.word()?;
        let start = reader.position() + 4;
        let credentials = reader.opaque(400)?;
        let verifier = (reader.word()?, reader.opaque(400)?.len());

        let reject = |rejection, why| Err(Unusable::Rejected { xid, rejection, why });
        let carried = [Program::NFS, Program::MOUNT, Program::ACL, Program::LOCK, Program::REQUIREMENT];
        match carried.into_iter().find(|known| known.number == program.number) {
            None => return reject(Rejection::NoProgram, "only NFS and MOUNT are carried"),
            Some(Program { version, .. }) if version != program.version => {
                return reject(
                    Rejection::OnlyVersions(version, version),
                    "only NFSv3 is carried; mount with vers=3",
                );
            }
            Some(_) => {}
        }
        let identity = match (flavour, verifier) {
            (AUTH_NONE, (AUTH_NONE, 0)) if credentials.is_empty() => None,
            (AUTH_SYS, (AUTH_NONE, 0)) => Some(identity(credentials, start)?),
            _ => {
                return reject(
                    Rejection::Credentials,
                    "Kerberos and TLS are not carried; mount with sec=sys",
                );
            }
        };
        let mut call =
            Self { xid, program, procedure, identity, handles: Vec::new(), operation: Operation::General };
        match call.arguments(&mut reader)? {
            Some(operation) => Ok(Self { operation, ..call }),
            None => reject(Rejection::NoProcedure, "no such procedure"),
        }
    }

    fn arguments(&mut self, reader: &mut Reader) -> Result<Option<Operation>, Malformed> {
        let operation = match (self.program, self.procedure) {
            (Program::REQUIREMENT, 0) => Operation::Ping,
            (Program::LOCK, 0) => Operation::Lock { cookie: None },
            (Program::LOCK, 1..=4) => Operation::Lock { cookie: Some(reader.opaque(MAX_NAME)?.into()) },
            (_, 0) | (Program::MOUNT, 2..=5) => Operation::General,
            (Program::MOUNT, 1) => Operation::Mount { path: reader.opaque(MAX_NAME)?.into() },
            (Program::NFS, ..=21) | (Program::ACL | Program::REQUIREMENT, ..=2) => {
                self.handles.push(reader.opaque(MAX_HANDLE)?.into());
                self.file_arguments(reader)?
            }
            _ => return Ok(None),
        };
        Ok(Some(operation))
    }

    fn file_arguments(&mut self, reader: &mut Reader) -> Result<Operation, Malformed> {
        use procedure::*;
        Ok(match (self.program, self.procedure) {
            (Program::REQUIREMENT, GET) => Operation::GetRequirement,
            (Program::REQUIREMENT, SET) => Operation::SetRequirement { kbit: reader.hyper()? },
            (Program::ACL, GETACL) => Operation::Inspect,
            (Program::NFS, GETATTR | LOOKUP | READLINK | FSSTAT..=PATHCONF) => Operation::Inspect,
            (Program::NFS, ACCESS) => Operation::Access { at: reader.position(), wanted: reader.word()? },
            (Program::NFS, READ) => {
                Operation::Read { offset: reader.hyper()?, at: reader.position(), count: reader.word()? }
            }
            (Program::NFS, WRITE) => {
                let offset = reader.hyper()?;
                let count = reader.word()?;
                let _stable = reader.word()?;
                let length = reader.word()?;
                // Servers differ in which of the two they believe.
                Operation::Write { offset, count: count.max(length).min(MAX_TRANSFER) }
            }
            (Program::NFS, READDIR | READDIRPLUS) => {
                reader.take(if self.procedure == READDIR { 16 } else { 20 })?;
                Operation::List { at: reader.position(), count: reader.word()? }
            }
            (Program::NFS, RENAME | LINK) => {
                if self.procedure == RENAME {
                    reader.opaque(MAX_NAME)?;
                }
                self.handles.push(reader.opaque(MAX_HANDLE)?.into());
                Operation::Change
            }
            _ => Operation::Change,
        })
    }

    /// The reply that fails this call with an NFS status, and carries none of the optional attributes.
    pub fn failure(&self, status: u32) -> Writer {
        use procedure::*;
        let absent = match (self.program, self.procedure) {
            (Program::MOUNT | Program::REQUIREMENT, _) | (Program::NFS, GETATTR) => 0,
            (Program::NFS, SETATTR | WRITE..=RMDIR | COMMIT) => 2,
            (Program::NFS, LINK) => 3,
            (Program::NFS, RENAME) => 4,
            _ => 1,
        };
        success(self.xid).word(status).words(&[0; 4][..absent])
    }
}

/// The reply of a lock manager that has no locks to give. It agrees to CANCEL and UNLOCK, or a client would repeat them.
pub fn lock_refusal(call: &Call, cookie: Option<&[u8]>) -> Writer {
    const CANCEL: u32 = 3;
    const GRANTED: u32 = 0;
    const DENIED_NOLOCKS: u32 = 2;
    let Some(cookie) = cookie else { return success(call.xid) };
    success(call.xid).opaque(cookie).word(if call.procedure < CANCEL { DENIED_NOLOCKS } else { GRANTED })
}

/// Nothing may follow the groups: servers disagree on where the arguments would then begin.
fn identity(credentials: &[u8], start: usize) -> Result<Identity, Malformed> {
    let mut reader = Reader::new(credentials);
    let _stamp = reader.word()?;
    let _machine = reader.opaque(255)?;
    let offset = start + reader.position();
    let uid = reader.word()?;
    let gid = reader.word()?;
    let count = reader.word()? as usize;
    if count > MAX_GROUPS || reader.rest().len() != 4 * count {
        return Err(Malformed);
    }
    let groups = (0..count).map(|_| reader.word()).collect::<Result<_, _>>()?;
    Ok(Identity { user: User { uid, gid, groups }, offset })
}
