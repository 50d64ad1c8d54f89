//! The shim as a proxy in front of nfs-ganesha: what passes, and what does not.

use std::fs::{self, Permissions};
use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use reserv_client::nfs::procedure::*;
use reserv_client::nfs::rpc::{self, LAST_FRAGMENT, Program, Rejection, User};
use reserv_client::nfs::xdr::{Reader, Writer};
use reserv_client::nfs::{Remote, status};
use reserv_client::{Rate, requirement};
use reserv_tests::nfs::{BACKEND_PORT, Ganesha, MOUNT_PORT, SHIM_PORT, Session, Shim, url};
use reserv_tests::{Netns, Run, Scratch, Undo, eventually, quoted, sh};

const LOOPBACK: &str = "127.0.0.1";
/// An address of the test's namespace that is not loopback. Calls to it come from it.
const REMOTE: &str = "10.9.0.1";

/// The backend exports `open` and `private` to the shim, and wants a privileged port for `strict`.
struct Site {
    shim: Shim,
    ganesha: Ganesha,
    net: Netns,
    open: PathBuf,
    private: PathBuf,
    strict: PathBuf,
    scratch: Scratch,
}

impl Site {
    /// The shim exports `open` and `strict`, to the clients in `allow`.
    fn new(allow: &[&str]) -> Self {
        let scratch = Scratch::new();
        let net = Netns::new();
        net.sh(format!("ip address add {REMOTE}/32 dev lo"));
        let [open, private, strict] = ["open", "private", "strict"].map(|name| scratch.join(name));
        for folder in [&open, &private, &strict] {
            sh(format!("mkdir -m 777 {0}; echo data >{0}/file; chmod 666 {0}/file", quoted(folder)));
        }
        let ganesha =
            Ganesha::start(&net, &[(&open, ""), (&private, ""), (&strict, "PrivilegedPort = true;")]);
        let mut command = Shim::command();
        command.in_netns(&net).arg("--export").arg(&open).arg("--export").arg(&strict);
        let shim = Shim::start(command, allow.iter().map(|rule| format!("--allow={rule}")));
        Self { shim, ganesha, net, open, private, strict, scratch }
    }

    fn session(&self, address: &str) -> Session {
        Session::new(&self.net, address, SHIM_PORT)
    }

    fn libnfs(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.in_netns(&self.net);
        command
    }

    fn file(&self, name: &str, content: &[u8], mode: u32, owner: (u32, u32)) -> PathBuf {
        let path = self.open.join(name);
        fs::write(&path, content).unwrap();
        chown(&path, Some(owner.0), Some(owner.1)).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
        path
    }
}

fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}

fn user(uid: u32, groups: &[u32]) -> User {
    User { uid, gid: uid, groups: groups.into() }
}

fn is_closed(session: &mut Session) -> bool {
    session.caller.stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    match session.caller.stream.read(&mut [0]) {
        Ok(length) => length == 0,
        Err(error) => error.kind() == std::io::ErrorKind::ConnectionReset,
    }
}

#[test]
fn files_copied_in_and_out_with_libnfs_are_unchanged_and_hard_links_are_listed_once() {
    let site = Site::new(&[]);
    sh(format!("cd {}; mkdir -p a/b many", quoted(&site.open)));
    for (name, length) in [("one", 1), ("a/odd", 70_001), ("a/b/large", 9 << 20 | 3)] {
        let local = site.scratch.join("in");
        let back = site.scratch.join(length.to_string());
        let remote = site.open.join(name);
        fs::write(&local, noise(length)).unwrap();
        site.libnfs("nfs-cp").arg(&local).arg(url(&remote, SHIM_PORT)).succeeds();
        site.libnfs("nfs-cp").arg(url(&remote, SHIM_PORT)).arg(&back).succeeds();
        assert!(
            fs::read(remote).unwrap() == noise(length) && fs::read(back).unwrap() == noise(length),
            "{name}"
        );
    }

    let names: Vec<_> = (0..5000).map(|number| format!("entry{number:04}")).collect();
    for pair in names.chunks(2) {
        let [first, second] = [0, 1].map(|index| site.open.join("many").join(&pair[index]));
        fs::write(&first, "").and_then(|()| fs::hard_link(first, second)).unwrap();
    }
    let listing = site.libnfs("nfs-ls").arg(url(&site.open.join("many"), SHIM_PORT)).succeeds();
    let mut listed: Vec<_> = listing.lines().filter_map(|line| line.rsplit(' ').next()).collect();
    listed.sort_unstable();
    assert!(listed == names, "{} entries were listed", listed.len());
}

