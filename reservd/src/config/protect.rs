//! `[[protect]]` and `[[reader]]`: the folders whose viewers need no broker, and who counts as a viewer.

use super::DiskSettings;
use anyhow::ensure;
use reserv_model::Rate;
use serde::Deserialize;
use std::num::NonZeroU16;
use std::path::PathBuf;
use std::str::FromStr;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Folder {
    pub path: PathBuf,
    /// That of each disk under it, in place of what `reserv calibrate` measured.
    pub rate: Option<Rate>,
    /// Whether its media is tagged without being asked.
    #[serde(default = "yes")]
    pub tag: bool,
}

fn yes() -> bool {
    true
}

impl FromStr for Folder {
    type Err = reserv_model::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let DiskSettings { path, rate, .. } = text.parse()?;
        Ok(Self { path, rate, tag: true })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Viewer,
    Background,
}

/// It fits a process if all that it names does.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Reader {
    pub program: Option<String>,
    /// Any part of the command line, whose words are joined by spaces.
    pub command: Option<String>,
    pub unit: Option<String>,
    pub container: Option<String>,
    pub role: Option<Role>,
    /// What each of its streams adds on the outgoing links, for all that is sent from `port`.
    pub link: Option<Rate>,
    pub port: Option<NonZeroU16>,
}

impl Reader {
    pub fn check(&self) -> anyhow::Result<()> {
        ensure!(
            self.link.is_some() == self.port.is_some(),
            "a [[reader]] needs both `link` and `port`, or neither"
        );
        ensure!(self.role.is_some() || self.link.is_some(), "a [[reader]] needs a `role` or a `link`");
        Ok(())
    }
}

/// What can be changed while the daemon runs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    pub folders: Vec<Folder>,
    pub readers: Vec<Reader>,
}
