//! Asks systemd for the slice's weights. It owns those files, and would overwrite them at its next reload.
//!
//! Each request runs `systemctl`, and the wanted weights move a little at every tick. So only a change that matters
//! is sent at once, and the rest follow at leisure.

use crate::cgroup::{Steward, TopSetting};
use anyhow::Result;
use std::collections::BTreeMap;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};
use tracing::warn;

const LEISURE: Duration = Duration::from_secs(10);
const LEAST_PAUSE: Duration = Duration::from_millis(200);

pub struct Slice {
    requests: Sender<TopSetting>,
    failure: Arc<Mutex<Option<String>>>,
}

impl Slice {
    pub fn start(name: &'static str) -> Result<Self> {
        let (requests, inbox) = mpsc::channel();
        let failure = Arc::default();
        let report = Arc::clone(&failure);
        std::thread::Builder::new().name("slice".into()).spawn(move || serve(name, &inbox, &report))?;
        Ok(Self { requests, failure })
    }
}

impl Steward for Slice {
    fn set(&self, setting: TopSetting) {
        let _ = self.requests.send(setting);
    }

    fn failure(&self) -> Option<String> {
        self.failure.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

/// Values by the text that precedes them in an assignment, such as `CPUWeight=`.
type Properties = BTreeMap<String, u64>;

fn property(setting: TopSetting) -> (String, u64) {
    match setting {
        TopSetting::CpuWeight(weight) => ("CPUWeight=".into(), weight),
        TopSetting::IoWeight(disk, weight) => (format!("IODeviceWeight=/dev/block/{disk} "), weight),
        TopSetting::MemoryMin(bytes) => ("MemoryMin=".into(), bytes),
    }
}

/// Too little weight breaks a guarantee, while too much only slows unreserved work when reserved work is greedy.
fn is_urgent(wanted: &Properties, sent: &Properties) -> bool {
    let matters = |name: &str, new: f64, old: f64| match name {
        "MemoryMin=" => new != old,
        _ => new > 1.02 * old || new < 0.85 * old,
    };
    wanted.iter().any(|(name, &new)| sent.get(name).is_none_or(|&old| matters(name, new as f64, old as f64)))
}

fn serve(slice: &str, inbox: &Receiver<TopSetting>, failure: &Mutex<Option<String>>) {
    let (mut wanted, mut sent, mut last) = (Properties::new(), Properties::new(), Instant::now());
    loop {
        match inbox.recv_timeout(Duration::from_secs(1)) {
            Err(RecvTimeoutError::Disconnected) => return,
            // One pass of the enforcer sets each resource in turn: take them together.
            Ok(first) => {
                std::thread::sleep(Duration::from_millis(5));
                wanted.extend(std::iter::once(first).chain(inbox.try_iter()).map(property));
            }
            Err(RecvTimeoutError::Timeout) => {}
        }
        if wanted.is_empty() || !is_urgent(&wanted, &sent) && last.elapsed() < LEISURE {
            continue;
        }
        last = Instant::now();
        let outcome = set_properties(slice, &wanted).err();
        let failed = outcome.is_some();
        let before =
            std::mem::replace(&mut *failure.lock().unwrap_or_else(PoisonError::into_inner), outcome.clone());
        outcome.filter(|_| before.is_none()).into_iter().for_each(|why| warn!("{why}"));
        if !failed {
            sent.append(&mut wanted);
        }
        // On a slow machine, asking must not become a load of its own.
        std::thread::sleep(
            last.elapsed().clamp(if failed { Duration::from_secs(2) } else { LEAST_PAUSE }, LEISURE),
        );
    }
}

fn set_properties(slice: &str, properties: &Properties) -> Result<(), String> {
    let mut systemctl = Command::new("systemctl");
    systemctl.args(["set-property", "--runtime", "--no-ask-password", slice]).env_remove("NOTIFY_SOCKET");
    systemctl.args(properties.iter().map(|(name, value)| format!("{name}{value}")));
    let why = match systemctl.stdin(Stdio::null()).output() {
        Ok(output) if output.status.success() => return Ok(()),
        Ok(output) => reserv_text::inert(String::from_utf8_lossy(&output.stderr).trim()),
        Err(error) => format!("cannot run systemctl: {error}"),
    };
    Err(format!("systemd did not set the weights of {slice}: {why}"))
}

#[test]
fn a_weight_is_raised_promptly_and_trimmed_at_leisure() {
    let cpu = |weight| Properties::from([property(TopSetting::CpuWeight(weight))]);
    assert_eq!(
        [80, 90, 101, 105].map(|weight| is_urgent(&cpu(weight), &cpu(100))),
        [true, false, false, true]
    );
    assert!(is_urgent(&cpu(100), &Properties::new()));
}
