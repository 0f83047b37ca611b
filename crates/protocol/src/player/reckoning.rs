//! What time it is at the coordinator, as well as a player can tell with no link.

use crate::Now;

/// A reading that was held up makes the coordinator's clock look slow, so the best of about this long counts.
const MEMORY_US: u64 = 10_000_000;

/// The skew of the two wall clocks is stored again once it has moved this far.
const SKEW_STEP_MS: u64 = 250;

/// The coordinator's wall clock, carried forward by the player's steady one.
#[derive(Debug)]
pub(super) struct Reckoning {
    /// The coordinator's wall clock less the steady one: the best of the last stretch, and of this one so far.
    offsets_ms: [i64; 2],
    /// When this stretch began, if the present link has brought a reading.
    since_us: Option<u64>,
    /// The coordinator's wall clock less the player's, as stored. It carries the time across a restart.
    skew_ms: i64,
}

fn less(wall_ms: u64, other_ms: u64) -> i64 {
    wall_ms.wrapping_sub(other_ms) as i64
}

impl Reckoning {
    pub fn new(now: Now, skew_ms: i64) -> Self {
        let offset_ms = less(now.wall_ms.saturating_add_signed(skew_ms), now.steady_us / 1000);
        Self { offsets_ms: [offset_ms; 2], since_us: None, skew_ms }
    }

    pub fn wall_ms(&self, now: Now) -> u64 {
        (now.steady_us / 1000).saturating_add_signed(self.offsets_ms[0].max(self.offsets_ms[1]))
    }

    pub fn skew_ms(&self) -> i64 {
        self.skew_ms
    }

    /// A new link may lead to another coordinator, so its first reading replaces all others.
    pub fn note_new_link(&mut self) {
        self.since_us = None;
    }

    /// Takes a reading of the coordinator's clock. Returns the skew, if that is due to be stored.
    pub fn note(&mut self, now: Now, wall_ms: u64) -> Option<i64> {
        let offset_ms = less(wall_ms, now.steady_us / 1000);
        match self.since_us {
            Some(since_us) if now.steady_us - since_us < MEMORY_US => {
                self.offsets_ms[1] = self.offsets_ms[1].max(offset_ms);
            }
            since_us => {
                self.offsets_ms = [if since_us.is_some() { self.offsets_ms[1] } else { offset_ms }, offset_ms];
                self.since_us = Some(now.steady_us);
            }
        }
        let skew_ms = less(self.wall_ms(now), now.wall_ms);
        if skew_ms.abs_diff(self.skew_ms) < SKEW_STEP_MS {
            return None;
        }
        self.skew_ms = skew_ms;
        Some(skew_ms)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_reading_is_passed_over_and_a_clock_that_went_back_is_followed_in_time() {
        let at = |second: u64| Now { steady_us: second * 1_000_000, wall_ms: 500_000 + second * 1000 };
        let mut reckoning = Reckoning::new(at(0), 0);
        assert_eq!(reckoning.note(at(1), 901_000), Some(400_000));
        assert_eq!(reckoning.note(at(30), 902_000), None);
        assert_eq!(reckoning.wall_ms(at(31)), 931_000);
        assert_eq!(reckoning.note(at(41), 913_000), Some(372_000));
        assert_eq!(Reckoning::new(at(50), 372_000).wall_ms(at(51)), 923_000);
    }
}
