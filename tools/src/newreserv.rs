//! `newreserv`: makes an internal reservation that outlives the command.

use reserv_client::{Client, Kind, NewReservation};
use std::io::Write;

/// Makes a reservation and prints its path. It stays until rmdir removes it
#[derive(clap::Parser)]
#[command(name = "newreserv", version)]
pub struct Args {
    /// An internal reservation, such as /reserv/cpu or cpu/media
    parent: String,
    /// The minimum, and the weight if it differs
    #[arg(long, value_name = "MIN [WEIGHT]")]
    share: Option<String>,
    /// A name in place of r1, r2 and so on
    #[arg(long)]
    name: Option<String>,
}

pub fn run(Args { parent, share, name }: Args) -> anyhow::Result<()> {
    let new = NewReservation { name, share, keep: true, label: None };
    let path = Client::connect()?.create(&crate::run::reservation_path(&parent), Kind::Internal, new)?;
    Ok(writeln!(std::io::stdout(), "{path}")?)
}
