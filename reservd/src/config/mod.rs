//! The daemon's settings: its configuration file, and the flags that override it.

pub mod address;
pub mod alerts;
pub mod link;
pub mod protect;
pub mod rules;

use address::Address;
use anyhow::{Context, Result, bail, ensure};
use reserv_model::units::{Unit, Written};
use reserv_model::{Kind, Rate};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, de::Error as _};
use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

pub const DEFAULT_FILE: &str = "/etc/reserv/reservd.toml";
pub const DEFAULT_STATE_DIR: &str = "/var/lib/reserv";
const VERSION: u32 = 1;
const MAX_FILE: u64 = 1 << 20;

/// Keeps reservations of disk, network, CPU and memory, and makes the kernel enforce them
#[derive(clap::Parser)]
#[command(name = "reservd", version)]
pub struct Args {
    /// Settings in TOML, which flags override [default: /etc/reserv/reservd.toml, if it exists]
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Where the reservations appear [default: /reserv]
    #[arg(long, value_name = "DIR")]
    pub mount: Option<PathBuf>,
    /// Where clients connect [default: /run/reserv/socket]
    #[arg(long, value_name = "PATH")]
    pub socket: Option<PathBuf>,
    /// Where kept reservations and disk models are stored [default: /var/lib/reserv]
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,
    /// The cgroup to work in; none outside it is changed [default: /]
    #[arg(long, value_name = "PATH")]
    pub cgroup_parent: Option<String>,
    /// Undo what a killed daemon left in the kernel, and exit
    #[arg(long)]
    pub cleanup: bool,
    /// With --cleanup: keep the record of who held what, so that the next daemon takes them back
    #[arg(long, requires = "cleanup")]
    pub keep_records: bool,
    /// Serve the status page and Prometheus metrics, on loopback unless ADDR is given
    #[arg(long, value_name = "[ADDR:]PORT")]
    pub metrics: Option<Address>,
    /// Manage the disk that PATH is on; without RATE, use what `reserv calibrate` measured
    #[arg(long, value_name = "PATH[=RATE]")]
    pub disk: Vec<DiskSettings>,
    /// Manage every disk under a folder, and reserve for any program that plays a tagged file there
    #[arg(long, value_name = "PATH[=RATE]")]
    pub protect: Vec<protect::Folder>,
    /// Manage a link's outgoing traffic; without RATE, use the link's speed
    #[arg(long, value_name = "IFACE[=RATE]")]
    pub net: Vec<link::Settings>,
    /// Manage a link's incoming traffic
    #[arg(long, value_name = "IFACE=RATE")]
    pub net_in: Vec<link::Settings>,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Config {
    version: u32,
    pub mount: PathBuf,
    pub socket: PathBuf,
    pub state_dir: PathBuf,
    pub cgroup_parent: String,
    pub metrics: Option<Address>,
    /// The names by which the status page may be reached, besides `localhost` and addresses.
    pub status_hosts: Vec<String>,
    history: bool,
    #[serde(deserialize_with = "days")]
    history_days: NonZeroU32,
    /// In KiB.
    #[serde(deserialize_with = "memory")]
    history_size: Option<u64>,
    pub alerts: alerts::Settings,
    headroom: Percent,
    quota: Percent,
    /// For the leads of all streams together, in KiB.
    #[serde(deserialize_with = "memory")]
    pub lead_memory: Option<u64>,
    quotas: BTreeMap<User, Percent>,
    pub limits: Limits,
    pub disk: Vec<DiskSettings>,
    protect: Vec<protect::Folder>,
    reader: Vec<protect::Reader>,
    /// Whether the readers of protected folders may be followed with BPF.
    pub bpf: bool,
    /// The silence after which a file server's client loses its queue.
    #[serde(deserialize_with = "seconds")]
    pub client_idle: Duration,
    #[serde(skip)]
    pub origin: Origin,
    pub net: Vec<link::Settings>,
    pub net_in: Vec<link::Settings>,
    pub reservation: Vec<ReservationSettings>,
    extensions: rules::Defaults,
    connect: Vec<rules::Connect>,
    template: Vec<rules::Template>,
    mark: Vec<rules::Mark>,
}

/// Where the settings came from, so that those of protected folders can be read again.
#[derive(Clone, Default)]
pub struct Origin {
    file: Option<PathBuf>,
    flags: Vec<protect::Folder>,
    has_net_flags: bool,
}

impl Origin {
    fn read(&self) -> Result<Config> {
        let file =
            self.file.clone().or_else(|| Some(PathBuf::from(DEFAULT_FILE)).filter(|file| file.exists()));
        let read =
            |file: PathBuf| Config::read(&file).with_context(|| format!("cannot use {}", file.display()));
        let mut config = file.map_or_else(|| Ok(Config::default()), read)?;
        if !self.flags.is_empty() {
            config.protect = self.flags.clone();
        }
        for folder in &mut config.protect {
            ensure!(folder.rate != Some(Rate(0)), "the rate of {} must be above 0", folder.path.display());
            folder.path = std::path::absolute(&folder.path)?;
        }
        Ok(Config { origin: self.clone(), ..config })
    }