#[test]
fn fragmented_calls_and_supplementary_groups_pass_and_replies_are_the_backends_own() {
    let site = Site::new(&[]);
    site.file("shared", &noise(300_000), 0o660, (1, 77));
    let mut shimmed = site.session(LOOPBACK);
    let mut direct = Session::new(&site.net, LOOPBACK, BACKEND_PORT);
    let file = shimmed.open(&site.open, "shared");
    assert_eq!(Session::new(&site.net, LOOPBACK, MOUNT_PORT).mount(&site.open), shimmed.mount(&site.open));

    shimmed.caller.user = user(5, &[]);
    assert_eq!(shimmed.read(&file, 0, 10), Err(status::ACCES));
    let member = user(5, &(62..78).collect::<Vec<_>>());
    let exchange = |session: &mut Session, procedure, arguments: &Writer, fragment| {
        let call =
            rpc::call_header(fastrand::u32(..), Program::NFS, procedure, Some(&member)).bytes(&arguments.0).0;
        for (index, part) in call.chunks(fragment).enumerate() {
            let last = if (index + 1) * fragment >= call.len() { LAST_FRAGMENT } else { 0 };
            session
                .caller
                .stream
                .write_all(&Writer::new().word(last | part.len() as u32).bytes(part).0)
                .unwrap();
        }
        session.caller.receive().unwrap().split_off(4)
    };
    let data = noise(200_000);
    let write = Writer::new().opaque(&file).hyper(0).words(&[200_000, 2]).opaque(&data);
    exchange(&mut shimmed, WRITE, &write, 50_000);
    let read = Writer::new().opaque(&file).hyper(0).word(200_000);
    let mut replies = [exchange(&mut shimmed, READ, &read, 40), exchange(&mut direct, READ, &read, 1000)];
    // Each READ moves the access time.
    replies.iter_mut().for_each(|reply| reply[88..96].fill(0));
    assert_eq!(replies[0][..128], replies[1][..128]);
    assert!(replies[0].ends_with(&data) && replies[0] == replies[1]);
}

#[test]
fn a_large_read_gets_what_the_backend_would_give_at_every_offset_and_to_every_user() {
    let site = Site::new(&[]);
    let data = noise(3 << 20);
    site.file("film", &data, 0o600, (1, 1));
    let mut session = site.session(LOOPBACK);
    let end = data.len();
    let file = session.open(&site.open, "film");
    for offset in [0, 1, 4096, end - (1 << 20) - 1, end - (1 << 20), end - 65_536, end - 1, end] {
        for count in [32_768, 65_537, 1 << 20] {
            let read = session.read(&file, offset as u64, count as u32).unwrap();
            assert!(read == data[offset..end.min(offset + count)], "{count} bytes at {offset}");
        }
    }
    session.caller.user = user(2, &[]);
    assert_eq!(session.read(&file, 0, 1 << 20), Err(status::ACCES));
    session.caller.user = user(1, &[]);
    fs::File::options().write(true).open(site.open.join("film")).unwrap().set_len(100_000).unwrap();
    assert!(session.read(&file, 0, 1 << 20).unwrap() == data[..100_000]);
}

