//! `reservd`: parses the flags, sets up the log and runs the daemon.

use clap::Parser;
use std::process::ExitCode;

fn main() -> ExitCode {
    reservd::systemd::stand_in::run_if_asked();
    reservd::feed::serve_if_asked();
    reservd::usher::serve_if_asked();
    let log =
        tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    let level = std::env::var("RESERV_LOG").ok().and_then(|level| level.parse().ok());
    let log = log.with_max_level(level.unwrap_or(tracing::Level::INFO));
    // The journal adds the time itself.
    if std::env::var_os("JOURNAL_STREAM").is_some() {
        log.without_time().init()
    } else {
        log.init()
    }
    reservd::daemon::warden::watch_if_asked();
    match reservd::daemon::run(reservd::config::Args::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("reservd: {}", reserv_text::inert(format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}
