//! Who may see the status page, and who may see file names on it.

use anyhow::{Context, Result, ensure};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

const TOKEN_FILE: &str = "status-token";
const MIN_TOKEN_LENGTH: usize = 16;
const MAX_TOKEN_FILE: u64 = 1024;

pub struct Access {
    token: String,
    hosts: Vec<String>,
}

impl Access {
    /// Makes a token if the state folder has none.
    pub fn new(state_dir: &Path, hosts: &[String]) -> Result<Self> {
        let path = state_dir.join(TOKEN_FILE);
        let token = load_token(&path).with_context(|| format!("cannot use {}", path.display()))?;
        Ok(Self { token, hosts: hosts.iter().map(|host| host_name(host)).collect() })
    }

    /// Another site can point a name of its own at this machine, and then read the page through a visitor's
    /// browser. It cannot do that with an address.
    pub fn knows_host(&self, header: &str) -> bool {
        let name = host_name(header);
        name == "localhost" || name.parse::<IpAddr>().is_ok() || self.hosts.contains(&name)
    }

    /// Takes the same time wherever the first difference is.
    pub fn is_token(&self, offered: &str) -> bool {
        let differences = offered.bytes().zip(self.token.bytes()).fold(0, |sum, (a, b)| sum | (a ^ b));
        offered.len() == self.token.len() && std::hint::black_box(differences) == 0
    }
}

/// The name or address in `NAME`, `NAME:PORT`, `[ADDRESS]:PORT` or a URL.
fn host_name(text: &str) -> String {
    let text = text.trim().to_ascii_lowercase();
    let authority = text.trim_start_matches("http://").trim_start_matches("https://");
    let name = match authority.strip_prefix('[') {
        Some(bracketed) => bracketed.split(']').next(),
        None => authority.split([':', '/']).next(),
    };
    name.unwrap_or_default().trim_end_matches('.').into()
}

fn load_token(path: &Path) -> Result<String> {
    if !path.exists() {
        let mut random = [0; 16];
        File::open("/dev/urandom")?.read_exact(&mut random)?;
        let draft = path.with_added_extension("new");
        let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        writeln!(file, "{:032x}", u128::from_le_bytes(random))?;
        file.sync_all()?;
        fs::rename(draft, path)?;
    }
    let token = reserv_text::read(path, MAX_TOKEN_FILE)?.trim().to_owned();
    ensure!(
        token.len() >= MIN_TOKEN_LENGTH && token.bytes().all(|byte| byte.is_ascii_graphic()),
        "a token is {MIN_TOKEN_LENGTH} or more ASCII characters with no spaces; remove the file to get a new one"
    );
    Ok(token)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_addresses_and_named_hosts_are_known() {
        let state = tempfile::tempdir().unwrap();
        let access = Access::new(state.path(), &["https://NAS.example.org/".into()]).unwrap();
        for host in ["localhost:9610", "127.0.0.1", "[::1]:9610", "nas.example.org", "Nas.Example.org.:443"] {
            assert!(access.knows_host(host), "{host}");
        }
        for host in ["", "example.org", "localhost.example.org", "127.0.0.1.example.org:9610"] {
            assert!(!access.knows_host(host), "{host}");
        }
    }

    #[test]
    fn a_token_that_a_person_saved_counts_unless_it_is_short() {
        let state = tempfile::tempdir().unwrap();
        fs::write(state.path().join(TOKEN_FILE), "\u{feff}0123456789abcdef\r\n").unwrap();
        let access = Access::new(state.path(), &[]).unwrap();
        assert!(access.is_token("0123456789abcdef"));
        assert!(!access.is_token("0123456789abcde") && !access.is_token(""));
        fs::write(state.path().join(TOKEN_FILE), "\n").unwrap();
        assert!(Access::new(state.path(), &[]).is_err());
    }
}
