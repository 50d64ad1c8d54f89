//! The papers' experiments, as scenario files.

use super::Scenario;

macro_rules! scenarios {
    ($($name:literal,)*) => {
        &[$(($name, include_str!(concat!("../../scenarios/", $name, ".toml"))),)*]
    };
}

/// Each scenario's name and text.
const BUILTIN: &[(&str, &str)] = scenarios![
    "spred-shortage",
    "spred-competition",
    "spred-parking-lot",
    "spred-chain",
    "diffred-voice",
    "dared-two-class",
    "dared-transient",
    "swift-three-sources",
    "swift-over-reservation",
    "swift-five-hops",
];

pub fn builtin_names() -> impl Iterator<Item = &'static str> {
    BUILTIN.iter().map(|(name, _)| *name)
}

pub fn builtin_text(name: &str) -> Option<&'static str> {
    BUILTIN.iter().find(|(known, _)| *known == name).map(|(_, text)| *text)
}

pub fn builtin(name: &str) -> Option<Scenario> {
    Some(Scenario::parse(builtin_text(name)?).expect("a test parses every built-in scenario"))
}
