//! What an operator must know of, each with what to do about it.

use crate::Name;
use crate::definition::Definition;
use crate::window::{Window, Zone, format_time};

/// A longer jump of the clock is not followed. It is longer than a coordinator is likely to be stopped or asleep.
pub(super) const LONGEST_STEP_DAYS: u64 = 180;

/// Something that keeps trackers from working as they are defined. Its text stays the same for as long as it lasts.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Warning {
    /// This player has seen orders that the store has not.
    #[error(
        "granting has stopped, since the player {0:?} is ahead of the store, as after a restore from backup: restore \
         the newest folder, or bring every player back and then run `tallyline retire` on each that is ahead"
    )]
    Ahead(Name),
    /// This player was ahead and is retired, and has not handed its counts over.
    #[error(
        "granting stays stopped until the player {0:?} has reported what it counted after the backup: start it on its \
         folder, or if that is lost, run `tallyline retire` on it again to go on without those counts"
    )]
    AwaitingCounts(Name),
    /// A player that was ahead has counted on this tracker, which does not exist, and maybe on others.
    #[error(
        "counts from after the backup are kept for trackers that the store does not have, such as {0:?}: create each \
         with `tallyline tracker set`, and it goes on from its count"
    )]
    Unclaimed(Name),
    /// A window ends before its credit can be put to much use.
    #[error(
        "the round trip to the player {player:?} takes most or all of the window of {tracker:?} ({window}), so credit \
         expires on its way: use a longer window, or bring the player closer"
    )]
    ShortWindow {
        /// The tracker.
        tracker: Name,
        /// Its windows.
        window: Window,
        /// The player.
        player: Name,
    },
    /// A window of a fixed length has been given a time zone.
    #[error(
        "the window of {0:?} is a fixed length ({1}), which ignores its time zone: to count from one local midnight to \
         the next, use the window `day`, or another of the calendar"
    )]
    ZoneIgnored(Name, Window),
    /// The clock has jumped far past this time.
    #[error(
        "no window opens, since the coordinator's clock has jumped more than {LONGEST_STEP_DAYS} days past {}: correct \
         the clock, or if it is right, run `tallyline accept-clock`",
        format_time(*.0)
    )]
    ClockJumped(u64),
    /// The clock is well short of this time, which it has read before.
    #[error(
        "no window opens until the coordinator's clock is back at {}, which it has read before: if the clock is right \
         now, run `tallyline accept-clock`",
        format_time(*.0)
    )]
    ClockBehind(u64),
}

impl Warning {
    /// What the settings of `name` probably do not mean.
    pub fn about(name: &Name, definition: &Definition) -> Option<Self> {
        let is_ignored = matches!(definition.window, Window::Every(_)) && definition.timezone != Zone::default();
        is_ignored.then(|| Self::ZoneIgnored(name.clone(), definition.window))
    }
}
