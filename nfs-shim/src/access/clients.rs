//! The clients that an export rule names.

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use std::fmt;
use std::net::{IpAddr, ToSocketAddrs};

/// An address with a mask is a network, even if it has one host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clients {
    Host(IpAddr),
    Network(IpNet),
    Everyone,
}

impl Clients {
    /// A host name gives one for each of its addresses.
    pub fn parse(text: &str) -> Result<Vec<Self>> {
        if text == "*" {
            return Ok(vec![Self::Everyone]);
        }
        let bare = text.replace(['[', ']'], "");
        let (address, mask) = bare.split_once('/').unwrap_or((&bare, ""));
        if let Ok(address) = address.parse::<IpAddr>() {
            let network = match (mask.parse(), mask.parse()) {
                _ if !bare.contains('/') => return Ok(vec![Self::Host(address.to_canonical())]),
                (Ok(length), _) => IpNet::new(address, length).ok(),
                (_, Ok(mask)) => IpNet::with_netmask(address, mask).ok(),
                _ => None,
            };
            return Ok(vec![Self::Network(
                network.with_context(|| format!("{text:?} has no valid network mask"))?,
            )]);
        }
        let plain = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_');
        ensure!(
            text.chars().all(plain) && text.contains(|c: char| c.is_ascii_alphabetic()),
            "{text:?} is not an address, a network, a host name or *; wildcards and netgroups are not supported"
        );
        let found = (text, 0).to_socket_addrs().with_context(|| format!("cannot find the host {text:?}"))?;
        Ok(found.map(|address| Self::Host(address.ip())).collect())
    }

    pub fn include(self, address: IpAddr) -> bool {
        match self {
            Self::Host(host) => host == address,
            Self::Network(network) => network.contains(&address),
            Self::Everyone => true,
        }
    }

    pub fn are_loopback(self) -> bool {
        match self {
            Self::Host(host) => host.is_loopback(),
            Self::Network(network) => network.network().is_loopback(),
            Self::Everyone => false,
        }
    }
}

impl fmt::Display for Clients {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Host(host) => host.fmt(out),
            Self::Network(network) => network.fmt(out),
            Self::Everyone => out.write_str("*"),
        }
    }
}
