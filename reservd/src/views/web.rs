//! The read-only HTTP server for the metrics and the status page.

use crate::config::Config;
use crate::config::address::Address;
use crate::engine::{Engine, STRANGER};
use crate::views::metrics;
use crate::views::status::{self, Access};
use anyhow::{Context, Result};
use std::borrow::Cow;
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};
use tracing::info;

/// Connections that are served at once. Browsers open spare ones and leave them silent.
const THREADS: usize = 6;
/// A client gets this long to ask, and as long again to read.
const PATIENCE: Duration = Duration::from_secs(2);
/// The least time between two readings of the engine, so that its lock stays with the reservations.
const PAUSE: Duration = Duration::from_millis(50);
/// Browsers send the cookies of every other service on the same host.
const MAX_REQUEST: usize = 32 * 1024;
const MAX_HEADERS: usize = 96;
const SAFETY_HEADERS: &str = "Cache-Control: no-store\r\n\
    X-Content-Type-Options: nosniff\r\n\
    Referrer-Policy: no-referrer\r\n\
    Content-Security-Policy: default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
    img-src data:; base-uri 'none'; form-action 'none'";

struct Server {
    engine: Arc<Engine>,
    access: Access,
    last_reading: Mutex<Instant>,
}

struct Response {
    status: &'static str,
    content_type: &'static str,
    body: Cow<'static, str>,
}

impl Response {
    fn ok(content_type: &'static str, body: impl Into<Cow<'static, str>>) -> Self {
        Self { status: "200 OK", content_type, body: body.into() }
    }

    fn error(status: &'static str, message: &'static str) -> Self {
        Self { status, content_type: "text/plain; charset=utf-8", body: message.into() }
    }
}

pub fn serve(Address(address): Address, config: &Config, engine: Arc<Engine>) -> Result<()> {
    let access = Access::new(&config.state_dir, &config.status_hosts)?;
    let listener =
        TcpListener::bind(address).with_context(|| format!("cannot serve metrics on {address}"))?;
    info!(
        "the status page is at http://{0}/status, and metrics at http://{0}/metrics",
        listener.local_addr()?
    );
    let server = Arc::new(Server { engine, access, last_reading: Mutex::new(Instant::now()) });
    for _ in 0..THREADS {
        let listener = listener.try_clone()?;
        let server = server.clone();
        std::thread::Builder::new().name("web".into()).spawn(move || {
            for connection in listener.incoming() {
                if connection.and_then(|connection| server.answer(connection)).is_err() {
                    std::thread::sleep(PAUSE);
                }
            }
        })?;
    }
    Ok(())
}

fn left_until(deadline: Instant) -> io::Result<Option<Duration>> {
    deadline.checked_duration_since(Instant::now()).map(Some).ok_or(io::ErrorKind::TimedOut.into())
}

fn send(mut connection: TcpStream, Response { status, content_type, body }: Response) -> io::Result<()> {
    let reply = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {}\r\n{SAFETY_HEADERS}\r\n\
         Connection: close\r\n\r\n{body}",
        body.len()
    );
    let deadline = Instant::now() + PATIENCE;
    let mut rest = reply.as_bytes();
    while !rest.is_empty() {
        connection.set_write_timeout(left_until(deadline)?)?;
        rest = &rest[connection.write(rest)?..];
    }
    Ok(())
}

impl Server {
    fn answer(&self, mut connection: TcpStream) -> io::Result<()> {
        let deadline = Instant::now() + PATIENCE;
        let mut received = vec![0; MAX_REQUEST];
        let mut length = 0;
        while length < MAX_REQUEST {
            connection.set_read_timeout(left_until(deadline)?)?;
            match connection.read(&mut received[length..])? {
                0 => return Ok(()),
                more => length += more,
            }
            let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
            let mut request = httparse::Request::new(&mut headers);
            match request.parse(&received[..length]) {
                Ok(httparse::Status::Partial) => {}
                Ok(httparse::Status::Complete(_)) => return send(connection, self.respond(&request)),
                Err(_) => {
                    return send(connection, Response::error("400 Bad Request", "that is not HTTP/1\n"));
                }
            }
        }
        send(connection, Response::error("431 Request Header Fields Too Large", "the limit is 32 KiB\n"))
    }

    fn respond(&self, request: &httparse::Request) -> Response {
        let header = |name: &str| {
            let header = request.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name))?;
            str::from_utf8(header.value).ok()
        };
        if request.method != Some("GET") {
            return Response::error("501 Not Implemented", "only GET is served\n");
        }
        let path = request.path.and_then(|target| target.split('?').next()).unwrap_or_default();
        if path == "/metrics" {
            return Response::ok(metrics::CONTENT_TYPE, self.read_engine(metrics::page));
        }
        if !header("Host").is_some_and(|host| self.access.knows_host(host)) {
            return Response::error("403 Forbidden", "add this host name to status-hosts in reservd.toml\n");
        }
        if let Some((content_type, text)) = status::asset(path) {
            return Response::ok(content_type, text);
        }
        if path != "/status.json" {
            return Response::error(
                "404 Not Found",
                "the status page is at /status, and metrics at /metrics\n",
            );
        }
        // `Authorization` is left to a proxy in front.
        let viewer = match header("Reserv-Token") {
            None => STRANGER,
            Some(token) if self.access.is_token(token) => 0,
            Some(_) => return Response::error("403 Forbidden", "that is not the token\n"),
        };
        Response::ok("application/json", self.read_engine(|engine| status::json(engine, viewer)))
    }

    fn read_engine(&self, read: impl FnOnce(&Engine) -> String) -> String {
        let mut last_reading = self.last_reading.lock().unwrap_or_else(PoisonError::into_inner);
        std::thread::sleep(PAUSE.saturating_sub(last_reading.elapsed()));
        let text = read(&self.engine);
        *last_reading = Instant::now();
        text
    }
}
