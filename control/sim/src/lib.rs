//! A kernel and a drive for the [`Controller`](reserv_control::Controller) to run on, so that whole films take moments.
//!
//! Admission, the controller and the division of memory are the daemon's own. The drive, the page cache, the
//! throttle, iocost and a filesystem's lock are modelled. A scenario gives the same outcome every time.

mod daemon;
mod drive;
mod kernel;
mod programs;
mod scenario;

pub use scenario::{Fault, Hog, Outcome, Scenario, Viewer, Watched};

use daemon::Daemon;
use kernel::Kernel;
use programs::{Player, Worker};
use reserv_control::Seconds;

/// The other work has the disk to itself for this long before a scenario's time begins.
const WARM_UP: Seconds = 5.0;

impl Scenario {
    pub fn run(&self, has_daemon: bool) -> Outcome {
        let mut kernel = Kernel::new(self);
        let mut players: Vec<Player> = (0..self.viewers.len()).map(|film| Player::new(film, self)).collect();
        let mut workers: Vec<Worker> = self.hogs.iter().enumerate().map(Worker::new).collect();
        let mut daemon = has_daemon.then(|| Daemon::new(self, -WARM_UP));
        let mut faults = self.faults.iter().peekable();
        let mut returns_at = f64::INFINITY;
        let mut outcome = Outcome::default();
        let mut now = -WARM_UP;
        while now < self.seconds {
            while let Some(&(_, fault)) = faults.next_if(|(time, _)| *time <= now) {
                match fault {
                    Fault::DaemonAway(seconds) if has_daemon => {
                        daemon = None;
                        kernel.limit(&Default::default());
                        returns_at = now + seconds;
                    }
                    _ => kernel.suffer(now, fault),
                }
            }
            if now >= returns_at {
                returns_at = f64::INFINITY;
                daemon = Some(Daemon::new(self, now));
            }
            if let Some(hog) = kernel.advance(now) {
                workers[hog].finish(now);
            }
            let mut next = [self.seconds, returns_at, faults.peek().map_or(f64::INFINITY, |fault| fault.0)]
                .into_iter()
                .fold(f64::INFINITY, f64::min);
            workers.iter_mut().for_each(|worker| worker.go_on(now, &mut kernel));
            for player in &mut players {
                next = next.min(player.go_on(now, &mut kernel));
            }
            if let Some(daemon) = &mut daemon {
                next = next.min(daemon.go_on(now, &mut kernel, &mut players));
                outcome.most_memory = outcome.most_memory.max(daemon.held);
            }
            next = next.min(kernel.dispatch(now)).max(now + 1e-6);
            outcome.limited +=
                if kernel.is_limited() && now > 0.0 { (next - now) / self.seconds } else { 0.0 };
            now = next;
        }
        outcome.viewers = players.iter().map(|player| player.watched(now, &kernel)).collect();
        outcome.hogs = workers.iter().map(|worker| worker.bytes / self.seconds).collect();
        outcome.viewers_time =
            players.iter().map(|player| player.disk_time(&kernel)).sum::<f64>() / self.seconds;
        outcome
    }
}
