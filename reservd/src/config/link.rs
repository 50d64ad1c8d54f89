//! One link as the command line or the configuration names it.

use anyhow::{Result, ensure};
use reserv_model::Rate;
use serde::Deserialize;
use std::str::FromStr;

/// The longest name that the kernel gives an interface.
const MAX_NAME: usize = 15;
/// The kernel adds a frame's overhead to its length as 16 bits; no real framing comes near this.
const MAX_OVERHEAD: u16 = 256;

/// A `[[net]]` or `[[net-in]]` table, or `IFACE[=RATE]`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Settings {
    pub interface: String,
    /// On the wire. An outgoing link without one runs at the speed that its driver reports.
    pub rate: Option<Rate>,
    /// Whether a qdisc that an administrator installed may be set aside while the daemon runs.
    #[serde(default)]
    pub replace_qdisc: bool,
    /// The bytes that a frame takes on the wire beyond what the kernel counts.
    pub overhead: Option<u16>,
}

impl Settings {
    pub(crate) fn check(&self) -> Result<()> {
        let name = &self.interface;
        let is_allowed = |c: char| !c.is_control() && !c.is_whitespace() && c != '/' && c != ':';
        ensure!(
            (1..=MAX_NAME).contains(&name.len()) && name.chars().all(is_allowed),
            "{name:?} is not the name of a network interface"
        );
        ensure!(self.rate != Some(Rate(0)), "the rate of {name} must be above 0");
        ensure!(
            self.overhead <= Some(MAX_OVERHEAD),
            "the overhead of {name} may be {MAX_OVERHEAD} bytes at most"
        );
        Ok(())
    }
}

impl FromStr for Settings {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (interface, rate) = match text.rsplit_once('=') {
            Some((interface, rate)) => (interface, Some(rate.parse::<Rate>()?)),
            None => (text, None),
        };
        let settings =
            Self { interface: interface.trim().into(), rate, replace_qdisc: false, overhead: None };
        settings.check()?;
        Ok(settings)
    }
}

#[test]
fn a_link_is_an_interface_and_perhaps_a_rate() {
    let parse = |text: &str| text.parse::<Settings>().map(|link| (link.interface, link.rate)).ok();
    assert_eq!(parse("eth0"), Some(("eth0".into(), None)));
    assert_eq!(parse("eth0.7 = 1,5 Mbit/s"), Some(("eth0.7".into(), Some(Rate(1500)))));
    for text in
        ["", "=10M", "eth0=", "eth0=0", "eth0=fast", "eth0=1,500", "a/b", "eth\u{1b}0", "sixteen-letters-"]
    {
        assert_eq!(parse(text), None, "{text}");
    }
}
