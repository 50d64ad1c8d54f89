//! The shim grants exactly what the same export line does in the kernel.
//!
//! This test has a boot to itself: for 30 s after a rpc.mountd that manages groups has ended, the kernel waits for it.

use std::fs::{self, Permissions};
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;
use std::time::Duration;

use reserv_client::nfs::procedure::*;
use reserv_client::nfs::rpc::{self, Caller, Program, User};
use reserv_client::nfs::xdr::{Reader, Writer};
use reserv_tests::nfs::{BACKEND_PORT, KernelServer, MOUNT_PORT, SHIM_PORT, Session, Shim};
use reserv_tests::{sh, vm};

/// On the server, this user is in the group [`ADM`], and the next is in root's group.
const MEMBER: u32 = 41000;
const OPERATOR: u32 = 41001;
const ADM: u32 = 41004;
/// The first probes show what each option does. The next succeeds under any rule, and the rest try other kinds of call.
const BASIC_PROBES: usize = 3;
const PATIENCE: Duration = Duration::from_secs(60);

/// One line's options, for a client address of its own.
struct Rule {
    client: Ipv4Addr,
    options: String,
}

impl Rule {
    fn has(&self, option: &str) -> bool {
        self.options.split(',').any(|known| known == option)
    }
}

fn every_rule(subtree: &str) -> Vec<Rule> {
    let member = format!("anonuid={MEMBER},anongid={MEMBER}");
    let dimensions: [&[&str]; 4] = [
        &["rw", "ro"],
        &["secure", "insecure"],
        &["root_squash", "no_root_squash", "all_squash"],
        &["acl,no_pnfs,nocrossmnt", &member, "anonuid=-2,anongid=-2"],
    ];
    let mut lines = vec![subtree.to_owned()];
    for choices in dimensions {
        lines = lines
            .iter()
            .flat_map(|line| choices.iter().map(move |choice| format!("{line},{choice}")))
            .collect();
    }
    (1..).zip(lines).map(|(host, options)| Rule { client: Ipv4Addr::new(10, 9, 1, host), options }).collect()
}

/// `None` is a call with no credentials.
fn every_user() -> [Option<User>; 6] {
    let user = |id, groups: &[u32]| Some(User { uid: id, gid: id, groups: groups.into() });
    [user(0, &[]), user(MEMBER, &[ADM]), user(OPERATOR, &[0]), user(42000, &[ADM]), user(u32::MAX, &[]), None]
}

/// Makes the files to try in `folder`, or puts them back as they were.
fn lay_out(folder: &Path) {
    for name in ["locked/new", "open/new", "open/link"] {
        let _ = fs::remove_file(folder.join(name));
    }
    let _ = fs::rename(folder.join("moved"), folder.join("open/locked"));
    for (name, uid, gid, mode) in [
        ("./", 0, 0, 0o777),
        ("public", 0, 0, 0o666),
        ("adm", 0, ADM, 0o660),
        ("root", 0, 0, 0o660),
        ("own", MEMBER, ADM, 0o600),
        ("mine", MEMBER, MEMBER, 0o600),
        ("locked/", 0, ADM, 0o774),
        ("locked/public", 0, 0, 0o666),
        ("open/", 0, 0, 0o777),
        ("open/locked/", 0, ADM, 0o770),
    ] {
        let path = folder.join(name);
        if !path.exists() {
            if name.ends_with('/') { fs::create_dir(&path) } else { fs::write(&path, "x") }.unwrap();
        }
        chown(&path, Some(uid), Some(gid)).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
    }
}