    pub fn protect_settings(&self) -> Result<protect::Settings> {
        ensure!(
            self.flags.is_empty(),
            "reservd was started with --protect, which takes the place of the file's folders"
        );
        Ok(self.read()?.protect_settings())
    }

    /// The outgoing links, unless flags have taken the place of the file's.
    pub fn links(&self) -> Result<Option<Vec<link::Settings>>> {
        Ok(Some(self.read()?.net).filter(|_| !self.has_net_flags))
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Limits {
    depth: usize,
    reservations_per_user: usize,
    pub connections_per_user: usize,
    pub message_size: usize,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DiskSettings {
    pub path: PathBuf,
    pub rate: Option<Rate>,
    /// Random 4 KiB operations a second, in place of what is measured.
    pub iops: Option<NonZeroU32>,
    /// The protected folder that it was found under, if it was not named.
    #[serde(skip)]
    pub protected: Option<PathBuf>,
    #[serde(skip)]
    pub stand_in: Option<reserv_disk::Device>,
}

/// A reservation that exists for as long as the configuration names it.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ReservationSettings {
    pub path: String,
    /// A path on the disk that `path` is relative to, since the kernel's names for disks can change.
    pub disk: Option<PathBuf>,
    pub kind: Option<Kind>,
    pub share: Option<Written>,
    pub ceiling: Option<Written>,
    pub owner: Option<User>,
    pub discipline: Option<String>,
}

/// `10` or `"10%"`.
#[derive(Clone, Copy)]
struct Percent(u64);

/// A user's name or number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct User(pub u32);

impl<'de> Deserialize<'de> for Percent {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let number = Written::deserialize(deserializer)?.0.trim_end_matches('%').trim().parse().ok();
        let number = number.filter(|&percent| percent <= 100);
        number.map(Self).ok_or_else(|| D::Error::custom("expected a whole percentage from 0 to 100"))
    }
}

fn seconds<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let number = Written::deserialize(deserializer)?.0.trim_end_matches('s').trim().parse().ok();
    let number = number.filter(|seconds| (1.0..=86_400.0).contains(seconds));
    number.map(Duration::from_secs_f64).ok_or_else(|| D::Error::custom("expected from 1 to 86400 seconds"))
}

/// A keyword, or a list of them, in any letter case.
fn any_case<'de, D: Deserializer<'de>, T: DeserializeOwned>(deserializer: D) -> Result<T, D::Error> {
    let lowered = serde_json::Value::deserialize(deserializer)?.to_string().to_lowercase();
    serde_json::from_str(&lowered).and_then(serde_json::from_value).map_err(D::Error::custom)
}

fn days<'de, D: Deserializer<'de>>(deserializer: D) -> Result<NonZeroU32, D::Error> {
    Written::deserialize(deserializer)?
        .0
        .trim()
        .parse()
        .map_err(|_| D::Error::custom("expected 1 or more days"))
}

fn memory<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    Unit::Memory.parse(&Written::deserialize(deserializer)?.0).map(Some).map_err(D::Error::custom)
}

impl<'de> Deserialize<'de> for User {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Written(name) = Written::deserialize(deserializer)?;
        let uid = name.parse().ok().or_else(|| Some(nix::unistd::User::from_name(&name).ok()??.uid.as_raw()));
        uid.map(Self).ok_or_else(|| D::Error::custom(format!("there is no user {name:?}")))
    }
}

impl FromStr for DiskSettings {
    type Err = reserv_model::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (path, rate) = match text.rsplit_once('=').filter(|_| !Path::new(text).exists()) {
            Some((path, rate)) => (path, Some(rate.parse()?)),
            None => (text, None),
        };
        Ok(Self { path: path.into(), rate, iops: None, protected: None, stand_in: None })
    }
}

impl Default for Limits {
    fn default() -> Self {
        let reserv_model::Limits { depth, reservations_per_user, .. } = Default::default();
        Self { depth, reservations_per_user, connections_per_user: 256, message_size: 16 * 1024 }
    }
}

