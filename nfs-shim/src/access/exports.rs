//! Export rules, in the format and with the defaults of exports(5).

use super::Clients;
use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use reserv_client::nfs::rpc::User;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};
use std::{ffi::OsString, os::unix::ffi::OsStringExt};

const NOBODY: u32 = 65534;
/// To the set*id calls of a server that runs as root, this means "stay as you are".
const NO_ID: u32 = u32::MAX;
const OPTIONS: [&str; 16] = [
    "ro",
    "rw",
    "secure",
    "insecure",
    "root_squash",
    "no_root_squash",
    "all_squash",
    "no_all_squash",
    "anonuid",
    "anongid",
    "subtree_check",
    "no_subtree_check",
    "mp",
    "mountpoint",
    "sec",
    "xprtsec",
];
/// These grant nothing through the shim, and are the backend's to apply.
const BACKEND_OPTIONS: [&str; 22] = [
    "sync",
    "async",
    "wdelay",
    "no_wdelay",
    "hide",
    "nohide",
    "crossmnt",
    "nocrossmnt",
    "fsid",
    "nordirplus",
    "secure_locks",
    "insecure_locks",
    "auth_nlm",
    "no_auth_nlm",
    "acl",
    "no_acl",
    "pnfs",
    "no_pnfs",
    "security_label",
    "refer",
    "replicas",
    "reexport",
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Export {
    pub path: PathBuf,
    pub rules: Vec<Rule>,
}

impl Export {
    /// A single host's rule comes before a network's, and that before `*`. Among equals the first counts.
    pub fn rule_for(&self, client: IpAddr) -> Option<&Rule> {
        let rank = |rule: &&Rule| match rule.clients {
            Clients::Host(_) => 0,
            Clients::Network(_) => 1,
            Clients::Everyone => 2,
        };
        self.rules.iter().filter(|rule| rule.clients.include(client)).min_by_key(rank)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub clients: Clients,
    pub writable: bool,
    /// Whether calls must come from a privileged port.
    pub secure: bool,
    pub subtree_check: bool,
    /// Whether credentials go to the backend as they come, even if they name no user.
    pub defers_to_backend: bool,
    /// Where a filesystem must be mounted. An empty path stands for the export's.
    mountpoint: Option<PathBuf>,
    root_squash: bool,
    all_squash: bool,
    anonuid: u32,
    anongid: u32,
}

impl Rule {
    const DEFAULT: Self = Self {
        clients: Clients::Everyone,
        writable: false,
        secure: true,
        subtree_check: false,
        defers_to_backend: false,
        mountpoint: None,
        root_squash: true,
        all_squash: false,
        anonuid: NOBODY,
        anongid: NOBODY,
    };

    /// Leaves every decision about this machine's own clients to the backend, which sees them as they are.
    pub fn loopback() -> Vec<Self> {
        let network = Clients::Network(IpNet::new_assert(Ipv4Addr::LOCALHOST.into(), 8));
        let open = |clients| Self {
            clients,
            writable: true,
            secure: false,
            defers_to_backend: true,
            root_squash: false,
            ..Self::DEFAULT
        };
        vec![open(network), open(Clients::Host(Ipv6Addr::LOCALHOST.into()))]
    }

    /// Reads `CLIENT(OPTIONS)`, giving a rule for each of the client's addresses.
    pub fn parse(text: &str, defaults: &str) -> Result<Vec<Self>> {
        let (client, options) = match text.split_once('(') {
            Some((client, rest)) => {
                (client, rest.strip_suffix(')').with_context(|| format!("{text:?} lacks its `)`"))?)
            }
            None => (text, ""),
        };
        ensure!(
            !client.is_empty() && client.trim() == client,
            "{text:?} needs a client directly before the `(`; write * for everyone"
        );
        let mut rule = Self::DEFAULT;
        for option in
            defaults.split(',').chain(options.split(',')).map(str::trim).filter(|option| !option.is_empty())
        {
            rule.apply(option)?;
        }
        Ok(Clients::parse(client)?.into_iter().map(|clients| Self { clients, ..rule.clone() }).collect())
    }

    fn apply(&mut self, option: &str) -> Result<()> {
        let (name, value) = option.split_once('=').unwrap_or((option, ""));
        let id =
            || parse_id(value).with_context(|| format!("{name} needs a number other than -1, not {value:?}"));
        match (name, value) {
            ("ro" | "rw", "") => self.writable = name == "rw",
            ("secure" | "insecure", "") => self.secure = name == "secure",
            ("root_squash" | "no_root_squash", "") => self.root_squash = name == "root_squash",
            ("all_squash" | "no_all_squash", "") => self.all_squash = name == "all_squash",
            ("anonuid", _) => self.anonuid = id()?,
            ("anongid", _) => self.anongid = id()?,
            ("subtree_check" | "no_subtree_check", "") => self.subtree_check = name == "subtree_check",
            ("mp" | "mountpoint", path) => {
                ensure!(
                    path.is_empty() || path.starts_with('/'),
                    "{name} needs an absolute path, not {path:?}"
                );
                self.mountpoint = Some(unescape(path));
            }
            ("sec", "sys") => {}
            ("xprtsec", modes) if modes.split(':').any(|mode| mode == "none") => {}
            ("sec" | "xprtsec", _) => {
                bail!("{option} cannot be enforced: only sec=sys is carried, without TLS")
            }
            _ if BACKEND_OPTIONS.contains(&name) => {}
            _ => {
                let nearest = reserv_text::nearest(name, OPTIONS.into_iter().chain(BACKEND_OPTIONS));
                bail!("unknown option `{option}`; the nearest known one is `{}`", nearest.unwrap_or_default())
            }
        }
        Ok(())
    }

    /// Where a filesystem must be mounted for this rule to apply to `folder`.
    pub fn mountpoint<'a>(&'a self, folder: &'a Path) -> Option<&'a Path> {
        self.mountpoint.as_deref().map(|path| if path.as_os_str().is_empty() { folder } else { path })
    }

    /// Whether [`Rule::squash`] may change the user or any group of it.
    pub fn may_squash(&self, user: &User) -> bool {
        self.all_squash || self.root_squash || self.squashes(user.uid)
    }

    fn squashes(&self, id: u32) -> bool {
        self.all_squash || self.root_squash && id == 0 || id == NO_ID && !self.defers_to_backend
    }

    /// Who `user` is under this rule. The number of groups stays, so that the call keeps its length.
    pub fn squash(&self, user: &User) -> User {
        let group = |id| if self.squashes(id) { self.anongid } else { id };
        User {
            uid: if self.squashes(user.uid) { self.anonuid } else { user.uid },
            gid: group(user.gid),
            groups: user.groups.iter().copied().map(group).collect(),
        }
    }
}

/// Reads an id as exportfs does, where -2 is the last but one.
fn parse_id(text: &str) -> Option<u32> {
    let id = text.parse().or_else(|_| text.parse().map(i32::cast_unsigned)).ok()?;
    Some(id).filter(|&id| id != NO_ID)
}

pub fn parse_exports(text: &str) -> Result<Vec<Export>> {
    let mut exports = Vec::new();
    let mut entry = Vec::new();
    for (index, line) in text.lines().chain([""]).enumerate() {
        let mut add = || {
            let continued = split(line, &mut entry)?;
            if !continued && !entry.is_empty() {
                exports.push(export(&std::mem::take(&mut entry))?);
            }
            anyhow::Ok(())
        };
        add().with_context(|| format!("line {}", index + 1))?;
    }
    Ok(exports)
}

/// Adds the line's words to `words`, and returns whether the entry goes on in the next line.
fn split(line: &str, words: &mut Vec<String>) -> Result<bool> {
    let mut quoted = false;
    let mut bracketed = false;
    let mut word = String::new();
    let (line, mut continued) = line.trim_end().strip_suffix('\\').map_or((line, false), |line| (line, true));
    for c in line.chars().chain([' ']) {
        match c {
            '"' => quoted = !quoted,
            '#' if !quoted && word.is_empty() => {
                continued = false;
                break;
            }
            _ if c.is_whitespace() && !quoted && !bracketed => {
                words.extend(Some(std::mem::take(&mut word)).filter(|word| !word.is_empty()));
            }
            _ => {
                bracketed = !words.is_empty() && (c == '(' || bracketed && c != ')');
                word.push(c);
            }
        }
    }
    ensure!(word.is_empty(), "a quote or a `(` is not closed");
    Ok(continued)
}

fn export(words: &[String]) -> Result<Export> {
    let path = unescape(&words[0]);
    ensure!(path.is_absolute(), "{:?} is not an absolute path", words[0]);
    let mut rules = Vec::new();
    let mut defaults = String::new();
    for word in &words[1..] {
        match word.strip_prefix('-') {
            Some(options) => defaults += &format!(",{options}"),
            None => rules.extend(Rule::parse(word, &defaults)?),
        }
    }
    ensure!(!rules.is_empty(), "{:?} has no client; write * for everyone", words[0]);
    Ok(Export { path, rules })
}

/// A path may spell a byte as a backslash and three octal digits.
pub(super) fn unescape(path: &str) -> PathBuf {
    let mut parts = path.split('\\');
    let mut bytes = Vec::from(parts.next().unwrap_or_default());
    for part in parts {
        match part.split_at_checked(3).map(|(digits, rest)| (u8::from_str_radix(digits, 8), rest)) {
            Some((Ok(byte), rest)) => bytes.extend([byte].into_iter().chain(rest.bytes())),
            _ => bytes.extend([b'\\'].into_iter().chain(part.bytes())),
        }
    }
    OsString::from_vec(bytes).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn writable(export: &Export, client: &str) -> Option<bool> {
        export.rule_for(client.parse().unwrap()).map(|rule| rule.writable)
    }

    #[test]
    fn a_host_outranks_a_network_and_a_network_outranks_everyone() {
        let exports = parse_exports("/srv *(rw) 10.0.0.0/255.0.0.0 10.1.0.0/16(rw) 10.0.0.7(rw)").unwrap();
        let seen = ["10.0.0.7", "10.1.0.1", "::2"].map(|client| writable(&exports[0], client));
        assert_eq!(seen, [Some(true), Some(false), Some(true)]);
    }

    #[test]
    fn a_network_of_one_host_does_not_outrank_an_earlier_network() {
        let exports = parse_exports("/srv 10.0.0.0/24(ro) 10.0.0.7/32(rw)").unwrap();
        assert_eq!(writable(&exports[0], "10.0.0.7"), Some(false));
    }

    #[test]
    fn options_for_the_backend_change_nothing_and_an_id_may_be_negative() {
        let full =
            "/srv *(acl,pnfs,no_pnfs,nocrossmnt,security_label,xprtsec=none,xprtsec=tls:none,anonuid=-2)";
        assert_eq!(parse_exports(full).unwrap(), parse_exports("/srv *(anonuid=4294967294)").unwrap());
    }

    #[test]
    fn by_default_only_loopback_is_admitted() {
        let export = Export { path: "/srv".into(), rules: Rule::loopback() };
        let seen = ["127.0.0.9", "::1", "10.0.0.1", "::2"].map(|client| writable(&export, client));
        assert_eq!(seen, [Some(true), Some(true), None, None]);
    }

    #[test]
    fn quotes_escapes_comments_defaults_and_continuations_read_as_in_the_kernels_file() {
        let plain = parse_exports("\"/a b\" 10.0.0.1(rw) fd00::/64(ro)").unwrap();
        let fancy =
            "# films \\\n\n/a\\040b\t-rw,sync 10.0.0.1 \\\r\n  [fd00::]/64(no_subtree_check, ro) # why\n";
        assert_eq!(parse_exports(fancy).unwrap(), plain);
        let added = parse_exports("/srv -all_squash -rw 10.0.0.2").unwrap();
        assert_eq!(added, parse_exports("/srv 10.0.0.2(all_squash,rw)").unwrap());
    }

    #[test]
    fn what_would_grant_more_than_was_meant_is_refused_with_its_line() {
        for (entry, cause) in [
            ("/srv 10.0.0.1 (rw)", "needs a client"),
            ("/srv", "has no client"),
            ("/srv *(sec=krb5p)", "only sec=sys"),
            ("/srv *(xprtsec=tls:mtls)", "without TLS"),
            ("/srv *(anonuid=-1)", "other than -1"),
            ("/srv *(mp=media)", "absolute"),
            ("/srv *(al_squash)", "`all_squash`"),
            ("/srv *.lan(rw)", "wildcards"),
            ("/srv 10.0.0(rw)", "not an address"),
            ("/srv 10.0.0.0/33", "mask"),
            ("/srv 10.0.0.1(rw", "not closed"),
            ("srv *", "absolute"),
        ] {
            let error = format!("{:#}", parse_exports(&format!("\n{entry}")).unwrap_err());
            assert!(error.starts_with("line 2: ") && error.contains(cause), "{entry}: {error}");
        }
    }

    #[test]
    fn squashing_covers_supplementary_groups() {
        let squash =
            |rule, uid| Rule::parse(rule, "").unwrap()[0].squash(&User { uid, gid: 5, groups: vec![0, 6] });
        assert_eq!(squash("*", 0), User { uid: NOBODY, gid: 5, groups: vec![NOBODY, 6] });
        assert_eq!(
            squash("*(all_squash,anonuid=7,anongid=8)", 3),
            User { uid: 7, gid: 8, groups: vec![8, 8] }
        );
        assert_eq!(squash("*(no_root_squash)", 0), User { uid: 0, gid: 5, groups: vec![0, 6] });
    }
}