#[test]
fn a_change_of_mode_user_or_size_applies_to_the_very_next_large_read() {
    let site = Site::new(&[]);
    let data = noise(3 << 20);
    let paths = ["mode", "user", "size"].map(|name| site.file(name, &data, 0o640, (1, 77)));
    // Only for a file that has lain unchanged does the backend's answer cover the READs that follow.
    std::thread::sleep(Duration::from_millis(3100));
    let mut session = site.session(LOOPBACK);
    let mut read_after = |name: &str, change: &dyn Fn(&mut Session)| {
        session.caller.user = user(2, &[77]);
        let file = session.open(&site.open, name);
        (0..2).for_each(|_| assert!(session.read(&file, 0, 1 << 20).unwrap() == data[..1 << 20]));
        change(&mut session);
        session.read(&file, 0, 1 << 20).map(|bytes| bytes.len())
    };
    let chmod = |session: &mut Session| {
        let file = session.open(&site.open, "mode");
        let reader = session.caller.user.clone();
        session.caller.user = user(1, &[]);
        let mode_alone = Writer::new().opaque(&file).words(&[1, 0o600, 0, 0, 0, 0, 0, 0]);
        session.call(Program::NFS, SETATTR, &mode_alone).unwrap();
        session.caller.user = reader;
    };
    assert_eq!(read_after("mode", &chmod), Err(status::ACCES));
    assert_eq!(read_after("user", &|session| session.caller.user = user(2, &[])), Err(status::ACCES));
    let truncate =
        |_: &mut Session| fs::File::options().write(true).open(&paths[2]).unwrap().set_len(5000).unwrap();
    assert_eq!(read_after("size", &truncate), Ok(5000));
}

#[test]
fn by_default_only_loopback_is_admitted_and_only_to_the_shims_exports() {
    let site = Site::new(&[]);
    assert!(is_closed(&mut site.session(REMOTE)));
    assert!(site.shim.log().contains("nothing is exported to this address"));

    let mut session = site.session(LOOPBACK);
    let secret = Session::new(&site.net, LOOPBACK, MOUNT_PORT).mount(&site.private).unwrap();
    assert!(Session::new(&site.net, LOOPBACK, BACKEND_PORT).lookup(&secret, "file").is_ok());
    assert_eq!(session.lookup(&secret, "file"), Err(status::ACCES));
    assert_eq!(session.mount(&site.private), Err(status::ACCES));
    assert_eq!(session.mount(&site.open.join("../private")), Err(status::ACCES));
    let root = session.mount(&site.open).unwrap();
    let rename = Writer::new().opaque(&root).opaque(b"file").opaque(&secret).opaque(b"moved");
    assert_eq!(session.call(Program::NFS, RENAME, &rename), Err(status::XDEV));

    // The backend's own port rule holds through the shim.
    let file = session.open(&site.strict, "file");
    assert_eq!(session.read(&file, 0, 9).unwrap(), b"data\n");
    let mut ordinary = Session::unprivileged(&site.net, LOOPBACK, SHIM_PORT);
    let refused = ordinary.caller.call(Program::NFS, GETATTR, &Writer::new().opaque(&file)).unwrap_err();
    assert_eq!(Rejection::of(&refused), Some(Rejection::Credentials));
    assert!(ordinary.lookup(&root, "file").is_ok());
}

