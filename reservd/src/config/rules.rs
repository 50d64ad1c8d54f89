//! The brokers' sections of the configuration file.

use reserv_model::units::{MAX_QUANTITY, Unit, Written};
use reserv_model::{Rate, ResourceKind};
use serde::Deserialize;
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

#[derive(Clone, Debug, Default)]
pub struct Rules {
    pub extensions: Defaults,
    pub connect: Vec<Connect>,
    pub template: Vec<Template>,
    pub mark: Vec<Mark>,
}

/// `[extensions]`: the requirement of a file that has no tag.
pub type Defaults = BTreeMap<Extension, Rate>;

impl Rules {
    pub fn default_requirement(&self, extension: &str) -> Option<Rate> {
        let found = self.extensions.iter().find(|(known, _)| known.is(extension));
        found.map(|(_, &rate)| rate).filter(|rate| rate.0 > 0)
    }

    /// The first rule that fits.
    pub fn connection(&self, program: &str, to: SocketAddr) -> Option<&Connect> {
        self.connect.iter().find(|rule| {
            rule.program.as_ref().is_none_or(|name| name.0 == program)
                && rule.destination.0.contains(&bits(to.ip()))
                && rule.port.0.contains(&to.port())
        })
    }

    pub fn has_template_for(&self, extension: &str) -> bool {
        self.template
            .iter()
            .filter_map(|template| template.extension.as_ref())
            .any(|known| known.is(extension))
    }

    /// The CPU and memory that `program` needs: to run at all, or besides for a file of some extension and rate.
    pub fn template_needs(&self, program: &str, file: Option<(&str, Rate)>) -> Vec<(ResourceKind, u64)> {
        let fits = |template: &&Template| match (&template.extension, file) {
            (Some(known), Some((extension, _))) => known.is(extension),
            (known, file) => known.is_none() && file.is_none(),
        };
        let mut candidates = self.template.iter().filter(|template| template.program.0 == program);
        let Some(template) = candidates.find(fits) else { return Vec::new() };
        let rate = file.map_or(Rate(0), |(_, rate)| rate);
        let needs =
            [(ResourceKind::Cpu, template.cpu.at(rate)), (ResourceKind::Memory, template.memory.at(rate))];
        needs.into_iter().filter(|&(_, amount)| amount > 0).collect()
    }
}

/// `[[connect]]`: queues for the sockets that connect to some place.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "WrittenConnect")]
pub struct Connect {
    pub program: Option<Program>,
    pub destination: Hosts,
    pub port: Ports,
    pub outward: Rate,
    pub inward: Rate,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct WrittenConnect {
    program: Option<Program>,
    destination: Option<Hosts>,
    port: Option<Ports>,
    rate: Option<Rate>,
    rate_in: Option<Rate>,
    rate_out: Option<Rate>,
}

impl TryFrom<WrittenConnect> for Connect {
    type Error = &'static str;

