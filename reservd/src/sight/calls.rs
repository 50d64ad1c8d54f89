//! The offsets that chosen descriptors are read at, from the tracepoint of system calls. `bpf/calls.c` notes them.

use super::Look;
use super::track::{self, LARGEST_REQUEST, Tracks};
use crate::host::process::Process;
use crate::host::sys;
use anyhow::{Context, Result, bail, ensure};
use aya::programs::RawTracePoint;
use aya::{Ebpf, EbpfLoader, include_bytes_aligned};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::FileExt;

const NONE: u64 = u64::MAX;

/// Each is a `struct call`.
fn table() -> Result<[[u64; 6]; 8]> {
    // Where a call's arguments are in `struct pt_regs`.
    let [first, second, third, fourth, fifth] = match std::env::consts::ARCH {
        "x86_64" => [112, 104, 96, 56, 72],
        "aarch64" => [0, 8, 16, 24, 32],
        other => bail!("the registers of {other} are not known"),
    };
    // The libc crate lacks this number for arm64.
    let sendfile = if cfg!(target_arch = "x86_64") { 40 } else { 71 };
    let plain = |number: libc::c_long, length| [number as u64, first, fourth, 0, length, NONE];
    Ok([
        plain(libc::SYS_pread64, third),
        plain(libc::SYS_pwrite64, third),
        plain(libc::SYS_preadv, NONE),
        plain(libc::SYS_preadv2, NONE),
        plain(libc::SYS_pwritev, NONE),
        [sendfile, second, third, 1, fourth, first],
        [libc::SYS_splice as u64, first, second, 1, fifth, NONE],
        [libc::SYS_copy_file_range as u64, first, second, 1, fifth, NONE],
    ])
}

pub struct Calls {
    tracks: Tracks,
    _object: Ebpf,
}

/// One descriptor that is followed, for as long as this lasts.
pub struct Followed {
    tracks: Tracks,
    process: Process,
    key: u64,
    /// During a long `sendfile`: where it began, and what its socket had been given when that was first seen.
    sending: Option<(u64, u64)>,
}

impl Calls {
    pub fn start() -> Result<Self> {
        track::check_machine()?;
        let table = table()?;
        let mut loader = EbpfLoader::new();
        loader.btf(None).override_global("calls", &table, true);
        let mut object = loader.load(include_bytes_aligned!("bpf/calls.o"))?;
        let program: &mut RawTracePoint =
            object.program_mut("reserv_syscall").context("the probe has no program")?.try_into()?;
        program.load()?;
        program.attach("sys_enter").context("cannot attach to sys_enter")?;
        let calls = Self { tracks: Tracks::of(&mut object)?, _object: object };
        calls.test_itself().context("the probe does not see a read")?;
        Ok(calls)
    }

    fn test_itself(&self) -> Result<()> {
        const OFFSET: u64 = 123;
        let file = std::fs::File::open("/dev/zero")?;
        let own = Process::of(std::process::id() as i32).context("/proc does not have this process")?;
        let mut followed = self.follow(own, file.as_raw_fd());
        file.read_at(&mut [0], OFFSET)?;
        let position = followed.look().and_then(|look| look.position);
        ensure!(position == Some(OFFSET + 1), "it was not noted with its offset");
        Ok(())
    }

    pub fn follow(&self, process: Process, fd: i32) -> Followed {
        let key = (process.pid as u64) << 32 | fd as u64;
        self.tracks.begin(key);
        Followed { tracks: self.tracks.clone(), process, key, sending: None }
    }
}

impl Followed {
    /// `None` until it has made a call with an offset.
    pub fn look(&mut self) -> Option<Look> {
        let Some(track) = self.tracks.get(self.key) else {
            // The map has been full.
            self.tracks.begin(self.key);
            return None;
        };
        let mut look = Some(track.look()).filter(|_| track.task != 0)?;
        // One `sendfile` can last for a whole film, and only its socket shows how far it has got.
        let sink = track.tag.checked_sub(1).filter(|_| track.length > LARGEST_REQUEST);
        let socket = sink.and_then(|fd| self.process.borrow(fd as i32, self.process.file(fd as i32)?));
        if let Some(written) = socket.and_then(|socket| sys::written_to(socket.as_fd()).ok()) {
            self.sending.take_if(|(start, _)| *start != track.start);
            let (_, before) = *self.sending.get_or_insert((track.start, written));
            let sent = written.saturating_sub(before).min(track.length);
            look.position = look.position.map(|position| position + sent);
            look.transferred += sent;
        }
        Some(look)
    }
}

impl Drop for Followed {
    fn drop(&mut self) {
        self.tracks.remove(self.key);
    }
}