#[test]
fn a_rule_makes_an_export_read_only_squashes_root_and_wants_a_privileged_port() {
    let site = Site::new(&["10.9.0.0/24", "127.0.0.1(rw,no_root_squash,insecure)"]);
    site.file("root's", b"secret", 0o640, (0, 0));
    let mut remote = site.session(REMOTE);
    let mut local = site.session(LOOPBACK);
    let file = remote.open(&site.open, "file");
    let secret = remote.open(&site.open, "root's");
    assert_eq!(remote.read(&file, 0, 9).unwrap(), b"data\n");

    for procedure in [SETATTR, WRITE, CREATE, MKDIR, SYMLINK, MKNOD, REMOVE, RMDIR, RENAME, LINK, COMMIT] {
        let arguments = Writer::new().opaque(&file).opaque(&file).opaque(&file).words(&[0; 8]);
        assert_eq!(
            remote.call(Program::NFS, procedure, &arguments),
            Err(status::ROFS),
            "procedure {procedure}"
        );
    }
    let access = |session: &mut Session| {
        session.call(Program::NFS, ACCESS, &Writer::new().opaque(&file).word(5)).unwrap().pop()
    };
    assert_eq!((access(&mut remote), access(&mut local)), (Some(1), Some(5)));
    assert_eq!(local.write(&file, 0, b"D"), Ok(()));

    assert_eq!(remote.read(&secret, 0, 9), Err(status::ACCES));
    remote.caller.user = user(5, &[0]);
    assert_eq!(remote.read(&secret, 0, 9), Err(status::ACCES));
    assert_eq!(local.read(&secret, 0, 9).unwrap(), b"secret");

    let mut ordinary = Session::unprivileged(&site.net, REMOTE, SHIM_PORT);
    assert_eq!(ordinary.mount(&site.open), Err(status::ACCES));
    assert_eq!(ordinary.read(&file, 0, 9), Err(status::PERM));
}

#[test]
fn version_4_quotas_and_kerberos_are_refused_in_the_protocol_and_in_the_log() {
    let site = Site::new(&[]);
    let mut caller = site.session(LOOPBACK).caller;
    let mut rejection = |number, version| {
        Rejection::of(&caller.call(Program { number, version }, 0, &Writer::new()).unwrap_err())
    };
    assert_eq!(rejection(100_003, 4), Some(Rejection::OnlyVersions(3, 3)));
    assert_eq!(rejection(100_011, 1), Some(Rejection::NoProgram));
    let gss = Writer::new().words(&[9, 0, 2, 100_003, 3, 0, 6]).opaque(&[0; 20]).words(&[0, 0]);
    caller.stream.write_all(&gss.record()).unwrap();
    assert_eq!(caller.receive().unwrap(), Rejection::Credentials.reply(9).0);
    assert!(
        ["vers=3", "only NFS and MOUNT", "sec=sys"].iter().all(|advice| site.shim.log().contains(advice))
    );
}

#[test]
fn a_client_is_offered_no_larger_calls_than_the_shim_accepts() {
    let site = Site::new(&[]);
    let root = site.session(LOOPBACK).mount(&site.open).unwrap();
    let largest_offered = |port| {
        let mut session = Session::new(&site.net, LOOPBACK, port);
        let results = session.call(Program::NFS, FSINFO, &Writer::new().opaque(&root)).unwrap();
        let mut reader = Reader::new(&results);
        let attributes = 84 * reader.word().unwrap() as usize;
        reader.take(attributes).unwrap();
        (0..7).map(|_| reader.word().unwrap()).max().unwrap()
    };
    assert!(largest_offered(BACKEND_PORT) > 1 << 20);
    assert_eq!(largest_offered(SHIM_PORT), 1 << 20);
}

#[test]
fn an_export_is_refused_while_its_mountpoint_is_empty_or_its_subtree_cannot_be_checked() {
    let scratch = Scratch::new();
    let disk = scratch.join("disk");
    fs::create_dir(&disk).unwrap();
    let waiting = format!("{LOOPBACK}(mp={})", disk.display());
    let site = Site::new(&[&waiting, &format!("{REMOTE}(subtree_check)")]);
    let root = Session::new(&site.net, LOOPBACK, MOUNT_PORT).mount(&site.open).unwrap();
    for (client, cause) in [(LOOPBACK, "nothing is mounted"), (REMOTE, "subtree_check needs")] {
        let mut session = site.session(client);
        assert_eq!(session.mount(&site.open), Err(status::ACCES));
        assert_eq!(session.lookup(&root, "file"), Err(status::ACCES));
        assert!(site.shim.log().contains(cause));
    }
    let _unmount = Undo::new(format!("umount {}", quoted(&disk)));
    sh(format!("mount -t tmpfs disk {}", quoted(&disk)));
    eventually("the export is served", || site.session(LOOPBACK).lookup(&root, "file").is_ok());
}

