//! Asks the kernel's NFS client where a file is served from, and under which handle.

use nix::sys::statfs::{NFS_SUPER_MAGIC, fstatfs};
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::os::{fd::AsRawFd, unix::fs::MetadataExt};
use std::{fs::File, io};

const NFS_PORT: u16 = 2049;

/// The server of the NFSv3 mount that holds `file`.
pub fn server(file: &File) -> io::Result<Option<SocketAddr>> {
    if fstatfs(file)?.filesystem_type() != NFS_SUPER_MAGIC {
        return Ok(None);
    }
    let device = file.metadata()?.dev();
    let device = format!("{}:{}", libc::major(device), libc::minor(device));
    let mounts = std::fs::read("/proc/self/mountinfo")?;
    Ok(String::from_utf8_lossy(&mounts).lines().find_map(|line| server_in(line, &device)))
}

fn server_in(mount: &str, device: &str) -> Option<SocketAddr> {
    let options = mount.rsplit(' ').next()?;
    let option = |name: &str| options.split(',').find_map(|option| option.strip_prefix(name));
    if mount.split(' ').nth(2)? != device || option("vers=")? != "3" {
        return None;
    }
    let port =
        option("port=").and_then(|port| port.parse().ok()).filter(|&port| port != 0).unwrap_or(NFS_PORT);
    let address = option("addr=")?;
    Some(match address.split_once('%') {
        Some((address, scope)) => {
            SocketAddrV6::new(address.parse().ok()?, port, 0, scope.parse().ok()?).into()
        }
        None => SocketAddr::new(address.parse::<IpAddr>().ok()?, port),
    })
}

/// The server's handle for `file`. The kernel embeds it in its own, after the file's number and type.
pub fn handle(file: &File) -> io::Result<Vec<u8>> {
    #[repr(C)]
    struct Handle {
        length: u32,
        kind: i32,
        number_and_type: [u32; 3],
        size: u16,
        bytes: [u8; 114],
    }
    let mut handle = Handle { length: 128, kind: 0, number_and_type: [0; 3], size: 0, bytes: [0; 114] };
    let mut mount = 0;
    // SAFETY: `handle` is a `struct file_handle` followed by the 128 bytes that its length declares.
    let result = unsafe {
        let handle = (&raw mut handle).cast();
        libc::name_to_handle_at(file.as_raw_fd(), c"".as_ptr(), handle, &raw mut mount, libc::AT_EMPTY_PATH)
    };
    nix::errno::Errno::result(result)?;
    Ok(handle.bytes.get(..handle.size.into()).ok_or(super::Malformed)?.to_vec())
}

#[test]
fn the_server_is_read_from_the_options_of_a_version_3_mount() {
    let server = |options: &str| {
        let line = format!("40 21 0:35 / /mnt/a\\040b rw - nfs nas:/srv rw,{options}");
        server_in(&line, "0:35").map(|server| server.to_string())
    };
    assert_eq!(server("vers=3,port=20490,mountaddr=::2,mountport=7,addr=::1").unwrap(), "[::1]:20490");
    assert_eq!(server("vers=3,mountport=7,addr=127.0.0.1").unwrap(), "127.0.0.1:2049");
    assert_eq!(server("vers=3,addr=fe80::1%2").unwrap(), "[fe80::1%2]:2049");
    assert_eq!(server("vers=4.2,addr=127.0.0.1"), None);
}
