//! Two of the kernel's NFS clients share files while links are cut and servers restart.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;
use std::time::Duration;

use reserv_tests::nfs::{BACKEND_PORT, LinkedClient, Mount, SHIM_PORT, Site};
use reserv_tests::vm::{self, Guest, Throttle};
use reserv_tests::{Process, Run, eventually, quoted};

const MIB: usize = 1 << 20;
const NAMES: [&str; 3] = ["a", "b", "c"];

/// Bytes that differ with the seed and with their place.
fn content(seed: u64, length: usize) -> Vec<u8> {
    let mut block = vec![0; 4099];
    fastrand::Rng::with_seed(seed).fill(&mut block);
    let mut bytes = block.repeat(length.div_ceil(block.len()));
    bytes.truncate(length);
    bytes
}

fn rewrite(path: &Path, data: &[u8]) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(data)?;
    file.sync_all()
}

fn size(path: &Path) -> usize {
    fs::metadata(path).map_or(0, |about| about.len() as usize)
}

/// Starts a copy in another process. If this one had the file open, every child would wait at its `exec` for the
/// file's data to be written, even the child that is to bring the server or the link back.
fn start_copy(source: &Path, length: usize, target: &Path) -> Process {
    let files = format!("if={} of={}", quoted(source), quoted(target));
    let copy = format!("exec dd {files} bs=1M count={length} iflag=count_bytes conv=fsync status=none");
    Command::new("sh").args(["-c", &copy]).start()
}

#[test]
fn a_copy_whose_link_is_cut_does_not_overwrite_what_another_client_writes_next() {
    vm::run(|guest| {
        let _site = Site::start(guest, &[]);
        let clients = [0, 1].map(LinkedClient::numbered);
        let [first, second] = clients.each_ref().map(|client| client.mount(guest.disk(), SHIM_PORT));
        let on_server = guest.disk().join("file");
        let newer = content(2, MIB);
        let mut copy = start_copy(Path::new("/dev/zero"), 40 * MIB, &first.join("file"));
        eventually("the copy is under way", || size(&on_server) > 4 * MIB);
        clients[0].set_link_up(false);
        let rewritten = rewrite(&second.join("file"), &newer);
        thread::sleep(Duration::from_secs(2));
        let found = fs::read(&on_server);
        // A copy cannot end while its link is down, so nothing may fail before this.
        guest.throttle(Throttle::NONE);
        clients[0].set_link_up(true);
        assert!(copy.wait().success());
        let found = rewritten.and(found).unwrap();
        assert!(found == newer, "the file has {} bytes, and not the newer ones", found.len());
        assert_eq!(size(&on_server), 40 * MIB);
    });
}

/// A digest of what was read, or the kind of error.
type Outcome = Result<Option<u64>, ErrorKind>;

#[derive(Clone, Copy, Debug)]
enum Operation {
    Write { offset: u64, length: usize, seed: u64 },
    Rewrite { length: usize, seed: u64 },
    Truncate(u64),
    Rename(&'static str),
    Remove,
    Read,
}

impl Operation {
    fn random(random: &mut fastrand::Rng) -> Self {
        let length = random.usize(1..300_000);
        let seed = random.u64(..);
        match random.u8(0..10) {
            0..4 => Self::Write { offset: random.u64(..400_000), length, seed },
            4 => Self::Rewrite { length, seed },
            5 => Self::Truncate(length as u64),
            6 => Self::Rename(random.choice(NAMES).unwrap()),
            7 => Self::Remove,
            _ => Self::Read,
        }
    }

    fn apply(self, path: &Path) -> Outcome {
        let open = || File::options().write(true).create(true).truncate(false).open(path);
        let outcome = match self {
            Self::Write { offset, length, seed } => {
                open().and_then(|file| file.write_all_at(&content(seed, length), offset))
            }
            Self::Rewrite { length, seed } => rewrite(path, &content(seed, length)),
            Self::Truncate(length) => open().and_then(|file| file.set_len(length)),
            Self::Rename(name) => fs::rename(path, path.with_file_name(name)),
            Self::Remove => fs::remove_file(path),
            Self::Read => return digest(path).map(Some),
        };
        outcome.map(|()| None).map_err(|error| error.kind())
    }
}

fn digest(path: &Path) -> Result<u64, ErrorKind> {
    let mut hasher = DefaultHasher::new();
    fs::read(path).map_err(|error| error.kind())?.hash(&mut hasher);
    Ok(hasher.finish())
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    RestartShim,
    RestartBackend,
    /// The writer's link is down for a moment.
    Flap,
    /// It stays down while the other client rewrites the file.
    Cut,
}

/// Everything is done twice at once: in the folder `direct` on a direct mount, and in `shim` through the shim.
struct Twins {
    /// By client, then the direct one first.
    mounts: [[Mount; 2]; 2],
    clients: [LinkedClient; 2],
    folders: [PathBuf; 2],
    site: Site,
}

impl Twins {
    const FOLDERS: [&str; 2] = ["direct", "shim"];