#[test]
fn a_squashed_user_has_the_rights_of_anongid_and_not_of_its_group_on_the_server() {
    // The primary group of nobody is not this anongid, so the shim checks each call.
    let site = Site::new(&["127.0.0.1(rw,all_squash,anongid=77)"]);
    site.file("shared", b"data", 0o660, (1, 77));
    site.file("nobody's group", b"data", 0o660, (1, 65534));
    let mut session = site.session(LOOPBACK);
    let [shared, other] = ["shared", "nobody's group"].map(|name| session.open(&site.open, name));
    assert_eq!(session.write(&shared, 0, b"D"), Ok(()));
    assert_eq!(session.read(&shared, 0, 9).unwrap(), b"Data");
    assert_eq!(session.read(&other, 0, 9), Err(status::ACCES));
    assert!(site.shim.log().contains("squashed group"));
}

#[test]
fn a_bad_record_closes_its_own_connection_only() {
    let site = Site::new(&[]);
    let mut bystander = site.session(LOOPBACK);
    let file = bystander.open(&site.open, "file");
    let call = |procedure| rpc::call_header(1, Program::NFS, procedure, Some(&User::default()));
    let write = call(WRITE).opaque(&file).hyper(0).words(&[90_000, 2]).opaque(&[b'x'; 90_000]).record();
    for (cause, bytes) in [
        ("longer than", u32::MAX.to_be_bytes().to_vec()),
        ("empty fragments", vec![0; 8000]),
        ("malformed", call(READ).word(u32::MAX).record()),
        ("truncated", write[..60_000].to_vec()),
    ] {
        let mut session = site.session(LOOPBACK);
        session.caller.stream.write_all(&bytes).unwrap();
        if cause == "truncated" {
            session.caller.stream.shutdown(Shutdown::Write).unwrap();
        }
        assert!(is_closed(&mut session), "{cause}");
        eventually(cause, || site.shim.log().contains(cause));
        assert_eq!(bystander.read(&file, 0, 9).unwrap(), b"data\n");
    }
}

#[test]
fn clients_that_never_read_their_replies_use_bounded_memory_and_hold_up_nobody() {
    let site = Site::new(&[]);
    site.file("large", &noise(1 << 20), 0o644, (0, 0));
    let mut bystander = site.session(LOOPBACK);
    let file = bystander.open(&site.open, "large");
    let read = Writer::new().opaque(&file).hyper(0).word(1 << 20);
    let mut stalled: Vec<_> = (0..8).map(|_| site.session(LOOPBACK).caller).collect();
    for caller in &mut stalled {
        (0..200).try_for_each(|_| caller.send(Program::NFS, READ, &read).map(drop)).unwrap();
    }
    (0..20).for_each(|_| assert!(bystander.read(&file, 0, 1 << 20).unwrap().len() == 1 << 20));
    assert!(
        site.shim.peak_memory() < 128 << 20,
        "1.6 GiB was asked for, and {} held",
        site.shim.peak_memory()
    );

    // Metadata overtakes all that the kernel has not yet taken.
    let caller = &mut stalled[0];
    let xid = caller.send(Program::NFS, GETATTR, &Writer::new().opaque(&file)).unwrap();
    let order: Vec<_> = (0..201).map(|_| Reader::new(&caller.receive().unwrap()).word().unwrap()).collect();
    let place = order.iter().position(|&answered| answered == xid).unwrap();
    assert!(place < 100, "GETATTR waited for {place} READs");
}