    fn try_from(rule: WrittenConnect) -> Result<Self, Self::Error> {
        if rule.rate.or(rule.rate_in).or(rule.rate_out).is_none() {
            return Err("a connect rule needs `rate`, `rate-in` or `rate-out`");
        }
        if rule.program.is_none() && rule.destination.is_none() && rule.port.is_none() {
            return Err("a connect rule needs `destination`, `port` or `program`");
        }
        Ok(Self {
            program: rule.program,
            destination: rule.destination.unwrap_or_default(),
            port: rule.port.unwrap_or_default(),
            outward: rule.rate_out.or(rule.rate).unwrap_or(Rate(0)),
            inward: rule.rate_in.or(rule.rate).unwrap_or(Rate(0)),
        })
    }
}

/// `[[template]]`: static without an extension, dynamic with one.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "WrittenTemplate")]
pub struct Template {
    pub program: Program,
    pub extension: Option<Extension>,
    cpu: Formula,
    memory: Formula,
}

/// In the resource's base unit.
#[derive(Clone, Copy, Debug)]
struct Formula {
    fixed: u64,
    per_mbit: u64,
}

impl Formula {
    fn at(self, rate: Rate) -> u64 {
        self.per_mbit.saturating_mul(rate.0).div_ceil(1000).saturating_add(self.fixed).min(MAX_QUANTITY)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct WrittenTemplate {
    program: Program,
    extension: Option<Extension>,
    cpu: Option<Written>,
    cpu_per_mbit: Option<Written>,
    memory: Option<Written>,
    memory_per_mbit: Option<Written>,
}

impl TryFrom<WrittenTemplate> for Template {
    type Error = String;

    fn try_from(it: WrittenTemplate) -> Result<Self, String> {
        let has_factor = it.cpu_per_mbit.is_some() || it.memory_per_mbit.is_some();
        if has_factor && it.extension.is_none() {
            return Err(
                "`cpu-per-mbit` and `memory-per-mbit` follow a file's rate, so they need `extension`".into(),
            );
        }
        if !has_factor && it.cpu.is_none() && it.memory.is_none() {
            return Err("a template needs `cpu`, `memory`, `cpu-per-mbit` or `memory-per-mbit`".into());
        }
        let read = |key: &str, unit: Unit, written: Option<Written>| {
            written.map_or(Ok(0), |text| unit.parse(&text.0)).map_err(|error| format!("`{key}`: {error}"))
        };
        Ok(Self {
            program: it.program,
            extension: it.extension,
            cpu: Formula {
                fixed: read("cpu", Unit::Cpu, it.cpu)?,
                per_mbit: read("cpu-per-mbit", Unit::Cpu, it.cpu_per_mbit)?,
            },
            memory: Formula {
                fixed: read("memory", Unit::Memory, it.memory)?,
                per_mbit: read("memory-per-mbit", Unit::Memory, it.memory_per_mbit)?,
            },
        })
    }
}

/// `[[mark]]`: drop precedences for the RTP that a program sends.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Mark {
    #[serde(rename = "as")]
    pub marking: Marking,
    pub program: Option<Program>,
    #[serde(default)]
    pub destination: Hosts,
    #[serde(default)]
    pub port: Ports,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Marking {
    H264,
    Voice,
}

/// The file name that a program is started by.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Program(pub String);

impl TryFrom<String> for Program {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        if is_plain(&name, 63) {
            Ok(Self(name))
        } else {
            Err(format!(
                "{name:?} is not a program's name: give up to 63 bytes, without its folder, such as \"mpv\""
            ))
        }
    }
}

/// What follows the last dot of a file's name. The case of ASCII letters does not matter.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub struct Extension(pub String);

impl Extension {
    fn is(&self, other: &str) -> bool {
        self.0.eq_ignore_ascii_case(other)
    }
}

impl TryFrom<String> for Extension {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let bare = text.strip_prefix("*.").or(text.strip_prefix('.')).unwrap_or(&text);
        if is_plain(bare, 32) && !bare.contains(['.', ',', ' ']) {
            Ok(Self(bare.to_ascii_lowercase()))
        } else {
            Err(format!(
                "{text:?} is not an extension: give up to 32 bytes that follow the last dot, such as \"mkv\""
            ))
        }
    }
}

fn is_plain(name: &str, longest: usize) -> bool {
    (1..=longest).contains(&name.len()) && !name.contains(|c: char| c.is_control() || "/\\\"*".contains(c))
}

/// A range of IPv6 addresses, in which IPv4 has its mapped place.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Hosts(pub RangeInclusive<u128>);

impl Default for Hosts {
    fn default() -> Self {
        Self(0..=u128::MAX)
    }
}

impl TryFrom<String> for Hosts {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let read = || {
            let (host, prefix) =
                text.split_once('/').map_or((&*text, None), |(host, prefix)| (host, Some(prefix)));
            let host: IpAddr = host.trim().trim_matches(['[', ']']).parse().ok()?;
            let width: u32 = if host.is_ipv4() { 32 } else { 128 };
            let free = prefix.map_or(Some(0), |prefix| width.checked_sub(prefix.trim().parse().ok()?))?;
            let mask = u128::MAX.checked_shl(free).unwrap_or(0);
            Some(Self(bits(host) & mask..=bits(host) | !mask))
        };
        read().ok_or_else(|| {
            format!("{text:?} is not an address or a network, such as \"192.0.2.7\" or \"2001:db8::/32\"; names are not looked up")
        })
    }
}

