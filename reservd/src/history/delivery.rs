//! Delivers one alert. The webhook is posted by curl, so that the daemon has no TLS and parses no stranger's answer.

use crate::config::alerts::{Event, Settings};
use crate::host::sys;
use crate::host::unix_time;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use reserv_text::{inert, inert_json};
use serde_json::{Value, json};
use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

const VERSION: u32 = 1;
const PATIENCE: Duration = Duration::from_secs(15);
const NOBODY: u32 = 65534;
/// Discord takes 2000 characters, and escaping can double them.
const MAX_MESSAGE: usize = 900;
/// Discord's flag that shows no preview of an address in the text.
const SUPPRESS_EMBEDS: u32 = 4;
/// With the last three, ntfy shows the body's `title` and `message`. No header has anybody's text in it.
const HEADERS: [&str; 4] =
    ["Content-Type: application/json", "X-Template: yes", "X-Title: {{.title}}", "X-Message: {{.message}}"];

pub struct Alert {
    /// `None` for a test.
    pub event: Option<Event>,
    pub message: String,
    pub details: Value,
    /// How many of its kind were not sent since the last that was.
    pub earlier: u64,
}

/// Text that Markdown shows as it is.
fn escaped(text: &str) -> String {
    let escape = |c: char| "\\*_~`|<>[]()#@:".contains(c).then_some('\\').into_iter().chain([c]);
    text.chars().flat_map(escape).collect()
}

fn body(alert: &Alert) -> Value {
    let host = inert(std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default().trim());
    let (event, headline) = match alert.event {
        Some(Event::Stall) => ("stall", "A stall"),
        Some(Event::Refusal) => ("refusal", "A refusal"),
        Some(Event::LostGuarantee) => ("lost-guarantee", "A lost guarantee"),
        None => ("test", "A test of reserv"),
    };
    let title = format!("{headline} on {host}");
    let mut message: String = inert(&alert.message).chars().take(MAX_MESSAGE).collect();
    if alert.earlier > 0 {
        message += &format!(" There were {} more since the last alert: see reserv history.", alert.earlier);
    }
    json!({
        "version": VERSION, "event": event, "time": unix_time(), "host": host, "earlier": alert.earlier,
        "content": escaped(&format!("{title}. {message}")), "allowed_mentions": {"parse": []}, "flags": SUPPRESS_EMBEDS,
        "title": title, "message": message, "details": alert.details,
    })
}

/// `input` fits in a pipe. What the program leaves running is not waited for.
fn run(command: &mut Command, input: &str) -> Result<(), String> {
    sys::as_ordinary_work(command).process_group(0).env_remove("NOTIFY_SOCKET");
    let mut child =
        command.stdin(Stdio::piped()).spawn().map_err(|error| format!("cannot be started: {error}"))?;
    // A program need not read its input.
    let _ = child.stdin.take().map(|mut pipe| pipe.write_all(input.as_bytes()));
    let start = Instant::now();
    let status = loop {
        match child.try_wait() {
            Ok(Some(status)) => break status,
            Ok(None) if start.elapsed() < PATIENCE => std::thread::sleep(Duration::from_millis(20)),
            _ => {
                let _ = killpg(Pid::from_raw(child.id() as i32), Signal::SIGKILL);
                let _ = child.wait();
                return Err(format!("took over {} s, and was killed", PATIENCE.as_secs()));
            }
        }
    };
    let mut complaint = String::new();
    let _ = child.stderr.map(|mut pipe| pipe.read_to_string(&mut complaint));
    let said = Some(complaint.trim()).filter(|text| !text.is_empty()).map_or(status.to_string(), Into::into);
    if status.success() { Ok(()) } else { Err(format!("failed ({said})")) }
}

/// The address is a secret, so it goes in curl's configuration and not on its command line.
fn post(address: &str, body: &str) -> Result<(), String> {
    let setting =
        |name, text: &str| format!("{name} = \"{}\"\n", text.replace('\\', "\\\\").replace('"', "\\\""));
    let mut curl = Command::new("curl");
    curl.args([
        "--disable",
        "--silent",
        "--show-error",
        "--fail",
        "--globoff",
        "--max-time",
        "10",
        "--config",
        "-",
    ]);
    curl.args(HEADERS.iter().flat_map(|header| ["--header", header]));
    curl.uid(NOBODY).gid(NOBODY).stdout(Stdio::null()).stderr(Stdio::piped());
    let outcome = run(&mut curl, &(setting("url", address) + &setting("data-raw", body)));
    outcome.map_err(|why| format!("curl, for the webhook, {why}"))
}

/// Tries both ways, and says what went wrong with either.
pub fn send(settings: &Settings, alert: &Alert) -> Result<(), String> {
    let body = body(alert);
    let text = inert_json(&body.to_string());
    let posted = settings.webhook.as_ref().map(|address| post(&address.0, &text));
    let ran = settings.command.split_first().map(|(program, arguments)| {
        let said = [&body["event"], &body["message"]].map(|word| word.as_str().unwrap_or_default());
        let outcome = run(Command::new(program).args(arguments).args(said), &format!("{text}\n"));
        outcome.map_err(|why| format!("the command {program} {why}"))
    });
    let failures: Vec<String> = [posted, ran].into_iter().flatten().filter_map(Result::err).collect();
    if failures.is_empty() { Ok(()) } else { Err(failures.join("; ")) }
}
