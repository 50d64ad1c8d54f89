//! Whether a process that reads a tagged file is taken for a viewer.

use crate::config::protect::{Reader, Role};
use crate::host::process::{self, Process};
use crate::host::unit::Unit;
use reserv_model::Rate;

/// The kernel keeps this much of a program's name.
const NAME_LENGTH: usize = 15;

/// Programs that copy, back up, seed, index or only look.
const BACKGROUND: &str = "chrreq reserv reserv-feeder reservd \
    cp mv dd install rsync rclone scp tar cpio zip 7z 7za gzip xz zstd cmp md5sum sha1sum sha256sum b2sum \
    borg restic kopia duplicity duplicati bacula-fd proxmox-backup-client syncthing snapraid par2 fdupes jdupes \
    transmission-daemon transmission-gtk qbittorrent qbittorrent-nox deluged rtorrent aria2c \
    Sonarr Radarr Lidarr clamd clamscan baloo_file_extractor tracker-extract-3 \
    ffprobe mediainfo exiftool ffmpegthumbnailer totem-video-thumbnailer mkvmerge mkvextract HandBrakeCLI";

/// What rules know of a process.
#[derive(Default)]
struct Description {
    program: String,
    command: String,
    unit: Option<Unit>,
    has_low_priority: bool,
}

impl Description {
    fn is_called(&self, name: &str) -> bool {
        name.get(..NAME_LENGTH).unwrap_or(name) == self.program
    }

    fn fits(&self, rule: &Reader) -> bool {
        let is_in_service = |name: &String| matches!(&self.unit, Some(Unit::Service(own)) if own == name || own.strip_suffix(".service") == Some(name));
        rule.program.as_ref().is_none_or(|name| self.is_called(name))
            && rule.command.as_ref().is_none_or(|part| self.command.contains(part))
            && rule.unit.as_ref().is_none_or(is_in_service)
            && rule.container.as_ref().is_none_or(|name| self.unit == Some(Unit::Container(name.clone())))
    }

    fn role(&self, rules: &[Reader]) -> Role {
        let is_known = BACKGROUND.split(' ').chain(["Plex Media Scanner"]).any(|name| self.is_called(name));
        let usual = if is_known || self.has_low_priority { Role::Background } else { Role::Viewer };
        rules.iter().filter(|rule| self.fits(rule)).find_map(|rule| rule.role).unwrap_or(usual)
    }

    fn link(&self, rules: &[Reader]) -> Option<(Rate, u16)> {
        rules.iter().filter(|rule| self.fits(rule)).find_map(|rule| Some((rule.link?, rule.port?.get())))
    }
}

/// What is to be done for a process's reads.
#[derive(Clone, Copy)]
pub struct Treatment {
    pub role: Role,
    /// A rate on the link, and the port that it is for.
    pub link: Option<(Rate, u16)>,
}

/// The first rule that fits, and has the setting, decides. The kernel's own threads are viewers only
/// `for_a_client`.
pub fn of(process: Process, thread: i32, for_a_client: bool, rules: &[Reader]) -> Treatment {
    if !for_a_client && process.is_kernel_thread() {
        return Treatment { role: Role::Background, link: None };
    }
    let mut description = Description {
        program: process.program(),
        has_low_priority: process::has_low_priority(thread),
        ..Description::default()
    };
    if !rules.is_empty() {
        description.command = process.command();
        description.unit = Unit::of(process);
    }
    Treatment { role: description.role(rules), link: description.link(rules) }
}

#[test]
fn copiers_and_niced_readers_are_background_unless_a_rule_says_otherwise() {
    #[derive(serde::Deserialize)]
    struct Rules {
        reader: Vec<Reader>,
    }
    let Rules { reader: rules } = reserv_text::parse_toml(
        "reader = [{ program = 'ffmpeg', command = '-f image2', role = 'background' },
                   { container = 'jellyfin', role = 'viewer' },
                   { unit = 'backup', role = 'background' }]",
    )
    .unwrap();
    let role = |program: &str, command: &str, unit, has_low_priority| {
        Description { program: program.into(), command: command.into(), unit, has_low_priority }.role(&rules)
    };
    let jellyfin = || Some(Unit::Container("jellyfin".into()));
    assert_eq!([role("mpv", "", None, false), role("ffmpeg", "-f hls", jellyfin(), true)], [Role::Viewer; 2]);
    let background = [
        role("transmission-da", "", None, false),
        role("mpv", "", None, true),
        role("ffmpeg", "-i a -f image2", jellyfin(), false),
        role("python3", "", Some(Unit::Service("backup.service".into())), false),
    ];
    assert_eq!(background, [Role::Background; 4]);
}
