//! Finds the few words of the backend's replies that the shim changes (RFC 1813). Each function takes the head of a
//! reply, and gives words to overwrite, by offset. A reply that reports a failure has none.

use super::MAX_TRANSFER;
use reserv_client::nfs::xdr::{Malformed, Reader};
use reserv_client::nfs::{procedure::WRITE, rpc, status};

const ATTRIBUTES: usize = 84;
const ATTRIBUTES_BEFORE: usize = 24;

/// Lowers the sizes in a reply to FSINFO to what the shim carries.
pub fn limit_transfers(reply: &[u8]) -> Result<Vec<(usize, u32)>, Malformed> {
    let Some(mut results) = successful(reply) else { return Ok(Vec::new()) };
    skip_optional(&mut results, ATTRIBUTES)?;
    // The most, the best and the unit for READ and for WRITE, and the best for READDIR.
    (0..7).map(|_| Ok((results.position(), results.word()?.min(MAX_TRANSFER)))).collect()
}

/// Mixes `epoch` into the write verifier of a reply to WRITE or COMMIT.
pub fn mix_verifier(reply: &[u8], procedure: u32, epoch: u64) -> Result<Vec<(usize, u32)>, Malformed> {
    let Some(mut results) = successful(reply) else { return Ok(Vec::new()) };
    skip_optional(&mut results, ATTRIBUTES_BEFORE)?;
    skip_optional(&mut results, ATTRIBUTES)?;
    if procedure == WRITE {
        let _count_and_stability = results.take(8)?;
    }
    let at = results.position();
    let verifier = results.hyper()? ^ epoch;
    Ok(vec![(at, (verifier >> 32) as u32), (at + 4, verifier as u32)])
}

fn successful(reply: &[u8]) -> Option<Reader<'_>> {
    let mut results = rpc::results(reply).ok()?;
    (results.word() == Ok(status::OK)).then_some(results)
}

fn skip_optional(results: &mut Reader, length: usize) -> Result<(), Malformed> {
    if results.word()? != 0 {
        results.take(length)?;
    }
    Ok(())
}
