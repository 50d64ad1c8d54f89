//! Tells the user on standard error how far a long job is.

use std::io::{IsTerminal, stderr};
use std::time::{Duration, Instant};

/// Silent for a short job. A terminal gets one line that is redrawn, and a log a new line now and then.
pub struct Progress {
    next: Instant,
    drawn: bool,
}

impl Progress {
    pub fn new() -> Self {
        Self { next: Instant::now() + Duration::from_secs(1), drawn: false }
    }

    pub fn show(&mut self, text: std::fmt::Arguments) {
        if Instant::now() < self.next {
            return;
        }
        self.drawn = stderr().is_terminal();
        if self.drawn {
            eprint!("\r{text}\x1b[K");
        } else {
            eprintln!("{text}");
        }
        self.next = Instant::now() + Duration::from_millis(if self.drawn { 200 } else { 10_000 });
    }

    /// Makes way for other output.
    pub fn clear(&mut self) {
        if std::mem::take(&mut self.drawn) {
            eprint!("\r\x1b[K");
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.clear();
    }
}
