//! Reads the arguments that matter only to a check of permissions: an entry's name, and a new mode or group.

use super::call::{Call, MAX_HANDLE, MAX_NAME};
use reserv_client::nfs::xdr::{Malformed, Reader};
use reserv_client::nfs::{procedure::*, rpc::Program};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Details {
    /// The entry that is made or renamed.
    pub name: Vec<u8>,
    /// Where the new mode is in the record, and its value.
    pub mode: Option<(usize, u32)>,
    pub gid: Option<u32>,
}

impl Details {
    /// `call` was parsed from `head`.
    pub fn parse(head: &[u8], call: &Call) -> Result<Self, Malformed> {
        const EXCLUSIVE: u32 = 2;
        let mut details = Self::default();
        let (Program::NFS, SETATTR | CREATE..=MKNOD | RENAME) = (call.program, call.procedure) else {
            return Ok(details);
        };
        let mut reader = Reader::new(head);
        let _header_and_flavour = reader.take(28)?;
        let _credentials = reader.opaque(400)?;
        let _empty_verifier = reader.take(8)?;
        let _handle = reader.opaque(MAX_HANDLE)?;
        if call.procedure != SETATTR {
            details.name = reader.opaque(MAX_NAME)?.into();
        }
        let has_attributes = match call.procedure {
            RENAME => false,
            CREATE => reader.word()? != EXCLUSIVE,
            // Devices, sockets and FIFOs.
            MKNOD => matches!(reader.word()?, 3 | 4 | 6 | 7),
            _ => true,
        };
        if has_attributes {
            let at = reader.position() + 4;
            details.mode = optional_word(&mut reader)?.map(|mode| (at, mode));
            let _uid = optional_word(&mut reader)?;
            details.gid = optional_word(&mut reader)?;
        }
        Ok(details)
    }
}

/// Servers differ in what they make of a boolean other than 0 and 1.
fn optional_word(reader: &mut Reader) -> Result<Option<u32>, Malformed> {
    match reader.word()? {
        0 => Ok(None),
        1 => reader.word().map(Some),
        _ => Err(Malformed),
    }
}
