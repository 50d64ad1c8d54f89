//! Reads just enough of an RTP packet (RFC 3550) and its H.264 payload (RFC 6184) to tell its importance.

/// A datagram's bytes by offset, with `None` past its end.
pub trait Bytes: Fn(usize) -> Option<u8> {}
impl<F: Fn(usize) -> Option<u8>> Bytes for F {}

fn pair(byte: &impl Bytes, at: usize) -> Option<usize> {
    Some(usize::from(byte(at)?) << 8 | usize::from(byte(at + 1)?))
}

pub struct Header {
    pub payload_type: u8,
    pub sequence: usize,
    /// Where the payload starts.
    payload: usize,
}

impl Header {
    /// `None` for anything else, such as the RTCP, STUN or DTLS that may share a port.
    pub fn read(byte: &impl Bytes) -> Option<Self> {
        let first = byte(0)?;
        let payload_type = byte(1)? & 0x7f;
        if first >> 6 != 2 || (64..96).contains(&payload_type) {
            return None;
        }
        let mut payload = 12 + 4 * usize::from(first & 15);
        if first & 0x10 != 0 {
            payload += 4 + 4 * pair(byte, payload + 2)?;
        }
        byte(payload)?;
        Some(Self { payload_type, sequence: pair(byte, 2)?, payload })
    }

    /// Whether the payload holds any part of an IDR picture or a parameter set.
    pub fn carries_key_unit(&self, byte: &impl Bytes) -> bool {
        let is_key = |at| byte(at).is_some_and(|header| matches!(header & 31, 5 | 7 | 8 | 13 | 15));
        // In an aggregate: where the first size is, and what lies between a size and its unit.
        let (mut at, between) = match byte(self.payload).map(|header| header & 31) {
            Some(24) => (self.payload + 1, 0),
            Some(25) => (self.payload + 3, 0),
            Some(26) => (self.payload + 3, 3),
            Some(27) => (self.payload + 3, 4),
            Some(28 | 29) => return is_key(self.payload + 1),
            _ => return is_key(self.payload),
        };
        while let Some(size @ 1..) = pair(byte, at) {
            if is_key(at + 2 + between) {
                return true;
            }
            at += 2 + between + size;
        }
        false
    }
}
