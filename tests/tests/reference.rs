//! Random operations by three users on the mounted filesystem agree with a plain reading of the contract.
//!
//! This test has a program to itself: another thread's fork would hold its descriptors open for a moment.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use libc::{EACCES, EBUSY, EDQUOT, EEXIST, ENOSPC};
use nix::unistd::{Uid, setfsuid};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use reserv_tests::{Daemon, LoopDisk};

const CAPACITY: u64 = 1000;
const DEPTH: usize = 4;

#[derive(Clone, Debug)]
enum Operation {
    Mkdir(Index, char),
    Rmdir(Index),
    New(Index, bool),
    Close(Index),
    Share(Index, u64, Option<u64>),
    Collect(Index, bool),
}

#[derive(Clone, Debug, Default)]
struct Node {
    owner: u32,
    internal: bool,
    collect: bool,
    share: Option<(u64, u64)>,
    open: usize,
}

/// Every reservation by its path below the resource's root, which is `""`.
#[derive(Default)]
struct Reference(BTreeMap<String, Node>);

fn parent(path: &str) -> &str {
    path.rsplit_once('/').unwrap().0
}

impl Reference {
    fn children(&self, path: &str) -> Vec<String> {
        self.0.keys().filter(|child| !child.is_empty() && parent(child) == path).cloned().collect()
    }

    fn min(&self, path: &str) -> u64 {
        if path.is_empty() { CAPACITY } else { self.0[path].share.unwrap_or_default().0 }
    }

    fn promised(&self, path: &str) -> u64 {
        self.children(path).iter().map(|child| self.min(child)).sum()
    }

    fn share(&self, path: &str) -> (u64, u64) {
        match self.0[path].share {
            _ if path.is_empty() => (CAPACITY, 1),
            None if path.ends_with("/q0") => (0, self.min(parent(path)) - self.promised(parent(path))),
            share => share.unwrap_or_default(),
        }
    }

    fn entitlement(&self, path: &str) -> f64 {
        if path.is_empty() {
            return CAPACITY as f64;
        }
        let at =
            |path: &str, lambda: f64| (self.min(path) as f64).max(lambda * self.share(path).1.max(1) as f64);
        let whole = self.entitlement(parent(path));
        let siblings = self.children(parent(path));
        let mut low = 0.0;
        let mut high = 1e4;
        for _ in 0..40 {
            let middle = (low + high) / 2.0;
            if siblings.iter().map(|one| at(one, middle)).sum::<f64>() > whole {
                high = middle
            } else {
                low = middle
            }
        }
        at(path, low)
    }

    fn is_unused(&self, path: &str) -> bool {
        self.0[path].open == 0 && self.children(path).len() <= 1
    }

    fn check_owner(&self, user: u32, path: &str) -> Result<(), i32> {
        if user == 0 || path.is_empty() || self.0[path].owner == user { Ok(()) } else { Err(EACCES) }
    }

    fn check_add(&self, user: u32, path: &str, internal: bool) -> Result<(), i32> {
        self.check_owner(user, path)?;
        if path.matches('/').count() + 1 + usize::from(internal) > DEPTH { Err(EDQUOT) } else { Ok(()) }
    }

    fn add(&mut self, path: String, node: Node) {
        if node.internal {
            self.0.insert(format!("{path}/q0"), Node { owner: node.owner, ..Node::default() });
        }
        self.0.insert(path, node);
    }

    fn write(&mut self, user: u32, path: &str, min: u64, weight: u64) -> Result<(), i32> {
        self.check_owner(user, path)?;
        let above = if path.is_empty() { return Err(EACCES) } else { parent(path) };
        let limit = if above.is_empty() { CAPACITY * 9 / 10 } else { self.min(above) };
        if min < self.promised(path) || self.promised(above) - self.min(path) + min > limit {
            return Err(ENOSPC);
        }
        let own: u64 =
            self.children("").iter().filter(|one| self.0[*one].owner == user).map(|one| self.min(one)).sum();
        if user != 0 && above.is_empty() && min > self.min(path) && own - self.min(path) + min > CAPACITY / 2
        {
            return Err(EDQUOT);
        }
        self.0.get_mut(path).unwrap().share = Some((min, weight));
        Ok(())
    }

