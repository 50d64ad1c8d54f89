//! Tells whether a client is still there, from what TCP has heard of it.

use crate::sys;
use socket2::{SockRef, TcpKeepalive};
use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::time::{Duration, Instant};
use tokio::net::TcpStream;

/// A client that is probed every second is never silent for longer than this.
pub const MAX_SILENCE: Duration = Duration::from_millis(1500);
/// The same, once TCP has had to send something to it again.
const MAX_SILENCE_AFTER_LOSS: Duration = Duration::from_millis(200);
/// The shortest interval that Linux allows.
const FREQUENT_PROBES: TcpKeepalive = probes(1, 1, 120);
const RARE_PROBES: TcpKeepalive = probes(60, 10, 9);
/// Frequent probes go on for between one and two of these after the last change.
const RELAX_INTERVAL: Duration = Duration::from_secs(10);
const TCP_ESTABLISHED: u8 = 1;

const fn probes(idle_seconds: u64, interval_seconds: u64, retries: u32) -> TcpKeepalive {
    TcpKeepalive::new()
        .with_time(Duration::from_secs(idle_seconds))
        .with_interval(Duration::from_secs(interval_seconds))
        .with_retries(retries)
}

pub struct Presence {
    socket: Rc<TcpStream>,
    /// Each [`Watch`] holds a copy.
    watches: Rc<()>,
    watched_lately: Cell<bool>,
    probing_frequently: Cell<bool>,
}

/// While one lives, the client is probed often enough for [`Presence::last_heard`].
pub struct Watch {
    _count: Rc<()>,
}

impl Presence {
    pub fn new(socket: Rc<TcpStream>) -> io::Result<Self> {
        SockRef::from(&*socket).set_tcp_keepalive(&RARE_PROBES)?;
        Ok(Self {
            socket,
            watches: Rc::new(()),
            watched_lately: false.into(),
            probing_frequently: false.into(),
        })
    }

    pub fn watch(&self) -> io::Result<Watch> {
        self.watched_lately.set(true);
        if !self.probing_frequently.replace(true) {
            SockRef::from(&*self.socket).set_tcp_keepalive(&FREQUENT_PROBES)?;
        }
        Ok(Watch { _count: self.watches.clone() })
    }

    /// Returns to rare probes whenever nothing is watched, so that an idle client may sleep. Ends only by failing.
    pub async fn relax(&self) -> io::Result<()> {
        loop {
            tokio::time::sleep(RELAX_INTERVAL).await;
            let watched = self.watched_lately.replace(false) || Rc::strong_count(&self.watches) > 1;
            if !watched && self.probing_frequently.replace(false) {
                SockRef::from(&*self.socket).set_tcp_keepalive(&RARE_PROBES)?;
            }
        }
    }

    /// When the client's last packet came, or `None` if it has gone quiet. Fails if it has hung up.
    pub fn last_heard(&self) -> io::Result<Option<Instant>> {
        let tcp = sys::tcp_info(&*self.socket)?;
        if tcp.tcpi_state != TCP_ESTABLISHED {
            return Err(ErrorKind::ConnectionReset.into());
        }
        let silence = Duration::from_millis(tcp.tcpi_last_ack_recv.min(tcp.tcpi_last_data_recv).into());
        let limit = if tcp.tcpi_retransmits > 0 { MAX_SILENCE_AFTER_LOSS } else { MAX_SILENCE };
        Ok((silence <= limit).then(|| Instant::now() - silence))
    }
}
