//! What the state machines are handed from the machine that they run on: time and randomness.

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

use tallyline_protocol::Now;

static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

/// Reads both clocks.
pub fn now() -> Now {
    let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Now { steady_us: ORIGIN.elapsed().as_micros() as u64, wall_ms: wall.as_millis() as u64 }
}

/// The instant at which [`now`] reads `steady_us`, or one that is a day away if that is sooner.
pub fn instant(steady_us: u64) -> Instant {
    *ORIGIN + Duration::from_micros(steady_us).min(ORIGIN.elapsed() + Duration::from_secs(24 * 60 * 60))
}

/// Bytes from the operating system's generator.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the operating system has a random number generator");
    bytes
}

/// A number from the operating system's generator.
pub fn random_u64() -> u64 {
    u64::from_le_bytes(random())
}
