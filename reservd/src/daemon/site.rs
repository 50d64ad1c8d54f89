//! The places that one daemon has to itself: its socket, its state and its mount point.

use crate::config::Config;
use crate::host::store::Store;
use anyhow::{Context, Result, bail, ensure};
use nix::mount::{MntFlags, umount2};
use reserv_mounts::Mounts;
use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use tracing::info;

/// A killed daemon keeps its locks and its mount until the kernel has finished with it.
const DYING: Duration = Duration::from_secs(1);

pub struct Site {
    pub state: Store,
    pub live: Store,
    /// The mount point, with links resolved.
    pub mount: PathBuf,
    socket: PathBuf,
    _locks: [File; 2],
}

fn make(folder: &Path) -> Result<()> {
    fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))
}

fn lock(path: &Path, what: &Path) -> Result<File> {
    let start = Instant::now();
    loop {
        let file =
            File::options().create(true).append(true).mode(0o600).custom_flags(libc::O_NOFOLLOW).open(path);
        let file = file.with_context(|| format!("cannot make {} (reservd needs root)", path.display()))?;
        // The previous daemon may have removed the file after we opened it, and a lock on a removed file excludes
        // nobody.
        if file.try_lock().is_ok() && file.metadata()?.nlink() > 0 {
            return Ok(file);
        }
        ensure!(start.elapsed() < DYING, "another reservd is already running with {}", what.display());
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn is_mounted(at: &Path) -> Result<bool> {
    Ok(Mounts::read()?.top(at).is_some_and(|mount| mount.source == Path::new(reservfs::FILESYSTEM_NAME)))
}

/// Removes the mounts of killed daemons, and refuses that of a live one.
fn clear(at: &Path) -> Result<()> {
    while is_mounted(at)? {
        // A stopped daemon never answers, so ask from a thread that can be left behind.
        let (sender, receiver) = std::sync::mpsc::channel();
        let path = at.to_owned();
        std::thread::spawn(move || sender.send(nix::sys::statfs::statfs(&path).err()));
        if !matches!(
            receiver.recv_timeout(DYING * 5),
            Ok(Some(nix::Error::ENOTCONN | nix::Error::ECONNABORTED))
        ) {
            bail!("another reservd is already running with the mount {}", at.display());
        }
        umount2(at, MntFlags::MNT_DETACH)
            .with_context(|| format!("cannot clear the dead mount {}", at.display()))?;
        info!("cleared the dead mount {}", at.display());
    }
    Ok(())
}

impl Site {
    pub fn claim(config: &Config) -> Result<Self> {
        let Config { socket, state_dir, mount, .. } = config;
        make(socket.parent().context("the socket needs a file name")?)?;
        let socket_lock = lock(&socket.with_added_extension("lock"), socket)?;
        let (above, name) =
            mount.parent().zip(mount.file_name()).context("the mount point must be a named folder")?;
        make(above)?;
        let mount = above.canonicalize()?.join(name);
        let mount = if mount.is_symlink() { above.join(fs::read_link(&mount)?) } else { mount };
        clear(&mount)?;
        make(state_dir)?;
        let _locks = [socket_lock, lock(&state_dir.join("lock"), state_dir)?];
        let boot =
            fs::read_to_string("/proc/sys/kernel/random/boot_id").context("cannot read the boot id")?;
        // Without these records, the daemon's own limits would pass for the administrator's.
        let live = Store::open_with_copy(
            &socket.with_added_extension("live"),
            "reserv-live",
            Some(boot.trim().into()),
        )?;
        let state = Store::open(&state_dir.join("state"), "reserv-state", None)?;
        Ok(Self { state, live, mount, socket: socket.clone(), _locks })
    }

    /// Whether the last process that claimed it was killed. Any other removes its lock.
    pub fn is_abandoned(config: &Config) -> bool {
        File::open(config.socket.with_added_extension("lock")).is_ok_and(|lock| lock.try_lock().is_ok())
    }

    /// Makes the mount point. One that holds files would hide them.
    pub fn prepare_mount(&self) -> Result<()> {
        make(&self.mount)?;
        ensure!(
            fs::read_dir(&self.mount)?.next().is_none(),
            "the mount point {} is not empty",
            self.mount.display()
        );
        Ok(())
    }

    /// Takes the mount and the socket away, so that nobody new arrives.
    pub fn withdraw(&self) {
        if is_mounted(&self.mount).unwrap_or(false) {
            let _ = umount2(&self.mount, MntFlags::MNT_DETACH);
        }
        crate::server::remove_socket(&self.socket);
        let _ = fs::remove_file(crate::broker::publish::path_beside(&self.socket));
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        self.live.close();
        let _ = fs::remove_file(self.socket.with_added_extension("lock"));
    }
}
