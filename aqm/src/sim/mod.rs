//! A discrete-event simulator: classes of senders cross a chain of links, each behind a [`crate::Queue`].

mod agenda;
mod builtin;
mod flow;
mod network;
mod report;
mod scenario;
mod sender;
mod tally;
mod values;

pub use builtin::{builtin, builtin_names, builtin_text};
pub use network::run;
pub use report::{ClassReport, LinkReport, Report, Sample};
pub use scenario::{Class, Link, Scenario};
pub use values::parse_rate;
