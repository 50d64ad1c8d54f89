//! `reserv doctor`: what this host can enforce, why not, and what would mend it. It changes nothing.

mod findings;
mod host;

use anyhow::{Result, ensure};
use findings::Finding;
use reserv_client::protocol::Enforcement;
use reserv_text::inert;
use std::io::Write;
use std::path::PathBuf;

const NAME_WIDTH: usize = 13;
const TEXT_COLUMN: usize = NAME_WIDTH + 9;

#[derive(clap::Args)]
pub struct Args {
    /// Check the disks under these paths, in place of every mounted one
    paths: Vec<PathBuf>,
    /// Print an array of {subject, enforcement, reason, fix}
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let host = host::Host::examine(&args.paths)?;
    let findings = findings::all(&host);
    let mut out = std::io::stdout().lock();
    if args.json {
        writeln!(out, "{}", serde_json::to_string_pretty(&findings)?)?;
    } else {
        host.stack.iter().try_for_each(|sentence| writeln!(out, "{}", inert(sentence)))?;
        findings.iter().try_for_each(|finding| write!(out, "{}", show(finding)))?;
    }
    ensure!(host.fuse, "reservd cannot run here");
    Ok(())
}

fn show(finding: &Finding) -> String {
    let verdict = match finding.enforcement {
        Enforcement::Full => "full",
        Enforcement::Partial => "partial",
        Enforcement::None => "none",
    };
    let next_line = format!("\n{:TEXT_COLUMN$}", "");
    let reason = wrap(&inert(&finding.reason), 80 - TEXT_COLUMN).join(&next_line);
    // A command stays on one line, so that it can be copied.
    let fix = finding.fix.as_ref().map(|fix| format!("\n  fix: {}", inert(fix))).unwrap_or_default();
    format!("{:NAME_WIDTH$} {verdict:7} {reason}{fix}\n", inert(&finding.subject))
}

fn wrap(text: &str, width: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split(' ') {
        match lines.last_mut() {
            Some(line) if line.len() + word.len() < width => *line += &format!(" {word}"),
            _ => lines.push(word.into()),
        }
    }
    lines
}
