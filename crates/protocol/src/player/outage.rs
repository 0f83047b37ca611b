//! How long the player has been without a link.

use super::Player;
use super::disk::Disk;
use crate::Now;

/// Once the link has been down this long, an acquire with no timeout of its own does not wait for it.
const LONG_OUTAGE_US: u64 = 5_000_000;

/// The player has no link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outage {
    /// It has just started, and is on its first try.
    Possible,
    Certain,
}

impl<D: Disk> Player<D> {
    /// Whether the link has been down for so long that waiting for it is little use.
    pub fn is_in_long_outage(&self, now: Now) -> bool {
        self.outage.is_some() && now.steady_us - self.heard_us >= LONG_OUTAGE_US
    }
}
