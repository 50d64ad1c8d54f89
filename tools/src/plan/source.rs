//! Reads one title: a trace directly, or a media file through ffprobe.

use anyhow::{Context, Result, bail};
use reserv_planner::input::{packets, trace};
use reserv_planner::{FileMap, Trace};
use reserv_text::inert;
use std::ffi::OsString;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::process::{Command, Stdio};

const MAX_TRACE_BYTES: u64 = 256 << 20;
const MEDIA: &str = "3gp aac ac3 aif aiff asf avi divx dts dv f4v flac flv m2t m2ts m2v m4a m4b m4v mka \
                     mkv mov mp2 mp3 mp4 mpeg mpg mts mxf nut oga ogg ogm ogv opus rm rmvb ts vob wav \
                     webm wma wmv wtv y4m";

pub struct Source {
    pub trace: Trace,
    /// Where the packets are, for a media file.
    pub map: Option<FileMap>,
}

pub fn read(path: &Path) -> Result<Source> {
    // A pipe can be read only once, so it cannot be sampled first.
    let is_media = path.metadata()?.is_file()
        && !has_extension(path, "csv tsv")
        && (is_named_as_media(path) || text_at_start(path)?.is_none());
    if is_media {
        return probe(path);
    }
    let parsed = trace::parse(&reserv_text::read(path, MAX_TRACE_BYTES)?)?;
    if let [first, others @ ..] = &parsed.untimed_lines[..] {
        let others = if others.is_empty() { String::new() } else { format!(" and {} more", others.len()) };
        eprintln!("{}: line {first}{others}: no time, so counted with the nearest row before", inert(path));
    }
    Ok(Source { trace: parsed.trace, map: None })
}

pub fn is_named_as_media(path: &Path) -> bool {
    has_extension(path, MEDIA)
}

/// Whether a file found in a folder is meant as a trace, and is not notes or subtitles.
pub fn looks_like_a_trace(path: &Path) -> bool {
    let may_be = path.extension().is_none() || has_extension(path, "txt dat trace");
    has_extension(path, "csv tsv")
        || may_be && text_at_start(path).is_ok_and(|text| text.is_some_and(|text| trace::resembles(&text)))
}

fn has_extension(path: &Path, known: &str) -> bool {
    path.extension()
        .is_some_and(|extension| known.split(' ').any(|known| extension.eq_ignore_ascii_case(known)))
}

/// The first lines of a file, unless it is binary.
fn text_at_start(path: &Path) -> Result<Option<String>> {
    let mut start = Vec::new();
    File::open(path)?.take(4096).read_to_end(&mut start)?;
    // The sample may end inside a character, and a code page deserves the trace reader's clearer error.
    let text = reserv_text::decode(&start).unwrap_or_else(|_| String::from_utf8_lossy(&start).into());
    Ok((!text.contains(|c: char| c < '\t')).then_some(text))
}

fn probe(path: &Path) -> Result<Source> {
    // The prefix keeps a name from being read as an option or a URL, and the list keeps a playlist local.
    let mut input = OsString::from("file:");
    input.push(path);
    let mut ffprobe = Command::new("ffprobe")
        .args(["-v", "error", "-protocol_whitelist", "file", "-of", "compact"])
        .args(["-show_entries", packets::ENTRIES])
        .arg(&input)
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .context("cannot run ffprobe, which reads media files and comes with ffmpeg")?;
    let (listing, errors) =
        ffprobe.stdout.take().zip(ffprobe.stderr.take()).context("ffprobe has no pipes")?;

    let mut packets = packets::Packets::default();
    let (listed, complaint) = std::thread::scope(|scope| {
        let complaint = scope.spawn(|| BufReader::new(errors).split(b'\n').map_while(Result::ok).last());
        let listed: Result<()> = BufReader::new(listing)
            .split(b'\n')
            .try_for_each(|line| Ok(packets.push(&String::from_utf8_lossy(&line?))?));
        (listed, complaint.join().ok().flatten())
    });
    let status = ffprobe.wait()?;
    listed?;
    let own_name = format!("{}: ", input.display());
    let complaint = complaint.map(|line| String::from_utf8_lossy(&line).trim().replace(&own_name, ""));
    match complaint {
        _ if !status.success() => {
            bail!("ffprobe cannot read it: {}", complaint.unwrap_or(status.to_string()))
        }
        Some(complaint) => eprintln!("{}: may be damaged; ffprobe says: {}", inert(path), inert(complaint)),
        None => {}
    }
    let (trace, map) = packets.finish()?;
    Ok(Source { trace, map: Some(map) })
}
