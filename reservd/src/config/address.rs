//! The setting that says where the daemon's web server listens.

use reserv_model::units::Written;
use serde::{Deserialize, Deserializer, de::Error as _};
use std::net::{Ipv4Addr, SocketAddr};
use std::str::FromStr;

/// `ADDR:PORT`, or a port on loopback.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address(pub SocketAddr);

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let port = text.trim().trim_start_matches("localhost").trim_start_matches(':');
        let address = port.parse::<u16>().map(|port| (Ipv4Addr::LOCALHOST, port).into());
        let address = address.or_else(|_| text.trim().parse());
        address.map(Self).map_err(|_| "expected a port, such as 9610, or ADDR:PORT, such as [::]:9610")
    }
}

impl<'de> Deserialize<'de> for Address {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Written::deserialize(deserializer)?.0.parse().map_err(D::Error::custom)
    }
}

#[test]
fn an_address_is_on_loopback_unless_it_names_another() {
    for text in ["9610", ":9610", "localhost:9610", " 127.0.0.1:9610"] {
        assert_eq!(text.parse(), Ok(Address((Ipv4Addr::LOCALHOST, 9610).into())));
    }
    assert!("[::]:9610".parse::<Address>().unwrap().0.ip().is_unspecified());
    assert!("99999".parse::<Address>().is_err());
}
