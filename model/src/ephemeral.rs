//! The streams of a file server's clients, which have no close: one begins at its first call and ends after a silence.
//!
//! The NFS shim and the daemon's own watch on the kernel's server keep theirs in this table.

use std::collections::HashMap;
use std::fmt::Display;
use std::hash::Hash;
use std::net::IpAddr;
use std::time::{Duration, Instant};

/// The silence after which a stream ends, unless another is chosen.
pub const IDLE: Duration = Duration::from_secs(10);
pub const MAX_STREAMS: usize = 8192;

/// What `stat` says that such a stream is for.
pub fn label(protocol: &str, client: IpAddr, user: Option<&str>, file: impl Display) -> String {
    let user = user.map_or(String::new(), |user| format!(" {user}"));
    format!("{protocol} {client}{user}: {file}")
}

/// Each stream, with when it was last used.
pub struct Table<Key, Stream>(HashMap<Key, (Stream, Instant)>);

impl<Key, Stream> Default for Table<Key, Stream> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<Key: Eq + Hash, Stream> Table<Key, Stream> {
    pub fn get(&self, key: &Key) -> Option<&Stream> {
        self.0.get(key).map(|(stream, _)| stream)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Key, &Stream)> {
        self.0.iter().map(|(key, (stream, _))| (key, stream))
    }

    pub fn is_full(&self) -> bool {
        self.0.len() >= MAX_STREAMS
    }

    /// Notes a call, and begins its stream if need be. `None` if there is no room for that.
    pub fn touch(&mut self, key: Key, now: Instant, begin: impl FnOnce() -> Stream) -> Option<&mut Stream> {
        if self.is_full() && !self.0.contains_key(&key) {
            return None;
        }
        let (stream, used) = self.0.entry(key).or_insert_with(|| (begin(), now));
        *used = now;
        Some(stream)
    }

    /// Removes the streams that have been silent for their `life`. One that has none is in use at this moment.
    pub fn expire(&mut self, now: Instant, life: impl Fn(&Stream) -> Option<Duration>) -> Vec<(Key, Stream)> {
        let is_over = |_: &Key, (stream, used): &mut (Stream, Instant)| match life(stream) {
            Some(life) => now.duration_since(*used) >= life,
            None => {
                *used = now;
                false
            }
        };
        self.0.extract_if(is_over).map(|(key, (stream, _))| (key, stream)).collect()
    }
}

#[test]
fn a_stream_ends_a_silence_after_its_last_call_has_ended() {
    let start = Instant::now();
    let mut table = Table::default();
    for (key, is_busy) in [("silent", false), ("busy", true), ("called", false)] {
        table.touch(key, start, || is_busy);
    }
    table.touch("called", start + IDLE / 2, || unreachable!());
    assert_eq!(table.expire(start + IDLE, |&is_busy| (!is_busy).then_some(IDLE)), [("silent", false)]);
    assert_eq!(table.expire(start + IDLE * 3 / 2, |_| Some(IDLE)), [("called", false)]);
}