impl Default for Config {
    fn default() -> Self {
        let reserv_model::Limits { headroom, quota, .. } = Default::default();
        Self {
            version: VERSION,
            mount: "/reserv".into(),
            socket: reserv_client::socket_path(),
            state_dir: DEFAULT_STATE_DIR.into(),
            cgroup_parent: "/".into(),
            metrics: None,
            status_hosts: Vec::new(),
            history: true,
            history_days: const { NonZeroU32::new(90).unwrap() },
            history_size: Some(256 << 10),
            alerts: alerts::Settings::default(),
            headroom: Percent(headroom),
            quota: Percent(quota),
            lead_memory: None,
            quotas: BTreeMap::new(),
            limits: Limits::default(),
            disk: Vec::new(),
            protect: Vec::new(),
            reader: Vec::new(),
            bpf: true,
            client_idle: reserv_model::ephemeral::IDLE,
            origin: Origin::default(),
            net: Vec::new(),
            net_in: Vec::new(),
            reservation: Vec::new(),
            extensions: BTreeMap::new(),
            connect: Vec::new(),
            template: Vec::new(),
            mark: Vec::new(),
        }
    }
}

impl Config {
    pub fn load(args: Args) -> Result<Self> {
        let has_net_flags = !args.net.is_empty();
        let mut config = Origin { file: args.config, flags: args.protect, has_net_flags }.read()?;
        config.mount = std::path::absolute(args.mount.unwrap_or(config.mount))?.components().collect();
        config.socket = std::path::absolute(args.socket.unwrap_or(config.socket))?;
        config.state_dir = args.state_dir.unwrap_or(config.state_dir);
        config.cgroup_parent = cgroup_path(&args.cgroup_parent.unwrap_or(config.cgroup_parent))?;
        config.metrics = args.metrics.or(config.metrics);
        // Flags for one kind of device replace the file's list of that kind.
        config.disk = if args.disk.is_empty() { config.disk } else { args.disk };
        config.net = if args.net.is_empty() { config.net } else { args.net };
        config.net_in = if args.net_in.is_empty() { config.net_in } else { args.net_in };
        if let Some(disk) = config.disk.iter().find(|disk| disk.rate == Some(Rate(0))) {
            bail!("the rate of {} must be above 0", disk.path.display());
        }
        Ok(config)
    }

    fn read(file: &Path) -> Result<Self> {
        let config: Self = reserv_text::parse_toml(&reserv_text::read(file, MAX_FILE)?)?;
        ensure!(
            config.version == VERSION,
            "its version is {}, and this reservd reads {VERSION}",
            config.version
        );
        config.reader.iter().try_for_each(protect::Reader::check)?;
        ensure!(config.history_size >= Some(1024), "history-size must be at least 1 MiB");
        ensure!(config.headroom.0 < 100, "headroom must be under 100%");
        ensure!((1..=32).contains(&config.limits.depth), "depth must be from 1 to 32");
        ensure!(
            (1024..=65536).contains(&config.limits.message_size),
            "message-size must be from 1024 to 65536"
        );
        Ok(config)
    }

    pub fn protect_settings(&self) -> protect::Settings {
        protect::Settings { folders: self.protect.clone(), readers: self.reader.clone() }
    }

    /// `None` if no history is to be kept.
    pub fn history_bounds(&self) -> Option<reserv_history::Bounds> {
        let seconds = 86_400 * u64::from(self.history_days.get());
        Some(reserv_history::Bounds { seconds, bytes: 1024 * self.history_size? }).filter(|_| self.history)
    }

    pub fn broker_rules(&self) -> rules::Rules {
        rules::Rules {
            extensions: self.extensions.clone(),
            connect: self.connect.clone(),
            template: self.template.clone(),
            mark: self.mark.clone(),
        }
    }

    pub fn model_limits(&self) -> reserv_model::Limits {
        reserv_model::Limits {
            headroom: self.headroom.0,
            quota: self.quota.0,
            quotas: self.quotas.iter().map(|(user, quota)| (user.0, quota.0)).collect(),
            depth: self.limits.depth,
            reservations_per_user: self.limits.reservations_per_user,
        }
    }
}

fn cgroup_path(text: &str) -> Result<String> {
    let names: Vec<&str> = text.split('/').filter(|name| !matches!(*name, "" | ".")).collect();
    ensure!(!names.contains(&".."), "the cgroup parent {text:?} must not contain ..");
    ensure!(
        !names.starts_with(&["sys", "fs", "cgroup"]),
        "the cgroup parent is a path inside each hierarchy, such as /media"
    );
    Ok(format!("/{}", names.join("/")))
}