    fn start(guest: &Guest) -> Self {
        let folders = Self::FOLDERS.map(|name| guest.disk().join(name));
        for folder in &folders {
            fs::create_dir(folder).unwrap();
        }
        let site = Site::start(guest, &[]);
        let clients = [0, 1].map(LinkedClient::numbered);
        // Each client must see the other's changes at once.
        let mounts = clients.each_ref().map(|client| {
            [BACKEND_PORT, SHIM_PORT]
                .map(|port| client.mount_with(guest.disk(), port, "nolock,actimeo=0,lookupcache=none"))
        });
        Self { mounts, clients, folders, site }
    }

    fn paths(&self, client: usize, name: &str) -> [PathBuf; 2] {
        [0, 1].map(|way| self.mounts[client][way].join(Self::FOLDERS[way]).join(name))
    }

    /// The name, size and digest of each file on the server, the direct folder first.
    fn files(&self) -> [BTreeMap<OsString, (usize, u64)>; 2] {
        self.folders.each_ref().map(|folder| {
            let entries = fs::read_dir(folder).unwrap().map(Result::unwrap);
            entries
                .map(|entry| (entry.file_name(), (size(&entry.path()), digest(&entry.path()).unwrap())))
                .collect()
        })
    }

    #[track_caller]
    fn assert_same_files(&self, after: &str) {
        let [direct, shimmed] = self.files();
        assert_eq!(direct, shimmed, "after {after}");
    }

    /// Has `fault` happen while `client` writes a large file.
    fn write_through(&mut self, fault: Fault, client: usize, name: &str, seed: u64) {
        let data = content(seed, if let Fault::Cut = fault { 12 * MIB } else { 3 * MIB });
        let source = Path::new("/dev/shm/source");
        fs::write(source, &data).unwrap();
        let small = Operation::Rewrite { length: 1000, seed: !seed };
        let paths = self.paths(client, name);
        apply_twice(small, &paths).unwrap();

        let [direct, shimmed] = self.folders.each_ref().map(|folder| folder.join(name));
        let mut copies = vec![start_copy(source, data.len(), &paths[0])];
        if let Fault::Cut = fault {
            // Calls that were still in the server's own socket would race with the other client's.
            eventually("the direct mount's data has arrived", || {
                size(&direct) == data.len() && fs::read(&direct).unwrap() == data
            });
        }
        copies.push(start_copy(source, data.len(), &paths[1]));
        eventually("the shim has begun to write", || size(&shimmed) > data.len() / 4);
        let mut while_cut = None;
        match fault {
            Fault::RestartShim => self.site.shim.restart(),
            Fault::RestartBackend => {
                self.site.server.stop();
                self.site.server.resume();
            }
            Fault::Flap => self.clients[client].set_link_up(false),
            Fault::Cut => {
                self.clients[client].set_link_up(false);
                let outcomes = self.paths(1 - client, name).map(|path| small.apply(&path));
                thread::sleep(Duration::from_secs(1));
                while_cut = Some((outcomes, self.files()));
            }
        }
        self.clients[client].set_link_up(true);
        assert!(copies.iter_mut().all(|copy| copy.wait().success()), "a copy failed through {fault:?}");

        if let Some((outcomes, [direct, shimmed])) = while_cut {
            assert_eq!(outcomes, [Ok(None); 2]);
            assert_eq!(direct, shimmed, "while the link was cut");
            // The client that returns sends whatever was unanswered, which depends on timing.
            apply_twice(small, &paths).unwrap();
        }
        self.assert_same_files(&format!("{fault:?}"));
    }
}

/// Returns the outcome, which must be the same on both paths.
fn apply_twice(operation: Operation, paths: &[PathBuf; 2]) -> Outcome {
    thread::scope(|scope| {
        let direct = scope.spawn(|| operation.apply(&paths[0]));
        let shimmed = operation.apply(&paths[1]);
        assert_eq!(direct.join().unwrap(), shimmed, "{operation:?}");
        shimmed
    })
}

#[test]
fn random_operations_leave_the_same_files_through_the_shim_as_on_a_direct_mount() {
    vm::run(|guest| {
        let mut twins = Twins::start(guest);
        let mut random = fastrand::Rng::with_seed(13);
        let mut faults = [Fault::RestartShim, Fault::RestartBackend, Fault::Flap, Fault::Cut];
        random.shuffle(&mut faults);
        for fault in faults {
            twins.write_through(fault, random.usize(..2), random.choice(NAMES).unwrap(), random.u64(..));
            for _ in 0..12 {
                let operation = Operation::random(&mut random);
                let outcome =
                    apply_twice(operation, &twins.paths(random.usize(..2), random.choice(NAMES).unwrap()));
                assert!(matches!(outcome, Ok(_) | Err(ErrorKind::NotFound)), "{operation:?}: {outcome:?}");
            }
            twins.assert_same_files("the operations");
        }
    });
}
