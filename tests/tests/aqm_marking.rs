//! The broker marks RTP for senders that know nothing of it.

use reserv_tests::Run;
use reserv_tests::media::{Clip, FAR_V4, FAR_V6, Tap, Wire, rtp_url};

const AF41: u8 = 34 << 2;
const AF42: u8 = 36 << 2;
const AF43: u8 = 38 << 2;

#[test]
fn ffmpeg_loses_no_key_frame_packet_under_spred_on_a_link_too_narrow() {
    let clip = Clip::new("testsrc2", 5);
    let got = clip.squeeze("spred");
    assert!(got.iter().all(|packet| packet.class == if clip.is_key(packet) { AF41 } else { AF42 }));
    assert_eq!(clip.key_packets(&got), clip.key_packets(&clip.packets));
    assert!(got.len() < clip.packets.len() * 95 / 100, "{} of {} arrived", got.len(), clip.packets.len());
}

#[test]
fn voice_from_ffmpeg_is_plus_and_minus_in_turn() {
    let wire = Wire::new(10_000, "[[mark]]\nas = \"voice\"\n");
    let tap = Tap::new(&wire.far, FAR_V6);
    let words = "-nostdin -v error -f lavfi -i sine=r=8000:d=1 -c pcm_mulaw -f rtp -seq 0 -packetsize 172";
    wire.daemon.brokered("ffmpeg").args(words.split(' ')).arg(rtp_url(tap.address)).succeeds();
    let marks: Vec<_> = tap.take().iter().map(|packet| packet.class).collect();
    assert!(
        marks.len() >= 50 && marks.iter().zip([AF41, AF43].iter().cycle()).all(|(a, b)| a == b),
        "{marks:?}"
    );
}

/// Sends each argument, written in hexadecimal with a `|` between its parts, from a socket that uses ECN.
const SEND: &str = "
import socket, sys
s = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
s.setsockopt(socket.SOL_IP, socket.IP_TOS, 2)
to = (sys.argv[1], int(sys.argv[2]))
for packet in sys.argv[3:]:
    s.sendmsg([bytes.fromhex(part) for part in packet.split('|')], [], 0, to)
s.sendmsg([bytes.fromhex(sys.argv[3])], [(socket.SOL_IP, socket.IP_TOS, bytes([0xba]))], 0, to)
";

#[test]
fn each_way_of_packing_h264_is_read_and_all_else_is_left_alone() {
    let rtp = |first: &str, rest: &str| format!("{first}60 0001 00000000 00000000 {rest}");
    let cases = [
        (rtp("80", "65 88"), AF41),
        (rtp("80", "41 9a"), AF42),
        // Fragments, with the header in a part of its own.
        (rtp("80", "| 7c | 05 00"), AF41),
        (rtp("80", "| 5c 81 00"), AF42),
        // Aggregates: a delimiter before a parameter set, before a slice, and one that overstates its size.
        (rtp("80", "78 0002 09f0 0002 6742"), AF41),
        (rtp("80", "78 0002 09f0 0002 419a"), AF42),
        (rtp("80", "78 ffff 09f0 0002 6742"), AF42),
        // A contributing source and a header extension.
        (rtp("91", "41414141 bede0001 41414141 68ce"), AF41),
        // An extension past the end, no payload, RTCP, G.711 and STUN.
        (rtp("90", "bedeffff 65"), 0),
        (rtp("80", ""), 0),
        ("80c8 0006 00000000 00000000 6565".into(), 0),
        ("8000 0001 00000000 00000000 6565".into(), 0),
        ("0001 0000 2112a442 00000000 6565".into(), 0),
    ];
    let wire = Wire::new(10_000, "[[mark]]\nas = \"h264\"\n");
    let tap = Tap::new(&wire.far, FAR_V4);
    let mut python = wire.daemon.brokered("python3");
    python.args(["-c", SEND, FAR_V4, &tap.address.port().to_string()]);
    python.args(cases.iter().map(|(packet, _)| packet)).succeeds();
    let expected: Vec<_> = cases.iter().map(|(_, class)| class | 2).chain([0xba]).collect();
    assert_eq!(tap.take().iter().map(|packet| packet.class).collect::<Vec<_>>(), expected);
}
