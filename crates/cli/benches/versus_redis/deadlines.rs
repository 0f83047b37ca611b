//! What one tracker with a one-second window costs the coordinator's state machine, beside few others and beside many.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use anyhow::Result;
use tallyline_protocol::coordinator::stored::Stored;
use tallyline_protocol::coordinator::{Coordinator, Settings, Ticket};
use tallyline_protocol::definition::Definition;
use tallyline_protocol::message::ClusterId;
use tallyline_protocol::{Name, Now};

use crate::report;
use crate::scale::name;

/// Ten days into a month.
const START_MS: u64 = 1_799_600_000_000;

/// The median time that a second takes.
fn second(others: usize) -> Result<Duration> {
    let at = |ms: u64| Now { steady_us: ms * 1000, wall_ms: START_MS + ms };
    let definition = |window: &str| {
        let history = Some("1h".parse()?);
        anyhow::Ok(Definition { threshold: 100, window: window.parse()?, history, ..Definition::default() })
    };
    let (quick, monthly): (Name, _) = ("quick".parse()?, definition("month")?);
    let mut all = vec![(quick.clone(), definition("1s")?)];
    for index in 0..others {
        all.push((name(index).parse()?, monthly.clone()));
    }
    let mut coordinator = Coordinator::restore(at(0), Settings::default(), Stored::new(ClusterId(1)))?;
    coordinator.configure(at(0), &all)?;
    let mut times = Vec::from_iter((0..301).map(|second| {
        let started = Instant::now();
        coordinator.read_exactly(at(second * 1000), Ticket(second), &quick);
        for ms in [0, 500] {
            coordinator.tick(at(second * 1000 + ms));
            let Ok(_) = coordinator.ready().commit(|_| Ok::<_, Infallible>(()));
        }
        started.elapsed()
    }));
    times.sort();
    Ok(times[times.len() / 2])
}

pub fn run() -> Result<()> {
    let (few, many) = (second(1000)?, second(100_000)?);
    report::time("a one-second window beside 100,000 trackers, for each second", many);
    report::at_most("that, over the time beside 1,000", many.as_secs_f64() / few.as_secs_f64(), 3.0);
    Ok(())
}
