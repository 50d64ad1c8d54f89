//! Reads a packet's marks and flow from its IP header, and marks it as congested.

use reserv_aqm::{Dscp, Ecn};
use std::hash::{DefaultHasher, Hash, Hasher};

const CONGESTED: u8 = 3;

fn is_v6(packet: &[u8]) -> bool {
    packet.first().is_some_and(|first| first >> 4 == 6)
}

pub fn marks(packet: &[u8]) -> (Dscp, Ecn) {
    let class = match *packet {
        [first, second, ..] if is_v6(packet) => first << 4 | second >> 4,
        [_, second, ..] => second,
        _ => 0,
    };
    (Dscp(class >> 2), [Ecn::NotCapable, Ecn::Capable, Ecn::Capable, Ecn::Congested][usize::from(class & 3)])
}

/// A hash of the addresses and, for TCP and UDP, the ports.
pub fn flow(packet: &[u8]) -> u64 {
    let (protocol, addresses, payload) = match packet.first() {
        Some(first) if !is_v6(packet) => (9, 12..20, usize::from(first & 15) * 4),
        _ => (6, 8..40, 40),
    };
    let has_ports = packet.get(protocol).is_some_and(|protocol| matches!(protocol, 6 | 17));
    let mut hasher = DefaultHasher::new();
    (packet.get(addresses), packet.get(payload..payload + 4).filter(|_| has_ports)).hash(&mut hasher);
    hasher.finish()
}

pub fn mark_congested(packet: &mut [u8]) {
    let v6 = is_v6(packet);
    let Some(header) = packet.first_chunk_mut::<12>() else { return };
    if v6 {
        header[1] |= CONGESTED << 4;
        return;
    }
    // The checksum changes by the difference alone (RFC 1624).
    let added = u32::from(CONGESTED & !header[1]);
    let sum = u32::from(!u16::from_be_bytes([header[10], header[11]])) + added;
    header[1] |= CONGESTED;
    header[10..].copy_from_slice(&(!((sum + (sum >> 16)) as u16)).to_be_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(header: &[u8]) -> u16 {
        let sum: u32 = header.chunks(2).map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1])).sum();
        (sum % 0xffff) as u16
    }

    #[test]
    fn marking_keeps_every_ipv4_checksum_right() {
        for (id, capable) in (0..=u16::MAX).flat_map(|id| [(id.to_be_bytes(), 1), (id.to_be_bytes(), 2)]) {
            let mut header = [0x45, 0x88 | capable, 0, 20, id[0], id[1], 0, 0, 64, 17, 0, 0, 10, 0, 0, 1];
            let checksum = !sum(&header);
            header[10..12].copy_from_slice(&checksum.to_be_bytes());
            mark_congested(&mut header);
            assert_eq!((sum(&header), marks(&header)), (0, (Dscp::AF41, Ecn::Congested)));
        }
    }

    #[test]
    fn a_truncated_packet_reads_as_unmarked() {
        for packet in [&mut [][..], &mut [0x45], &mut [0x60]] {
            mark_congested(packet);
            assert_eq!(marks(packet), (Dscp::DEFAULT, Ecn::NotCapable));
            assert_eq!(flow(packet), flow(&[]));
        }
    }
}
