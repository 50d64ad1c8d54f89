//! What a tree is made of: resources, reservations and shares.

use crate::{ErrorKind, Result, units::Unit};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, fmt};

/// Names a reservation for one run of the daemon. Ids are never reused, and a lower one is older.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(pub u64);

/// A minimum, in the resource's base unit, and a weight.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Share {
    pub min: u64,
    pub weight: u64,
}

impl Share {
    /// A share whose weight was left out.
    pub fn of(min: u64) -> Self {
        Self { min, weight: min }
    }

    /// Reads `MIN` or `MIN WEIGHT`. A unit may stand apart from its number, as in `1.5 Mbps 10`.
    pub fn parse(text: &str, unit: Unit) -> Result<Self> {
        match &quantities(text)[..] {
            [min] => unit.parse(min).map(Self::of),
            [min, weight] => Ok(Self { min: unit.parse(min)?, weight: unit.parse(weight)? }),
            _ => Err(ErrorKind::Invalid.because("a share is written MIN or MIN WEIGHT")),
        }
    }
}

/// Splits a text before each word that starts with a digit.
pub(crate) fn quantities(text: &str) -> Vec<String> {
    let mut quantities: Vec<String> = Vec::new();
    for word in text.split_whitespace() {
        match quantities.last_mut() {
            Some(last) if !word.starts_with(|c: char| c.is_ascii_digit()) => *last += &format!(" {word}"),
            _ => quantities.push(word.into()),
        }
    }
    quantities
}

impl fmt::Display for Share {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} {}", self.min, self.weight)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ResourceKind {
    Cpu,
    Memory,
    Disk,
    LinkOut,
    LinkIn,
}

impl ResourceKind {
    pub fn unit(self) -> Unit {
        match self {
            Self::Cpu => Unit::Cpu,
            Self::Memory => Unit::Memory,
            Self::Disk | Self::LinkOut | Self::LinkIn => Unit::Rate,
        }
    }

    pub fn is_link(self) -> bool {
        matches!(self, Self::LinkOut | Self::LinkIn)
    }
}

/// Something that can be reserved: the root of one tree.
#[derive(Clone, Debug)]
pub struct Resource {
    pub kind: ResourceKind,
    pub capacity: u64,
    /// The smallest minimum that the kernel can tell from nothing. Smaller ones are rounded up to it.
    pub grain: u64,
    /// What admitted work costs beyond its minimums, such as seeks. It cannot be admitted again.
    pub overhead: u64,
    /// Why no minimum can be kept here, if none can.
    pub unenforceable: Option<String>,
}

impl Resource {
    pub fn new(kind: ResourceKind, capacity: u64) -> Self {
        // A cgroup's weight runs from 1 to 10000.
        let weighted = matches!(kind, ResourceKind::Cpu | ResourceKind::Disk);
        let grain = if weighted { capacity.div_ceil(10_000) } else { 1 };
        Self { kind, capacity, grain, overhead: 0, unenforceable: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Internal,
    Queue,
    /// `q0`, which comes and goes with its parent.
    DefaultQueue,
}

#[derive(Clone, Debug)]
pub struct Reservation {
    pub name: String,
    pub kind: Kind,
    /// `None` at a resource's root.
    pub parent: Option<Id>,
    pub root: Id,
    pub owner: u32,
    /// Whether it goes when the last reference does.
    pub collect: bool,
    pub children: BTreeMap<String, Id>,
    /// Open share files, domains and bound descriptors.
    pub references: u32,
    /// `None` until written.
    pub(crate) written: Option<Share>,
    pub(crate) ceiling: Option<u64>,
    /// Whether it will stay even though it has `collect` 1.
    pub(crate) is_standing: bool,
    /// The sum of the children's minimums.
    pub(crate) promised: u64,
    /// Under a root: what each unit of its minimum takes of the resource, if that is known to differ from the default.
    pub(crate) cost_factor: Option<f64>,
    /// Of the names `r1`, `r2`, … and of `q1`, `q2`, ….
    pub(crate) last_numbers: [u64; 2],
}

impl Reservation {
    pub(crate) fn min(&self) -> u64 {
        self.written.map_or(0, |share| share.min)
    }

    pub(crate) fn is_unused(&self) -> bool {
        self.references == 0 && self.children.len() <= 1
    }
}

#[test]
fn a_share_is_one_or_two_quantities() {
    let parse = |text| Share::parse(text, Unit::Rate);
    assert_eq!(parse("1,5 Mbit/s\n"), Ok(Share { min: 1500, weight: 1500 }));
    assert_eq!(parse("1.5 Mbps 10"), Ok(Share { min: 1500, weight: 10 }));
    for text in ["", "1 2 3", "1 -2", "lots"] {
        assert!(parse(text).is_err(), "{text}");
    }
}
