//! The lane: one word in which threads take credit with no lock, and from which a crash can read their count.
//!
//! The word is in one of three ranges:
//!
//! - *open*: it holds the headroom that is left. A failed take drives it below 0, which reads as 0.
//! - *closing*: the same, less `BIAS`. Every take fails, and what was left can still be read.
//! - *closed*: it says nothing, and the count is elsewhere in the slot.
//!
//! Every step is one atomic operation on this one word, so each take falls wholly before or after the closing.
//! A swap stands where a store would do, because loom lets a store land in the middle of another thread's take.

use super::atomic::{AtomicI64, Ordering};

/// The most headroom that a lane holds. It keeps the three ranges far apart.
pub const MAX_HEADROOM: u64 = 1 << 60;

const BIAS: i64 = 1 << 62;
const LOWEST_OPEN: i64 = -BIAS / 2;
const LOWEST_CLOSING: i64 = LOWEST_OPEN - BIAS;

/// Failed takes lower the word, and would need 2^60 of them to wrap it around.
pub const CLOSED: i64 = i64::MIN + (1 << 60);

/// Takes `amount` if the lane is open and holds that much. An amount of 0 is left to the slow path.
#[inline]
pub fn take(word: &AtomicI64, amount: u64) -> bool {
    // The word guards no other memory, so its own order of modification is all that matters.
    if amount == 1 {
        // Overshooting by 1 loses nothing, so this case needs no compare-and-swap and never retries.
        return word.fetch_sub(1, Ordering::Relaxed) > 0;
    }
    let taken = |left: i64| (left > 0 && (1..=left as u64).contains(&amount)).then(|| left - amount as i64);
    word.fetch_update(Ordering::Relaxed, Ordering::Relaxed, taken).is_ok()
}

/// Opens a closed lane.
pub fn open(word: &AtomicI64, headroom: u64) {
    assert!(headroom <= MAX_HEADROOM);
    word.swap(headroom as i64, Ordering::Release);
}

/// Stops all takes, and has `keep` store the headroom that is left before the word forgets it.
///
/// Only one thread at a time may open or close a lane.
pub fn close(word: &AtomicI64, keep: impl FnOnce(u64)) {
    if word.load(Ordering::Relaxed) >= LOWEST_OPEN {
        keep(word.fetch_sub(BIAS, Ordering::AcqRel).max(0) as u64);
        word.swap(CLOSED, Ordering::Release);
    }
}

/// The headroom that was left when a process died, unless the lane was closed.
pub fn left(word: i64) -> Option<u64> {
    match word {
        LOWEST_OPEN.. => Some(word.max(0) as u64),
        LOWEST_CLOSING.. => Some((word + BIAS).max(0) as u64),
        _ => None,
    }
}
