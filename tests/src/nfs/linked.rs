//! An NFS client at the far end of a link, for the VM.

use std::path::Path;

use super::Mount;
use crate::{Netns, Undo, sh};

/// A namespace joined to the VM's own by a veth pair. The constants describe the first.
pub struct LinkedClient {
    _unlink: Undo,
    /// The server's address on the link.
    pub server: String,
    pub net: Netns,
}

impl LinkedClient {
    pub const LINK: &str = "wire";
    pub const SERVER: &str = "10.9.0.129";
    pub const ADDRESS: &str = "10.9.0.130";

    #[expect(clippy::new_without_default, reason = "making one changes the kernel")]
    pub fn new() -> Self {
        Self::numbered(0)
    }

    /// Clients with different numbers have different links and addresses.
    pub fn numbered(number: u8) -> Self {
        assert!(crate::vm::inside(), "only a test in the VM may add an interface outside its namespaces");
        let net = Netns::new();
        let far_end = Self::LINK;
        let near_end = if number == 0 { far_end.into() } else { format!("{far_end}{number}") };
        let server = format!("10.9.0.{}", 129 + 4 * number);
        let address = format!("10.9.0.{}", 130 + 4 * number);
        let _unlink = Undo::new(format!("ip link delete {near_end}"));
        sh(format!("ip link add {near_end} type veth peer name {far_end} netns {}", net.name()));
        let up = |address, link| format!("ip address add {address}/30 dev {link}; ip link set {link} up");
        sh(up(&server, near_end.as_str()));
        net.sh(up(&address, far_end));
        Self { _unlink, server, net }
    }

    /// Another machine behind the first one's link.
    pub fn neighbour(&self) -> Self {
        let net = Netns::new();
        let link = Self::LINK;
        self.net.sh(format!("ip link add {link}2 link {link} netns {} type macvlan mode bridge", net.name()));
        net.sh(format!("ip address add 10.9.0.6/30 dev {link}2; ip link set {link}2 up"));
        sh(format!("ip address add 10.9.0.5/30 dev {link}"));
        Self {
            _unlink: Undo::new(format!("ip address delete 10.9.0.5/30 dev {link}")),
            server: "10.9.0.5".into(),
            net,
        }
    }

    pub fn set_link_up(&self, up: bool) {
        self.net.sh(format!("ip link set {} {}", Self::LINK, if up { "up" } else { "down" }));
    }

    pub fn mount(&self, folder: &Path, port: u16) -> Mount {
        self.mount_with(folder, port, "nolock")
    }

    pub fn mount_with(&self, folder: &Path, port: u16, options: &str) -> Mount {
        let enter = format!("nsenter --net=/run/netns/{}", self.net.name());
        Mount::with_options(&self.server, folder, port, &enter, options)
    }
}
