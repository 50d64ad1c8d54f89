//! What `chrreq` notes beside a tag that it measured, so that it need not read the file again.
//!
//! Version 1 is the text `1 METHOD MEASURED CHOSEN STAMP`. It is short, so that ext4 can keep it in the inode.

use reserv_client::rate_cache::stable_hash;
use reserv_model::Rate;
use std::fmt;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

pub const ATTRIBUTE: &str = "user.reserv_auto";
const VERSION: &str = "1";

/// How a rate was found, from the least trustworthy to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Method {
    Growing,
    Fast,
    Exact,
}

const LETTERS: [(Method, &str); 3] = [(Method::Growing, "g"), (Method::Fast, "f"), (Method::Exact, "x")];

/// Stands for a file's content and the buffer that its rate assumes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp(u64);

impl Stamp {
    pub fn of(about: &Metadata, buffer: Duration) -> Self {
        let text = format!("{} {} {} {}", about.len(), about.mtime(), about.mtime_nsec(), buffer.as_micros());
        Self(stable_hash(text.as_bytes()) >> 16)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    pub method: Method,
    pub measured: Rate,
    /// The tag that a person had set, or 0.
    pub chosen: Rate,
    pub stamp: Stamp,
}

impl Record {
    /// The tag that goes with it. Any other was set since, by a person.
    pub fn tag(&self) -> Rate {
        self.measured.max(self.chosen)
    }

    /// `None` for a damaged record, or one of a later version.
    pub fn parse(text: &str) -> Option<Self> {
        let [VERSION, letter, measured, chosen, stamp] = text.split_whitespace().collect::<Vec<_>>()[..]
        else {
            return None;
        };
        Some(Self {
            method: LETTERS.iter().find(|(_, known)| *known == letter)?.0,
            measured: Rate(measured.parse().ok()?),
            chosen: Rate(chosen.parse().ok()?),
            stamp: Stamp(u64::from_str_radix(stamp, 16).ok()?),
        })
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (_, letter) = LETTERS[self.method as usize];
        write!(f, "{VERSION} {letter} {} {} {:x}", self.measured.0, self.chosen.0, self.stamp.0)
    }
}

#[test]
fn version_1_is_read_and_a_later_one_is_not() {
    let record = Record::parse("1 x 8000 12000 a1b2c3").unwrap();
    assert_eq!((record.method, record.tag()), (Method::Exact, Rate(12_000)));
    assert_eq!(record.to_string(), "1 x 8000 12000 a1b2c3");
    assert_eq!(Record::parse("2 x 8000 12000 a1b2c3"), None);
}
