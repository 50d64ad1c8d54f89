//! Finds the connection on which a server sends a film, and says whether that is what holds its viewer up.

use crate::host::process::{FileId, Process};
use crate::host::sys;
use crate::link::TcpCounters;
use reserv_history::{Seconds, Sent};
use std::collections::HashMap;
use std::net::{IpAddr, TcpStream};
use std::os::fd::AsFd;

/// Less than this says nothing about which connection carries it.
const ENOUGH: u64 = 32 << 10;
/// Buffers on the way keep what is read and what is sent from agreeing better than by this factor.
const TOLERANCE: f64 = 2.0;
/// The part of the time for which a connection that is held up has data out, and room at its receiver.
const WAITING: f64 = 0.8;
/// A connection that has been given nothing while this much was read carries the film no longer.
const DESERTED: u64 = 16 << 20;

/// A server's connection, as it is now.
#[derive(Clone, Copy)]
pub struct Candidate {
    fd: i32,
    pub socket: FileId,
    pub peer: IpAddr,
    /// All that the server has given it.
    written: u64,
    counters: TcpCounters,
}

fn examine(server: Process, fd: i32, socket: FileId) -> Option<Candidate> {
    let stream = TcpStream::from(server.borrow(fd, socket)?);
    let counters = TcpCounters::parse(&sys::tcp_info(stream.as_fd()).ok()?)?;
    let peer = stream.peer_addr().ok()?.ip().to_canonical();
    Some(Candidate { fd, socket, peer, written: sys::written_to(stream.as_fd()).ok()?, counters })
}

pub fn candidates(server: Process) -> Vec<Candidate> {
    server.socket_files().filter_map(|(fd, socket)| examine(server, fd, socket)).collect()
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Backlog {
    /// All that the server has given it is sent.
    None,
    /// The client takes no more for now.
    Client,
    Network,
}

/// What a connection has done between two looks.
#[derive(Clone, Copy)]
pub struct Flow {
    pub backlog: Backlog,
    /// The bytes that have reached the client.
    pub received: f64,
    pub sent: Sent,
    /// The part of its round trip that is spent in queues.
    pub delay: Seconds,
}

#[derive(Default)]
pub struct Connection {
    pub found: Option<Candidate>,
    /// What had been read when it was last given anything.
    read_then: u64,
    /// At the last search: what had been read, and what each connection had been given.
    searched: (u64, HashMap<FileId, u64>),
}

impl Connection {
    /// Takes the one that has been given as much as was `read`: in all, or since the last search. Returns the bytes that
    /// are still on their way to its client.
    pub fn search(&mut self, read: u64, candidates: &[Candidate], taken: &[FileId]) -> Option<u64> {
        let written = candidates.iter().map(|one| (one.socket, one.written)).collect();
        let (read_before, before) = std::mem::replace(&mut self.searched, (read, written));
        let disagreement = |read: u64, written: u64| match read.min(written) {
            ..ENOUGH => f64::INFINITY,
            less => read.max(written) as f64 / less as f64,
        };
        let rank = |one: &Candidate| {
            let lately = one.written.saturating_sub(before.get(&one.socket).copied().unwrap_or(0));
            let off =
                disagreement(read, one.written).min(disagreement(read.saturating_sub(read_before), lately));
            (off < TOLERANCE && !taken.contains(&one.socket)).then_some((off, *one))
        };
        let (_, best) = candidates.iter().filter_map(rank).min_by(|a, b| a.0.total_cmp(&b.0))?;
        (self.found, self.read_then) = (Some(best), read);
        Some(best.written.saturating_sub(best.counters.acknowledged))
    }

    /// `None` if it is not known, or has just been lost.
    pub fn look(&mut self, server: Process, read: u64, elapsed: Seconds) -> Option<Flow> {
        let before = self.found.take()?;
        let now = examine(server, before.fd, before.socket)?;
        if now.written != before.written {
            self.read_then = read;
        }
        self.found = Some(Some(now).filter(|_| read.saturating_sub(self.read_then) < DESERTED)?);
        let (old, new) = (before.counters, now.counters);
        let limited = new.network_limited.saturating_sub(old.network_limited).as_secs_f64();
        let backlog = match new.unsent {
            0 => Backlog::None,
            // Behind a lost packet the client's window fills up too, although its player is waiting.
            _ if new.has_gap || limited >= WAITING * elapsed => Backlog::Network,
            _ => Backlog::Client,
        };
        let sent = Sent {
            segments: new.segments.wrapping_sub(old.segments).into(),
            retransmitted: new.retransmitted.wrapping_sub(old.retransmitted).into(),
            segment_size: new.segment_size.into(),
            round_trip: new.round_trip.as_secs_f64(),
        };
        let received = new.acknowledged.saturating_sub(old.acknowledged) as f64;
        Some(Flow { backlog, received, sent, delay: new.delay().as_secs_f64() })
    }
}
