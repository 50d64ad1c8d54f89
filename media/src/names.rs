//! Tells by their names which files of a library are played.

use std::ffi::OsStr;
use std::path::Path;

const MEDIA: &str = "3gp aac ac3 aif aiff ape asf avi divx dsf dts dv eac3 f4v flac flv m2t m2ts m2v m4a m4b \
                     m4v mk3d mka mkv mov mp2 mp3 mp4 mpeg mpg mts mxf nut oga ogg ogm ogv opus rm rmvb ssif \
                     tp trp ts vob vro wav webm wma wmv wtv wv y4m";
/// What lies beside films: pictures, notes, subtitles, playlists and the tables of discs.
const SIDECARS: &str = "ass bdmv bmp bup clpi cue gif idx ifo jpeg jpg lrc m3u m3u8 mpls nfo pls png srt ssa \
                        sub sup tbn vtt webp xml";
/// Bins, snapshots and thumbnails, besides those whose names start with a dot.
const HOUSEKEEPING: [&str; 10] = [
    "#recycle",
    "#snapshot",
    "$RECYCLE.BIN",
    "@eaDir",
    "@Recently-Snapshot",
    "@Recycle",
    "@Transcode",
    "lost+found",
    "RECYCLER",
    "System Volume Information",
];

/// `known` is a list with spaces between.
pub fn has_extension(path: &Path, known: &str) -> bool {
    path.extension()
        .is_some_and(|extension| known.split(' ').any(|known| extension.eq_ignore_ascii_case(known)))
}

pub fn is_media(path: &Path) -> bool {
    has_extension(path, MEDIA)
}

pub fn is_disc_image(path: &Path) -> bool {
    has_extension(path, "iso")
}

pub fn is_sidecar(path: &Path) -> bool {
    has_extension(path, SIDECARS)
}

/// Whether a file that is found in a folder should have a tag.
pub fn is_playable(path: &Path) -> bool {
    is_media(path) || is_disc_image(path)
}

/// Whether an entry of a folder, with all below it, is no part of the library. A title may start with an ellipsis.
pub fn is_ignored(name: &OsStr) -> bool {
    let bytes = name.as_encoded_bytes();
    let is_hidden = bytes.starts_with(b".") && !bytes.starts_with(b"...");
    is_hidden || HOUSEKEEPING.iter().any(|known| name.eq_ignore_ascii_case(known))
}
