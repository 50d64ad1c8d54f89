//! An NFS client at the far end of a link, for the VM.

use std::path::Path;

use super::Mount;
use crate::{Netns, Undo, sh};

/// A namespace joined to the VM's own by a veth pair called [`LinkedClient::LINK`] at both ends.
pub struct LinkedClient {
    _unlink: Undo,
    pub net: Netns,
}

impl LinkedClient {
    pub const LINK: &str = "wire";
    pub const SERVER: &str = "10.9.0.129";
    pub const ADDRESS: &str = "10.9.0.130";

    #[expect(clippy::new_without_default, reason = "making one changes the kernel")]
    pub fn new() -> Self {
        assert!(crate::vm::inside(), "only a test in the VM may add an interface outside its namespaces");
        let (net, link) = (Netns::new(), Self::LINK);
        let _unlink = Undo::new(format!("ip link delete {link}"));
        sh(format!("ip link add {link} type veth peer name {link} netns {}", net.name()));
        let up = |address| format!("ip address add {address}/30 dev {link}; ip link set {link} up");
        sh(up(Self::SERVER));
        net.sh(up(Self::ADDRESS));
        Self { _unlink, net }
    }

    pub fn mount(&self, folder: &Path, port: u16) -> Mount {
        Mount::from(Self::SERVER, folder, port, &format!("nsenter --net=/run/netns/{}", self.net.name()))
    }
}