#[test]
fn requirements_are_got_and_set_under_the_files_own_permissions() {
    let site = Site::new(&["10.9.0.0/24(ro)", "127.0.0.1(rw)"]);
    let path = site.file("film", b"", 0o640, (5, 77));
    let handle = site.session(LOOPBACK).open(&site.open, "film");
    let at = |address: &str, port| Remote {
        server: format!("{address}:{port}").parse().unwrap(),
        handle: handle.clone(),
        read_only: false,
    };
    let shim = at(LOOPBACK, SHIM_PORT);
    let patience = Duration::from_secs(30);
    let rate = Some(Rate(1500));
    let owner = user(5, &[]);
    let member = user(6, &[77]);
    let stranger = user(7, &[]);
    let errno = |error: std::io::Error| error.raw_os_error();
    site.net.enter(|| {
        assert_eq!(shim.get(&owner, patience).unwrap(), None);
        shim.set(rate, &owner, patience).unwrap();
        assert_eq!((shim.get(&member, patience).unwrap(), requirement::get(&path).unwrap()), (rate, rate));

        assert_eq!(shim.get(&stranger, patience).map_err(errno), Err(Some(libc::EACCES)));
        assert_eq!(shim.set(None, &member, patience).map_err(errno), Err(Some(libc::EACCES)));
        assert_eq!(shim.set(None, &User::default(), patience).map_err(errno), Err(Some(libc::EACCES)));
        assert_eq!(at(REMOTE, SHIM_PORT).set(None, &owner, patience).map_err(errno), Err(Some(libc::EROFS)));
        assert!(shim.set(Some(Rate(u64::MAX)), &owner, patience).is_err());
        assert_eq!(requirement::get(&path).unwrap(), rate);

        let plain = at(LOOPBACK, BACKEND_PORT).get(&owner, patience).unwrap_err();
        assert!(plain.to_string().contains("plain NFS server"), "{plain}");
        shim.set(None, &owner, patience).unwrap();
        assert_eq!(requirement::get(&path).unwrap(), None);
    });
}

#[test]
fn a_copy_with_libnfs_survives_the_death_of_the_shim_and_of_the_backend() {
    let mut site = Site::new(&[]);
    let content = noise(24 << 20);
    let path = site.file("large", &content, 0o644, (0, 0));
    let mut reader =
        site.libnfs("nfs-cat").arg(url(&path, SHIM_PORT)).stdout(std::process::Stdio::piped()).start();
    let mut output = reader.child.stdout.take().unwrap();
    let mut copy = vec![0; content.len()];
    // At these places it waits for the pipe. Cut off in the middle of a reply, it has been seen to drop every later one.
    let [first, second] = [8, 16].map(|mebibytes| (mebibytes << 20) + 4096);
    output.read_exact(&mut copy[..first]).unwrap();
    site.shim.restart();
    output.read_exact(&mut copy[first..second]).unwrap();
    site.ganesha.restart();
    output.read_exact(&mut copy[second..]).unwrap();
    assert!(reader.wait().success() && copy == content);
}

#[test]
fn mistakes_at_start_name_their_cause() {
    let scratch = Scratch::new();
    let fails = |args: &[&str], file: Option<&Path>, status| {
        let mut command = Shim::command();
        command.args(["--listen=127.0.0.1:20490", "--backend=127.0.0.1:2049"]).args(args).args(file);
        command.in_netns(&Netns::new()).fails_with(status)
    };
    assert!(fails(&["--export=/nonexistent"], None, 1).contains("cannot export /nonexistent"));
    assert!(fails(&["--export=/", "--allow=*(sec=krb5)"], None, 2).contains("only sec=sys"));
    assert!(fails(&["--export=/", "--idle=-1"], None, 2).contains("seconds"));
    fs::write(scratch.join("exports"), "\u{feff}# films\r\n/srv 10.0.0.1 (rw)\r\n").unwrap();
    assert!(fails(&["--exports"], Some(&scratch.join("exports")), 1).contains("exports: line 2"));
}
