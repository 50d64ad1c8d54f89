//! The exports being served, and which of them a path or a file handle belongs to.

use super::{Backend, Export, conditions::Conditions, groups::ServerGroups};
use crate::{blocking, sys, wire::Handle};
use anyhow::{Context, ensure};
use reserv_text::inert;
use std::cell::{Cell, RefCell};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs::File, io, net::IpAddr, rc::Rc};
use tracing::{info, warn};

/// A handle of no known export sends the shim back to the backend, but no more often than this.
const PROBE_INTERVAL: Duration = Duration::from_millis(500);
/// An export that has been missing for less than this may be part of a restart.
const RESTART: Duration = Duration::from_secs(10);

pub struct Served {
    /// Its place in the catalogue.
    pub index: usize,
    pub export: Export,
    /// Its path without links.
    pub folder: PathBuf,
    /// Its root handle, or why it has none.
    root: RefCell<Result<Vec<u8>, String>>,
    /// When the backend was first found without it.
    missing_since: Cell<Option<Instant>>,
}

impl Served {
    /// Whether the kernel's server exports it, whose writes no cgroup is charged for.
    pub fn is_the_kernels(&self) -> bool {
        self.root.borrow().as_ref().is_ok_and(|root| Handle::is_the_kernels(root))
    }

    pub fn locator(&self) -> io::Result<Locator> {
        Ok(Locator {
            folder: self.folder.clone(),
            root: self.root.borrow().clone().map_err(io::Error::other)?,
        })
    }

    /// Opens the regular file that `handle` names, for reading and as root.
    pub async fn open(&self, handle: &[u8]) -> io::Result<File> {
        let export = self.locator()?;
        let handle = handle.to_vec();
        blocking(move || {
            // Merely opening a device or a FIFO has effects.
            if !export.open(&handle, libc::O_PATH)?.metadata()?.is_file() {
                return Err(io::ErrorKind::Unsupported.into());
            }
            export.open(&handle, libc::O_RDONLY | libc::O_NONBLOCK)
        })
        .await
    }
}

/// What another thread needs to find the files of an export.
pub struct Locator {
    pub folder: PathBuf,
    root: Vec<u8>,
}

impl Locator {
    /// Opens whatever `handle` names, as root. This blocks.
    pub fn open(&self, handle: &[u8], flags: i32) -> io::Result<File> {
        let folder = open_folder(&self.folder)?;
        if handle == self.root {
            return Ok(folder);
        }
        let filesystem = Handle::parse(&self.root).map(|root| root.filesystem);
        let handle = Handle::parse(handle)
            .filter(|handle| Some(handle.filesystem) == filesystem && !handle.file.is_empty())
            .ok_or(io::ErrorKind::Unsupported)?;
        sys::open_by_handle(&folder, handle.kind, handle.file, flags)
    }
}

/// Folders are opened for each use, so that the shim never keeps an idle filesystem from being unmounted.
fn open_folder(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_DIRECTORY).open(path)
}

pub struct Catalogue {
    pub backend: Backend,
    pub served: Vec<Rc<Served>>,
    pub(super) conditions: Conditions,
    pub(super) groups: ServerGroups,
    /// When the last probe that succeeded began.
    probed: tokio::sync::Mutex<Option<Instant>>,
}

impl Catalogue {
    pub fn open(exports: Vec<Export>, backend: Backend) -> anyhow::Result<Self> {
        let mut merged: Vec<(PathBuf, Export)> = Vec::new();
        for export in exports {
            let folder = open_folder(&export.path).and_then(|_| export.path.canonicalize());
            let folder = folder.with_context(|| format!("cannot export {}", export.path.display()))?;
            match merged.iter_mut().find(|(known, _)| *known == folder) {
                Some((_, known)) => known.rules.extend(export.rules),
                None => merged.push((folder, export)),
            }
        }
        ensure!(
            nix::unistd::geteuid().is_root(),
            "must run as root, to open files by handle and to use privileged ports"
        );
        let serve = |(index, (folder, export))| {
            Rc::new(Served {
                index,
                export,
                folder,
                root: Err(String::new()).into(),
                missing_since: None.into(),
            })
        };
        Ok(Self {
            backend,
            served: merged.into_iter().enumerate().map(serve).collect(),
            conditions: Conditions::default(),
            groups: ServerGroups::default(),
            probed: None.into(),
        })
    }

    pub fn folders(&self) -> Vec<PathBuf> {
        self.served.iter().map(|served| served.folder.clone()).collect()
    }

    /// Whether the backend is the kernel's server. `None` until it serves an export.
    pub fn is_the_kernels(&self) -> Option<bool> {
        self.served.iter().find(|served| served.root.borrow().is_ok()).map(|served| served.is_the_kernels())
    }

    pub fn admits(&self, client: IpAddr) -> bool {
        self.served.iter().any(|served| served.export.rule_for(client).is_some())
    }

    /// The innermost export that holds `path`.
    pub fn by_path(&self, path: &Path) -> Option<&Rc<Served>> {
        if path.components().any(|part| part == Component::ParentDir) {
            return None;
        }
        let holds =
            |served: &&Rc<Served>| path.starts_with(&served.export.path) || path.starts_with(&served.folder);
        self.served.iter().filter(holds).max_by_key(|served| served.folder.components().count())
    }

    /// Fails if the handle is unknown while the backend may be restarting. The client should then try again, not give up.
    pub async fn by_handle(&self, handle: &[u8]) -> io::Result<Option<&Rc<Served>>> {
        let owns = |served: &&Rc<Served>| {
            served.root.borrow().as_ref().is_ok_and(|root| Handle::same_export(root, handle))
        };
        if let Some(served) = self.served.iter().find(owns) {
            return Ok(Some(served));
        }
        self.probe().await?;
        let found = self.served.iter().find(owns);
        let may_return =
            |served: &Rc<Served>| served.missing_since.get().is_some_and(|since| since.elapsed() < RESTART);
        if found.is_none() && self.served.iter().any(may_return) {
            return Err(io::Error::other("the backend lacks an export, and may be restarting"));
        }
        Ok(found)
    }

    /// Learns each export's root handle, from a probe that begins after this call does.
    pub async fn probe(&self) -> io::Result<()> {
        let asked = Instant::now();
        let mut probed = self.probed.lock().await;
        match *probed {
            Some(began) if began > asked => return Ok(()),
            Some(began) => tokio::time::sleep_until((began + PROBE_INTERVAL).into()).await,
            None => {}
        }
        let began = Instant::now();
        let backend = self.backend;
        let folders = self.folders();
        let roots = blocking(move || backend.roots(&folders)).await;
        let roots =
            roots.map_err(|error| io::Error::other(format!("cannot list the backend's exports: {error}")))?;
        *probed = Some(began);
        for (served, root) in self.served.iter().zip(&roots) {
            let sharing =
                |root| roots.iter().flatten().filter(|other| Handle::same_export(root, other)).count();
            let root = root.as_ref().map_err(String::clone).and_then(|root| match sharing(root) {
                0 => Err("its handles are neither the kernel's nor nfs-ganesha's".into()),
                1 => Ok(root.clone()),
                _ => Err("its handles cannot be told from another export's; give each its own fsid".into()),
            });
            served.missing_since.update(|since| root.is_err().then(|| since.unwrap_or(began)));
            if served.root.replace(root.clone()) != root {
                match root {
                    Ok(_) => info!("serving {}", inert(&served.folder)),
                    Err(why) => warn!("cannot serve {}: {why}", inert(&served.folder)),
                }
            }
        }
        Ok(())
    }
}
