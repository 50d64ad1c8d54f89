//! The thread that owns the history's database. Nobody who has something to save ever waits for it.

use crate::host::lock;
use crate::host::unix_time;
use reserv_history::{Batch, Bounds, Error, Store};
use reserv_model::ErrorKind;
use reserv_text::inert;
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tracing::{info, warn};

/// The time between saves, which is what a kill can lose.
const SAVE: Duration = Duration::from_secs(2);
const PRUNE: Duration = Duration::from_secs(60);
/// A clock that is ahead of the history may be wrong. So the history ages at most this many times faster than time passes.
const CATCH_UP: u64 = 24;
/// How long a question waits for its answer, and how many may wait.
const PATIENCE: Duration = Duration::from_secs(5);
const MAX_WAITING: usize = 4;
const PATIENCE_AT_STOP: Duration = Duration::from_secs(1);

/// It is given the store, or the reason why that is not open.
type Question = Box<dyn FnOnce(Result<&Store, &str>) + Send>;

enum Job {
    Ask(Question),
    /// The sender is dropped when that is done.
    Close(mpsc::Sender<()>),
}

pub struct Archive {
    /// `None` if the history is turned off.
    jobs: Option<SyncSender<Job>>,
    unsaved: Arc<Mutex<Batch>>,
}

impl Archive {
    /// With no `bounds` nothing is kept.
    pub fn start(path: PathBuf, bounds: Option<Bounds>) -> std::io::Result<Self> {
        let unsaved = Arc::<Mutex<Batch>>::default();
        let Some(bounds) = bounds else { return Ok(Self { jobs: None, unsaved }) };
        let (jobs, queue) = mpsc::sync_channel(MAX_WAITING);
        let keeper =
            Keeper { path, bounds, unsaved: unsaved.clone(), store: None, pruned: None, trouble: None };
        std::thread::Builder::new().name("history".into()).spawn(move || keeper.run(&queue))?;
        Ok(Self { jobs: Some(jobs), unsaved })
    }

    pub fn save(&self, batch: Batch) {
        if self.jobs.is_some() {
            lock(&self.unsaved).append(batch);
        }
    }

    pub fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&Store) -> Result<T, Error> + Send + 'static,
    ) -> reserv_model::Result<T> {
        let off = || ErrorKind::Unenforceable.because("the history is turned off in reservd.toml");
        let jobs = self.jobs.as_ref().ok_or_else(off)?;
        let (sender, answer) = mpsc::channel();
        let job = Job::Ask(Box::new(move |store| {
            let answer =
                store.map_err(String::from).and_then(|store| question(store).map_err(|e| e.to_string()));
            let _ = sender.send(answer);
        }));
        let answer = jobs.try_send(job).ok().and_then(|()| answer.recv_timeout(PATIENCE).ok());
        let answer = answer.unwrap_or_else(|| Err("it is busy, or its disk does not answer".into()));
        answer.map_err(|why| ErrorKind::Failed.because(format!("cannot read the history: {why}")))
    }

    pub fn close(&self) {
        let (sender, done) = mpsc::channel();
        if self.jobs.as_ref().is_some_and(|jobs| jobs.try_send(Job::Close(sender)).is_ok()) {
            let _ = done.recv_timeout(PATIENCE_AT_STOP);
        }
    }
}

struct Keeper {
    path: PathBuf,
    bounds: Bounds,
    unsaved: Arc<Mutex<Batch>>,
    store: Option<Store>,
    /// When that was last done, and the time of day that was believed then.
    pruned: Option<(Instant, u64)>,
    /// Why the last save failed, if it did.
    trouble: Option<String>,
}

impl Keeper {
    fn run(mut self, jobs: &Receiver<Job>) {
        self.save();
        loop {
            let job = jobs.recv_timeout(SAVE);
            self.save();
            match job {
                Ok(Job::Ask(answer)) => {
                    answer(self.store.as_ref().ok_or(self.trouble.as_deref().unwrap_or("")))
                }
                Ok(Job::Close(_done)) => return drop(self.store.take()),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    /// What cannot be saved is kept for the next try.
    fn save(&mut self) {
        let mut batch = std::mem::take(&mut *lock(&self.unsaved));
        let outcome = self.write(&mut batch);
        if !batch.is_empty() {
            let mut unsaved = lock(&self.unsaved);
            let newer = std::mem::replace(&mut *unsaved, batch);
            unsaved.append(newer);
        }
        if outcome.as_ref().is_err_and(Error::is_damage) {
            self.set_aside();
        }
        let trouble = outcome.err().map(|error| inert(format!("{}: {error}", self.path.display())));
        match (&self.trouble, &trouble) {
            (None, Some(why)) => warn!("the history cannot be saved for now: {why}"),
            (Some(_), None) => info!("the history is being saved again"),
            _ => {}
        }
        self.trouble = trouble;
    }

    /// Empties `batch` once it is saved.
    fn write(&mut self, batch: &mut Batch) -> Result<(), Error> {
        let store = match &mut self.store {
            Some(store) => store,
            absent => absent.insert(Store::open(&self.path)?),
        };
        if !batch.is_empty() {
            store.save(batch)?;
            *batch = Batch::default();
        }
        if self.pruned.is_none_or(|(then, _)| then.elapsed() > PRUNE) {
            let latest = match self.pruned {
                Some((then, time)) => time + CATCH_UP * then.elapsed().as_secs(),
                None => Some(store.newest()?).filter(|&time| time > 0).unwrap_or(u64::MAX),
            };
            let (_, now) = *self.pruned.insert((Instant::now(), unix_time().min(latest)));
            store.prune(now, self.bounds)?;
        }
        Ok(())
    }

    fn set_aside(&mut self) {
        self.store = None;
        let damaged = self.path.with_added_extension("damaged");
        if std::fs::rename(&self.path, &damaged).is_ok() {
            warn!("the history is damaged, and begins anew; the old file is {}", inert(&damaged));
        }
    }
}