    fn collect(&mut self) {
        while let Some(path) =
            self.0.keys().find(|path| self.0[*path].collect && self.is_unused(path)).cloned()
        {
            self.0.retain(|other, _| *other != path && *other != format!("{path}/q0"));
        }
    }

    fn pick(&self, index: Index, fits: impl Fn(&str, &Node) -> bool) -> Option<String> {
        let paths: Vec<&String> =
            self.0.iter().filter(|(path, node)| fits(path, node)).map(|(path, _)| path).collect();
        (!paths.is_empty()).then(|| index.get(&paths).to_string())
    }
}

/// The filesystem and the reference, side by side.
struct Pair<'a> {
    root: &'a str,
    reference: Reference,
    open: Vec<(String, File)>,
}

fn errno<T>(result: io::Result<T>) -> Result<T, i32> {
    result.map_err(|error| error.raw_os_error().unwrap())
}

impl Pair<'_> {
    fn apply(&mut self, user: u32, operation: &Operation) -> Option<()> {
        let root = self.root;
        let reference = &mut self.reference;
        let removable = |path: &str, _: &Node| !path.is_empty() && !path.ends_with("/q0");
        let (real, expected) = match *operation {
            Operation::Mkdir(index, name) => {
                let above = reference.pick(index, |_, node| node.internal)?;
                let path = format!("{above}/{name}");
                let expected = if reference.0.contains_key(&path) {
                    Err(EEXIST)
                } else {
                    reference.check_add(user, &above, true)
                };
                let real = errno(fs::create_dir(format!("{root}{path}")));
                (
                    real,
                    expected.map(|()| {
                        reference.add(path, Node { owner: user, internal: true, ..Node::default() })
                    }),
                )
            }
            Operation::Rmdir(index) => {
                let path = reference.pick(index, removable)?;
                let expected = reference
                    .check_owner(user, &path)
                    .and(reference.is_unused(&path).then_some(()).ok_or(EBUSY));
                (
                    errno(fs::remove_dir(format!("{root}{path}"))),
                    expected.map(|()| reference.0.get_mut(&path).unwrap().collect = true),
                )
            }
            Operation::New(index, internal) => {
                let above = reference.pick(index, |_, node| node.internal)?;
                let expected = reference.check_add(user, &above, internal);
                let name = if internal { "newreserv" } else { "newqueue" };
                let real = errno(
                    File::options().read(true).write(true).open(format!("{root}{above}/{name}")),
                )
                .map(|mut file| {
                    let mut text = String::new();
                    file.read_to_string(&mut text).unwrap();
                    let path = text.strip_prefix(&format!("0 0\n{root}")).unwrap().trim_end().to_owned();
                    assert!(parent(&path) == above && !reference.0.contains_key(&path));
                    reference.add(
                        path.clone(),
                        Node { owner: user, internal, collect: true, share: None, open: 1 },
                    );
                    self.open.push((path, file));
                });
                (real, expected)
            }
            Operation::Close(_) if self.open.is_empty() => return None,
            Operation::Close(index) => {
                let (path, _) = self.open.swap_remove(index.index(self.open.len()));
                reference.0.get_mut(&path).unwrap().open -= 1;
                (Ok(()), Ok(()))
            }
            Operation::Share(index, min, weight) => {
                let path = reference.pick(index, |_, _| true)?;
                // Deeper reservations ask for less, so that some of them fit.
                let min = min >> (2 * path.matches('/').count().saturating_sub(1));
                let text = weight.map_or(format!("{min}\n"), |weight| format!("{min} {weight}\n"));
                (
                    errno(fs::write(format!("{root}{path}/share"), text)),
                    reference.write(user, &path, min, weight.unwrap_or(min)),
                )
            }
            Operation::Collect(index, collect) => {
                let path = reference.pick(index, removable)?;
                let real = errno(fs::write(format!("{root}{path}/collect"), u8::from(collect).to_string()));
                (
                    real,
                    reference
                        .check_owner(user, &path)
                        .map(|()| reference.0.get_mut(&path).unwrap().collect = collect),
                )
            }
        };
        assert_eq!(real, expected, "{operation:?} by user {user}");
        reference.collect();
        Some(())
    }

    /// Compares the subtree at `path`, and returns its minimum.
    fn compare(&self, path: &str) -> u64 {
        let folder = format!("{}{path}", self.root);
        let stat: serde_json::Value =
            serde_json::from_slice(&fs::read(format!("{folder}/stat")).unwrap()).unwrap();
        let (min, weight) = self.reference.share(path);
        assert_eq!(
            fs::read_to_string(format!("{folder}/share")).unwrap(),
            format!("{min} {weight}\n"),
            "{path}"
        );
        assert!(
            (stat["entitlement"].as_f64().unwrap() - self.reference.entitlement(path)).abs() < 0.51,
            "{path}"
        );
        let children = subfolders(Path::new(&folder))
            .into_iter()
            .map(|name| format!("{path}/{name}"))
            .collect::<Vec<_>>();
        assert_eq!(children, self.reference.children(path));
        let promised: u64 = children.iter().map(|child| self.compare(child)).sum();
        assert!(promised <= if path.is_empty() { CAPACITY * 9 / 10 } else { min }, "{path} is overbooked");
        min
    }
}

