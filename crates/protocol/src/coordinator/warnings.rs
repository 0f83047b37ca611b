//! What an operator must know of, each with what to do about it.

use super::Coordinator;
use super::clock::LONGEST_STEP_DAYS;
use super::context::Context;
use super::roster::MemberId;
use super::tracker::Tracker;
use crate::Name;
use crate::definition::Definition;
use crate::window::{Window, Zone, format_time};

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

impl Definition {
    /// What the settings of `name` probably do not mean.
    pub fn warning(&self, name: &Name) -> Option<Warning> {
        let is_ignored = matches!(self.window, Window::Every(_)) && self.timezone != Zone::default();
        is_ignored.then(|| Warning::ZoneIgnored(name.clone(), self.window))
    }
}

impl Context {
    fn clock_warning(&self) -> Option<Warning> {
        let jumped = self.has_clock_jumped().then_some(Warning::ClockJumped(self.cluster.wall_ms));
        jumped.or(self.is_clock_behind().then_some(Warning::ClockBehind(self.cluster.wall_ms)))
    }
}

impl Tracker {
    pub(super) fn short_window(&self, member: MemberId, context: &Context) -> Option<Warning> {
        let (span, member) = (self.book.span?, &context.roster[member]);
        (2 * member.link.as_ref()?.round_trip.estimate_us() >= span.length_ms() * 1000).then(|| Warning::ShortWindow {
            tracker: self.name.clone(),
            window: self.definition.window,
            player: member.record.name.clone(),
        })
    }

    pub(super) fn warnings(&self, context: &Context) -> Vec<Warning> {
        let accounts = self.book.accounts().values().chain(self.previous.iter().flat_map(|it| it.accounts().values()));
        let short = accounts.filter_map(|account| self.short_window(account.member, context)).take(1);
        short.chain(self.book.span.and_then(|_| context.clock_warning())).collect()
    }
}

impl Coordinator {
    /// What is wrong now. This walks no trackers.
    pub fn warnings(&self) -> Vec<Warning> {
        let (context, roster) = (&self.context, &self.context.roster);
        let ahead = roster.ahead.iter().map(|&id| &roster[id].record).map(|record| match record.salvage.accepted {
            false => Warning::Ahead(record.name.clone()),
            true => Warning::AwaitingCounts(record.name.clone()),
        });
        let mut salvaged = roster.with_salvage.iter().flat_map(|&id| &roster[id].record.salvage.counts);
        let unclaimed = salvaged.find(|(name, counts)| {
            !self.trackers.contains_key(*name) && counts.iter().any(|count| count.is_wanted(context))
        });
        let short = roster.by_link.values().filter_map(|&id| {
            let (_, tracker) = roster[id].link.as_ref()?.shortest_window.as_ref()?;
            self.trackers.get(tracker)?.short_window(id, context)
        });
        let unclaimed = unclaimed.map(|(name, _)| Warning::Unclaimed(name.clone()));
        ahead.chain(unclaimed).chain(context.clock_warning()).chain(short).collect()
    }
}
