//! Reads a film at a guaranteed rate, and speeds up when there is room: `cargo run --example play FILM`.

use reserv_client::{Client, Rate, requirement};
use std::{error::Error, fs::File, io};

fn main() -> Result<(), Box<dyn Error>> {
    let path = std::env::args_os().nth(1).ok_or("usage: play FILM")?;
    let film = File::open(&path)?;
    let mut client = Client::connect()?;

    let rate = match requirement::get_open(&film)? {
        Some(rate) => rate,
        None => requirement::set_open(&film, Some(Rate(1500))).map(|()| Rate(1500))?,
    };
    client.queue_create_and_set(&film, false)?;
    let queue = client.queue_get(&film)?;
    println!("{} kbit/s in {queue}", rate.0);

    // Keep the queue while the film is closed, and bind the new descriptor to it.
    client.collect_set(&queue, false)?;
    drop(film);
    let mut film = File::open(&path)?;
    client.queue_set(&film, &queue)?;
    client.collect_set(&queue, true)?;
    println!("reopened, collect {}", u8::from(client.collect_get(&queue)?));

    // Fast forward needs twice the rate.
    let share = (2 * rate.0).to_string();
    while let Err(error) = client.share_set(&queue, &share) {
        if !error.is_refusal() {
            return Err(error.into());
        }
        println!("waiting for room");
        client.share_wait(&queue, &share)?;
    }

    println!("read {} bytes at {share} kbit/s or more", io::copy(&mut film, &mut io::sink())?);
    Ok(())
}
