//! The agent's configuration file.

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use std::fmt;
use std::path::{Path, PathBuf};

const VERSION: u32 = 1;
const MAX_FILE: u64 = 1 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Config {
    version: u32,
    #[serde(default)]
    pub node: String,
    pub kubeconfig: PathBuf,
    #[serde(default = "reserv_client::socket_path")]
    pub socket: PathBuf,
    /// The kubelet's `cgroupRoot`.
    #[serde(default)]
    pub cgroup_root: String,
    #[serde(default, rename = "resource")]
    pub resources: Vec<Resource>,
}

#[derive(Deserialize)]
#[serde(try_from = "Table")]
pub struct Resource {
    /// That of the extended resource.
    pub name: String,
    pub device: Device,
}

#[derive(PartialEq)]
pub enum Device {
    /// By its mount point.
    Disk(PathBuf),
    /// By its folder in /reserv.
    Link(String),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Table {
    name: String,
    disk: Option<PathBuf>,
    link: Option<String>,
}

impl fmt::Display for Device {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Disk(path) => write!(out, "the disk at {}", path.display()),
            Self::Link(name) => write!(out, "the link {name}"),
        }
    }
}

impl TryFrom<Table> for Resource {
    type Error = anyhow::Error;

    fn try_from(Table { name, disk, link }: Table) -> Result<Self> {
        ensure!(
            is_extended_resource(&name),
            "{name:?} is not the name of an extended resource: write one like example.org/films"
        );
        let device = match (disk, link) {
            (Some(path), None) if path.is_absolute() => Device::Disk(path),
            (Some(path), None) => bail!("the disk of {name} must be an absolute path, not {path:?}"),
            (None, Some(link)) if !link.is_empty() => Device::Link(link),
            _ => bail!("{name} needs either `disk` or `link`"),
        };
        Ok(Self { name, device })
    }
}

fn is_word(text: &str, punctuation: &str, longest: usize) -> bool {
    let is_plain = |c: char| c.is_ascii_alphanumeric();
    text.len() <= longest
        && text.starts_with(is_plain)
        && text.ends_with(is_plain)
        && text.chars().all(|c| is_plain(c) || punctuation.contains(c))
}

fn is_domain(text: &str) -> bool {
    text.len() <= 253 && text == text.to_lowercase() && text.split('.').all(|label| is_word(label, "-", 253))
}

fn is_extended_resource(name: &str) -> bool {
    let Some((domain, rest)) = name.split_once('/') else { return false };
    let is_reserved = domain.ends_with("kubernetes.io") || domain.starts_with("requests.");
    is_domain(domain) && !is_reserved && is_word(rest, "-_.", 63)
}

impl Config {
    pub fn read(file: &Path) -> Result<Self> {
        Self::parse(&reserv_text::read(file, MAX_FILE)?)
    }

    fn parse(text: &str) -> Result<Self> {
        let mut config: Self = reserv_text::parse_toml(text)?;
        let version = config.version;
        ensure!(version == VERSION, "its version is {version}, and this reserv-kube reads {VERSION}");
        if config.node.is_empty() {
            let host = std::fs::read_to_string("/proc/sys/kernel/hostname");
            config.node = host.context("cannot read the host's name: set `node`")?.trim().to_lowercase();
        }
        ensure!(is_domain(&config.node), "{:?} is not the name of a node: set `node`", config.node);
        ensure!(
            config.cgroup_root.split('/').all(|name| !matches!(name, "." | "..")),
            "cgroup-root must not contain . or .."
        );
        ensure!(!config.resources.is_empty(), "it has no [[resource]]");
        for (index, Resource { name, device }) in config.resources.iter().enumerate() {
            for earlier in &config.resources[..index] {
                ensure!(earlier.name != *name, "two resources are called {name}");
                ensure!(earlier.device != *device, "{} and {name} are both {device}", earlier.name);
            }
        }
        Ok(config)
    }
}

#[test]
fn each_mistake_in_the_example_is_named() {
    let example = include_str!("../../packaging/kubernetes/kube.toml");
    assert_eq!(Config::parse(example).unwrap().resources.len(), 2);
    for (right, wrong, complaint) in [
        ("version = 1", "version = 2", "its version is 2"),
        ("kubeconfig =", "kubconfig =", "the nearest known key is `kubeconfig`"),
        ("#node = \"media-1\"", "node = 'a,b=c'", "not the name of a node"),
        ("#cgroup-root = \"/\"", "cgroup-root = '/..'", "must not contain"),
        ("example.org/films", "films", "not the name of an extended resource"),
        ("example.org/films", "kubernetes.io/films", "not the name of an extended resource"),
        ("example.org/films", "example.org/uplink", "two resources are called"),
        ("\"/srv/media\"", "'media'", "an absolute path"),
        ("\"eth0\"", "''", "needs either `disk` or `link`"),
        ("link = \"eth0\"", "", "needs either `disk` or `link`"),
        ("link = \"eth0\"", "disk = '/srv/media/'", "are both the disk"),
    ] {
        let error = Config::parse(&example.replace(right, wrong)).err().expect(wrong).to_string();
        assert!(error.contains(complaint), "{wrong}: {error}");
    }
}