fn bits(host: IpAddr) -> u128 {
    match host {
        IpAddr::V4(host) => host.to_ipv6_mapped().to_bits(),
        IpAddr::V6(host) => host.to_bits(),
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Written")]
pub struct Ports(pub RangeInclusive<u16>);

impl Default for Ports {
    fn default() -> Self {
        Self(1..=u16::MAX)
    }
}

impl TryFrom<Written> for Ports {
    type Error = String;

    fn try_from(Written(text): Written) -> Result<Self, String> {
        let (first, last) = text.split_once(['-', '–']).unwrap_or((&text, &text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first @ 1..), Ok(last)) if first <= last => Ok(Self(first..=last)),
            _ => Err(format!("{text:?} is not a port from 1 to 65535, or a range such as \"5004-5010\"")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use reserv_text::parse_toml;

    #[test]
    fn the_first_connect_rule_that_fits_applies() {
        let connect = [
            "destination = '10.1.0.0/16'\nport = '80-81'\nprogram = 'mpv'\nrate = '4Mbit'\nrate-out = 100",
            "destination = '::/0'\nport = 80\nrate-in = 7",
        ];
        let rules =
            Rules { connect: connect.map(|text| parse_toml(text).unwrap()).into(), ..Rules::default() };
        let rates = |program, to: &str| {
            rules.connection(program, to.parse().unwrap()).map(|rule| (rule.inward.0, rule.outward.0))
        };
        assert_eq!(rates("mpv", "10.1.255.255:81"), Some((4000, 100)));
        assert_eq!(rates("mpv", "[::ffff:10.1.0.1]:80"), Some((4000, 100)));
        assert_eq!(rates("vlc", "10.1.0.1:80"), Some((7, 0)));
        assert_eq!(rates("mpv", "10.2.0.0:81"), None);
    }

    #[test]
    fn a_dynamic_template_is_fixed_plus_factor_times_requirement() {
        let template = [
            "program = 'mpv'\ncpu = '5%'",
            "program = 'mpv'\nextension = '*.MKV'\ncpu = '10%'\ncpu-per-mbit = '2%'\nmemory-per-mbit = '1MiB'",
        ];
        let rules =
            Rules { template: template.map(|text| parse_toml(text).unwrap()).into(), ..Rules::default() };
        assert_eq!(rules.template_needs("mpv", None), [(ResourceKind::Cpu, 50)]);
        let needs = rules.template_needs("mpv", Some(("Mkv", Rate(2500))));
        assert_eq!(needs, [(ResourceKind::Cpu, 150), (ResourceKind::Memory, 2560)]);
        assert_eq!(rules.template_needs("mpv", Some(("ts", Rate(2500)))), []);
        assert_eq!(rules.template_needs("vlc", None), []);
    }

    #[test]
    fn a_bad_rule_is_refused_with_its_cause() {
        for (text, cause) in [
            ("port = 80", "needs `rate`"),
            ("rate = 1", "needs `destination`"),
            ("rate = 1\nport = 65536", "not a port"),
            ("rate = 1\nport = '9-8'", "not a port"),
            ("rate = 1\ndestination = 'nas.example'", "names are not looked up"),
            ("rate = 1\ndestination = '10.0.0.0/33'", "not an address"),
            ("rate = 1\nprogram = '/usr/bin/mpv'", "without its folder"),
            ("rate = 1\nprot = 80", "`port`"),
        ] {
            let error = parse_toml::<Connect>(text).unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
        for (text, cause) in [
            ("program = 'mpv'", "needs `cpu`"),
            ("program = 'mpv'\ncpu-per-mbit = 1", "need `extension`"),
            ("program = 'mpv'\nmemory = 'lots'", "`memory`:"),
            ("program = 'mpv'\ncpu = 1\nextension = 'tar.gz'", "not an extension"),
        ] {
            let error = parse_toml::<Template>(text).unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
