//! An H.264 clip that ffmpeg sends over RTP, and the picture that is left of it.

use std::collections::BTreeMap;
use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use reserv_client::Kind;

use super::{Datagram, FAR_V4, HEADERS, Tap, Wire, rtp_url};
use crate::{Netns, Run, Scratch};

/// One key frame a second.
const FRAMES_PER_SECOND: u32 = 25;
const TICKS_PER_FRAME: u32 = 90_000 / FRAMES_PER_SECOND;
const SIZE: [u16; 2] = [640, 360];
const RTP_HEADER: usize = 12;

pub struct Clip {
    folder: Scratch,
    seconds: u32,
    source: String,
    /// Every packet that ffmpeg makes of it. Each is at the index of its sequence number.
    pub packets: Vec<Datagram>,
}

fn sequence(packet: &Datagram) -> usize {
    usize::from(packet.number() as u16)
}

fn ticks(packet: &Datagram) -> u32 {
    u32::from_be_bytes(*packet.bytes[4..].first_chunk().unwrap())
}

impl Clip {
    /// Encodes one of ffmpeg's test pictures, such as `testsrc2`.
    pub fn new(picture: &str, seconds: u32) -> Self {
        let source =
            format!("{picture}=size={}x{}:rate={FRAMES_PER_SECOND},format=yuv420p", SIZE[0], SIZE[1]);
        let mut clip = Self { folder: Scratch::new(), seconds, source, packets: Vec::new() };
        let encoding = format!(
            "-t {seconds} -c:v libx264 -preset veryfast -tune zerolatency -threads 1 -b:v 1500k -maxrate 1500k \
             -bufsize 750k -x264-params keyint={FRAMES_PER_SECOND}:scenecut=0:repeat-headers=1"
        );
        let mut ffmpeg = Command::new("ffmpeg");
        ffmpeg.args(["-nostdin", "-v", "error", "-f", "lavfi", "-i", &clip.source]).args(encoding.split(' '));
        ffmpeg.arg(clip.folder.join("clip.mkv")).succeeds();
        let alone = Netns::new();
        let tap = Tap::new(&alone, "127.0.0.1");
        clip.send(Command::new("env").in_netns(&alone), "0", tap.address);
        clip.packets = tap.take();
        assert!(clip.packets.iter().map(sequence).eq(0..clip.packets.len()), "loopback lost packets");
        clip
    }

    fn send(&self, prefix: &mut Command, speed: &str, to: SocketAddr) {
        prefix
            .args(["ffmpeg", "-nostdin", "-v", "error", "-readrate", speed, "-i"])
            .arg(self.folder.join("clip.mkv"));
        prefix.args(["-c", "copy", "-f", "rtp", "-seq", "0", &rtp_url(to)]).succeeds();
    }

    /// Its rate on the wire.
    pub fn kbit(&self) -> f64 {
        let bytes: usize = self.packets.iter().map(|packet| packet.bytes.len() + HEADERS).sum();
        bytes as f64 / 125.0 / f64::from(self.seconds)
    }

    /// Plays it, marked by the broker, into a link 15% too narrow, and returns what arrives.
    pub fn squeeze(&self, discipline: &str) -> Vec<Datagram> {
        let kbit = (0.85 * self.kbit()) as u64;
        let wire = Wire::new(kbit, "[[mark]]\nas = \"h264\"\nprogram = \"ffmpeg\"\n");
        let reservation = wire.reserve(Kind::Internal, kbit / 2);
        wire.set(&format!("{reservation}/q0"), discipline).unwrap();
        let tap = Tap::new(&wire.far, FAR_V4);
        self.send(&mut wire.run_in(&reservation), "1", tap.address);
        tap.take()
    }

    /// The frame that a packet of any playing belongs to.
    fn frame(&self, packet: &Datagram) -> u32 {
        let since = ticks(&self.packets[sequence(packet)]).wrapping_sub(ticks(&self.packets[0]));
        (since + TICKS_PER_FRAME / 2) / TICKS_PER_FRAME
    }

    /// Judged by its time alone, as a check on the broker, which reads the payload.
    pub fn is_key(&self, packet: &Datagram) -> bool {
        self.frame(packet).is_multiple_of(FRAMES_PER_SECOND)
    }

    pub fn key_packets(&self, packets: &[Datagram]) -> usize {
        packets.iter().filter(|packet| self.is_key(packet)).count()
    }

    /// Decodes `packets`, and returns each frame's luma PSNR against the source. A lost frame shows the last.
    pub fn quality(&self, packets: &[Datagram]) -> Vec<f64> {
        let folder = Scratch::new();
        fs::write(folder.join("got.ivf"), ivf(&self.frames(packets))).unwrap();
        let mut ffmpeg = Command::new("ffmpeg");
        ffmpeg.current_dir(&folder).args(["-nostdin", "-v", "fatal", "-max_error_rate", "1"]);
        ffmpeg.args(["-f", "lavfi", "-t", &self.seconds.to_string(), "-i", &self.source]);
        ffmpeg.args("-threads 1 -i got.ivf -lavfi psnr=stats_file=psnr -f null -".split(' ')).succeeds();
        let lines = fs::read_to_string(folder.join("psnr")).unwrap();
        lines.split_whitespace().filter_map(|word| word.strip_prefix("psnr_y:")?.parse().ok()).collect()
    }

    /// Undoes RFC 6184. A fragmented unit is kept up to its first gap.
    fn frames(&self, packets: &[Datagram]) -> BTreeMap<u32, Vec<u8>> {
        let mut frames = BTreeMap::<_, Vec<u8>>::new();
        let mut awaited = None;
        for packet in packets {
            let start = |unit: &[u8]| [&[0, 0, 0, 1], unit].concat();
            let payload = &packet.bytes[RTP_HEADER..];
            let bytes = match payload[0] & 31 {
                24 => {
                    let mut rest = &payload[1..];
                    let mut units = Vec::new();
                    while let Some((size, after)) = rest.split_first_chunk() {
                        let (unit, after) = after.split_at(u16::from_be_bytes(*size).into());
                        units.extend(start(unit));
                        rest = after;
                    }
                    units
                }
                28 if payload[1] & 0x80 != 0 => {
                    start(&[&[payload[0] & 0xe0 | payload[1] & 31], &payload[2..]].concat())
                }
                28 if awaited == Some(sequence(packet)) => payload[2..].to_vec(),
                28 => continue,
                _ => start(payload),
            };
            awaited = Some(sequence(packet) + 1);
            frames.entry(self.frame(packet)).or_default().extend(bytes);
        }
        frames
    }
}

/// The simplest container that gives each frame its time.
fn ivf(frames: &BTreeMap<u32, Vec<u8>>) -> Vec<u8> {
    let mut file = b"DKIF\0\0\x20\0H264".to_vec();
    file.extend(SIZE.map(u16::to_le_bytes).as_flattened());
    file.extend([FRAMES_PER_SECOND, 1, frames.len() as u32, 0].map(u32::to_le_bytes).as_flattened());
    for (&number, frame) in frames {
        file.extend([frame.len() as u32, number, 0].map(u32::to_le_bytes).as_flattened());
        file.extend(frame);
    }
    file
}