fn subfolders(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).unwrap().flatten().filter(|entry| entry.file_type().unwrap().is_dir());
    let mut names: Vec<String> = entries.map(|entry| entry.file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

/// Removes all that an earlier case left below `folder`.
fn clear(folder: &Path) {
    for child in subfolders(folder).into_iter().filter(|name| name != "q0").map(|name| folder.join(name)) {
        fs::write(child.join("collect"), "0").unwrap();
        clear(&child);
        fs::remove_dir(child).unwrap();
    }
}

#[test]
fn the_filesystem_agrees_with_the_reference_and_is_never_overbooked() {
    let disk = LoopDisk::new(16);
    let index = any::<Index>;
    let daemon =
        Daemon::options().disk(disk.path(), "1000").config(format!("[limits]\ndepth = {DEPTH}")).start();
    let root = daemon.path(disk.name());
    let operation = prop_oneof![
        2 => (index(), prop::char::range('a', 'c')).prop_map(|(at, name)| Operation::Mkdir(at, name)),
        1 => index().prop_map(Operation::Rmdir),
        2 => (index(), any::<bool>()).prop_map(|(at, internal)| Operation::New(at, internal)),
        1 => index().prop_map(Operation::Close),
        6 => (index(), 0..700u64, prop::option::of(0..900u64)).prop_map(|(at, min, weight)| Operation::Share(at, min, weight)),
        1 => (index(), any::<bool>()).prop_map(|(at, collect)| Operation::Collect(at, collect)),
    ];
    let steps =
        prop::collection::vec((prop::sample::select(vec![0, 0, 1001, 1001, 1002]), operation), 20..60);
    let config =
        Config { cases: 40, rng_seed: RngSeed::Fixed(1999), failure_persistence: None, ..Config::default() };
    let outcome = TestRunner::new(config).run(&steps, |steps| {
        setfsuid(Uid::from_raw(0));
        clear(&root);
        // A share cannot be unwritten, so every case starts with the root's q0 written.
        fs::write(root.join("q0/share"), "0 100").unwrap();
        let mut pair =
            Pair { root: root.to_str().unwrap(), reference: Reference::default(), open: Vec::new() };
        pair.reference.add(String::new(), Node { internal: true, ..Node::default() });
        pair.reference.write(0, "/q0", 0, 100).unwrap();
        for (number, (user, operation)) in steps.iter().enumerate() {
            setfsuid(Uid::from_raw(*user));
            pair.apply(*user, operation);
            if number % 4 == 0 || number + 1 == steps.len() {
                pair.compare("");
            }
        }
        Ok(())
    });
    setfsuid(Uid::from_raw(0));
    outcome.unwrap();
}
