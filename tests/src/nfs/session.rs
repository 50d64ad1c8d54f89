//! Makes single NFS calls.

use std::net::{SocketAddr, TcpStream};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use reserv_client::nfs::procedure::{COMMIT, LOOKUP, MNT, READ, REMOVE, WRITE};
use reserv_client::nfs::rpc::{Caller, Program, User};
use reserv_client::nfs::xdr::{Reader, Writer};

use crate::Netns;

const PATIENCE: Duration = Duration::from_secs(60);

/// One connection, as root until `caller.user` is changed. A call's error is its NFS status.
pub struct Session {
    pub caller: Caller,
}

impl Session {
    /// Connects from a privileged port.
    pub fn new(namespace: &Netns, address: &str, port: u16) -> Self {
        let server = SocketAddr::new(address.parse().unwrap(), port);
        Self { caller: namespace.enter(|| Caller::connect(server, User::default(), PATIENCE).unwrap()) }
    }

    pub fn unprivileged(namespace: &Netns, address: &str, port: u16) -> Self {
        let stream = namespace.enter(|| TcpStream::connect((address, port)).unwrap());
        Self { caller: Caller::over(stream, User::default(), PATIENCE).unwrap() }
    }

    /// The results after the status.
    #[track_caller]
    pub fn call(&mut self, program: Program, procedure: u32, arguments: &Writer) -> Result<Vec<u8>, u32> {
        let mut results = self.caller.call(program, procedure, arguments).unwrap();
        match Reader::new(&results).word().unwrap() {
            0 => Ok(results.split_off(4)),
            status => Err(status),
        }
    }

    #[track_caller]
    pub fn mount(&mut self, folder: &Path) -> Result<Vec<u8>, u32> {
        self.call(Program::MOUNT, MNT, &Writer::new().opaque(folder.as_os_str().as_bytes())).map(handle_in)
    }

    #[track_caller]
    pub fn lookup(&mut self, folder: &[u8], name: &str) -> Result<Vec<u8>, u32> {
        self.call(Program::NFS, LOOKUP, &Writer::new().opaque(folder).opaque(name.as_bytes())).map(handle_in)
    }

    #[track_caller]
    pub fn remove(&mut self, folder: &[u8], name: &str) -> Result<(), u32> {
        self.call(Program::NFS, REMOVE, &Writer::new().opaque(folder).opaque(name.as_bytes())).map(drop)
    }

    /// The handle of a file at the top of an export.
    #[track_caller]
    pub fn open(&mut self, folder: &Path, name: &str) -> Vec<u8> {
        self.mount(folder).and_then(|root| self.lookup(&root, name)).unwrap()
    }

    #[track_caller]
    pub fn read(&mut self, file: &[u8], offset: u64, count: u32) -> Result<Vec<u8>, u32> {
        let results = self.call(Program::NFS, READ, &Writer::new().opaque(file).hyper(offset).word(count))?;
        let mut reader = Reader::new(&results);
        let attributes = 84 * reader.word().unwrap() as usize;
        reader.take(attributes + 8).unwrap();
        Ok(reader.opaque(count as usize).unwrap().into())
    }

    #[track_caller]
    pub fn write(&mut self, file: &[u8], offset: u64, data: &[u8]) -> Result<(), u32> {
        self.call(Program::NFS, WRITE, &unstable_write(file, offset, data)).map(drop)
    }

    /// Sends a WRITE without waiting for its reply, and returns its transaction id.
    #[track_caller]
    pub fn send_write(&mut self, file: &[u8], offset: u64, data: &[u8]) -> u32 {
        self.caller.send(Program::NFS, WRITE, &unstable_write(file, offset, data)).unwrap()
    }

    #[track_caller]
    pub fn commit(&mut self, file: &[u8]) -> Result<(), u32> {
        self.call(Program::NFS, COMMIT, &Writer::new().opaque(file).hyper(0).word(0)).map(drop)
    }
}

fn unstable_write(file: &[u8], offset: u64, data: &[u8]) -> Writer {
    Writer::new().opaque(file).hyper(offset).words(&[data.len() as u32, 0]).opaque(data)
}

fn handle_in(results: Vec<u8>) -> Vec<u8> {
    Reader::new(&results).opaque(64).unwrap().into()
}
