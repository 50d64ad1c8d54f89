//! Makes a lock that cannot work fail at once.
//!
//! A client finds the lock manager (NLM) through rpcbind, so its locks never pass through the shim. They work if the
//! backend exports the folder to that client too. Otherwise Linux clients would wait: for minutes if the lock manager
//! rejects their address, and for ever if there is none.

mod placeholder;
mod registration;

use crate::access::{Backend, Catalogue};
use crate::blocking;
use placeholder::Placeholder;
use registration::Registration;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{io, net::SocketAddr, time::Duration};
use tracing::warn;

/// A restart of the backend or `exportfs -r` undoes either arrangement.
const INTERVAL: Duration = Duration::from_secs(1);

struct Arrangements {
    backend: Backend,
    placeholder: Placeholder,
    registration: Registration,
    withdrawn: bool,
}

#[derive(Clone)]
pub struct Locks(Arc<Mutex<Arrangements>>);

impl Locks {
    pub fn new(catalogue: &Catalogue, listen: SocketAddr) -> Self {
        let rules = catalogue.served.iter().flat_map(|served| &served.export.rules);
        Self(Arc::new(Mutex::new(Arrangements {
            backend: catalogue.backend,
            placeholder: Placeholder::new(rules.map(|rule| rule.clients), listen.port()),
            registration: Registration::new(listen),
            withdrawn: false,
        })))
    }

    fn arrangements(&self) -> MutexGuard<'_, Arrangements> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Keeps the arrangement that suits the backend in place. Never returns.
    pub async fn maintain(&self, catalogue: &Catalogue) {
        let mut last_failure = None;
        loop {
            let Some(by_kernel) = catalogue.is_the_kernels() else {
                tokio::time::sleep(INTERVAL / 10).await;
                continue;
            };
            let locks = self.clone();
            let failure =
                blocking(move || locks.arrange(by_kernel)).await.err().map(|error| error.to_string());
            if let Some(error) = failure.as_ref().filter(|_| failure != last_failure) {
                warn!("locks may hang, so mount with nolock: {}", reserv_text::inert(error));
            }
            last_failure = failure;
            tokio::time::sleep(INTERVAL).await;
        }
    }

    fn arrange(&self, by_kernel: bool) -> io::Result<()> {
        let Arrangements { backend, placeholder, registration, withdrawn } = &mut *self.arrangements();
        match (withdrawn, by_kernel) {
            (true, _) => Ok(()),
            (false, true) => placeholder.ensure(backend),
            (false, false) => registration.ensure(backend),
        }
    }

    /// Leaves the server as it was. This blocks.
    pub fn withdraw(&self) {
        let Arrangements { backend, placeholder, registration, withdrawn } = &mut *self.arrangements();
        *withdrawn = true;
        if let Err(error) = placeholder.withdraw().and(registration.withdraw(backend)) {
            warn!("cannot clean up: {}", reserv_text::inert(error.to_string()));
        }
    }
}
