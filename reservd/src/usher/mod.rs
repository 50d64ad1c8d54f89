//! Lets a pool's viewers through ahead of its other clients.
//!
//! A request to a FUSE filesystem is no block I/O, so no cgroup can hold it back. The freezer would stop a whole
//! container. So a helper traces just the threads that are waiting for the pool, and they stop when their calls return.
//! No signal is sent, and their parents notice nothing. The kernel lets them go when the tracer ends, however it does.

use crate::host::{process, sys};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::ptrace;
use nix::sys::signal::{SigEvent, SigevNotify, Signal};
use nix::sys::timer::{Expiration, Timer, TimerSetTimeFlags};
use nix::time::ClockId;
use nix::unistd::Pid;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};
use tracing::warn;

/// The name that the daemon's own program is run under to be that helper.
const NAME: &str = "reserv-usher";
/// The most that the viewers have the pool to themselves, and that the others are held in all.
const LONGEST_TURN: Duration = Duration::from_secs(1);
const LONGEST_HOLD: Duration = Duration::from_secs(3);
/// The viewers have been served when none has been at work at two looks, this far apart.
const LOOK: Duration = Duration::from_millis(2);
/// After a hold, the others run free for at least this long.
const REST: Duration = Duration::from_millis(100);
/// So many fit in a pipe at one write.
const MOST_THREADS: usize = 200;

/// Whether a thread that uses a pool is waiting for it. Only a plain request is waited for interruptibly.
pub fn waits_for_a_pool(thread: i32) -> bool {
    match process::state(thread) {
        Some('S') => process::read_whole(&format!("/proc/{thread}/wchan"))
            .is_some_and(|at| at == b"request_wait_answer"),
        state => state == Some('D'),
    }
}

/// That, or whether it is being held.
pub fn is_kept_waiting(thread: i32) -> bool {
    process::state(thread) == Some('t') || waits_for_a_pool(thread)
}

/// The daemon's end. The helper is started when it is first needed.
#[derive(Default)]
pub struct Usher {
    helper: Option<Child>,
    is_busy: bool,
}

impl Usher {
    /// Whether the last hold, and the rest after it, are over.
    pub fn is_ready(&mut self) -> bool {
        if let Some(answers) =
            self.helper.as_mut().and_then(|helper| helper.stdout.as_mut()).filter(|_| self.is_busy)
            && poll(&mut [PollFd::new(answers.as_fd(), PollFlags::POLLIN)], 0u8) == Ok(1)
        {
            self.is_busy = false;
            if answers.read_exact(&mut [0]).is_err() {
                self.dismiss();
            }
        }
        !self.is_busy
    }

    pub fn let_through(&mut self, mut viewers: Vec<i32>, mut rivals: Vec<i32>) {
        viewers.truncate(MOST_THREADS);
        rivals.truncate(MOST_THREADS);
        let mut send = || -> io::Result<()> {
            let mut command = Command::new("/proc/self/exe");
            command.arg0(NAME).env_clear().stdin(Stdio::piped()).stdout(Stdio::piped()).process_group(0);
            let helper = self.helper.take().map_or_else(|| command.spawn(), Ok)?;
            let orders = self.helper.insert(helper).stdin.as_mut().ok_or(io::ErrorKind::BrokenPipe)?;
            orders.write_all((serde_json::to_string(&(&viewers, &rivals))? + "\n").as_bytes())
        };
        self.is_busy =
            send().inspect_err(|error| warn!("cannot let a pool's viewers through: {error}")).is_ok();
        if !self.is_busy {
            self.dismiss();
        }
    }

    fn dismiss(&mut self) {
        if let Some(mut helper) = self.helper.take() {
            let _ = helper.kill();
            let _ = helper.wait();
        }
    }
}

impl Drop for Usher {
    fn drop(&mut self) {
        self.dismiss();
    }
}

/// If this process was started as the helper, serves until the daemon ends, and exits.
pub fn serve_if_asked() {
    if std::env::args_os().next().is_some_and(|name| name == NAME) {
        let _ = nix::sys::prctl::set_name(c"reserv-usher");
        sys::stay_responsive();
        std::process::exit(serve().is_err().into());
    }
}

fn serve() -> io::Result<()> {
    // It ends this process even if that has been stopped.
    let kill = SigEvent::new(SigevNotify::SigevSignal { signal: Signal::SIGKILL, si_value: 0 });
    let mut deadline = Timer::new(ClockId::CLOCK_MONOTONIC, kill)?;
    for line in io::stdin().lines() {
        let (viewers, rivals): (Vec<i32>, Vec<i32>) = serde_json::from_str(&line?)?;
        deadline
            .set(Expiration::OneShot((LONGEST_HOLD + LONGEST_TURN).into()), TimerSetTimeFlags::empty())?;
        // A thread that is still in its call cannot be detached. It is let go when the tracing thread ends.
        let _ = std::thread::Builder::new().spawn(move || hold(&viewers, &rivals))?.join();
        deadline.set(Expiration::OneShot(Duration::ZERO.into()), TimerSetTimeFlags::empty())?;
        sleep(REST);
        io::stdout().write_all(b"\n")?;
    }
    Ok(())
}

fn hold(viewers: &[i32], rivals: &[i32]) {
    for rival in rivals.iter().map(|&thread| Pid::from_raw(thread)) {
        let _ = ptrace::seize(rival, ptrace::Options::empty()).and_then(|()| ptrace::interrupt(rival));
    }
    let start = Instant::now();
    let mut turn = start;
    let mut quiet_looks = 0;
    while quiet_looks < 2 && turn.elapsed() < LONGEST_TURN && start.elapsed() < LONGEST_HOLD {
        sleep(LOOK);
        // The requests that were there first are served first.
        turn = if rivals.iter().any(|&thread| waits_for_a_pool(thread)) { Instant::now() } else { turn };
        let is_at_work = |&thread: &i32| process::state(thread) == Some('R') || waits_for_a_pool(thread);
        quiet_looks = if viewers.iter().any(is_at_work) { 0 } else { quiet_looks + 1 };
    }
}
