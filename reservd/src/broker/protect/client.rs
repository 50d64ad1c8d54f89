//! The machine that a file server reads for.

use crate::host::process::{FileId, Process};
use reserv_model::ephemeral;
use std::net::{IpAddr, TcpStream};

pub const NFS_PORT: u16 = 2049;
const SMB_PORTS: [u16; 2] = [445, 139];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Client {
    Nfs(IpAddr),
    Smb(IpAddr),
}

/// Samba has a process for each client. This is its connection, and the address at the other end.
pub fn samba_connection(process: Process) -> Option<((i32, FileId), IpAddr)> {
    if !process.program().starts_with("smbd") {
        return None;
    }
    let connection = |(fd, file)| {
        let socket = TcpStream::from(process.borrow(fd, file)?);
        socket.local_addr().ok().filter(|local| SMB_PORTS.contains(&local.port()))?;
        Some(((fd, file), socket.peer_addr().ok()?.ip().to_canonical()))
    };
    process.files().into_iter().filter(|(_, file)| file.is_socket()).find_map(connection)
}

impl Client {
    pub fn of_samba(process: Process) -> Option<Self> {
        samba_connection(process).map(|(_, address)| Self::Smb(address))
    }

    pub fn address(self) -> IpAddr {
        let (Self::Nfs(address) | Self::Smb(address)) = self;
        address
    }

    pub fn label(self, file: &str) -> String {
        ephemeral::label(if matches!(self, Self::Nfs(_)) { "NFS" } else { "SMB" }, self.address(), None, file)
    }
}
