//! C programs for the broker to live in, from `tests/c`.

use std::io::{BufRead, BufReader, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::{ChildStdout, Command, Stdio};
use std::sync::LazyLock;

use nix::poll::{PollFd, PollFlags, poll};

use crate::{Process, Run, undo, workspace};

/// Compiles `tests/c/SOURCE.c` to a file called `name`.
pub fn compile(source: &str, name: &str, options: &[&str]) -> PathBuf {
    let built = undo::home().join(name);
    let mut cc = Command::new("cc");
    cc.args(["-Wall", "-Wextra", "-pthread", "-U_FORTIFY_SOURCE"]).args(options).arg("-o").arg(&built);
    cc.arg(workspace().join(format!("tests/c/{source}.c"))).succeeds();
    built
}

/// A running `tests/c/puppet.c`, which lists the commands.
pub struct Puppet {
    pub process: Process,
    replies: BufReader<ChildStdout>,
}

impl Puppet {
    pub fn program() -> &'static Path {
        static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| compile("puppet", "puppet", &[]));
        &PROGRAM
    }

    pub fn start(command: &mut Command) -> Self {
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).start();
        Self { replies: BufReader::new(process.child.stdout.take().unwrap()), process }
    }

    pub fn tell(&mut self, command: impl AsRef<str>) {
        writeln!(self.process.child.stdin.as_ref().unwrap(), "{}", command.as_ref())
            .expect("the puppet is gone");
    }

    pub fn replies_within(&self, milliseconds: u16) -> bool {
        poll(&mut [PollFd::new(self.replies.get_ref().as_fd(), PollFlags::POLLIN)], milliseconds) == Ok(1)
    }

    /// The next result, or minus its errno. Anything else on the program's output fails the test.
    #[track_caller]
    pub fn reply(&mut self) -> i32 {
        assert!(self.replies_within(u16::MAX), "the puppet hangs");
        let mut line = String::new();
        self.replies.read_line(&mut line).unwrap();
        assert!(self.replies.buffer().is_empty(), "the puppet said more than {line:?}");
        line.trim_end().parse().unwrap_or_else(|_| panic!("the puppet said {line:?}"))
    }

    #[track_caller]
    pub fn tries(&mut self, command: impl AsRef<str>) -> i32 {
        self.tell(command);
        self.reply()
    }

    /// Runs a command that must succeed.
    #[track_caller]
    pub fn does(&mut self, command: impl AsRef<str>) -> i32 {
        let result = self.tries(&command);
        assert!(result >= 0, "{}: {}", command.as_ref(), std::io::Error::from_raw_os_error(-result));
        result
    }
}
