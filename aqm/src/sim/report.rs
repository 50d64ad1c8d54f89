//! The results of a run. Losses are fractions, not percentages.

use serde::Serialize;
use std::collections::BTreeMap;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Report {
    pub version: u32,
    pub discipline: String,
    pub seed: u64,
    pub seconds: f64,
    /// All that were simulated, warm-up included.
    pub packets: u64,
    pub classes: Vec<ClassReport>,
    pub links: Vec<LinkReport>,
}

impl Report {
    pub fn class(&self, name: &str) -> Option<&ClassReport> {
        self.classes.iter().find(|class| class.name == name)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct ClassReport {
    pub name: String,
    pub sent: u64,
    pub lost: u64,
    pub marked: u64,
    pub loss: f64,
    /// The share of lost packets whose predecessor in the flow was lost too.
    pub conditional_loss: f64,
    pub mean_delay_ms: f64,
    pub max_delay_ms: f64,
    pub throughput_kbit: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quality_db: Option<f64>,
    #[serde(skip)]
    pub timeline: Vec<Sample>,
}

/// One slice of a run. A figure is missing when the class was silent.
#[derive(Clone, Debug, PartialEq)]
pub struct Sample {
    pub second: f64,
    pub throughput_kbit: f64,
    pub loss: Option<f64>,
    pub delay_ms: Option<f64>,
    pub quality_db: Option<f64>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct LinkReport {
    pub rate_kbit: f64,
    pub utilisation: f64,
    /// The discipline's variables at the end.
    pub state: BTreeMap<&'static str, f64>,
}
