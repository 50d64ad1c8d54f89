//! Serves a [`Drive`] to one client, in the fixed newstyle of the NBD protocol with simple replies.

use std::collections::HashMap;
use std::io::{self, BufReader, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use reserv_planner::Disk;

use super::drive::{Command, Drive};

const OPTION_EXPORT_NAME: u32 = 1;
const OPTION_REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
const UNSUPPORTED: u32 = (1 << 31) + 1;
const REPLY_MAGIC: u32 = 0x6744_6698;
const COMMAND_READ: u16 = 0;
const COMMAND_WRITE: u16 = 1;
/// The unit in which the content is kept. Pieces that hold only zeros take no memory.
const PIECE: usize = 64 << 10;
static ZEROS: [u8; PIECE] = [0; PIECE];

/// The server's threads end when the client hangs up.
#[derive(Clone)]
pub struct Server {
    is_timed: Arc<AtomicBool>,
}

struct Request {
    cookie: u64,
    command: Command,
    data: Vec<u8>,
}

impl Server {
    pub fn listen(socket: &Path, disk: Disk) -> Self {
        let listener = UnixListener::bind(socket).expect("cannot listen for QEMU");
        let server = Self { is_timed: Arc::default() };
        let is_timed = server.is_timed.clone();
        std::thread::spawn(move || {
            listener.accept().and_then(|(client, _)| converse(client, disk, &is_timed))
        });
        server
    }

    /// While it is not timed, every request is answered at once.
    pub fn set_timed(&self, is_timed: bool) {
        self.is_timed.store(is_timed, Relaxed);
    }
}

fn bytes<const N: usize>(from: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    from.read_exact(&mut bytes).map(|()| bytes)
}

fn converse(mut client: UnixStream, disk: Disk, is_timed: &AtomicBool) -> io::Result<()> {
    // With the usual buffer, a large reply would take many turns of the client's thread.
    nix::sys::socket::setsockopt(&client, nix::sys::socket::sockopt::SndBufForce, &(8 << 20)).ok();
    negotiate(&mut client, disk.bytes() / 4096 * 4096)?;
    let start = Instant::now();
    let (sender, requests) = mpsc::channel();
    let mut incoming = BufReader::new(client.try_clone()?);
    std::thread::spawn(move || {
        while let Ok(request) = receive(&mut incoming, start)
            && sender.send(request).is_ok()
        {}
    });
    serve(
        &requests,
        Store { client, pieces: HashMap::new(), reply: Vec::new() },
        Drive::new(disk),
        start,
        is_timed,
    )
}

fn negotiate(client: &mut UnixStream, size: u64) -> io::Result<()> {
    client.write_all(b"NBDMAGICIHAVEOPT\0\x03")?;
    bytes::<4>(client)?;
    loop {
        bytes::<8>(client)?;
        let option = u32::from_be_bytes(bytes(client)?);
        let length = u32::from_be_bytes(bytes(client)?);
        io::copy(&mut client.take(length.into()), &mut io::sink())?;
        if option == OPTION_EXPORT_NAME {
            // The one flag says that there are flags. With no flush, the disk writes through.
            return client.write_all(&[&size.to_be_bytes()[..], &[0, 1]].concat());
        }
        let refusal = [option, UNSUPPORTED, 0].map(u32::to_be_bytes);
        client.write_all(&[&OPTION_REPLY_MAGIC.to_be_bytes(), refusal.as_flattened()].concat())?;
    }
}

fn receive(client: &mut impl Read, start: Instant) -> io::Result<Request> {
    bytes::<6>(client)?;
    let kind = u16::from_be_bytes(bytes(client)?);
    let cookie = u64::from_be_bytes(bytes(client)?);
    let offset = u64::from_be_bytes(bytes(client)?);
    let length = u32::from_be_bytes(bytes(client)?);
    if kind != COMMAND_READ && kind != COMMAND_WRITE {
        return Err(io::ErrorKind::Unsupported.into());
    }
    let is_write = kind == COMMAND_WRITE;
    let mut data = vec![0; if is_write { length as usize } else { 0 }];
    client.read_exact(&mut data)?;
    let arrived = start.elapsed().as_secs_f64();
    Ok(Request {
        cookie,
        command: Command { bytes: offset..offset + u64::from(length), is_write, arrived },
        data,
    })
}

/// The drive keeps its own clock, so a late wake-up delays one reply and does not slow the disk.
fn serve(
    requests: &Receiver<Request>,
    mut store: Store,
    mut drive: Drive,
    start: Instant,
    is_timed: &AtomicBool,
) -> io::Result<()> {
    let now = || start.elapsed().as_secs_f64();
    let mut waiting: Vec<Request> = Vec::new();
    let mut in_service: Option<(f64, Request)> = None;
    loop {
        let next_event = match &in_service {
            Some((done, _)) => *done,
            None if waiting.is_empty() => now() + 60.0,
            None => drive.free_at(),
        };
        match requests.recv_timeout(Duration::from_secs_f64((next_event - now()).max(0.0))) {
            Ok(request) if !is_timed.load(Relaxed) => store.answer(&request)?,
            Ok(request) => waiting.push(request),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return Ok(()),
        }
        if let Some((_, request)) = in_service.take_if(|(done, _)| *done <= now()) {
            store.answer(&request)?;
        }
        if in_service.is_some() || drive.free_at() > now() {
            continue;
        }
        for request in waiting.extract_if(.., |request| drive.is_cached(&request.command)).collect::<Vec<_>>()
        {
            if waiting.is_empty() {
                drive.read_ahead(request.command.bytes.end, request.command.arrived);
            }
            store.answer(&request)?;
        }
        if let Some(index) = drive.choose(waiting.iter().map(|request| &request.command), now()) {
            let request = waiting.remove(index);
            in_service = Some((drive.serve(&request.command), request));
        }
    }
}

/// The disk's content, and the connection that it is sent over.
struct Store {
    client: UnixStream,
    pieces: HashMap<u64, Vec<u8>>,
    reply: Vec<u8>,
}

impl Store {
    fn answer(&mut self, request: &Request) -> io::Result<()> {
        let Command { bytes, is_write, .. } = &request.command;
        self.reply.clear();
        self.reply.extend_from_slice(&REPLY_MAGIC.to_be_bytes());
        self.reply.extend_from_slice(&[0; 4]);
        self.reply.extend_from_slice(&request.cookie.to_be_bytes());
        let mut at = bytes.start;
        while at < bytes.end {
            let number = at / PIECE as u64;
            let inside = at as usize % PIECE;
            let length = (PIECE - inside).min((bytes.end - at) as usize);
            if *is_write {
                let data = &request.data[(at - bytes.start) as usize..][..length];
                if data != &ZEROS[..length] || self.pieces.contains_key(&number) {
                    let piece = self.pieces.entry(number).or_insert_with(|| ZEROS.to_vec());
                    piece[inside..][..length].copy_from_slice(data);
                }
            } else {
                let piece = self.pieces.get(&number).map_or(&ZEROS[..], Vec::as_slice);
                self.reply.extend_from_slice(&piece[inside..][..length]);
            }
            at += length as u64;
        }
        self.client.write_all(&self.reply)
    }
}
