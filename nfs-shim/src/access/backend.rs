//! What the shim asks the backend on its own behalf. These calls block.

use reserv_client::nfs::procedure::{EXPORT, MNT};
use reserv_client::nfs::rpc::{Caller, Program, User};
use reserv_client::nfs::xdr::{Reader, Writer};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{ffi::OsStr, io, net::SocketAddr, time::Duration};

const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug)]
pub struct Backend {
    pub nfs: SocketAddr,
    mount_port: Option<u16>,
}

impl Backend {
    pub fn new(nfs: SocketAddr, mount_port: Option<u16>) -> Self {
        Self { nfs, mount_port }
    }

    /// Where MOUNT is served now. It can move whenever the backend restarts.
    pub fn mount_address(&self) -> io::Result<SocketAddr> {
        const RPCBIND_PORT: u16 = 111;
        const GETPORT: u32 = 3;
        let at = |port| SocketAddr::new(self.nfs.ip(), port);
        if let Some(port) = self.mount_port {
            return Ok(at(port));
        }
        let query = Writer::new().words(&[
            Program::MOUNT.number,
            Program::MOUNT.version,
            libc::IPPROTO_TCP as u32,
            0,
        ]);
        let answer = Caller::connect(at(RPCBIND_PORT), User::default(), PATIENCE)
            .and_then(|mut rpcbind| rpcbind.call(Program::PORTMAP, GETPORT, &query))
            .map_err(|error| {
                io::Error::other(format!("cannot ask rpcbind for the MOUNT port (see --mount-port): {error}"))
            })?;
        match u16::try_from(Reader::new(&answer).word()?) {
            Ok(port @ 1..) => Ok(at(port)),
            _ => Err(io::Error::other("rpcbind knows of no MOUNT service for NFSv3 over TCP")),
        }
    }

    /// The root handle of each folder, or why it has none. Only a folder that is itself an export has one:
    /// from a folder within an export, a client could climb out.
    pub fn roots(&self, folders: &[PathBuf]) -> io::Result<Vec<Result<Vec<u8>, String>>> {
        let mut mount = Caller::connect(self.mount_address()?, User::default(), PATIENCE)?;
        let exported = exported(&mut mount)?;
        let mut root = |folder: &PathBuf| {
            let Some(name) =
                exported.iter().find(|name| name.canonicalize().is_ok_and(|name| name == *folder))
            else {
                return Ok(Err("the backend does not export this very folder to the shim".into()));
            };
            let reply =
                mount.call(Program::MOUNT, MNT, &Writer::new().opaque(name.as_os_str().as_bytes()))?;
            let mut reader = Reader::new(&reply);
            Ok(match reader.word()? {
                0 => Ok(reader.opaque(64)?.into()),
                status => Err(format!("the backend refuses to mount it for the shim, with status {status}")),
            })
        };
        folders.iter().map(&mut root).collect()
    }
}

fn exported(mount: &mut Caller) -> io::Result<Vec<PathBuf>> {
    let reply = mount.call(Program::MOUNT, EXPORT, &Writer::new())?;
    let (mut reader, mut folders) = (Reader::new(&reply), Vec::new());
    while reader.word()? != 0 {
        folders.push(Path::new(OsStr::from_bytes(reader.opaque(1024)?)).into());
        while reader.word()? != 0 {
            let _client = reader.opaque(1024)?;
        }
    }
    Ok(folders)
}
