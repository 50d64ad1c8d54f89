//! Runs queue disciplines on a link's live traffic.
//!
//! A netfilter rule diverts a queue's packets to a thread of ours just before they would reach its HTB leaf.
//! The thread holds them in the discipline and keeps the leaf barely busy, so HTB still sets the rate.
//! The rules belong to our netlink socket: if the daemon dies, the kernel removes them and traffic flows on.

mod header;
mod holder;
mod leaf;
mod nfqueue;
mod pacer;
mod rules;
mod worker;

use holder::{Holder, Rates};
use reserv_aqm::{Bitrate, Spec};
use reserv_model::Rate;
use rules::Rules;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use worker::Worker;

/// Each costs a thread, and anyone who may make a queue may ask for one.
const MOST_PER_LINK: usize = 64;

/// The text of a valid discipline, as it should be stored and shown.
pub fn check(text: &str) -> io::Result<String> {
    parse(text).map(|spec| spec.to_string())
}

fn parse(text: &str) -> io::Result<Spec> {
    text.parse().map_err(|error| io::Error::new(ErrorKind::InvalidInput, error))
}

/// The disciplines on one outgoing link. A queue is known by the handle of its HTB class.
pub struct Disciplines {
    interface: String,
    /// Where HTB puts a packet that names no class.
    default_class: u32,
    workers: BTreeMap<u32, Worker>,
    rates: BTreeMap<u32, Rates>,
    /// Kept once made: removing a netfilter hook drops every packet held in the namespace.
    rules: Option<Rules>,
}

impl Disciplines {
    pub fn new(interface: &str, default_class: u32) -> Self {
        Self {
            interface: interface.into(),
            default_class,
            workers: BTreeMap::new(),
            rates: BTreeMap::new(),
            rules: None,
        }
    }

    /// Plain `fifo` hands the queue back to the kernel. On an error nothing has changed.
    pub fn set(&mut self, class: u32, text: &str) -> io::Result<()> {
        let spec = parse(text)?;
        if spec == Spec::default() {
            return self.stop(class);
        }
        if let Some(worker) = self.workers.get(&class) {
            return worker.holder().change(spec);
        }
        self.start(class, spec).map_err(|error| {
            let message = format!("cannot hold packets on {}: {error}", self.interface);
            io::Error::new(ErrorKind::Unsupported, message)
        })
    }

    pub fn set_rates(&mut self, class: u32, min: Rate, entitlement: Rate) {
        let [min, entitlement] = [min, entitlement].map(|rate| Bitrate::from_kbit(rate.0 as f64));
        let rates = Rates { min, entitlement };
        self.rates.insert(class, rates);
        if let Some(worker) = self.workers.get(&class) {
            worker.holder().rates = rates;
        }
    }

    /// Forgets a queue, after releasing what it holds.
    pub fn remove(&mut self, class: u32) {
        self.rates.remove(&class);
        if let Err(error) = self.stop(class) {
            tracing::warn!("cannot remove a discipline's rule on {}: {error}", self.interface);
            // A rule that nobody listens to lets packets by.
            self.workers.remove(&class);
        }
    }

    /// Drops and marks by class, for a queue that is not left to the kernel.
    pub fn stat(&self, class: u32) -> Option<serde_json::Value> {
        self.workers.get(&class).map(|worker| worker.holder().stat())
    }

    fn start(&mut self, class: u32, spec: Spec) -> io::Result<()> {
        if self.workers.len() >= MOST_PER_LINK {
            return Err(io::Error::other(format!("{MOST_PER_LINK} of its queues have a discipline already")));
        }
        let rates = self.rates.get(&class).copied().unwrap_or_default();
        let worker = Worker::start(Holder::new(&self.interface, class, spec, rates)?)?;
        self.divert(self.diverted().chain([(class, worker.number)]).collect())?;
        self.workers.insert(class, worker);
        Ok(())
    }

    fn stop(&mut self, class: u32) -> io::Result<()> {
        let Some(worker) = self.workers.get(&class) else { return Ok(()) };
        // Emptied first, or packets that no longer meet the rule would overtake those held.
        worker.holder().let_through(true);
        let outcome = self.divert(self.diverted().filter(|&(other, _)| other != class).collect());
        match outcome {
            Ok(()) => drop(self.workers.remove(&class)),
            Err(_) => self.workers[&class].holder().let_through(false),
        }
        outcome
    }

    fn diverted(&self) -> impl Iterator<Item = (u32, u16)> {
        self.workers.iter().map(|(&class, worker)| (class, worker.number))
    }

    fn divert(&mut self, queues: Vec<(u32, u16)>) -> io::Result<()> {
        let rules = match &mut self.rules {
            Some(rules) => rules,
            none => none.insert(Rules::new(&self.interface, self.default_class)?),
        };
        Ok(rules.replace(&queues)?)
    }
}

impl Drop for Disciplines {
    fn drop(&mut self) {
        self.workers.values().for_each(|worker| worker.holder().let_through(true));
        if let Some(rules) = &mut self.rules {
            // Should this fail, closing the socket removes them.
            let _ = rules.replace(&[]);
        }
    }
}