/// A file that only its ACL opens to [`ADM`].
fn add_file_with_acl(path: &Path) {
    let mut acl = 2u32.to_le_bytes().to_vec();
    // The owner, the file's group, a named group, the mask and all others.
    for (kind, rights, id) in [(1u16, 6u16, 0), (4, 0, 0), (8, 6, ADM), (16, 6, 0), (32, 0, 0)] {
        acl.extend([&kind.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat());
    }
    fs::write(path, "x").unwrap();
    xattr::set(path, "system.posix_acl_access", &acl).unwrap();
}

/// A call to try.
struct Probe {
    name: String,
    procedure: u32,
    arguments: Writer,
    /// The file whose owner and mode it may change.
    affects: Option<&'static str>,
}

fn every_probe(folder: &Path) -> Vec<Probe> {
    let root = connect(Ipv4Addr::LOCALHOST, MOUNT_PORT, true).mount(folder).unwrap();
    let mut session = connect(Ipv4Addr::LOCALHOST, BACKEND_PORT, true);
    let mut handle =
        |path: &str| path.split('/').fold(root.clone(), |at, name| session.lookup(&at, name).unwrap());
    let top = Writer::new().opaque(&root);
    let mut probes = Vec::new();
    let mut add = |what: &str, procedure, path: &str, rest: Writer, affects| {
        let arguments = Writer::new().opaque(&handle(path)).bytes(&rest.0);
        probes.push(Probe { name: format!("{what} {path}"), procedure, arguments, affects });
    };
    let words = |words: &[u32]| Writer::new().words(words);
    let name = |name: &str| Writer::new().opaque(name.as_bytes());
    let read = || words(&[0, 0, 1]);
    let write = || words(&[0, 0, 1, 0]).opaque(b"x");
    // Unchecked, with a size of 1 and no other attribute.
    let create = |entry| name(entry).words(&[0, 0, 0, 0, 1, 0, 1, 0, 0]);
    add("read", READ, "adm", read(), None);
    add("write", WRITE, "public", write(), None);
    add("read", READ, "locked/public", read(), None);

    add("read", READ, "public", read(), None);
    add("read", READ, "root", read(), None);
    add("read", READ, "acl", read(), None);
    add("write", WRITE, "adm", write(), None);
    add("access", ACCESS, "root", words(&[0x3f]), None);
    add("access", ACCESS, "locked", words(&[0x3f]), None);
    add("look into", LOOKUP, "locked", name("public"), None);
    add("list", READDIR, "open/locked", words(&[0, 0, 0, 0, 4096]), None);
    add("resize", SETATTR, "adm", words(&[0, 0, 0, 1, 0, 1, 0, 0, 0]), None);
    add("truncate by creating adm in", CREATE, ".", create("adm"), None);
    add("create in", CREATE, "locked", create("new"), Some("locked/new"));
    add("create in", CREATE, "open", create("new"), Some("open/new"));
    add("chgrp", SETATTR, "mine", words(&[0, 0, 1, ADM, 0, 0, 0, 0]), Some("mine"));
    add("set the setgid bit of", SETATTR, "own", words(&[1, 0o2755, 0, 0, 0, 0, 0, 0]), Some("own"));
    add("move a folder from", RENAME, "open", name("locked").bytes(&top.0).opaque(b"moved"), Some("moved"));
    probes
}

fn connect(address: Ipv4Addr, port: u16, privileged: bool) -> Session {
    // A connection to one of this machine's addresses comes from that address.
    let server = SocketAddr::from((address, port));
    let caller = match privileged {
        true => Caller::connect(server, User::default(), PATIENCE),
        false => Caller::over(TcpStream::connect(server).unwrap(), User::default(), PATIENCE),
    };
    Session { caller: caller.unwrap() }
}

/// What a call achieved, or `None` if it was refused.
fn attempt(session: &mut Session, user: Option<&User>, probe: &Probe, folder: &Path) -> Option<String> {
    let call =
        rpc::call_header(fastrand::u32(..), Program::NFS, probe.procedure, user).bytes(&probe.arguments.0);
    session.caller.stream.write_all(&call.record()).unwrap();
    let reply = session.caller.receive().unwrap();
    rpc::results(&reply).ok()?.word().ok().filter(|&status| status == 0)?;
    if probe.procedure == ACCESS {
        return Some(format!("rights {:#x}", Reader::new(&reply[reply.len() - 4..]).word().unwrap()));
    }
    let Some(path) = probe.affects.map(|name| folder.join(name)) else { return Some("done".into()) };
    let about = path.metadata().unwrap();
    lay_out(folder);
    Some(format!("{}:{} {:o}", about.uid(), about.gid(), about.mode()))
}

/// Returns the differences between the shim and the kernel under `rule`.
fn compare(rule: &Rule, folder: &Path, probes: &[Probe], thorough: bool) -> Vec<String> {
    let mut differences = Vec::new();
    let mut try_both = |sessions: &mut [Session; 2], user: Option<&User>, probe: &Probe| {
        let [direct, shimmed] = sessions.each_mut().map(|session| attempt(session, user, probe, folder));
        if direct != shimmed {
            let case = format!("({}) {user:?}, {}", rule.options, probe.name);
            differences.push(format!("{case}: kernel {direct:?}, shim {shimmed:?}"));
        }
        direct.is_some()
    };
    let connect_both =
        |privileged| [BACKEND_PORT, SHIM_PORT].map(|port| connect(rule.client, port, privileged));
    let mut sessions = connect_both(rule.has("secure"));
    let granted = try_both(&mut sessions, Some(&User::default()), &probes[BASIC_PROBES]);
    assert!(granted, "the kernel does not serve {}", rule.options);
    for user in every_user() {
        let has_account = user.as_ref().is_some_and(|user| matches!(user.uid, 0 | MEMBER | OPERATOR));
        for probe in if thorough && has_account { probes } else { &probes[..BASIC_PROBES] } {
            try_both(&mut sessions, user.as_ref(), probe);
        }
    }
    try_both(&mut connect_both(!rule.has("secure")), Some(&User::default()), &probes[1]);
    differences
}

/// Exports each folder with its rules, from the kernel and from the shim, and compares the two under each rule.
fn compare_all(exports: &[(&Path, Vec<Rule>)], manage_gids: bool) {
    fs::write("/etc/nfs.conf", format!("[mountd]\nmanage-gids={manage_gids}\n")).unwrap();
    let server = KernelServer::start(Path::new("/srv/media"));
    let mut for_shim = String::new();
    let mut for_kernel = String::new();
    for (folder, rules) in exports {
        let clients = rules.iter().map(|rule| format!(" {}({})", rule.client, rule.options));
        let line = format!("{}{}", folder.display(), String::from_iter(clients));
        let subtree = if rules[0].has("subtree_check") { "subtree_check" } else { "no_subtree_check" };
        for_kernel += &format!("{line} 127.0.0.1(rw,insecure,no_root_squash,{subtree})\n");
        for_shim += &format!("{line}\n");
    }
    server.export(&for_kernel);
    fs::write("/run/shim-exports", for_shim).unwrap();
    let _shim = Shim::start(Shim::command(), ["--exports=/run/shim-exports"]);

    let mut differences = Vec::new();
    for (folder, rules) in exports {
        let probes = every_probe(folder);
        for rule in rules {
            let thorough =
                manage_gids && ["rw", "secure", "no_subtree_check"].iter().all(|option| rule.has(option));
            differences.extend(compare(rule, folder, &probes, thorough));
        }
    }
    assert!(differences.is_empty(), "{} differences:\n{}", differences.len(), differences.join("\n"));
}

#[test]
fn every_combination_of_options_and_users_gets_what_the_kernels_own_export_gives() {
    vm::run(|guest| {
        guest.throttle(vm::Throttle::NONE);
        sh(format!(
            "ip route add local 10.9.1.0/24 dev lo
             printf 'member:x:{MEMBER}:{MEMBER}::/:\\noperator1:x:{OPERATOR}:{OPERATOR}::/:\\n' >>/etc/passwd
             printf 'logs:x:{ADM}:member\\nwheel0:x:0:operator1\\n' >>/etc/group"
        ));
        let [plain, checked] = ["plain", "checked"].map(|name| guest.disk().join(name));
        for folder in [&plain, &checked] {
            fs::create_dir(folder).unwrap();
            lay_out(folder);
            add_file_with_acl(&folder.join("acl"));
        }
        let mut squashes = every_rule("no_subtree_check");
        squashes.retain(|rule| rule.has("rw") && rule.has("secure"));
        compare_all(&[(&plain, squashes)], false);
        compare_all(
            &[(&plain, every_rule("no_subtree_check")), (&checked, every_rule("subtree_check"))],
            true,
        );
    });
}
