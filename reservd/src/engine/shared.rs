//! The engine as its threads share it, with what may have to wait: retries after a sweep, and the line for room.

use super::{Ask, Engine, Need};
use reserv_client::protocol::Holder;
use reserv_model::{Caller, Error, ErrorKind, Id, Result, Share};
use std::collections::BTreeMap;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// How often one who waits is checked for having hung up.
const GLANCE: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct Shared(Arc<Inner>);

struct Inner {
    engine: Mutex<Engine>,
    room: Condvar,
    /// Those who wait, in order of arrival, with the reservations in which each keeps later ones behind it.
    line: Mutex<BTreeMap<u64, Vec<Id>>>,
}

impl Shared {
    pub fn new(engine: Engine) -> Self {
        Self(Arc::new(Inner { engine: Mutex::new(engine), room: Condvar::new(), line: Mutex::default() }))
    }

    /// Nothing that a client controls may be waited for while this is held.
    pub fn lock(&self) -> MutexGuard<'_, Engine> {
        self.0.engine.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn line(&self) -> MutexGuard<'_, BTreeMap<u64, Vec<Id>>> {
        self.0.line.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs a change, and wakes those who wait if it freed anything.
    pub fn change<T>(&self, change: impl FnOnce(&mut Engine) -> T) -> T {
        let mut engine = self.lock();
        let before = engine.vacancies;
        let outcome = change(&mut engine);
        if engine.vacancies != before {
            self.0.room.notify_all();
        }
        outcome
    }

    /// Runs a change. If it finds something taken, frees what has been closed meanwhile and runs it once more.
    pub fn insist<T>(&self, mut change: impl FnMut(&mut Engine) -> Result<T>) -> Result<T> {
        match self.change(&mut change) {
            Err(error) if error.is_refusal() || error.kind == ErrorKind::Busy => {
                self.sweep();
                // A file that was opened and closed between two looks seems still to be expected.
                let grace = self.lock().bindings().filter_map(|(_, binding)| binding.grace()).max();
                if let Some(grace) = grace {
                    std::thread::sleep(grace);
                    self.sweep();
                }
                self.change(change)
            }
            outcome => outcome,
        }
    }

    /// [`Shared::insist`] for a request that admission may refuse, which is then logged.
    pub fn admit<T>(&self, holder: &Holder, change: impl FnMut(&mut Engine) -> Result<T>) -> Result<T> {
        self.insist(change).inspect_err(|error| self.lock().refused(holder, error))
    }

    /// [`Engine::bind`], with no waiting.
    pub fn bind(&self, ask: &Ask, needs: &[Need]) -> Result<u64> {
        let bound = self.insist(|engine| engine.bind(ask, needs));
        bound.inspect_err(|error| self.lock().refused(&ask.holder(), error))
    }

    /// [`Engine::bind`], waiting for room behind those who came earlier, until `gave_up` says so.
    pub fn bind_in_line(&self, ask: &Ask, needs: &[Need], gave_up: impl Fn() -> bool) -> Result<u64> {
        let ticket = self.lock().number();
        let attempt = |engine: &mut Engine| {
            let domain = engine.rdom(ask.peer.process);
            let parents: Vec<Id> = needs.iter().map(|need| domain.root(need.resource)).collect();
            let behind =
                self.line().range(..ticket).any(|(_, theirs)| theirs.iter().any(|id| parents.contains(id)));
            let bound = match behind {
                true => Err(ErrorKind::NoRoom.because("others are waiting for room already")),
                false => engine.bind(ask, needs),
            };
            // One who is over quota, or could never fit, holds nobody up.
            let could_fit =
                needs.iter().zip(&parents).all(|(need, &id)| need.min <= engine.tree.admissible(id));
            let blocks = could_fit && bound.as_ref().is_err_and(|error| error.kind == ErrorKind::NoRoom);
            self.line().insert(ticket, if blocks { parents } else { Vec::new() });
            bound
        };
        let bound = match self.admit(&ask.holder(), attempt) {
            Err(error) if error.is_refusal() => self.wait(attempt, gave_up),
            outcome => outcome,
        };
        self.line().remove(&ticket);
        self.change(|engine| engine.vacancies += 1);
        bound
    }

    /// Returns when writing `share` could succeed.
    pub fn wait_for_share(
        &self,
        caller: &Caller,
        id: Id,
        share: Share,
        gave_up: impl Fn() -> bool,
    ) -> Result<()> {
        self.wait(|engine| engine.tree.check_share(caller, id, share).map(drop), gave_up)
    }

    fn wait<T>(&self, attempt: impl Fn(&mut Engine) -> Result<T>, gave_up: impl Fn() -> bool) -> Result<T> {
        loop {
            let (outcome, seen) = self.change(|engine| (attempt(engine), engine.vacancies));
            let refusal: Error = match outcome {
                Err(error) if error.is_refusal() => error,
                outcome => return outcome,
            };
            loop {
                let waited =
                    self.0.room.wait_timeout_while(self.lock(), GLANCE, |engine| engine.vacancies == seen);
                let timed_out = waited.unwrap_or_else(PoisonError::into_inner).1.timed_out();
                if gave_up() {
                    return Err(refusal);
                } else if !timed_out {
                    break;
                }
            }
        }
    }
}
