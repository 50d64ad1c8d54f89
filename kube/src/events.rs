//! What the agent tells a pod's owner, without repeating itself.

use crate::pod::Pod;
use reserv_text::inert;
use serde_json::{Value, json};
use std::collections::HashMap;
use std::time::{Duration, Instant};
use tokio::sync::mpsc::Sender;
use tracing::info;

/// How long a pod is not told the same thing again.
const QUIET: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Reason {
    RateReserved,
    RateRefused,
    RateNotEnforced,
    RateShortfall,
    StreamRefused,
}

pub struct Event {
    pub namespace: String,
    pub body: Value,
}

pub struct Recorder {
    node: String,
    outbox: Sender<Event>,
    /// By the pod's UID, the reason and the subject.
    told: HashMap<(String, Reason, String), Instant>,
}

impl Recorder {
    pub fn new(node: &str, outbox: Sender<Event>) -> Self {
        Self { node: node.into(), outbox, told: HashMap::new() }
    }

    /// `subject` is a resource's name, or whatever else the message is about.
    pub fn tell(&mut self, pod: &Pod, reason: Reason, subject: &str, message: &str) {
        self.told.retain(|_, time| time.elapsed() < QUIET);
        let key = (pod.uid.clone(), reason, subject.to_owned());
        if self.told.contains_key(&key) {
            return;
        }
        self.told.insert(key, Instant::now());
        let Pod { namespace, name, uid, .. } = pod;
        let message = inert(format!("{subject}: {message}"));
        info!("{}: {reason:?}: {message}", inert(format!("{namespace}/{name}")));
        let now = format!("{:.0}", k8s_openapi::jiff::Timestamp::now());
        let body = json!({
            "apiVersion": "v1",
            "kind": "Event",
            "metadata": {"generateName": format!("reserv-{uid}-")},
            "involvedObject": {"apiVersion": "v1", "kind": "Pod", "namespace": namespace, "name": name, "uid": uid},
            "type": if reason == Reason::RateReserved { "Normal" } else { "Warning" },
            "reason": format!("{reason:?}"),
            "message": message,
            "source": {"component": "reserv-kube", "host": self.node},
            "firstTimestamp": now,
            "lastTimestamp": now,
            "count": 1,
        });
        // The outbox fills only while the API server is away. The log has the event all the same.
        let _ = self.outbox.try_send(Event { namespace: namespace.clone(), body });
    }
}
