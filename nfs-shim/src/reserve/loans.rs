//! Lends disk queues to a backend that is a process. On cgroup v2 what it writes is charged to it, whoever flushes.

use reserv_client::protocol::Request;
use reserv_client::{Client, Error, Result};
use std::net::SocketAddr;

pub struct Loans {
    backend: SocketAddr,
    asked: Vec<String>,
    granted: bool,
    /// The last refusal, so that it is logged once.
    refusal: Option<i32>,
}

impl Loans {
    pub fn new(backend: SocketAddr) -> Self {
        Self { backend, asked: Vec::new(), granted: false, refusal: None }
    }

    pub fn are_granted(&self) -> bool {
        self.granted
    }

    /// Makes `queues` all that is lent. With `again` it asks even for the same ones, as a new backend or daemon needs.
    pub fn set(&mut self, daemon: &mut Client, queues: Vec<String>, again: bool) -> Result<()> {
        if queues == self.asked && (queues.is_empty() || !again) {
            return Ok(());
        }
        let outcome = daemon.request(&Request::Lend { to: self.backend, paths: queues.clone() }, &[]);
        self.asked = queues;
        self.granted = outcome.is_ok();
        match outcome {
            // On cgroup v1 the shim's flushes are its own I/O, and nothing needs lending.
            Ok(_) | Err(Error::Denied { errno: libc::EOPNOTSUPP, .. }) => self.refusal = None,
            Err(error @ Error::Denied { errno, .. }) => {
                if self.refusal.replace(errno) != Some(errno) {
                    let error = reserv_text::inert(error.to_string());
                    tracing::warn!("reserved writers may not hold against local programs: {error}");
                }
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }
}
