//! Four threads share one quota until it is spent.
//!
//! ```sh
//! tallyline coordinator --threshold 1e8 &
//! cargo run --release -p tallyline-player --example quota
//! ```
//!
//! It takes the coordinator's URL and a data folder as optional arguments.

use tallyline_player::{Error, Options, Outcome, Player, Tracker};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let coordinator = arguments.next().unwrap_or_else(|| "http://127.0.0.1:7400".to_owned());
    let data_dir = arguments.next().unwrap_or_else(|| "tallyline-data/example".to_owned());

    let player = Player::open(Options::new("example", coordinator, data_dir)).await?;
    player.ready().await?;
    let quota = player.tracker("default")?;

    let workers = [(); 4].map(|()| tokio::spawn(work(quota.clone())));
    let mut admitted = 0;
    for worker in workers {
        admitted += worker.await??;
    }
    println!("admitted {admitted}");
    Ok(player.close().await?)
}

async fn work(quota: Tracker) -> Result<u64, Error> {
    let mut admitted = 0;
    loop {
        match quota.acquire(1).await? {
            Outcome::Admitted => admitted += 1,
            Outcome::Exhausted => return Ok(admitted),
            Outcome::Unavailable => eprintln!("no credit came in time; trying again"),
        }
    }
}
